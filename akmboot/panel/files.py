"""Finding the input files, and opening each with the reader of its format."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from akmboot.config.schema import FileOptions
from akmboot.errors import ConfigError, DataError, suggest
from akmboot.panel.formats.columnar import Arrow, Parquet
from akmboot.panel.formats.decoding import GZIP
from akmboot.panel.formats.excel import Excel
from akmboot.panel.formats.source import Source
from akmboot.panel.formats.stata import Stata
from akmboot.panel.formats.statistical import Sas, Spss
from akmboot.panel.formats.text import Text

_FORMATS: dict[type[Source], tuple[str, ...]] = {
    Parquet: ("parquet", "pq"),
    Arrow: ("arrow", "feather", "ipc"),
    Text: ("csv", "tsv", "txt", "tab", "psv"),
    Stata: ("dta",),
    Sas: ("sas7bdat",),
    Spss: ("sav", "zsav"),
    Excel: ("xlsx", "xlsm"),
}
_TABLE_LOGS = {"Delta Lake": "_delta_log", "Iceberg": "metadata/*.metadata.json*", "Hudi": ".hoodie"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix.lstrip(".")


def _refuse_logged_tables(files: Sequence[Path]) -> None:
    """Such a table keeps its old files beside the current ones, and only its log says which are which."""
    for folder in sorted({folder for file in files for folder in file.parents}):
        for kind, log in _TABLE_LOGS.items():
            if any(folder.glob(log)):
                raise DataError(
                    f"{folder} is a table of {kind}, whose folder can hold rows that were since changed or deleted.",
                    "Export its current rows to plain Parquet in another folder, or pass them to akmboot.run as data.",
                )


def _files_at(location: str) -> list[Path]:
    path = Path(location)
    if path.is_file():
        return [path]
    # Only the part that does not exist is a pattern, so brackets in a folder's name are harmless.
    root = next((folder for folder in (path, *path.parents) if folder.is_dir()), Path())
    pattern = "**/*" if root == path else str(path.relative_to(root))
    try:
        found = sorted(file for file in root.glob(pattern) if file.is_file())
    except ValueError:
        raise ConfigError(f"data.path {path} is not a valid pattern.", "Put ** alone between slashes.") from None
    # Hidden files, Spark's bookkeeping and Excel's locks.
    found = [file for file in found if not any(re.match(r"[._]|~\$", part) for part in file.relative_to(root).parts)]
    if root == path and not (found := [file for file in found if _ending(file) in _FORMATS[Parquet]]):
        raise DataError(f"The folder {path} has no Parquet files.", "For other formats, give a pattern such as *.csv.")
    if not found:
        neighbours = [entry.name for entry in root.iterdir()]
        remedy = "Check data.path; in a config it is relative to the config's folder."
        raise DataError(f"No data file was found at {path}.", suggest(Path(pattern).parts[0], neighbours, remedy))
    _refuse_logged_tables(found)
    return found


def find_files(locations: Sequence[str]) -> list[Path]:
    files = [file for location in locations for file in _files_at(location)]
    if len({file.resolve() for file in files}) < len(files):
        raise ConfigError("data.path finds the same file twice.", "List each file once.")
    return files


def open_file(path: Path, options: FileOptions, wanted: Sequence[str]) -> Source:
    ending = options.format or _ending(path)
    reader = next((reader for reader, endings in _FORMATS.items() if ending in endings), None)
    if reader is None:
        known = ", ".join(ending for endings in _FORMATS.values() for ending in endings)
        raise DataError(
            f"The format of {path} is not known.",
            f"Use a file that ends in one of {known}, or set data.format for a file that is named otherwise.",
        )
    if options.column_names and "column_names" not in reader.keys:
        raise ConfigError(f"data.column_names is for files with no header, and {path} has one.", "Remove the key.")
    with path.open("rb") as file:
        start = file.read(len(GZIP))
    if not start:
        raise DataError(f"{path} is empty.", "Write or copy it again.")
    if start == GZIP and reader is not Text:
        raise DataError(f"{path} is gzipped, which only text files may be.", "Unpack it.")
    return reader(path, options, wanted)


def partitions(path: Path) -> dict[str, str | None]:
    """The columns that folders named like year=2015 give to the files in them."""
    pairs = (part.partition("=") for part in path.parent.parts if "=" in part)
    return {unquote(name): None if value == _HIVE_NULL else unquote(value) for name, _, value in pairs}


def digest(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    return {"path": str(path), "bytes": path.stat().st_size, "sha256": sha256}
