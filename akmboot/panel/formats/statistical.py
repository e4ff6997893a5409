"""Stata, SAS and SPSS files. Every kind of missing value that they declare is read as missing."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from akmboot.errors import DataError
from akmboot.panel.formats.source import Source


class Statistical(Source):
    def _open(self, wanted: Sequence[str]) -> None:
        from polars_readstat import ScanReadstat  # Slow to import, and not needed for other formats.

        # The library goes by the file's ending, so a file that is named otherwise is handed over as bytes.
        named = self.path.with_suffix(f".{self.options.format}") if self.options.format else self.path
        with self._whole("Stata, SAS or SPSS"):
            self._reader = ScanReadstat(
                str(named),
                data=None if named == self.path else self.path.read_bytes(),
                threads=pl.thread_pool_size(),
                missing_string_as_null=True,
                preserve_order=True,
            )
            self.names, self.rows = list(self._reader.schema), self._reader.metadata["row_count"]

    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        with self._whole("Stata, SAS or SPSS"):
            frame = self._reader.df.select(pl.nth(places)).slice(0, limit).collect()
        if limit is None and frame.height < self.rows:
            raise DataError(f"{self.path} has fewer rows than its header says.", "Write or copy it again.")
        yield frame

    def value_labels(self, place: int) -> dict[Any, str]:
        name = self.names[place]
        variables = self._reader.metadata.get("variables", [])
        labels = next((variable.get("value_labels") for variable in variables if variable["name"] == name), None) or {}
        is_text = self._reader.schema[name] == pl.String
        return {code if is_text else float(code): label for code, label in labels.items()}
