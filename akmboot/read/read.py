"""Reading the columns that the config uses, from files or from a table in memory."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.frame import Frame, even_edges, split
from akmboot.columns.spellings import doubt_digits
from akmboot.columns.table import Table, Traits
from akmboot.errors import ConfigError, DataError
from akmboot.read.cell_types import type_cells, whole_numbers
from akmboot.read.files import digest, open_file, partitions
from akmboot.read.formats.columnar import from_arrow, period_of, plain
from akmboot.read.formats.decoding import WINDOWS
from akmboot.read.formats.source import Source
from akmboot.read.formats.stata import Stata, without_blanks
from akmboot.read.search import find_files
from akmboot.read.stack import Stack, merge_labels, merge_periods
from akmboot.read.tidy import tidied
from akmboot.read.wanted import Columns, folded
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import both
from akmboot.spec.data import Data, FileOptions

_BYTES_TO_READ_A_CELL = 8
_FOR_EVERY_FORMAT = ("format", "missing", "date_format", "century")
_DIGITS_IN_EXCEL = 15
_NO_HEADER = "Check the name. For a file with no header, set data.column_names."


@contextmanager
def reading_files() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot read the data: {error}.", "Check the path and its permissions.") from None


def _check_size(rows: int, columns: Columns, memory: Memory) -> None:
    if memory.store.scratch is None:
        memory.require(
            rows * (len(columns.source) + 2) * _BYTES_TO_READ_A_CELL,
            f"Reading about {rows:,} rows of {len(columns.source)} columns",
            "set compute.scratch to a folder on a local disk",
        )


def _check_alike(sources: Sequence[Source], data: Data, messages: Messages) -> None:
    first = sources[0]
    for source in sources:
        differences = [key for key in ("separator", "columns") if source.detected.get(key) != first.detected.get(key)]
        if type(source) is not type(first) or differences:
            what = differences[0] if type(source) is type(first) else "format"
            raise DataError(f"{first.path} and {source.path} differ in their {what}.", "Save all files alike.")
        if data.skip_rows is None and (skipped := source.detected.get("skip_rows")):
            messages.note(f"{source.path}: the table starts on line {skipped + 1}.")
    for key in (option.name for option in fields(FileOptions)):
        if getattr(data, key) is not None and key not in (*_FOR_EVERY_FORMAT, *first.keys):
            messages.warn(f"data.{key} is ignored, because files like {first.path.name} do not need it.")


def _places(source: Source, columns: Columns, data: Data) -> dict[str, int]:
    """Places past the file's own columns are those of its folders' names."""
    origin = "data.column_names" if data.column_names else str(source.path)
    from_folders = [name for name in partitions(source.path) if name not in source.names]
    places = columns.find([*source.names, *from_folders], origin, _NO_HEADER if source.gives_text else None)
    if min(places.values()) >= len(source.names):
        raise DataError(f"{source.path} has none of the columns.", "Check data.path.")
    return places


def _pieces(source: Source, places: dict[str, int], data: Data) -> Iterator[dict[str, pl.Series]]:
    own = sorted({place for place in places.values() if place < len(source.names)})
    from_folders = [value for name, value in partitions(source.path).items() if name not in source.names]
    for frame in (part for whole in source.read(own) for part in split(whole, even_edges(whole.height))):
        if source.gives_text and data.missing is None:  # Integers take half the memory of text.
            frame = pl.DataFrame([whole_numbers(cells) for cells in frame])
        yield {
            name: frame.to_series(own.index(place)).alias(name)
            if place in own
            else pl.repeat(from_folders[place - len(source.names)], frame.height, dtype=pl.String, eager=True).alias(
                name
            )
            for name, place in places.items()
        }


def _stacked(
    sources: Sequence[Source], places: Sequence[dict[str, int]], data: Data, memory: Memory
) -> tuple[dict[str, Stack], list[int], list[int]]:
    """Returns each column's pieces, the rows at which the pieces start and end, and each file's number of rows."""
    stacks, edges, heights = {name: Stack(memory.store) for name in places[0]}, [0], []
    for source, found in zip(sources, places, strict=True):
        before = edges[-1]
        for piece in _pieces(source, found, data):
            for name, column in piece.items():
                stacks[name].add(column)
            edges.append(edges[-1] + len(column))
        heights.append(edges[-1] - before)
    return stacks, edges, heights


def _doubt_sheets(
    sources: Sequence[Source], frame: Frame, is_number: dict[str, pl.Series], columns: Columns, doubts: Doubts
) -> None:
    """Stops where Excel has cut off rows, or the last digits of identifiers."""
    for source in (source for source in sources if source.fills_a_sheet):
        doubts.stop(
            "full_sheet",
            f"{source.path} ends in the last row that a sheet has, so Excel has probably cut it short.",
            "Make it again from the source, without Excel.",
        )
    for name in sorted(columns.identifiers.intersection(is_number)):
        if (frame[name].filter(is_number[name]).cast(pl.Float64).abs() >= 10**_DIGITS_IN_EXCEL).any():
            doubts.stop(
                "lost_digits",
                f"The identifier '{name}' has numbers of over {_DIGITS_IN_EXCEL} digits, whose last ones Excel drops.",
                "Make it again from the source, as text.",
            )


def _refuse_wrong_letters(sources: Sequence[Source], columns: Columns) -> None:
    """Stops if text was taken for Windows-1252, and a formula looks in it for a letter that this cannot hold."""
    for source in (source for source in sources if source.is_taken_for_windows):
        for formula in columns.formulas:
            if formula.source.encode(WINDOWS, "ignore").decode(WINDOWS) != formula.source:
                raise DataError(
                    f"{source.path} is not UTF-8, and {formula.key} has a letter that Windows-1252 lacks.",
                    "Set data.encoding to the file's encoding, such as cp1250.",
                )


def _locate(sources: Sequence[Source], heights: Sequence[int], row: int) -> str:
    for source, height in zip(sources, heights, strict=True):
        if row < height:
            with reading_files():
                return source.locate(row)
        row -= height
    raise IndexError(row)


def _add_description(table: Table, name: str, in_files: Sequence[tuple[Source, int]]) -> None:
    """Adds what the files say about a column, which is at these places in them."""
    if value_labels := merge_labels(name, [source.value_labels(place) for source, place in in_files]):
        table.value_labels[name] = value_labels
    with suppress(DataError):  # A label that cannot be decoded is no reason to stop.
        if title := next(filter(None, (source.label(place).split() for source, place in in_files)), None):
            table.labels[name] = " ".join(title)
    if period := merge_periods(name, [source.period(place) for source, place in in_files]):
        table.periods[name] = period


def _with_types(
    table: Table, first: Source, from_text: Sequence[str], is_number: dict[str, pl.Series], columns: Columns, data: Data
) -> Table:
    """Returns the table with its text typed and trimmed. It remembers the blanks of the columns to write back."""
    frame = table.frame
    texts = [name for name in frame.columns if frame.dtype(name) == pl.String]
    as_stored = [frame[name] for name in texts if name in columns.written_back]
    if isinstance(first, Stata):
        frame = frame.with_columns(*map(without_blanks, as_stored))
    commas = first.detected.get("separator", ",") == ","
    typed = type_cells([frame[name] for name in texts if name in from_text], is_number, commas, columns, data)
    table = replace(
        table,
        frame=frame.with_columns(*typed.columns).without_empty_parts(),
        fingerprint={"columns": typed.detected},
        traits={name: Traits(notation) for name, notation in typed.notations.items()},
    )
    table = tidied(table, from_text, columns, data)
    still_text = (cells for cells in as_stored if table.frame.dtype(cells.name) == pl.String)
    return replace(
        table, padded={cells.name: cells for cells in still_text if (cells != table.frame[cells.name]).any()}
    )


def _read_sources(sources: Sequence[Source], columns: Columns, data: Data, memory: Memory, messages: Messages) -> Table:
    places = [_places(source, columns, data) for source in sources]
    _check_size(sum(source.rows for source in sources), columns, memory)
    for source, found in zip(sources, places, strict=True):
        source.keeps_blanks = [found[name] for name in columns.written_back.intersection(found)]
    stacks, edges, heights = _stacked(sources, places, data, memory)
    starts = list(zip(sources, accumulate(heights, initial=0), strict=False))
    table = Table(
        Frame(tuple(edges), {}, memory.store),
        partial(_locate, sources, heights),
        header=frozenset(folded(name) for source in sources for name in source.names),
        file_starts={str(source.path): start for source, start in starts},
        empty_rows=np.concatenate([start + source.empty_rows for source, start in starts]),
    )
    from_text, is_number = [], {}
    for name in columns.source:
        in_files = [
            (source, found[name])
            for source, found in zip(sources, places, strict=True)
            if found[name] < len(source.names)
        ]
        if sources[0].gives_text or not in_files:
            from_text.append(name)
        table.frame.parts[name] = stacks.pop(name).in_one_type(name in from_text)
        if sources[0].is_number and len(in_files) == len(sources):
            is_number[name] = pl.concat(source.is_number[place] for source, place in in_files)
        _add_description(table, name, in_files)
    for source, height in zip(sources, heights, strict=True):
        for note in source.notes:
            messages.note(note)
        if height == 0 and any(heights):
            messages.note(f"{source.path} has no rows.")
    _refuse_wrong_letters(sources, columns)
    _doubt_sheets(sources, table.frame, is_number, columns, Doubts(data.accept, messages.note))
    return _with_types(table, sources[0], from_text, is_number, columns, data)


def _input_files(data: Data) -> list[Path]:
    if data.path is None:
        raise ConfigError("data.path is missing.", "Add it to the config.")
    return find_files(data.path, data.format)


def file_digests(data: Data) -> list[dict[str, Any]]:
    with reading_files():
        return list(map(digest, _input_files(data)))


def _refuse_copies(sources: Sequence[Source], digests: Sequence[dict[str, Any]]) -> None:
    first_with: dict[tuple[str, str], Path] = {}
    for source, content in zip(sources, digests, strict=True):
        first = first_with.setdefault((content["sha256"], str(partitions(source.path))), source.path)
        if first != source.path and source.rows > 1:
            raise DataError(f"{source.path} is a copy of {first}, so its rows would count twice.", "Leave one out.")


def _from_files(columns: Columns, data: Data, memory: Memory, messages: Messages) -> Table:
    with reading_files():
        files = _input_files(data)
        sources = [open_file(file, data, list(columns.source)) for file in files]
        _check_alike(sources, data, messages)
        table, digests = both(
            lambda: _read_sources(sources, columns, data, memory, messages), lambda: [digest(file) for file in files]
        )
    _refuse_copies(sources, digests)
    table.fingerprint["files"] = [found | source.detected for found, source in zip(digests, sources, strict=True)]
    return table


def _from_pandas(columns: Columns, table: Any) -> pl.DataFrame:
    """Returns the columns that the config uses. The named levels of the index count as columns."""
    import pyarrow as pa  # Slow to import, and most runs do without it.

    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    places = columns.find(list(map(str, [*table.columns, *levels])), "the table")
    width, arrays = len(table.columns), []
    for name, at in places.items():
        values = table.iloc[:, at] if at < width else table.index.get_level_values(levels[at - width])
        try:
            arrays.append(pa.array(values, from_pandas=True))
        except (TypeError, ValueError):
            raise DataError(
                f"Column '{name}' of the pandas table mixes types.",
                "Give it one type. If only some of its values have labels, use read_stata(convert_categoricals=False).",
            ) from None
    return from_arrow(pa.table(arrays, names=list(places)))


class WithLabels(NamedTuple):
    """Holds rows in memory with the value labels of the file that they came from."""

    frame: pl.DataFrame
    value_labels: dict[str, dict[Any, str]]


def _from_memory(columns: Columns, table: Any, data: Data, memory: Memory, messages: Messages) -> Table:
    table, value_labels = table if isinstance(table, WithLabels) else (table, {})
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        places = columns.find(names := table.collect_schema().names(), "the table")
        frame = table.lazy().select(pl.nth(place).alias(name) for name, place in places.items()).collect()
    elif hasattr(table, "iloc") and hasattr(table, "columns"):
        frame, names = _from_pandas(columns, table), list(map(str, table.columns))
    elif hasattr(table, "column_names"):
        places = columns.find(names := table.column_names, "the table")
        frame = from_arrow(table.select(list(places.values())).rename_columns(list(places)))
    else:
        raise DataError(f"data is a {type(table).__name__}.", "Pass a polars, pandas or Arrow table.")
    periods = {column.name: period for column in frame if (period := period_of(column.dtype))}
    frame = pl.DataFrame([plain(column) for column in frame])
    hashes = frame.with_columns(pl.col(pl.Categorical).cast(pl.String)).hash_rows().to_numpy()
    fingerprint = {"table": {"sha256_of_row_hashes": hashlib.sha256(hashes.tobytes()).hexdigest()}}
    given = Table(
        Frame.of(frame, memory.store),
        lambda row: f"row {row + 1:,} of the table",
        fingerprint,
        dict(value_labels),
        periods=periods,
        header=frozenset(map(folded, names)),
    )
    return tidied(given, (), columns, data)


def read_table(columns: Columns, data: Data, in_memory: Any, memory: Memory, messages: Messages) -> Table:
    if in_memory is None:
        table = _from_files(columns, data, memory, messages)
    else:
        table = _from_memory(columns, in_memory, data, memory, messages)
    if table.frame.height == 0:
        raise DataError("The data have no rows.", "Check that data.path names the right file.")
    for name in sorted(columns.identifiers.intersection(table.frame.columns)):
        doubt_digits(table.frame.parts[name], Doubts(data.accept, messages.note))
    return table
