"""Finding the input and reading the columns that the config uses."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from akmboot.config.schema import Data
from akmboot.errors import ConfigError, DataError, suggest
from akmboot.panel.columns import Columns
from akmboot.panel.text import infer_type, read_csv

MAX_ROWS = 2**31 - 2


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    fingerprint: dict[str, Any]


def _read_parquet(path: Path, columns: Columns, data: Data) -> pl.DataFrame:
    if data.column_names:
        raise ConfigError(f"data.column_names is for text files, and {path} is Parquet.", "Remove the key.")
    try:
        scan = pl.scan_parquet(path, glob=False)
        return scan.select(map(_exactly, columns.require(scan.collect_schema().names(), str(path)))).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise DataError(f"{path} is not a whole Parquet file.", "Write or copy it again.") from None


_FORMATS: dict[str, Callable[[Path, Columns, Data], pl.DataFrame]] = {
    ".parquet": _read_parquet,
    ".pq": _read_parquet,
    ".csv": read_csv,
    ".txt": read_csv,
}


def _exactly(name: str) -> pl.Expr:
    return pl.col(f"^{pl.escape_regex(name)}$")


def _find_files(location: str) -> list[Path]:
    path = Path(location)
    if path.is_file():
        return [path]
    # Only the part that does not exist is a pattern, so brackets in a folder's name are harmless.
    root = next((folder for folder in (path, *path.parents) if folder.is_dir()), Path())
    pattern = "**/*.parquet" if root == path else str(path.relative_to(root))
    found = sorted(file for file in root.glob(pattern) if file.is_file() and not file.name.startswith("."))
    if not found:
        neighbours = [entry.name for entry in root.iterdir()]
        remedy = "Check data.path; in a config it is relative to the config's folder."
        raise DataError(f"No data file was found at {path}.", suggest(pattern, neighbours, remedy))
    return found


def _read_file(path: Path, columns: Columns, data: Data) -> pl.DataFrame:
    if path.suffix.lower() not in _FORMATS:
        raise DataError(f"The format of {path} is not known.", f"Use a file that ends in {', '.join(_FORMATS)}.")
    return _FORMATS[path.suffix.lower()](path, columns, data)


def _stack(frames: list[pl.DataFrame]) -> pl.DataFrame:
    for name in frames[0].columns:
        types = {frame[name].dtype for frame in frames} - {pl.Null()}
        same_kind = all(kind.is_integer() for kind in types) or all(kind.is_float() for kind in types)
        if len(types) > 1 and not same_kind:
            listed = " and ".join(sorted(map(str, types)))
            raise DataError(f"The column '{name}' is {listed} in different files.", "Give it one type in all.")
    return pl.concat(frames, how="vertical_relaxed")


def _digest(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"path": str(path), "bytes": path.stat().st_size, "sha256": digest}


def _from_files(columns: Columns, data: Data) -> Table:
    if data.path is None:
        raise ConfigError("data.path is missing.", "Add it to the config.")
    try:
        files = [file for location in data.path for file in _find_files(location)]
        if len({file.resolve() for file in files}) < len(files):
            raise ConfigError("data.path finds the same file twice.", "List each file once.")
        frame = _stack([_read_file(file, columns, data) for file in files])
        fingerprint = {"files": [_digest(file) for file in files]}
    except OSError as error:
        raise DataError(f"Cannot read the data: {error}.", "Check the path and its permissions.") from None
    if all(_FORMATS[file.suffix.lower()] is read_csv for file in files):
        frame = pl.DataFrame([infer_type(column, columns) for column in frame.get_columns()])
    return Table(frame, fingerprint)


def _from_memory(columns: Columns, table: Any) -> Table:
    place = "the table"
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        frame = table.lazy().select(map(_exactly, columns.require(table.collect_schema().names(), place))).collect()
    elif hasattr(table, "iloc") and hasattr(table, "columns"):
        table = table.rename(columns=str)
        try:
            frame = pl.from_pandas(table[columns.require(list(table.columns), place)])
        except (TypeError, ValueError):
            raise DataError(
                "A column of the pandas table mixes types, or two share a name.", "Give each one type and one name."
            ) from None
    elif hasattr(table, "column_names"):
        frame = pl.DataFrame(table.select(columns.require(table.column_names, place)))
    else:
        raise DataError(f"data is a {type(table).__name__}.", "Pass a polars, pandas or Arrow table.")
    hashes = frame.with_columns(pl.col(pl.Categorical).cast(pl.String)).hash_rows().to_numpy()
    return Table(frame, {"table": {"sha256_of_row_hashes": hashlib.sha256(hashes.tobytes()).hexdigest()}})


def read_table(columns: Columns, data: Data, in_memory: Any) -> Table:
    table = _from_files(columns, data) if in_memory is None else _from_memory(columns, in_memory)
    if table.frame.height == 0:
        raise DataError("The data have no rows.", "Check that data.path names the right file.")
    if table.frame.height > MAX_ROWS:
        raise DataError(f"The data have more than {MAX_ROWS:,} rows.", "Split the panel by period.")
    return table
