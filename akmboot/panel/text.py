"""CSV files. Cells are read as text and typed afterwards, from the whole column, so no identifier is altered."""

import csv
from pathlib import Path

import polars as pl

from akmboot.config.schema import Data
from akmboot.errors import ConfigError, DataError
from akmboot.panel.columns import Columns

_MISSING = ["", "NA", "."]
_SAVE_AS = "Save it as CSV with commas, in UTF-8, or as Parquet."
_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}
_LONGEST_HEADER = 1 << 22


def _first_line(path: Path) -> list[str]:
    with path.open("rb") as file:
        raw = file.readline(_LONGEST_HEADER)
    try:
        line = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        line = "\0"
    if "\0" in line:
        raise DataError(f"{path} is not UTF-8 text.", _SAVE_AS)
    if not line.strip():
        raise DataError(f"{path} is empty, or starts with an empty line.", "Its first line must be the header.")
    if "\r" in line.rstrip():
        raise DataError(f"{path} ends its lines with a carriage return alone.", _SAVE_AS)
    for separator, name in _OTHER_SEPARATORS.items():
        if line.count(separator) > line.count(","):
            raise DataError(f"{path} seems to be separated by {name}.", _SAVE_AS)
    return [cell.strip() for cell in next(csv.reader([line]))]


def read_csv(path: Path, columns: Columns, data: Data) -> pl.DataFrame:
    header = _first_line(path)
    if data.column_names:
        if len(data.column_names) > len(header):
            raise ConfigError(
                f"data.column_names has {len(data.column_names)} names, but {path} has {len(header)} columns.",
                "Name its first columns only.",
            )
        header = list(data.column_names)
    hint = "The first line must be the header; for a file that has none, set data.column_names."
    names = columns.require(header, "data.column_names" if data.column_names else str(path), hint)
    if repeated := [name for name in names if header.count(name) > 1]:
        raise DataError(f"{path} has two columns named '{repeated[0]}'.", "Rename one of them.")
    cells = pl.scan_csv(path, has_header=not data.column_names, infer_schema=False, glob=False)
    try:
        return cells.select(
            pl.nth(header.index(name)).str.strip_chars().replace(_MISSING, None).alias(name) for name in names
        ).collect()
    except pl.exceptions.PolarsError:
        # Polars' own message would quote the line.
        raise DataError(
            f"{path} cannot be read as CSV: a line has more cells than the first, a quote is not closed, "
            "or the text is not UTF-8.",
            _SAVE_AS,
        ) from None


def infer_type(cells: pl.Series, columns: Columns) -> pl.Series:
    """Integers, floats or booleans where the whole column is such and nothing is lost; otherwise the text."""

    def complete(values: pl.Series) -> bool:
        return values.null_count() == cells.null_count()

    integers = cells.cast(pl.Int64, strict=False)
    is_label, is_number = cells.name in columns.labels, cells.name in columns.numbers
    if complete(integers) and (is_number or integers.cast(pl.String).equals(cells)):
        return integers
    if cells.name in columns.identifiers:
        return cells
    floats = cells.cast(pl.Float64, strict=False)
    if complete(floats):
        if is_number:
            return floats
        looks_like_code = cells.str.contains(r"^(0\d|\d{16,}$)").any()
        merges_labels = is_label and floats.n_unique() < cells.n_unique()
        return cells if looks_like_code or merges_labels else floats
    if (
        len(distinct := cells.drop_nulls().head(100).unique()) <= 6
        and distinct.str.contains("(?i)^(true|false)$").all()
    ):
        truth = cells.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)
        return truth if complete(truth) else cells
    return cells
