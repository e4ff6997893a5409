"""Excel workbooks. A column can mix numbers and text. Its text is typed like that of a text file."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import polars as pl

from akmboot.errors import ConfigError, DataError, suggest
from akmboot.read.formats.excel_repair import repaired
from akmboot.read.formats.header import HEAD_ROWS, column_names, first_row, matches
from akmboot.read.formats.source import ROWS_OF_A_SHEET, Source

_NEARLY_A_PANEL = 3
"""A sheet with this many of the config's columns, and only one fewer than the best, may be a part of the data."""
_Kind = Literal["string", "float", "boolean"]


class Excel(Source):
    keys = ("column_names", "skip_rows", "sheet", "decimal", "thousands")
    gives_text = True

    def _load(self, sheet: str, kind: _Kind, places: list[int] | None = None, rows: int | None = None) -> pl.DataFrame:
        """From the sheet's first row, so that rows keep their numbers."""
        with self._whole("Excel"):
            cells = self._book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=kind)
            self._heights[sheet] = cells.total_height
            frame = cells.to_polars()
            return frame if places is None else frame.select(pl.nth(places))

    def _head(self, sheet: str) -> list[list[str]]:
        skip = self.options.skip_rows or 0
        return [
            [cell or "" for cell in row] for row in self._load(sheet, "string", rows=skip + HEAD_ROWS)[skip:].rows()
        ]

    def _choose_sheet(self, wanted: Sequence[str]) -> tuple[str, list[list[str]]]:
        sheets, chosen = self._book.sheet_names, self.options.sheet
        if chosen is not None and chosen not in sheets:
            remedy = suggest(chosen, sheets, f"Its sheets are {', '.join(sheets)}.")
            raise ConfigError(f"data.sheet is '{chosen}', which is not in {self.path}.", remedy)
        heads = {sheet: rows for sheet in ([chosen] if chosen else sheets) if (rows := self._head(sheet))}
        if not heads:
            raise DataError(f"{self.path} is empty.", "Check data.path, data.sheet and data.skip_rows.")
        found = {sheet: max(matches(row, wanted) for row in rows) for sheet, rows in heads.items()}
        most = max(found.values())
        best = [sheet for sheet, count in found.items() if count == most or count == most - 1 >= _NEARLY_A_PANEL]
        if len(best) > 1:
            raise DataError(
                f"Several sheets of {self.path} could hold the panel.",
                f"Set data.sheet to {' or '.join(best)}. If each holds a part, save each as a file of its own.",
            )
        return best[0], heads[best[0]]

    def _open(self, wanted: Sequence[str]) -> None:
        import fastexcel  # Not needed for other formats.

        self._heights: dict[str, int] = {}
        with self._whole("Excel"):
            self._book = fastexcel.read_excel(repaired(self.path))
        self._sheet, head = self._choose_sheet(wanted)
        first = first_row(head, wanted, self.options)
        self.names, self.rows = column_names(head, first, self.options, self.path), self._heights[self._sheet]
        skip = (self.options.skip_rows or 0) + first
        self._rows_above = skip + (not self.options.column_names)
        self.detected = {"sheet": self._sheet, "skip_rows": skip}

    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        texts, floats, truths = (self._load(self._sheet, kind, places) for kind in ("string", "float", "boolean"))
        # As text, a number is rounded to nine decimals; as a float, the text 007 is 7.
        cells = pl.select(
            pl.when(text.cast(pl.Float64, strict=False) != number)
            .then(number.cast(pl.String))
            .otherwise(text)
            .alias(text.name)
            for text, number in zip(texts, floats, strict=True)
        )[self._rows_above :]
        self._kept = cells.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series().arg_true()
        empty = np.setdiff1d(np.arange(cells.height), self._kept.to_numpy())
        self.empty_rows = empty - np.arange(len(empty))
        self.fills_a_sheet = len(self._kept) > 0 and self._rows_above + self._kept[-1] + 1 == ROWS_OF_A_SHEET
        for place, text, truth in zip(places, texts, truths, strict=True):
            # The library gives a truth value for a number, and none for text that looks like one.
            is_number = truth.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
            self.is_number[place] = is_number[self._rows_above :].gather(self._kept)
        yield cells[self._kept]

    def locate(self, row: int) -> str:
        return super().locate(self._rows_above + self._kept[row])
