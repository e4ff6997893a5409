"""Deliveries that do not fit together: their workers were numbered afresh, or one repeats the rows of another."""

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.kernels.segments import take
from akmboot.panel.panel import Panel
from akmboot.runtime.parts import Parts
from akmboot.runtime.threads import for_each

_WORKERS, _FEWEST_STEPS, _NEARLY_ALL = 3000, 50, 0.9
_FEWEST_PERIODS, _FAR_FEWER = 4, 0.7
_BY_CHANCE, _CLEARLY_MORE = 0.1, 0.3
"""These two are margins over the share of workers who would keep their firm by chance."""


def _rows(panel: Panel, period: Parts[pl.Series] | None, file_starts: Sequence[int], every: int) -> pl.DataFrame:
    """Returns the usable rows of every so many workers."""
    is_chosen = np.zeros(panel.worker.count + 1, np.bool_)
    is_chosen[:-1:every] = True

    def of_part(index: int) -> pl.DataFrame:
        worker = panel.worker.parts[index]
        rows = np.flatnonzero(take(is_chosen, worker) & panel.usable[index])
        return pl.DataFrame(
            {
                "worker": worker[rows],
                "firm": panel.firm.parts[index][rows],
                "outcome": panel.outcome[index].gather(rows),
                "period": period[index].gather(rows) if period else np.zeros(len(rows), np.int8),
                "file": np.searchsorted(file_starts, rows + panel.frame.edges[index], "right") - 1,
            }
        )

    return pl.concat(for_each(of_part, range(len(panel.usable)))).drop_nulls()


def _seams(rows: pl.DataFrame, block: str) -> list[tuple[Any, ...]]:
    """Returns the pairs of files or of periods between which workers keep their firm no more often than by chance."""
    ordered = rows.sort("worker", block, "period", maintain_order=True)
    steps = ordered.select(
        "worker", next=block, last=pl.col(block).shift(), stays=pl.col("firm") == pl.col("firm").shift()
    )
    steps = steps.filter(pl.col("worker") == pl.col("worker").shift())
    chance = float((rows["firm"].unique_counts() / rows.height).pow(2).sum())
    rates = steps.group_by("last", "next").agg(pl.len(), stays=pl.mean("stays")).filter(pl.col("len") >= _FEWEST_STEPS)
    within = rates.filter(pl.col("last") == pl.col("next"))
    # If nobody keeps a firm anywhere, that is how the data are. With one row a worker in each file, it cannot be told.
    is_usual_to_stay = (rates["stays"] > chance + _CLEARLY_MORE).any() or (block == "file" and within.is_empty())
    if not is_usual_to_stay or chance >= 0.5:
        return []
    workers = rows.group_by(next=block).agg(workers=pl.col("worker").n_unique())
    seams = rates.join(workers, on="next").filter(
        pl.col("last") != pl.col("next"),
        pl.col("stays") < chance + _BY_CHANCE,
        pl.col("len") > 0.3 * pl.col("workers"),  # The few who come back after years have new jobs anyway.
    )
    return seams.select("last", "next").sort("last", "next").rows()


def _share_firms(rows: pl.DataFrame, block: str, first: Any, second: Any) -> bool:
    """Says whether two files or periods are mostly about the same firms."""
    before, after = (rows.filter(pl.col(block) == value)["firm"] for value in (first, second))
    return after.is_in(before.unique().implode()).sum() > len(after) / 2


def _repeating(rows: pl.DataFrame, *keys: str) -> list[tuple[Any, ...]]:
    """Returns each file of whose rows nearly all have a twin with these keys in another file, and one such file."""
    file, other = pl.col("file"), pl.col("other")
    twins = rows.with_columns(other=pl.when(file == file.min()).then(file.max()).otherwise(file.min()).over(keys))
    shares = twins.group_by("file").agg(pl.len(), other.filter(other != file).first(), share=(other != file).mean())
    repeating = shares.filter(pl.col("len") >= _FEWEST_STEPS, pl.col("share") > _NEARLY_ALL)
    return repeating.select("file", "other").sort("file").rows()


def _doubt_repeats(rows: pl.DataFrame, paths: Sequence[str], doubts: Doubts) -> None:
    """Stops if a file repeats the rows of another, as a pooled file does, or its jobs, as an old version does."""
    copies, versions = (
        _repeating(rows, "worker", "firm", "period", "outcome"),
        _repeating(rows, "worker", "firm", "period"),
    )
    # Where most files repeat each other's jobs, they are parts of a period, such as its months.
    for file, other in (copies or (versions if 2 * len(versions) < len(paths) else []))[:1]:
        doubts.stop(
            "repeated_rows",
            f"Nearly all rows of {paths[file]} are in another file too, such as {paths[other]}, so they would count "
            "twice.",
            "Narrow data.path, so that it leaves out pooled files and old versions.",
        )


def _break_in_time(rows: pl.DataFrame, *, may_start_afresh: bool) -> tuple[Any, Any] | None:
    """Returns the two periods between which far fewer jobs go on than between any others, if there are such.

    That shows workers of whom only some were renumbered, or who all got new numbers. The periods must be evenly
    spaced numbers, since fewer jobs outlast a longer gap.
    """
    periods = rows["period"].unique().sort()
    if not periods.dtype.is_numeric() or len(periods) < _FEWEST_PERIODS or periods.diff().drop_nulls().n_unique() > 1:
        return None
    jobs = rows.select("worker", "firm", time=pl.col("period").rank("dense").cast(pl.Int64) - 1).unique()
    later = jobs.with_columns(pl.col("time") - 1)
    if may_start_afresh:
        jobs = jobs.join(later, on=["worker", "time"], how="semi")
    jobs = jobs.join(later.with_columns(goes_on=True), on=["worker", "firm", "time"], how="left")
    rates = jobs.group_by("time").agg(pl.len(), rate=pl.col("goes_on").is_not_null().mean())
    rates = rates.filter(pl.col("time") < len(periods) - 1, pl.col("len") >= 4 * _FEWEST_STEPS).sort("rate", "time")
    if rates.height < _FEWEST_PERIODS - 1 or rates["rate"][1] < 0.5 or rates["rate"][0] > _FAR_FEWER * rates["rate"][1]:
        return None
    time = rates["time"][0]
    return periods[time], periods[time + 1]


def doubt_seams(
    panel: Panel, period: Parts[pl.Series] | None, file_starts: dict[str, int], made: Collection[str], doubts: Doubts
) -> None:
    """Stops if jobs do not go on from one file or period to the next, or if files repeat each other.

    `made` has "worker" or "firm" if the config combines or derives that identifier. All of those may then be new in
    some period, as they are for firm x window effects.
    """
    paths, starts = list(file_starts), list(file_starts.values())
    if len(paths) < 2 and not period:
        return
    some = _rows(panel, period, starts, panel.worker.count // _WORKERS + 1)
    if some.is_empty():
        return
    if period and len(paths) > 1:
        _doubt_repeats(some, paths, doubts)
    all_rows = cache(lambda: _rows(panel, period, starts, 1))
    # Files that split the firms, as by region, have only movers in common.
    between_files = _seams(some, "file") if len(paths) > 1 else []
    places = [
        (paths[last], paths[first]) for last, first in between_files if _share_firms(all_rows(), "file", last, first)
    ]
    between_periods = _seams(some, "period") if period else []
    if period and len(paths) > 1 and (pair := _break_in_time(some, may_start_afresh="worker" in made)):
        between_periods.append(pair)
    places += [pair for pair in between_periods if "firm" not in made or _share_firms(all_rows(), "period", *pair)]
    for last, first in places[:1]:
        doubts.stop(
            "renumbered_workers",
            f"Far too few workers keep their firm between {last} and {first}, so the workers or the firms seem to have "
            "been numbered afresh there.",
            "Use identifiers that stay the same, not those of egen group() in each file. If the two hold different "
            "people, add a column that tells them apart to data.worker.",
        )
