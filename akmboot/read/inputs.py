"""The input files once their headers are read, and which of them are written alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import polars as pl

from akmboot.columns.frame import even_edges, split
from akmboot.errors import ConfigError, DataError, suggest
from akmboot.read.cell_types import evident_mark, whole_numbers
from akmboot.read.files import open_file
from akmboot.read.formats.source import Source
from akmboot.read.formats.text import Text
from akmboot.read.search import find_files, reading_files
from akmboot.read.wanted import Columns, folded, renamed
from akmboot.runtime.messages import Messages
from akmboot.spec.files import FileOptions, FileSet
from akmboot.spec.values import options_of

_FOR_EVERY_FORMAT = ("format", "missing", "date_format", "century", "rename")
_NO_HEADER = "Check the name. For a file with no header, set data.column_names."
_GLANCE = 1000


@dataclass(frozen=True)
class InputFile:
    source: Source
    from_path: dict[str, str | None]

    @cached_property
    def _own_names(self) -> list[str]:
        return renamed(self.source.names, self.source.options.rename)

    @property
    def names(self) -> list[str]:
        """Those of its own columns as the config knows them, and then those that its path gives."""
        return [*self._own_names, *(name for name in self.from_path if name not in self._own_names)]

    def places(self, columns: Columns) -> dict[str, int]:
        """Returns the place among `names` of each column to read."""
        source = self.source
        origin = "data.column_names" if source.options.column_names else str(source.path)
        places = columns.find(self.names, origin, _NO_HEADER if source.gives_text else None)
        if min(places.values()) >= len(source.names):
            raise DataError(f"{source.path} has none of the columns.", "Check data.path.")
        return places

    def pieces(self, places: dict[str, int], limit: int | None = None) -> Iterator[dict[str, pl.Series]]:
        """Yields the columns at these places, a part at a time."""
        source, names = self.source, self.names
        own = sorted({place for place in places.values() if place < len(source.names)})

        def column(frame: pl.DataFrame, place: int) -> pl.Series:
            if place in own:
                return frame.to_series(own.index(place))
            return whole_numbers(pl.Series([self.from_path[names[place]]], dtype=pl.String)).new_from_index(
                0, len(frame)
            )

        for frame in (part for whole in source.read(own, limit) for part in split(whole, even_edges(whole.height))):
            if source.gives_text and source.options.missing is None:  # Integers take half the memory of text.
                frame = pl.DataFrame([whole_numbers(cells) for cells in frame])
            yield {name: column(frame, place).alias(name) for name, place in places.items()}


def _check_options(options: FileOptions, sources: Sequence[Source], messages: Messages) -> None:
    """Takes the files that have these settings."""
    first, used = sources[0], {*_FOR_EVERY_FORMAT}.union(*(source.keys for source in sources))
    for key in (key for key in options_of(FileOptions) if getattr(options, key) is not None and key not in used):
        messages.warn(f"data.{key} is ignored, because files like {first.path.name} do not need it.")
    for source in sources:
        if source.detected.get("columns") != first.detected.get("columns"):
            raise DataError(f"{first.path} and {source.path} differ in their columns.", "Give each its own names.")
        if options.skip_rows is None and (skipped := source.detected.get("skip_rows")):
            messages.note(f"{source.path}: the table starts on line {skipped + 1}.")


def _check_renames(sources: Sequence[Source]) -> None:
    for name in dict.fromkeys(name for source in sources for name in source.options.rename):
        known = [own for source in sources if name in source.options.rename for own in source.names]
        if folded(name) not in map(folded, known):
            remedy = suggest(name, known, "Give the name in the file first, as in rename: {old: new}.")
            raise ConfigError(f"rename names the column '{name}', which is in none of its files.", remedy)


def open_files(files: FileSet, wanted: Sequence[str], messages: Messages) -> list[InputFile]:
    """`wanted` are the column names to expect, which help to find a header."""
    if files.path is None:
        raise ConfigError("data.path is missing.", "Add it to the config.")
    with reading_files():
        opened = [
            InputFile(open_file(path, options, [*wanted, *options.rename]), from_path)
            for path, options, from_path in find_files(files)
        ]
    for options, sources in groupby((file.source for file in opened), lambda source: source.options):
        _check_options(options, list(sources), messages)
    _check_renames([file.source for file in opened])
    return opened


def _check_same_columns(files: Sequence[InputFile], columns: Columns) -> None:
    headers = [set(map(folded, file.names)) for file in files]
    for name, key in columns.source.items():
        has_it = [folded(name) in header for header in headers]
        if any(has_it) and not all(has_it):
            raise ConfigError(
                f"{key} names the column '{name}', which is not in {files[has_it.index(False)].source.path}.",
                f"Other files have it. If it has another name there, set rename: {{that_name: {name}}}.",
            )


def written_alike(files: Sequence[InputFile], columns: Columns) -> list[list[InputFile]]:
    """Returns runs of neighbouring files with one format, separator and decimal mark.

    Their text is typed together, so one file can show how to read another's 1.234 or 01/02/2020.
    """
    _check_same_columns(files, columns)
    texts, marks = [file for file in files if isinstance(file.source, Text)], dict[int, str | None]()
    for file in texts if len(texts) > 1 else ():
        head = next(file.pieces(file.places(columns), _GLANCE))
        marks[id(file)] = evident_mark(
            [cells for cells in head.values() if cells.dtype == pl.String], columns, file.source.options
        )
    marks_differ = len(set(marks.values()) - {None}) > 1

    def style(file: InputFile) -> tuple[Any, ...]:
        source = file.source
        return type(source), source.options, source.detected.get("separator"), marks_differ and marks.get(id(file))

    return [list(run) for _, run in groupby(files, style)]
