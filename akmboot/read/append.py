"""Appending tables from files that are written in different ways, and merging what the files say about a column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import accumulate, combinations, starmap
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import label_of
from akmboot.columns.frame import Frame
from akmboot.columns.periods import Period
from akmboot.columns.spellings import are_coded_apart
from akmboot.columns.table import TEXT, Table, Traits
from akmboot.errors import DataError
from akmboot.read.stack import Stack
from akmboot.read.wanted import Columns, folded

_SIMILAR = 0.5


def _is_like_encode(labels: Mapping[Any, str]) -> bool:
    """Says whether the codes count up from 1 in the labels' alphabetical order, as those of Stata's encode do."""
    return [labels.get(code) for code in range(1, len(labels) + 1)] == sorted(labels.values())


def _is_reworded(old: str, new: str) -> bool:
    """Says whether two labels start alike or share their words, and have the same numbers.

    A changed start can turn the meaning round, as from "skilled" to "unskilled".
    """
    old_words, new_words = ({*re.findall(r"\w+", label.casefold())} for label in (old, new))
    old, new = folded(old), folded(new)
    if [*filter(str.isdigit, old)] != [*filter(str.isdigit, new)]:
        return False
    is_similar = old[:2] == new[:2] and SequenceMatcher(None, old, new).ratio() >= _SIMILAR
    return is_similar or old_words <= new_words or new_words <= old_words


def _changed_labels(old: Mapping[Any, str], new: Mapping[Any, str]) -> list[tuple[str, str]]:
    return [(old[code], new[code]) for code in old.keys() & new.keys() if folded(old[code]) != folded(new[code])]


def doubt_recoding(name: str, old: Mapping[Any, str], new: Mapping[Any, str], doubts: Doubts) -> None:
    """Stops if a code has an unlike label in two files, and the lists of codes changed or look like encode's."""
    may_be_encoded = all(len(labels) == 1 or _is_like_encode(labels) for labels in (old, new))
    if (may_be_encoded or old.keys() != new.keys()) and not all(starmap(_is_reworded, _changed_labels(old, new))):
        doubts.stop(
            "value_labels",
            f"A value of the column '{name}' has different labels in different files, and its codes may have changed.",
            "If so, decode it in each file, or give it the same codes in all.",
        )


def merge_labels(name: str, by_file: Sequence[dict[Any, str]], columns: Columns, doubts: Doubts) -> dict[Any, str]:
    """Returns a column's value labels, each in its last wording. It stops if the codes may have changed instead."""
    merged: dict[Any, str] = {}
    distinct = [labels for place, labels in enumerate(by_file) if labels and labels not in by_file[:place]]
    for old, new in combinations(distinct, 2):
        if not _changed_labels(old, new):
            continue
        cause = f"A value of the column '{name}' has different labels in different files"
        if name in columns.identifiers or are_coded_apart(old, new):
            raise DataError(f"{cause}.", "If it was encoded file by file, decode it. Otherwise make the labels agree.")
        doubt_recoding(name, old, new, doubts)
        doubts.note(f"{cause}. The codes are taken to mean the same in all, and get the last file's labels.")
    for labels in by_file:
        merged |= {code: label for code, label in labels.items() if folded(label) != folded(merged.get(code, ""))}
    return merged


def merge_periods(name: str, by_file: Sequence[Period | None]) -> Period | None:
    if len(found := set(filter(None, by_file))) > 1:
        raise DataError(f"The column '{name}' counts different periods in different files.", "Use one kind in all.")
    return next(iter(found), None)


def _as_codes(cells: pl.Series, code_of: dict[str, str], doubts: Doubts) -> pl.Series:
    """Returns text with each value label in its code's place. Other files hold that column as codes."""
    text = cells.cast(pl.String)
    distinct = text.drop_nulls().unique()
    words = distinct.filter(distinct.cast(pl.Float64, strict=False).is_null() & ~distinct.is_in(["", "."]))
    if not all(folded(word) in code_of for word in words):
        doubts.stop(
            "value_labels",
            f"The column '{cells.name}' has labelled codes in one file, and in another text that is no such label.",
            "Give it the same codes, or the same text, in all files.",
        )
    return text.replace({word: code_of.get(folded(word), word) for word in words})


def _appended_column(whole: Table, name: str, tables: Sequence[Table], columns: Columns, doubts: Doubts) -> None:
    notations = [table.traits.get(name, Traits()).notation for table in tables]
    stack, are_alike = Stack(whole.frame.store), len(set(notations)) == 1
    by_file = [table.value_labels.get(name, {}) for table in tables]
    code_of = {folded(label): label_of(code) for labels in by_file for code, label in labels.items()}
    for table, notation, own_labels in zip(tables, notations, by_file, strict=True):
        for part in table.frame.parts[name]:
            if code_of and not (own_labels or notation) and part.dtype in TEXT:
                part = _as_codes(part, code_of, doubts)
            stack.add(notation.plain(part).alias(name) if notation and not are_alike else part)
    whole.frame.parts[name] = stack.in_one_type(from_text=False, is_number=columns.is_number(name))
    if are_alike and notations[0]:
        whole.traits[name] = Traits(notations[0])
    if labels := merge_labels(name, by_file, columns, doubts):
        whole.value_labels[name] = labels
    if period := merge_periods(name, [table.periods.get(name) for table in tables]):
        whole.periods[name] = period
    if whole.frame.dtype(name) == pl.String and any(name in table.padded for table in tables):
        starts = accumulate((table.frame.height for table in tables), initial=0)
        trimmed = [
            whole.frame[name].slice(start, table.frame.height) for start, table in zip(starts, tables, strict=False)
        ]
        whole.padded[name] = pl.concat(table.padded.get(name, own) for table, own in zip(tables, trimmed, strict=True))


def append_tables(tables: Sequence[Table], columns: Columns, doubts: Doubts) -> Table:
    """Returns the rows of all, with each column in a type that changes no value."""
    tables = [table for table in tables if table.frame.height] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    starts = list(accumulate((table.frame.height for table in tables), initial=0))
    placed = list(zip(starts, tables, strict=False))

    def locate(row: int) -> str:
        start, table = placed[int(np.searchsorted(starts, row, "right")) - 1]
        return table.locate(row - start)

    edges = 0, *(start + edge for start, table in placed for edge in table.frame.edges[1:])
    whole = replace(
        Table(Frame(edges, {}, tables[0].frame.store), locate, {"columns": {}}),
        date_style=tables[0].date_style,
        header=frozenset().union(*(table.header for table in tables)),
        labels={name: label for table in reversed(tables) for name, label in table.labels.items()},
        file_starts={path: start + row for start, table in placed for path, row in table.file_starts.items()},
        empty_rows=np.concatenate([start + table.empty_rows for start, table in placed]),
    )
    for name in tables[0].frame.columns:
        _appended_column(whole, name, tables, columns, doubts)
    return whole
