"""Opening an input file with the reader of its format."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from akmboot.errors import ConfigError, DataError
from akmboot.read.formats.columnar import Arrow, Parquet
from akmboot.read.formats.decoding import GZIP
from akmboot.read.formats.excel import Excel
from akmboot.read.formats.source import Source
from akmboot.read.formats.stata import Stata
from akmboot.read.formats.statistical import Sas, Spss
from akmboot.read.formats.text import Text
from akmboot.spec.files import FileOptions

_FORMATS: dict[type[Source], tuple[str, ...]] = {
    Parquet: ("parquet", "pq"),
    Arrow: ("arrow", "arrows", "feather", "ipc"),
    Text: ("csv", "tsv", "txt", "tab", "psv"),
    Stata: ("dta",),
    Sas: ("sas7bdat",),
    Spss: ("sav", "zsav"),
    Excel: ("xlsx", "xlsm"),
}
ENDINGS, PARQUET_ENDINGS = {name for endings in _FORMATS.values() for name in endings}, _FORMATS[Parquet]
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix.lstrip(".")


def open_file(path: Path, options: FileOptions, wanted: Sequence[str]) -> Source:
    kind = options.format or ending(path)
    reader = next((reader for reader, endings in _FORMATS.items() if kind in endings), None)
    if reader is None:
        known = ", ".join(name for endings in _FORMATS.values() for name in endings)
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
