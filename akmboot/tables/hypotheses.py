"""The table `tests`: whether two groups have the same firm effects, and the F-tests of Andrews et al. (2008)."""

from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.disclosure.basis import Basis, Draft, Passes, RowSets
from akmboot.disclosure.contrasts import changes_within, values_of
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count, p_value
from akmboot.results.record import Record
from akmboot.sample.sample import Sample
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Column, Evidence, Kind, count_of, label

_TYPES = {"test": str, "by": str, "statistic": float, "restrictions": int, "degrees_of_freedom": int, "p_value": float}
_NULLS = {
    "equal_firm_effects": "Firm effects do not differ by {}",
    "pooled_firms": "Pooled firms share one effect",
    "movers_and_stayers": "Movers and stayers have the same coefficients",
}


def pooled_rows(sample: Sample) -> RowSets:
    """Returns the rows at the firms that share one effect."""
    assert sample.unpooled_firm is not None
    own_firm = sample.unpooled_firm.whole(sample.n_rows).codes
    return RowSets.one(sample, changes_within(sample.all_rows.row_firm(), own_firm))


def _compared(sample: Sample, test: str, by: str | None) -> list[RowSets]:
    """Returns the sets of rows that a test compares."""
    if test == "pooled_firms":
        return [pooled_rows(sample)]
    moves = np.arange(sample.n_rows) < sample.all_rows.worker_start[sample.layout.n_movers]
    sides = [moves & (values_of(sample, [by]).codes == value) for value in (0, 1)] if by else [moves, ~moves]
    return [RowSets.one(sample, rows) for rows in sides]


class Tests(Kind):
    section = "Tests"
    columns: ClassVar = {
        "test": label("Test"),
        "by": label("Column that gives the two groups"),
        "statistic": Column("Statistic"),
        "restrictions": count_of("Restrictions"),
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return ["tests"] * bool(plan.config.inference)

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        if not (evidence.inferred and evidence.inferred.tests):
            return {}
        frame = pl.DataFrame(evidence.inferred.tests, _TYPES).fill_nan(None)

        def behind(_: Passes) -> Iterator[Basis]:
            for place, (test, by) in enumerate(frame["test", "by"].iter_rows()):
                line = np.where(np.arange(frame.height) == place, 0, -1)
                yield from (Basis(sets, line) for sets in _compared(evidence.sample, test, by))

        return {"tests": Draft(frame, behind)}

    def paper(self, run: Record) -> Iterable[Table]:
        panels, floats, step = [], Format(2, run.digits), run.config.disclosure.round_counts
        for model, table in run.by_model("tests").items():
            lines = [
                Line(
                    _NULLS[test].format(run.labels.column(by or "")),
                    [floats.value(statistic), count(restrictions, step), count(freedom, step), p_value(p)],
                )
                for test, by, statistic, restrictions, freedom, p in table.iter_rows()
            ]
            panels.append(Panel(capital(run.labels.model(model)), lines))
        if panels:
            tests = set(run.tables["tests"]["test"])
            notes = [
                "The test of equal firm effects is that of Kline, Saggio and Sølvsten (2020). Its "
                "statistic is standard "
                "normal, and the test is one-sided." * ("equal_firm_effects" in tests),
                "Tests with degrees of freedom are the F-tests of Andrews et al. (2008), for independent errors of "
                "equal variance." * (tests != {"equal_firm_effects"}),
            ]
            heads = ["Statistic", "Restrictions", "Degrees of freedom", "p-value"]
            yield Table("Tests", heads, panels, notes, stub="Null hypothesis", name="tests")

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["tests"])] if "tests" in run.tables else []
