"""The table `top_coded`: how many wages are censored in each period, and how many workers always are."""

from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes, as_written, label_of
from akmboot.disclosure.basis import WAGES, Basis, Draft, Passes, Rank, RowSets
from akmboot.kernels.jit import Flags, Longs
from akmboot.kernels.segments import spread
from akmboot.results.cases import case_of
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.results.settings import top_coding_sentence
from akmboot.runtime.threads import for_each
from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.spec.top_coding import ALL_PERIODS, IS_CENSORED
from akmboot.tables.kind import Column, Evidence, Kind, label
from akmboot.tables.notes import disclosure_notes


def _marks(shard: Shard) -> tuple[Flags, Flags]:
    """Says for each row whether it is censored, and for each worker whether all of their rows are."""
    is_censored = shard.frame[IS_CENSORED].to_numpy()
    return is_censored, np.logical_and.reduceat(is_censored, shard.worker_start[:-1])


def _draft(sample: Sample, period: str | None) -> Draft:
    periods = find_groups(sample, (period,) if period else ())
    labels = sample.origin.value_labels.get(period or "", {})
    values = as_written(periods.keys).to_series().to_list() if period else []
    names = [*("missing" if own is None else labels.get(own) or label_of(own) for own in values), ALL_PERIODS]

    def counts(shard: Shard) -> Longs:
        (is_censored, is_always), codes = _marks(shard), periods.of(shard).codes
        by_period = [np.bincount(own, minlength=periods.count) for own in (codes, codes[is_censored])]
        return np.concatenate([*by_period, [np.count_nonzero(is_always)]])

    *by_period, (n_always,) = np.split(
        np.sum(for_each(counts, sample.shards), axis=0), [periods.count, 2 * periods.count]
    )
    rows, censored = (np.r_[own[: len(values)], own.sum()] for own in by_period)
    for_all = [None] * len(values)
    frame = pl.DataFrame({"period": names, "rows": rows, "share_censored": censored / rows}).with_columns(
        workers=pl.Series([*for_all, sample.cells.n_workers]),
        share_always_censored=pl.Series([*for_all, n_always / sample.cells.n_workers]),
    )

    def behind(_: Passes) -> Iterator[Basis]:
        """A share shows the rows on both of its sides, unless one side has none."""
        is_censored, is_always = _marks(sample.all_rows)
        is_always, lines = spread(is_always, sample.all_rows.worker_start), np.arange(len(names))
        of_period, of_all = np.where(lines < len(values), lines, -1), np.where(lines < len(values), -1, 0)
        everyone, groups = Codes(np.zeros(sample.n_rows, np.int32), 1), periods.of(sample.all_rows)
        for codes, line, rank in ((everyone, of_all, Rank.WHOLE), (groups, of_period, Rank.GROUP)):
            yield Basis(RowSets.by(sample, codes), line, pool=WAGES, rank=rank)
            for side, size in ((is_censored, censored), (~is_censored, rows - censored)):
                sets = RowSets.by(sample, codes, side)
                yield Basis(sets, np.where(size > 0, line, -1), ("share_censored",), "top_coded", rank)
        if n_always:
            yield Basis(RowSets.one(sample, is_always), of_all, ("share_always_censored",))

    return Draft(frame, behind)


class TopCoded(Kind):
    section, reads_wages = "Top-coded wages", False
    columns: ClassVar = {
        "period": label("Period"),
        "share_censored": Column("Share of observations that are top-coded"),
        "share_always_censored": Column("Share of workers whose observations all are"),
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return ["top_coded"] * bool(plan.config.data.top_coded)

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        model = evidence.subject.model
        return {"top_coded": _draft(evidence.sample, model.period)} if evidence.model and model.top_coding else {}

    def paper(self, run: Record) -> Iterable[Table]:
        panels, percent, by_model = [], Format(1, run.digits), run.by_model("top_coded")
        for model, table in by_model.items():
            lines = [
                Line(capital(period), [count(rows), *(percent.value(own and 100 * own) for own in shares)])
                for period, rows, *shares in table["period", "rows", "share_censored", "share_always_censored"].rows()
            ]
            panels.append(Panel(capital(run.labels.model(model)), lines))
        if not panels:
            return
        notes = [
            "The shares are of the estimation sample, and unweighted.",
            *(top_coding_sentence(run.model(model), run) for model in by_model),
            "The effects of workers who are always top-coded rest on the assumed normal distribution alone.",
            *disclosure_notes([case_of(run, model) for model in by_model], "Periods"),
        ]
        heads = ["Observations", "Top-coded (%)", "Workers always top-coded (%)"]
        yield Table("Top-coded wages", heads, panels, notes, name="top_coded")

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["top_coded"], "Top-coded wages:")] if "top_coded" in run.tables else []
