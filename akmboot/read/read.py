"""Reading the columns that the config uses, from files or from a table in memory."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.frame import Frame
from akmboot.columns.spellings import doubt_digits
from akmboot.columns.table import Table, Traits
from akmboot.errors import DataError
from akmboot.read.append import append_tables, merge_labels, merge_periods
from akmboot.read.cell_types import type_cells
from akmboot.read.files import digest
from akmboot.read.formats.decoding import WINDOWS
from akmboot.read.formats.source import Source
from akmboot.read.formats.stata import Stata, without_blanks
from akmboot.read.in_memory import from_memory
from akmboot.read.inputs import InputFile, open_files, written_alike
from akmboot.read.search import input_paths, reading_files
from akmboot.read.stack import Stack
from akmboot.read.tidy import tidied
from akmboot.read.wanted import Columns, folded
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import both
from akmboot.spec.data import Data

_BYTES_TO_READ_A_CELL = 8
_DIGITS_IN_EXCEL = 15


def _check_size(rows: int, columns: Columns, memory: Memory) -> None:
    if memory.store.scratch is None:
        memory.require(
            rows * (len(columns.source) + 2) * _BYTES_TO_READ_A_CELL,
            f"Reading about {rows:,} rows of {len(columns.source)} columns",
            "set compute.scratch to a folder on a local disk",
        )


def _stacked(
    files: Sequence[InputFile], places: Sequence[dict[str, int]], memory: Memory
) -> tuple[dict[str, Stack], list[int], list[int]]:
    """Returns each column's pieces, the rows at which the pieces start and end, and each file's number of rows."""
    stacks, edges, heights = {name: Stack(memory.store) for name in places[0]}, [0], []
    for file, found in zip(files, places, strict=True):
        before = edges[-1]
        for piece in file.pieces(found):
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


def _add_description(
    table: Table, name: str, in_files: Sequence[tuple[Source, int]], columns: Columns, doubts: Doubts
) -> None:
    """Adds what the files say about a column, which is at these places in them."""
    if value_labels := merge_labels(name, [source.value_labels(place) for source, place in in_files], columns, doubts):
        table.value_labels[name] = value_labels
    with suppress(DataError):  # A label that cannot be decoded is no reason to stop.
        if title := next(filter(None, (source.label(place).split() for source, place in in_files)), None):
            table.labels[name] = " ".join(title)
    if period := merge_periods(name, [source.period(place) for source, place in in_files]):
        table.periods[name] = period


def _with_types(
    table: Table, first: Source, from_text: Sequence[str], is_number: dict[str, pl.Series], columns: Columns
) -> Table:
    """Returns the table with its text typed and trimmed. It remembers the blanks of the columns to write back."""
    frame = table.frame
    texts = [name for name in frame.columns if frame.dtype(name) == pl.String]
    as_stored = [frame[name] for name in texts if name in columns.written_back]
    if isinstance(first, Stata):
        frame = frame.with_columns(*map(without_blanks, as_stored))
    commas = first.detected.get("separator", ",") == ","
    typed = type_cells([frame[name] for name in texts if name in from_text], is_number, commas, columns, first.options)
    table = replace(
        table,
        frame=frame.with_columns(*typed.columns).without_empty_parts(),
        fingerprint={"columns": typed.detected},
        traits={name: Traits(notation) for name, notation in typed.notations.items()},
    )
    table = tidied(table, from_text, columns, first.options)
    still_text = (cells for cells in as_stored if table.frame.dtype(cells.name) == pl.String)
    return replace(
        table, padded={cells.name: cells for cells in still_text if (cells != table.frame[cells.name]).any()}
    )


def _read_alike(files: Sequence[InputFile], columns: Columns, doubts: Doubts, memory: Memory) -> Table:
    """Returns the columns of files that have one format and the same settings."""
    sources, places = [file.source for file in files], [file.places(columns) for file in files]
    for source, found in zip(sources, places, strict=True):
        source.keeps_blanks = [found[name] for name in columns.written_back.intersection(found)]
    stacks, edges, heights = _stacked(files, places, memory)
    starts = list(zip(sources, accumulate(heights, initial=0), strict=False))
    table = Table(
        Frame(tuple(edges), {}, memory.store),
        partial(_locate, sources, heights),
        header=frozenset(folded(name) for file in files for name in file.names),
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
        table.frame.parts[name] = stacks.pop(name).in_one_type(name in from_text, columns.is_number(name))
        if sources[0].is_number and len(in_files) == len(sources):
            is_number[name] = pl.concat(source.is_number[place] for source, place in in_files)
        _add_description(table, name, in_files, columns, doubts)
    for source, height in zip(sources, heights, strict=True):
        for note in source.notes:
            doubts.note(note)
        if height == 0 and any(heights):
            doubts.note(f"{source.path} has no rows.")
    _refuse_wrong_letters(sources, columns)
    _doubt_sheets(sources, table.frame, is_number, columns, doubts)
    _doubt_identifiers(table := _with_types(table, sources[0], from_text, is_number, columns), columns, doubts)
    return table


def file_digests(data: Data) -> list[dict[str, Any]]:
    """Returns those of the panel's files, and then of the joined ones."""
    with reading_files():
        return list(map(digest, input_paths(data.file_sets)))


def _refuse_copies(files: Sequence[InputFile], digests: Sequence[dict[str, Any]]) -> None:
    first_with: dict[tuple[Any, ...], InputFile] = {}
    for file, content in zip(files, digests, strict=True):
        source = file.source
        first = first_with.setdefault((content["sha256"], str(file.from_path), source.options.sheet), file)
        if first is not file and source.rows > 1:
            raise DataError(
                f"{source.path} is a copy of {first.source.path}, so its rows would count twice.", "Leave one out."
            )


def _doubt_identifiers(table: Table, columns: Columns, doubts: Doubts) -> None:
    for name in sorted(columns.identifiers.intersection(table.frame.columns)) if table.frame.height else ():
        doubt_digits(table.frame.parts[name], doubts)


def read_files(files: Sequence[InputFile], columns: Columns, doubts: Doubts, memory: Memory) -> Table:
    """Returns the columns of these files, one file after another."""

    def read_all() -> Table:
        _check_size(sum(file.source.rows for file in files), columns, memory)
        runs = written_alike(files, columns)
        tables = [_read_alike(run, columns, doubts, memory) for run in runs]
        for run, table in zip(runs, tables, strict=True) if len(runs) > 1 else ():
            for file in run:
                file.source.detected["typed"] = table.fingerprint["columns"]
        return append_tables(tables, columns, doubts)

    with reading_files():
        table, digests = both(read_all, lambda: [digest(file.source.path) for file in files])
    _refuse_copies(files, digests)
    table.fingerprint["files"] = [found | file.source.detected for found, file in zip(digests, files, strict=True)]
    return table


def read_table(columns: Columns, data: Data, in_memory: Any, memory: Memory, messages: Messages) -> Table:
    """Returns the panel's own columns."""
    doubts = Doubts(data.accept, messages.note)
    if in_memory is None:
        table = read_files(open_files(data, list(columns.source), messages), columns, doubts, memory)
    else:
        _doubt_identifiers(table := from_memory(columns, in_memory, data, memory), columns, doubts)
    if table.frame.height == 0:
        raise DataError("The data have no rows.", "Check that data.path names the right file.")
    return table
