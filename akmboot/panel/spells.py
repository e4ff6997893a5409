"""Spells, which run from one day to another, as a row for each calendar year, quarter or month that they touch."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import combine
from akmboot.columns.frame import Frame, split
from akmboot.columns.periods import PER_YEAR, Period, period_number
from akmboot.columns.table import TEXT, Table
from akmboot.errors import DataError
from akmboot.formulas.formula import Formula
from akmboot.kernels.jit import Flags, Ints, Longs
from akmboot.kernels.segments import offsets, owners
from akmboot.panel.panel import Panel
from akmboot.panel.spell_days import EARLIEST, LATEST, placeholder_days
from akmboot.panel.steps import rows_meeting
from akmboot.read.wanted import Columns, folded
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Computed
from akmboot.runtime.threads import for_each
from akmboot.spec.config import Config
from akmboot.spec.data import Data, Spells

_FIRST, _LAST = "first day of the row", "last day of the row"
"""Names of columns that no config can mean."""
_UNITS: dict[str, Period] = {"year": "y", "quarter": "q", "month": "m"}
_DAY_BITS, _FEW_SHARED_DAYS = 20, 5


def _remedy(table: Table, name: str) -> str:
    """Says how to make dates of a column that has none."""
    if period := table.periods.get(name):
        return (
            f"It counts {'months' if period == 'm' else 'periods'}. For months, write dofm(x) for the start and "
            "dofm(x + 1) - 1 for the end. For quarters take dofq, and for years mdy(1, 1, x) and mdy(12, 31, x)."
        )
    if table.frame.dtype(name).is_numeric():
        return (
            "For Stata's day numbers without a %td format, write mdy(1, 1, 1960) + x. Excel's count from "
            "mdy(12, 30, 1899), and months since 1960 need dofm. For numbers like 20190131, "
            "set data.date_format: '%Y%m%d'."
        )
    return "Give a column of dates, or a formula for them."


def _with_days(table: Table, columns: Columns, doubts: Doubts) -> Table:
    """Returns the table with the spells' two days as columns."""
    for name, formula in ((_FIRST, columns.spells["start"]), (_LAST, columns.spells["end"])):
        table = formula.add_to(table, name, doubts)
        kind = table.frame.dtype(name)
        if kind in TEXT or (kind.is_numeric() and table.date_style.width_in_digits and name not in table.periods):
            table = Formula.parse(formula.key, f"as.Date({formula.source}\n)").add_to(table, name, doubts)
        if not isinstance(table.frame.dtype(name), pl.Date | pl.Datetime):
            raise DataError(f"{formula.key} does not give dates.", _remedy(table, name))
    return table


def _judge(first: pl.Series, last: pl.Series, spells: Spells) -> dict[str, Flags]:
    """Returns which of a part's spells have each fault. Their days are null where they are not known."""
    is_reversed = (last < first).fill_null(False)
    faults = {
        "no start": first.is_null(),
        "open": first.is_not_null() & last.is_null(),
        "an end before the start": is_reversed,
        "an end before data.spells.since": first.is_not_null() & ~is_reversed & (last < (spells.first_day or EARLIEST)),
        "a start after data.spells.until": ~is_reversed & (first > (spells.last_day or LATEST)),
    }
    return {name: has_it.fill_null(False).to_numpy() for name, has_it in faults.items()}


def _split(
    first: pl.Series, last: pl.Series, meets: Flags, spells: Spells, placeholders: Sequence[date], data: Data
) -> tuple[Ints, pl.DataFrame, dict[str, int]]:
    """Returns where the rows of each of a part's spells start, those rows' new columns, and the faults' counts.

    A spell that starts on a placeholder has run since the data's first day, and one that ends on one is open.
    """
    start, end = pl.col(_FIRST).cast(pl.Date), pl.col(_LAST).cast(pl.Date)
    start = pl.when(start.is_between(EARLIEST, LATEST, "left")).then(start)
    end = pl.when(end.is_between(EARLIEST, LATEST, "left"), ~end.is_in(placeholders)).then(end)
    spell = pl.DataFrame([first, last]).select(
        start,
        end,
        since=pl.max_horizontal(start, pl.lit(spells.first_day, pl.Date)),
        until=pl.min_horizontal(end, pl.lit(spells.last_day, pl.Date)),
        spell_days=pl.when(~start.is_in(placeholders)).then((end - start).dt.total_days() + 1),
    )
    faults = _judge(spell[_FIRST], spell[_LAST], spells)
    dropping = [has_it for name, has_it in faults.items() if name != "open" or spells.until is None]
    is_kept = meets & ~np.logical_or.reduce(dropping)
    unit = _UNITS[data.spell_unit]
    months = 12 // PER_YEAR[unit]

    def counted(day: str) -> pl.Expr:
        """Returns the periods since the year 0."""
        return pl.col(day).dt.year() * PER_YEAR[unit] + (pl.col(day).dt.month() - 1) // months

    n_periods = spell.select((counted("until") - counted("since") + 1).fill_null(0)).to_series().to_numpy()
    first_row = offsets(n_periods * is_kept)
    rows = owners(first_row)
    number = counted("since") + pl.Series(np.arange(len(rows), dtype=np.int32) - first_row[rows])
    by_period = spell[rows].with_columns(year=number // PER_YEAR[unit], part=number % PER_YEAR[unit])
    opens = pl.date("year", pl.col("part") * months + 1, 1)
    closes = pl.date("year", pl.col("part") * months + months, 1).dt.month_end()
    start, end = pl.max_horizontal("since", opens), pl.min_horizontal("until", closes)
    columns = by_period.select(
        period_number(unit, pl.col("year"), pl.col("part") + 1).cast(pl.Int16).alias(data.spell_columns[0]),
        *(pl.col("year").cast(pl.Int16) for _ in data.spell_columns[3:]),
        ((end - start).dt.total_days() + 1).cast(pl.Int16).alias("days"),
        pl.col("spell_days").cast(pl.Int32),
        start.alias(_FIRST),
        end.alias(_LAST),
    )
    return first_row, columns, {name: int(np.count_nonzero(has_it & meets)) for name, has_it in faults.items()}


def _report(counts: dict[str, int], read: int, by_period: Frame, config: Config, messages: Messages) -> None:
    spells, n_open = config.data.spells, counts.pop("open")
    assert spells is not None
    if n_open and spells.until is None:
        raise DataError(
            f"Spells whose end is missing, or is a date like 9999-12-31: {messages.count(n_open)}.",
            "If they were still running, set data.spells.until to the last day that the data cover, as 2019-12-31.",
        )
    listed = ", ".join(f"{name}: {messages.count(count)}" for name, count in counts.items() if count)
    if by_period.height == 0:
        raise DataError(f"No spell is left ({listed}).", "Check data.spells.start and end.")
    if listed:
        messages.note(f"Spells dropped: {messages.count(sum(counts.values()))} ({listed}).")
    running = f" {messages.count(n_open)} have no end, and are taken to run until {spells.until}." * bool(n_open)
    years = by_period.distinct(config.data.spell_columns[0] if config.data.spell_unit == "year" else "year").sort()
    messages.note(
        f"{messages.count(read)} spells give {messages.count(by_period.height)} rows, one for each "
        f"{config.data.spell_unit}, from {years[0]} to {years[-1]}.{running}"
    )


def split_spells(table: Table, columns: Columns, config: Config, messages: Messages) -> tuple[Table, Longs]:
    """Returns the table with a row for each spell and period, and where each spell's rows start in it."""
    doubts = Doubts(config.data.accept, messages.note)
    spells, period, table = config.data.spells, config.data.period, _with_days(table, columns, doubts)
    assert spells is not None and period is not None
    paths = " ".join(path for path, _ in config.data.entries)
    own = (name for name in config.data.spell_columns if f"{{{name}}}" not in paths)
    for name in (name for name in own if folded(name) in table.header):
        messages.note(f"data.spells makes the column '{name}', so the data's own column of that name is not used.")
    frame, store, unit = table.frame, table.frame.store, _UNITS[config.data.spell_unit]
    kept = [name for name in frame.columns if name not in (_FIRST, _LAST, *config.data.spell_columns)]

    condition = columns.spells.get("where")
    wanted = rows_meeting(condition, table, config, messages) if condition else np.ones(frame.height, np.bool_)
    if not wanted.any():
        raise DataError("No spell meets data.spells.where.", "Check the condition against the data's values and units.")
    meets, days = split(wanted, frame.edges), (frame.parts[_FIRST], frame.parts[_LAST])
    placeholders = placeholder_days(*days, meets, spells, doubts)

    def of_part(index: int) -> tuple[Ints, Frame, dict[str, int]]:
        start, new, counts = _split(days[0][index], days[1][index], meets[index], spells, placeholders, config.data)
        spell = owners(start)
        repeated = (frame.parts[name][index].gather(spell) for name in kept)
        return np.diff(start), Frame((0, new.height), {}, store).with_columns(*repeated, *new), counts

    sizes, parts, by_part_counts = zip(*for_each(of_part, range(len(frame.lengths))), strict=True)
    first_row = np.r_[0, np.cumsum(np.concatenate(sizes), dtype=np.int64)]
    counts = {name: sum(own[name] for own in by_part_counts) for name in by_part_counts[0]}
    joined = {
        name: replace(own, stored=tuple(part.parts[name].stored[0] for part in parts))
        for name, own in parts[0].parts.items()
    }
    by_period = Frame(tuple(first_row[list(frame.edges)].tolist()), joined, store).without_empty_parts()
    _report(counts, int(np.count_nonzero(wanted)), by_period, config, messages)

    def of_kept(facts: dict[str, Any]) -> dict[str, Any]:
        return {name: fact for name, fact in facts.items() if name in kept}

    def locate(row: int) -> str:
        return table.locate(int(spell_of(first_row, np.array(row))))

    split_table = replace(
        table,
        frame=by_period,
        locate=locate,
        value_labels=of_kept(table.value_labels),
        periods=of_kept(table.periods) | ({} if unit == "y" else {period: unit}),
        traits=of_kept(table.traits),
        labels=of_kept(table.labels),
        padded=of_kept(table.padded),
        file_starts={path: int(first_row[row]) for path, row in table.file_starts.items()},
        header=table.header.union(map(folded, config.data.spell_columns)),
    )
    return split_table, first_row


def spell_of(first_row: Longs, rows: Longs) -> Longs:
    """Returns the spell from which each of these rows comes."""
    return np.searchsorted(first_row, rows, "right") - 1


def doubt_overlaps(panel: Panel, frame: Frame, config: Config, messages: Messages) -> None:
    """Counts the spells of one job that share days, and stops if each seems to end on the day that the next starts.

    Jobs at different firms may well run side by side. Rows that fail `data.where` count too, since a sum in
    `data.derive` has them in it.
    """
    assert panel.origin.spell_start is not None
    job = combine(panel.worker.whole(frame.height), panel.firm.whole(frame.height)).codes
    rows = np.flatnonzero(job >= 0)
    first, last = (
        (job[rows].astype(np.int64) << _DAY_BITS) + panel.whole(Computed(_day_numbers, frame.parts[name]))[rows]
        for name in (_FIRST, _LAST)
    )
    order = np.argsort(first)
    shared = np.maximum.accumulate(last[order])[:-1] - first[order][1:] + 1
    # Where a period ends, the rows of one spell follow each other without a day in common.
    is_new_spell = np.diff(spell_of(panel.origin.spell_start, rows)[order]) != 0
    following = np.count_nonzero(is_new_spell & (shared >= 0))
    if np.count_nonzero(shared == 1) > max(following / 2, _FEW_SHARED_DAYS):
        Doubts(config.data.accept, messages.note).stop(
            "shared_days",
            "Most spells that follow another of the same job start on the day on which that one ends, so the day "
            "would count twice.",
            "If the end is the first day after the spell, subtract 1 from it in data.spells.end.",
        )
    if count := np.count_nonzero(shared > 0):
        messages.note(
            f"Rows that overlap an earlier spell of the same worker at the same firm: "
            f"{messages.count(count)}. Each counts all of its days. If they are repeats or bonus "
            "payments, leave them out with data.spells.where."
        )


def _day_numbers(days: pl.Series) -> Ints:
    return days.to_physical().to_numpy()
