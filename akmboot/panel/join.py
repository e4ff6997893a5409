"""`data.join`: the columns of other files, merged into the panel's rows as by Stata's merge m:1."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import as_written, cleaned
from akmboot.columns.frame import Frame
from akmboot.columns.notation import require_numbers
from akmboot.columns.periods import PER_YEAR, as_periods, period_number
from akmboot.columns.spellings import are_coded_apart, plain_code
from akmboot.columns.table import TEXT, Table, Traits
from akmboot.errors import AkmbootError, ConfigError, DataError
from akmboot.read.append import doubt_recoding, merge_periods
from akmboot.read.inputs import InputFile, open_files
from akmboot.read.read import read_files
from akmboot.read.wanted import JOIN_KEY, Columns, folded
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Parts, Stored
from akmboot.runtime.threads import map_in_order
from akmboot.spec.files import FileSet, Join
from akmboot.spec.values import options_of

_ROW = "row of the other file"
_MOST_EXAMINED = 100_000


def _title(join: Join) -> str:
    return " and ".join(PurePath(location).name for location, _ in join.entries)


@contextmanager
def _naming(join: Join) -> Iterator[None]:
    """Inside this, an error says that it is about a joined file, whose settings are its own."""
    try:
        yield
    except AkmbootError as error:
        names_a_setting = any(f"data.{key}" in str(error) for key in options_of(FileSet))
        whose = "For a joined file, such keys go into its entry of data.join." * names_a_setting
        raise error.within(f"In the join of {_title(join)}", whose) from None


@dataclass(frozen=True)
class Joined:
    """Stands for one entry of `data.join` whose headers have been read."""

    join: Join
    files: list[InputFile]
    gives: list[str]
    """The columns in use that it has, but for its keys."""


def open_joins(joins: Sequence[Join], columns: Columns, messages: Messages) -> tuple[list[Joined], Columns]:
    """Returns the joins, and the columns that are left for the panel's own files."""
    opened, of_spells = [], {name for formula in columns.spells.values() for name in formula.columns}
    for join in joins:
        with _naming(join):
            files = open_files(join, [*join.by.values(), *columns.source], messages)
        header = {folded(name) for file in files for name in file.names} - set(map(folded, join.by))
        opened.append(Joined(join, files, [name for name in columns.source if folded(name) in header]))
        if not opened[-1].gives:
            messages.warn(f"The config uses no column of {_title(join)}, so joining it changes nothing.")
    elsewhere = {name for joined in opened for name in joined.gives} - of_spells
    return opened, replace(columns, source={name: key for name, key in columns.source.items() if name not in elsewhere})


def _read(joined: Joined, columns: Columns, doubts: Doubts, memory: Memory) -> Table:
    """Each key is read as the panel's is."""
    keys = joined.join.by
    source = {name: columns.source[name] for name in joined.gives} | dict.fromkeys(keys.values(), JOIN_KEY)
    identifiers = columns.identifiers.union(other for own, other in keys.items() if own in columns.identifiers)
    wanted = replace(columns, source=source, identifiers=identifiers, labels=columns.labels.union(keys.values()))
    table = read_files(joined.files, replace(wanted, written_back=frozenset()), doubts, memory)
    if table.frame.height == 0:
        raise DataError("It has no rows.", "Check its path.")
    for name in sorted(columns.numbers.intersection(joined.gives) - columns.derive.keys()):
        require_numbers(table.frame[name], table.locate)
    return table


def _as_text(values: pl.Series) -> pl.Series:
    text = as_written(values.to_frame()).to_series().cast(pl.String)
    return text.str.strip_suffix(".0") if values.dtype.is_float() else text


def _comparable(key: pl.Series) -> pl.Series:
    return key.cast(pl.String) if key.dtype in TEXT else cleaned(key)


def _like(key: pl.Series, panels: pl.Series) -> pl.Series:
    """Returns the other file's key in the type of the panel's, and null where that would change a value."""
    kind, key = _comparable(panels).dtype, _comparable(key)
    if key.dtype.is_temporal() != kind.is_temporal() and key.count():
        raise DataError(
            f"Of the panel's key '{panels.name}' and its own '{key.name}', only one holds dates.",
            "Give both one type. Text is read as dates if date_format is set.",
        )
    if key.dtype == kind:
        return key
    if kind == pl.String:
        return _as_text(key)
    if pl.Boolean in (kind, key.dtype):
        key = key.cast(pl.Int8, strict=False)
    converted = (_as_text(key) if key.dtype == pl.Float32 else key).cast(kind, strict=False)
    if key.dtype == pl.String or pl.Float32 in (kind, key.dtype):
        is_same = _as_text(converted) == _as_text(key)
    else:
        is_same = converted.cast(key.dtype, strict=False) == key
    return pl.select(pl.when(is_same).then(converted)).to_series()


def _in_panels_periods(table: Table, other: Table, join: Join) -> Table:
    """Returns the other file with its months or quarters counted as the panel's are.

    It may have them as dates, as text, or as a part of the year beside a key `year`.
    """
    for own, its in join.by.items():
        if (period := table.periods.get(own)) and its not in other.periods:
            key, year = other.frame[its], other.frame[join.by.get("year", its)]
            counted = as_periods(period, key)
            is_part = key.dtype.is_numeric() and key.is_between(1, PER_YEAR[period]).all()
            if is_part and year.name != its and year.dtype.is_numeric():
                counted = period_number(period, year.cast(pl.Int32), key)
            if counted is not None:
                other = replace(other, frame=other.frame.with_columns(counted.alias(its)))
    return other


def _check_keys(table: Table, other: Table, join: Join, doubts: Doubts) -> None:
    for own, its in join.by.items():
        if own not in table.frame.parts:
            raise ConfigError(f"The key '{own}' comes from a later join.", "Put that join first.")
        merge_periods(own, [table.periods.get(own), other.periods.get(its)])
        labels = table.value_labels.get(own, {}), other.value_labels.get(its, {})
        if are_coded_apart(*labels):
            raise DataError(
                f"A value label of the key '{own}' has another code than in the panel.", "Decode it in both files."
            )
        doubt_recoding(own, *labels, doubts)
    keys = pl.DataFrame([_comparable(other.frame[name]) for name in join.by.values()])
    if (complete := keys.drop_nulls()).n_unique() < complete.height:
        is_repeat = keys.select(pl.all_horizontal(pl.all().is_not_null()) & ~pl.struct(pl.all()).is_first_distinct())
        repeats = is_repeat.to_series().arg_true()
        raise DataError(
            f"{' and '.join(join.by.values())} must identify its rows, but {len(repeats):,} repeat an earlier one's, "
            f"first {other.locate(repeats[0])}.",
            "Add the column that tells those rows apart to by, or keep one row for each key.",
        )


def _doubt_spellings(unmatched: pl.DataFrame, other: Table, join: Join, doubts: Doubts) -> None:
    """Stops if rows miss their match only by a key's spelling, as 7 misses 007."""
    for own, its in join.by.items():
        if unmatched.height and (unmatched[own].dtype in TEXT or other.frame.dtype(its) in TEXT):
            sought, there = _as_text(unmatched[own].unique()), _as_text(other.frame.distinct(its))
            lacking = sought.filter(~sought.is_in(there.implode()))
            if len(lacking) and plain_code(lacking).is_in(plain_code(there).implode()).any():
                doubts.stop(
                    "spellings",
                    f"Some values of '{own}' are spelled in another way there, such as 007 for 7 or EAST for East, "
                    "and would find no match.",
                    "Give the key one spelling in both files.",
                )


def _batches(frame: Frame, least: int) -> list[range]:
    """Groups the parts so that each group has at least so many rows. Polars hashes the other file once for each."""
    first_parts = np.unique(np.array(frame.edges[:-1]) // least, return_index=True)[1].tolist()
    return list(map(range, first_parts, [*first_parts[1:], len(frame.lengths)]))


def _merged(frame: Frame, other: Frame, joined: Joined) -> tuple[dict[str, Parts[pl.Series]], int, pl.DataFrame]:
    """Returns the other file's columns by the panel's parts, how many rows have no match, and some of their keys."""
    by = joined.join.by
    index = pl.DataFrame([_like(other[its], frame.parts[own][0]).alias(own) for own, its in by.items()])
    index, values, lengths = index.with_row_index(_ROW), other.whole(joined.gives), frame.lengths

    def of_batch(parts: range) -> tuple[list[list[Stored[pl.Series]]], int, pl.DataFrame]:
        keys = pl.DataFrame([_comparable(pl.concat(frame.parts[name][part] for part in parts)) for name in by])
        rows = keys.join(index, on=list(by), how="left", maintain_order="left")[_ROW]
        starts = [(frame.edges[part] - frame.edges[parts[0]], lengths[part]) for part in parts]
        stored = [[frame.store.put(own.gather(rows.slice(*part))) for part in starts] for own in values]
        return stored, rows.null_count(), keys.filter(rows.is_null()).head(_MOST_EXAMINED)

    columns, n_unmatched, unmatched = {name: list[Stored[pl.Series]]() for name in joined.gives}, 0, []
    for stored, count, keys in map_in_order(of_batch, _batches(frame, 3 * other.height)):
        for so_far, more in zip(columns.values(), stored, strict=True):
            so_far += more
        unmatched += [keys] * (n_unmatched < _MOST_EXAMINED)
        n_unmatched += count
    return {name: Parts(tuple(own), frame.store) for name, own in columns.items()}, n_unmatched, pl.concat(unmatched)


def join_files(
    table: Table, joined: Joined, columns: Columns, doubts: Doubts, memory: Memory, messages: Messages
) -> Table:
    """Returns the panel's rows in their order, with one join's columns. Without a match those are missing."""
    join, frame = joined.join, table.frame
    with _naming(join):
        for name in (name for name in joined.gives if folded(name) in table.header):
            raise ConfigError(
                f"The column '{name}' is in use, and the panel or an earlier join has it too.",
                "If it is a key, add it to by. "
                f"Otherwise rename the one that you do not mean, with rename: {{{name}: other_{name}}}.",
            )
        other = _in_panels_periods(table, _read(joined, columns, doubts, memory), join)
        _check_keys(table, other, join, doubts)
        parts, n_unmatched, unmatched = _merged(frame, other.frame, joined)
        _doubt_spellings(unmatched, other, join, doubts)
        if n_unmatched == frame.height:
            raise DataError(
                f"No row of the panel finds its {' and '.join(join.by)} there.",
                "Check that by names the right columns, and that both files code them alike.",
            )
    of_all = f"{messages.count(n_unmatched)} of {messages.count(frame.height)}" if n_unmatched else "none"
    messages.note(f"Rows without a match in {_title(join)}: {of_all}.")

    def with_its(facts: dict[str, Any], its: dict[str, Any]) -> dict[str, Any]:
        return facts | {name: fact for name, fact in its.items() if name in parts}

    traits = {name: other.traits.get(name, Traits())._replace(file=_title(join)) for name in parts}
    found = other.fingerprint | {"rows_without_match": messages.rounded(n_unmatched)}
    return replace(
        table,
        frame=replace(frame, parts=frame.parts | parts),
        fingerprint=table.fingerprint | {"joins": [*table.fingerprint.get("joins", []), found]},
        header=table.header.union(map(folded, parts)),
        value_labels=with_its(table.value_labels, other.value_labels),
        periods=with_its(table.periods, other.periods),
        traits=with_its(table.traits, traits),
        labels=with_its(table.labels, other.labels),
    )
