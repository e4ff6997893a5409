"""The table `gaps`: the gap in mean firm effects between two models, split as by Card, Cardoso and Kline (2016)."""

from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.disclosure.basis import Basis, Draft, Passes, RowSets
from akmboot.inference.gaps import estimate_gaps
from akmboot.results.cases import SharedSettings, case_of
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Estimate, Evidence, Kind, count_of, label
from akmboot.tables.notes import disclosure_notes


def _laid_out(run: Record, name: str, table: pl.DataFrame) -> Table:
    gap, firm = run.config.gaps[name], run.labels.effect("firm")
    first, second = map(run.labels.model, gap.between)
    floats, percent = Format.fitting(table["estimate"], table["se"], 3, run.digits), Format(1, run.digits)
    parts = dict(zip(table["part"], table["estimate", "se"].rows(), strict=True))

    def line(title: str, part: str, *, has_share: bool = True) -> Line:
        (value, error), whole = parts[part.format(*gap.between)], parts["gap"][0]
        share = percent.value(100 * value / whole) if has_share and whole else ""
        return Line(capital(title), [floats.value(value), share], [[floats.error(error), ""]])

    premiums = [
        line(first, "premium_{0}", has_share=False),
        line(second, "premium_{1}", has_share=False),
        line("gap", "gap"),
    ]
    counted = {"Observations": "rows", "Workers": "workers", "Firms": "firms", "Firms with no premium": "zero_firms"}
    panels = [
        Panel(f"Mean {firm} premium", premiums),
        Panel(
            f"With the premiums of {first} and the jobs of {second}",
            [line("sorting", "sorting_at_{0}_effects"), line("bargaining", "bargaining_at_{1}_jobs")],
        ),
        Panel(
            f"With the premiums of {second} and the jobs of {first}",
            [line("sorting", "sorting_at_{1}_effects"), line("bargaining", "bargaining_at_{0}_jobs")],
        ),
        Panel("", [Line(title, [count(table[column][0]), ""]) for title, column in counted.items()]),
    ]
    cases = [case_of(run, model) for model in gap.between]
    notes = [
        "The split follows Card, Cardoso and Kline (2016), at the firms that are in the samples of both "
        f"{first} and {second}.",
        "Sorting is the gap that different jobs would give at one group's premiums. Bargaining is the gap that "
        "different premiums would give in one group's jobs.",
        f"Premiums are normalized to a mean of zero at these firms: {run.condition(gap.zero_where)}.",
        "The mean premiums, the gap, the bargaining parts and the shares rest on that; the sorting parts do not.",
        "Standard errors, in parentheses, are for the noise in wages.",
        *SharedSettings(cases).notes(of_workers=False, is_corrected=False),
        *disclosure_notes(cases),
    ]
    title = f"The gap in {firm} premiums between {first} and {second}"
    return Table(title, ["Estimate", "Share of the gap (%)"], panels, notes, name="gaps")


class Gaps(Kind):
    section = "Gaps"
    estimate = Estimate("estimate")
    columns: ClassVar = {
        "gap": label("Gap"),
        "part": label("Part of the gap"),
        "zero_firms": count_of("Firms that are taken to pay no premium"),
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return ["gaps"] * bool(plan.config.gaps)

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        if not evidence.subject.gaps or (union := evidence.found.union) is None:
            return {}
        frame = pl.DataFrame(estimate_gaps(evidence.gaps, evidence.found.models, union, evidence.subject)).fill_nan(
            None
        )
        if frame["se"].has_nulls():
            evidence.messages.warn(
                "In gaps, some parts have no standard error, as its estimated square is negative. Movers are few."
            )

        def behind(_: Passes) -> Iterator[Basis]:
            """Each model's effects are averaged over both groups' rows, and at the zero rest on its own."""
            for name, rows in evidence.gaps.items():
                lines = np.where(frame["gap"] == name, 0, -1)
                for averaged in (*rows.of_model, rows.reference):
                    yield Basis(RowSets.one(union.sample, averaged), lines, pool="gaps")
                yield from (Basis(RowSets.one(union.sample, rows.reference & own), lines) for own in rows.of_model)

        return {"gaps": Draft(frame, behind, frame.height // len(evidence.gaps))}

    def paper(self, run: Record) -> Iterable[Table]:
        parts = run.tables["gaps"].partition_by("gap", maintain_order=True) if "gaps" in run.tables else []
        return [_laid_out(run, table["gap"][0], table) for table in parts]

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["gaps"])] if "gaps" in run.tables else []
