"""Giving columns of text a type, where the whole column has it and nothing is lost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, NamedTuple

import polars as pl

from akmboot.columns.notation import Notation, cast_all, reads_all
from akmboot.errors import DataError
from akmboot.read.wanted import Columns
from akmboot.spec.files import FileOptions

MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N", ".")
_STATA_MISSING = tuple(f".{letter}" for letter in ascii_lowercase)
_HEAD = 1000
_MAYBE_THOUSANDS = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"


def whole_numbers(cells: pl.Series) -> pl.Series:
    """Integers if they give exactly the same text back, and otherwise the text."""
    if cells.dtype != pl.String or (integers := cast_all(cells, pl.Int64)) is None:
        return cells
    # A sign or a leading zero sorts before "1", which is quicker to see than to write the numbers out.
    same = (cells < "1").sum() == (cells == "0").sum() or integers.cast(pl.String).equals(cells)
    return integers if same else cells


@dataclass
class _Column:
    """The cells without spaces and missing markers, and their plain text under each decimal mark that reads them."""

    cells: pl.Series
    readings: dict[str, pl.Series]
    detected: dict[str, Any]
    floats: pl.Series | None = None
    """The values, where they are known already."""
    notation: Notation | None = None
    """It is set where the column stays text, in a notation that formulas must be told of."""

    @property
    def evident_mark(self) -> str | None:
        return next(iter(self.readings)) if len(self.readings) == 1 else None

    @property
    def ambiguous(self) -> bool:
        return len(self.readings) == 2 and not self.readings["."].equals(self.readings[","])


def _plain_floats(cells: pl.Series, options: FileOptions) -> pl.Series | None:
    """The values, if the cells are clearly as programs write them, which spares the search for anything else."""
    if options.missing is not None or options.decimal == "," or options.thousands == ".":
        return None
    head = cells.head(_HEAD)
    if not (head.str.contains(".", literal=True) & ~head.str.contains(_MAYBE_THOUSANDS)).any():
        return None
    return cast_all(cells, pl.Float64)


def _examine(cells: pl.Series, columns: Columns, options: FileOptions) -> _Column:
    is_identifier = cells.name in columns.identifiers
    if not is_identifier and (floats := _plain_floats(cells, options)) is not None:
        return _Column(cells, {".": cells}, {}, floats)
    cells = cells.str.strip_chars()
    absent = cells.is_in(["", *((*MISSING, *_STATA_MISSING) if options.missing is None else options.missing)])
    markers = sorted(set(cells.filter(absent).unique()) - {""})
    cells = whole_numbers(cells.set(absent.fill_null(False), None) if absent.any() else cells)
    column = _Column(cells, {}, {"missing": markers} if markers else {})
    if cells.dtype == pl.String and not is_identifier:
        for notation in Notation.allowed(options):
            head = cells.drop_nulls().head(_HEAD)
            if reads_all(notation.plain(head), head) and reads_all(plain := notation.plain(cells), cells):
                column.readings[notation.decimal] = plain
    return column


def _usual_point(cells: pl.Series) -> bool:
    """Whether 1.234 can be taken at its word where commas separate: not if 17.000 stands beside 950."""
    point = cells.str.contains(".", literal=True)
    return point.any() and (point.all() or not cells.str.contains(r"\.\d\d0$").any())


def _as_numbers(column: _Column, mark: str, columns: Columns, options: FileOptions) -> pl.Series:
    cells, plain = column.cells, column.readings[mark]
    values = cast_all(plain, pl.Int64) if column.floats is None else column.floats
    values = plain.cast(pl.Float64) if values is None else values
    if cells.name not in columns.numbers:
        looks_like_code = plain.str.contains(r"^(0\d|\d{16,}$)").any()
        if looks_like_code or (cells.name in columns.labels and values.n_unique() < cells.n_unique()):
            if not plain.equals(cells):
                column.notation = next(notation for notation in Notation.allowed(options) if notation.decimal == mark)
            return cells
    if values.dtype.is_float():
        column.detected["decimal"] = mark
    if plain is not cells and (marks := cells.str.extract(rf"\d([^\deE{mark}])\d").drop_nulls().unique()).len():
        column.detected["thousands"] = "".join(sorted(marks))
    return values


def _typed(column: _Column, mark: str | None, commas: bool, columns: Columns, options: FileOptions) -> pl.Series:
    cells = column.cells
    if cells.dtype != pl.String or cells.name in columns.identifiers:
        return cells
    if not column.ambiguous:
        mark = next(iter(column.readings), None)
    elif mark is None and commas and _usual_point(cells):
        mark = "."
    elif mark is None and cells.name in columns.computed:
        raise DataError(
            f"In the column '{cells.name}', a mark before the last three digits could be decimal or for thousands.",
            "Set data.decimal to point or comma.",
        )
    if mark in column.readings:
        return _as_numbers(column, mark, columns, options)
    head = cells.drop_nulls().head(_HEAD)
    for notation in Notation.allowed(options) if options.decimal else ():
        if notation.plain(head).count() > len(head) / 2:  # A formula must be able to say which cell is no number.
            column.notation = notation
    if cells.drop_nulls().head(_HEAD).str.contains("(?i)^(true|false)$").all():
        truth = cells.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)
        return truth if reads_all(truth, cells) else cells
    return cells


def _with_stored_numbers(typed: pl.Series, written: pl.Series, notation: Notation | None) -> pl.Series:
    """Returns a sheet's column from its typed cells of text, and from its numbers, as programs write those."""
    if typed.dtype.is_numeric() or not typed.count():
        numbers = cast_all(written, pl.Int64)
        numbers = written.cast(pl.Float64) if numbers is None else numbers
        return pl.select(pl.coalesce(typed, numbers)).to_series() if typed.count() else numbers
    if notation:
        written = written.str.replace(".", notation.decimal, literal=True)
    return typed.cast(pl.String).fill_null(written)


def _shared_mark(examined: Sequence[_Column], columns: Columns) -> str | None:
    """Codes such as 47.11 say nothing about how a file writes its numbers, so only those to compute with count."""
    marks = {column.evident_mark for column in examined if column.cells.name in columns.computed} - {None}
    return marks.pop() if len(marks) == 1 else None


def evident_mark(texts: Sequence[pl.Series], columns: Columns, options: FileOptions) -> str | None:
    """Returns the decimal mark that these columns show, if they show one."""
    return _shared_mark([_examine(cells, columns, options) for cells in texts], columns)


class Typed(NamedTuple):
    columns: list[pl.Series]
    detected: dict[str, dict[str, Any]]
    notations: dict[str, Notation]
    """For text that could be a code or a number, such as 0003326,25, how formulas may read it as numbers."""


def type_cells(
    texts: Sequence[pl.Series], is_number: Mapping[str, pl.Series], commas: bool, columns: Columns, options: FileOptions
) -> Typed:
    """Returns the columns with their types. `commas` says that a point is the usual decimal mark.

    `is_number` marks the cells that a sheet stores as numbers. No setting for text applies to those.
    """
    cells_of_text = [cells.set(is_number[cells.name], None) if cells.name in is_number else cells for cells in texts]
    examined = [_examine(cells, columns, options) for cells in cells_of_text]
    mark, typed = _shared_mark(examined, columns), []
    for cells, column in zip(texts, examined, strict=True):
        values = _typed(column, mark, commas, columns, options)
        if cells.name in is_number and is_number[cells.name].any():
            values = _with_stored_numbers(values, cells.set(~is_number[cells.name], None), column.notation)
        typed.append(values)
    return Typed(
        typed,
        {column.cells.name: column.detected for column in examined if column.detected},
        {column.cells.name: column.notation for column in examined if column.notation},
    )
