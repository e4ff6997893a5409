"""CSV files. Cells are read as text and typed afterwards, from the whole column, so no identifier is altered."""

import csv
import re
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
        raw = file.readline(_LONGEST_HEADER).split(b"\r")[0]
    try:
        line = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        line = "\0"
    if "\0" in line:
        raise DataError(f"{path} is not UTF-8 text.", _SAVE_AS)
    if not line.strip():
        raise DataError(f"{path} is empty, or starts with an empty line.", "Its first line must be the header.")
    for separator, name in _OTHER_SEPARATORS.items():
        if line.count(separator) > line.count(","):
            raise DataError(f"{path} seems to be separated by {name}.", _SAVE_AS)
    return [cell.strip() for cell in next(csv.reader([line]))]


def _read_cells(path: Path, width: int, places: list[int], skip: int, threads: bool = True) -> pl.DataFrame:
    """With Arrow's reader: polars' lets a line with too many or too few cells pass when only some columns are read."""
    import pyarrow as pa  # Slow to import, and not needed for Parquet.
    from pyarrow import csv as arrow_csv

    wanted = [str(place) for place in places]
    try:
        table = arrow_csv.read_csv(
            path,
            read_options=arrow_csv.ReadOptions(
                use_threads=threads, column_names=list(map(str, range(width))), skip_rows=skip
            ),
            convert_options=arrow_csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
            ),
        )
    except pa.ArrowInvalid as error:  # Its message would quote the line.
        if threads:
            return _read_cells(path, width, places, skip, threads=False)  # Lines are numbered on one thread only.
        if ragged := re.search(r"Row #(\d+): Expected \d+ columns, got (\d+)", str(error)):
            raise DataError(
                f"Line {ragged[1]} of {path} has {ragged[2]} cells, and the first has {width}.",
                "Look for a file that was cut short, a decimal comma, or a comma in text without quotes.",
            ) from None
        if "UTF8" in str(error):
            raise DataError(f"{path} is not UTF-8 text.", _SAVE_AS) from None
        raise DataError(f"{path} has no rows, or a quote that is not closed.", _SAVE_AS) from None
    return pl.DataFrame(table)


def read_csv(path: Path, columns: Columns, data: Data) -> pl.DataFrame:
    header = _first_line(path)
    width = len(header)
    if data.column_names:
        if len(data.column_names) > width:
            raise ConfigError(
                f"data.column_names has {len(data.column_names)} names, but {path} has {width} columns.",
                "Name its first columns only.",
            )
        header = list(data.column_names)
    hint = "The first line must be the header; for a file that has none, set data.column_names."
    names = columns.require(header, "data.column_names" if data.column_names else str(path), hint)
    if repeated := [name for name in names if header.count(name) > 1]:
        raise DataError(f"{path} has two columns named '{repeated[0]}'.", "Rename one of them.")
    cells = _read_cells(path, width, [header.index(name) for name in names], skip=0 if data.column_names else 1)
    return cells.select(
        pl.nth(place).str.strip_chars().replace(_MISSING, None).alias(name) for place, name in enumerate(names)
    )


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
