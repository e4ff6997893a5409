"""The keys that name input files and say how to read them: those of the panel, and those of `data.join`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.values import (
    choice,
    date_format,
    encoding,
    list_of,
    mapping_of,
    mark,
    names,
    option,
    options_of,
    section,
    text,
    whole,
    wrong,
)

FORMATS = ("parquet", "arrow", "csv", "dta", "sas7bdat", "sav", "xlsx")


def _marker(value: Any, key: str) -> str:
    if value is None:
        raise ConfigError(f"{key} has an item that YAML reads as nothing.", "Put quotes around it: 'NULL'.")
    return str(value) if value == "" or isinstance(value, float) else text(value, key)


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read the files. Whatever is None is detected."""

    format: str | None = option(choice(*FORMATS), None)
    column_names: tuple[str, ...] | None = option(names, None)
    skip_rows: int | None = option(whole(0, 1000), None)
    sheet: str | None = option(text, None)
    encoding: str | None = option(encoding, None)
    separator: str | None = option(mark(":^~#", comma=",", semicolon=";", tab="\t", bar="|", space=" "), None)
    decimal: str | None = option(mark("", point=".", comma=","), None)
    thousands: str | None = option(mark("", point=".", comma=",", space=" ", apostrophe="'", none=""), None)
    missing: tuple[str, ...] | None = option(list_of(_marker), None)
    date_format: str | None = option(date_format, None)
    century: int | None = option(whole(1800, 2000), None)
    """The first of the hundred years that two digits can stand for."""
    rename: dict[str, str] = option(mapping_of(text), {})
    """For a column's name in the file, the name by which the config knows it."""

    def __post_init__(self) -> None:
        if self.decimal and self.decimal == self.thousands:
            raise ConfigError("data.decimal and data.thousands are the same mark.", "Change one of them.")


@dataclass(frozen=True, kw_only=True)
class PathEntry(FileOptions):
    """Holds an entry of `path` that has settings of its own."""

    path: str = option(text)


def _paths(value: Any, key: str) -> tuple[str | PathEntry, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    if not items:
        raise wrong(value, key, "a file or a list of files")
    return tuple((section(PathEntry) if isinstance(item, Mapping) else text)(item, key) for item in items)


@dataclass(frozen=True, kw_only=True)
class FileSet(FileOptions):
    """Names files that are appended. Its own settings hold where an entry has none."""

    path: tuple[str | PathEntry, ...] | None = option(_paths, None)

    @property
    def entries(self) -> list[tuple[str, FileOptions]]:
        """Each file, folder or pattern, with all of its settings."""
        shared, entries = FileOptions(**{key: getattr(self, key) for key in options_of(FileOptions)}), []
        for entry in (PathEntry(path=item) if isinstance(item, str) else item for item in self.path or ()):
            own = {key: value for key in options_of(FileOptions) if (value := getattr(entry, key)) is not None}
            own["rename"] = shared.rename | entry.rename
            entries.append((entry.path, replace(shared, **own)))
        return entries


def _keys(value: Any, key: str) -> dict[str, str]:
    keys = mapping_of(text)(value, key) if isinstance(value, Mapping) else {name: name for name in names(value, key)}
    if not keys or len(set(keys.values())) < len(keys):
        raise wrong(value, key, "a list of columns, or a mapping to a column each, such as {betnr: firm_id}")
    return keys


@dataclass(frozen=True, kw_only=True)
class Join(FileSet):
    """Names files whose columns are merged into the panel, as by Stata's merge m:1."""

    path: tuple[str | PathEntry, ...] = option(_paths)
    by: dict[str, str] = option(_keys)
    """For each of the panel's key columns, that of these files."""


def read_joins(value: Any, key: str) -> tuple[Join, ...]:
    return tuple(section(Join)(item, key) for item in (value if isinstance(value, list | tuple) else [value]))
