"""The tables of moments: the decomposition, the relations, and either of them by a grouping."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Draft
from akmboot.inference.delta import Intervals
from akmboot.kernels.jit import Flags, Longs
from akmboot.results.cases import cases_of
from akmboot.results.labels import labelled_keys
from akmboot.results.layout import Line, Panel, Table, as_in_file, count
from akmboot.results.names import marked_name
from akmboot.results.record import Record
from akmboot.results.wording import BOUND_NOTE
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS, TOTAL_COLUMN
from akmboot.spec.groups import table_name
from akmboot.spec.plan import Plan
from akmboot.spec.tables import MomentTable
from akmboot.tables.kind import Column, Estimate, Evidence, Kind
from akmboot.tables.moment_doubts import doubt_bins, doubt_impossible, doubt_inflated, doubt_relation
from akmboot.tables.moment_layouts import in_detail, means_table, one_line_each, paper_table
from akmboot.tables.moment_rows import MomentRows
from akmboot.tables.side_by_side import in_panels
from akmboot.tables.stayers import find_bounds, leaves_bounds

MOST_IN_LATEX, _MOST_IN_REPORT, _MANY_MODELS = 500, 50, 4


def listed_groups(estimates: Estimates) -> Longs:
    """Returns the groups that get lines, before disclosure. Those in which a relation has no rows get none."""
    return np.flatnonzero(estimates.counts["rows"] > 0)


def _frame(table: MomentTable, evidence: Evidence, models: Mapping[str | None, Estimated]) -> pl.DataFrame:
    estimates, inferred = evidence.found.estimates((evidence.subject.name, table.name)), evidence.inferred
    listed, n_moments = listed_groups(estimates), len(estimates.names)
    group, moment = np.repeat(listed, n_moments), np.tile(np.arange(n_moments), len(listed))
    keys = labelled_keys(estimates.keys, table.keys, evidence.sample)
    doubt_bins(table, keys, evidence.messages)
    values = {"plugin": estimates.plugin, "bias": estimates.plugin - estimates.corrected}
    values |= {"corrected": estimates.corrected, "mc_se": estimates.mc_se}
    bounds = find_bounds(table, estimates, [name for name, model in models.items() if leaves_bounds(model)])
    last = [] if bounds is None else [bounds]
    if inference := evidence.subject.inference:
        shape = estimates.plugin.shape
        intervals = (inferred and inferred.intervals.get(table.name)) or Intervals.none(shape)
        total_se = (inferred.total_se if inferred else {}).get(table.name, np.full(shape, np.nan))
        values |= vars(intervals.widened(total_se, inference.level))
        last += [pl.Series(TOTAL_COLUMN, total_se.ravel(), nan_to_null=True)] * bool(table.regress)
    return pl.DataFrame(
        [
            *(column.gather(group).alias(marked_name(column.name)) for column in keys),
            pl.Series("moment", estimates.names).gather(moment),
            # Adding 0.0 turns −0.0 into it.
            *(pl.Series(title, value[listed].ravel() + 0.0, nan_to_null=True) for title, value in values.items()),
            *(pl.Series(title, estimates.counts[title][group], pl.Int64) for title in COUNT_COLUMNS),
            *(column.gather(group * n_moments + moment) for column in last),
        ]
    )


def _draft(table: MomentTable, evidence: Evidence, rows: MomentRows) -> Draft:
    subject, found, messages = evidence.subject, evidence.found, evidence.messages
    # The variables of a model's own tables name no model.
    models: dict[str | None, Estimated] = {None: evidence.model} if evidence.model else {**found.models}  # type: ignore[dict-item]
    estimates, frame = found.estimates((subject.name, table.name)), _frame(table, evidence, models)
    listed = listed_groups(estimates)

    def review(lines: Flags) -> None:
        shown = listed[lines[:: len(table.reported)]]
        doubt_impossible(table.name, estimates, shown, messages)
        if table.declared_as:
            doubt_relation(table, estimates, shown, {name: model.fit for name, model in models.items()}, messages)
        elif table.grouping is None and evidence.model:
            doubt_inflated(estimates, evidence.model, messages)

    return Draft(frame, partial(rows.behind, table, listed), len(table.reported), review=review)


def count_cases(run: Record, name: str) -> int:
    """Returns how many groups a table of moments has, over all models."""
    moments = run.tables[name]["moment"]
    return int((moments == moments[0]).sum()) if len(moments) else 0


class _Moments(Kind):
    columns: ClassVar = {"bias": Column("Estimated bias of the plug-in estimate")}
    is_always_written, reads_wages = True, False
    estimate = Estimate("corrected")

    def has(self, relation: str | None, grouping: str | None) -> bool:
        raise NotImplementedError

    def _own(self, run: Record) -> list[tuple[str | None, str | None]]:
        """Returns the relation and the grouping of each of its tables."""
        by_relation: dict[str | None, Iterable[str]] = {None: run.config.groups}
        by_relation |= {name: relation.by for name, relation in run.config.relations.items()}
        return [
            (name, by) for name, groupings in by_relation.items() for by in (None, *groupings) if self.has(name, by)
        ]

    def names(self, plan: Plan) -> Iterable[str]:
        return [table.name for table in plan.all_tables if self.has(table.declared_as, table.grouping)]

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        tables = [table for table in evidence.subject.tables if self.has(table.declared_as, table.grouping)]
        rows = MomentRows(evidence.subject, evidence.found.models, evidence.found.union)
        return {table.name: _draft(table, evidence, rows) for table in tables}

    def _laid_out(self, run: Record, most: int) -> Iterable[Table]:
        for relation, grouping in self._own(run):
            if 0 < count_cases(run, table_name(relation, grouping)) <= most:
                cases = cases_of(run, relation, grouping)
                yield paper_table(cases, relation, grouping)
                if grouping and "means" in run.config.moments:
                    yield means_table(cases, relation, grouping)

    def paper(self, run: Record) -> Iterable[Table]:
        return self._laid_out(run, MOST_IN_LATEX)


class Decompositions(_Moments):
    section = "Decomposition"

    def has(self, relation: str | None, grouping: str | None) -> bool:
        return relation is None and grouping is None

    def paper_names(self, plan: Plan) -> Iterable[str]:
        return ["decomposition", "robustness"]

    def paper(self, run: Record) -> Iterable[Table]:
        cases = cases_of(run)
        return [paper_table(cases), *([one_line_each(cases, name="robustness")] if len(cases) >= _MANY_MODELS else [])]

    def report(self, run: Record) -> Iterable[Table]:
        return [*(self.paper(run) if run.has_models else ()), *map(in_detail, cases_of(run))]

    def printed(self, run: Record) -> Iterable[Table]:
        if run.has_models:
            return [in_panels(cases_of(run)).table()]
        table = run.tables["decomposition"]
        return [as_in_file(table.drop(COUNT_COLUMNS), notes=[BOUND_NOTE * (BOUND_COLUMN in table.columns)])]


class Groups(_Moments):
    section = "Groups"

    def has(self, relation: str | None, grouping: str | None) -> bool:
        return grouping is not None

    def paper_names(self, plan: Plan) -> Iterable[str]:
        prefixes = ("", "means_") if "means" in plan.config.moments else ("",)
        return [prefix + name for name in self.names(plan) for prefix in prefixes]

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        drafts = super().drafts(evidence)
        large = [name for name, own in drafts.items() if own.frame.height > MOST_IN_LATEX * own.lines_per_group]
        if large and evidence.plan.config.output.dir:
            evidence.messages.note(f"With over {MOST_IN_LATEX} groups, these get no LaTeX table: {', '.join(large)}.")
        return drafts

    def report(self, run: Record) -> Iterable[Table]:
        yield from self._laid_out(run, _MOST_IN_REPORT)
        lines, are_suppressed = [], run.config.disclosure.suppresses
        for name in (table_name(*own) for own in self._own(run)):
            suppressed = run.suppressed.get(name, 0) + sum(model.found.suppressed.get(name, 0) for model in run.models)
            lines.append(Line(name, [count(count_cases(run, name)), *[count(suppressed)] * are_suppressed]))
        if lines:
            notes = [f"They have all of the moments. This page shows those with up to {_MOST_IN_REPORT} groups."]
            heads = ["Groups", *["Suppressed"] * are_suppressed]
            yield Table("The files by group", heads, [Panel("", lines)], notes, stub="File")


class Relations(_Moments):
    section = "Relations"

    def has(self, relation: str | None, grouping: str | None) -> bool:
        return relation is not None and grouping is None

    def report(self, run: Record) -> Iterable[Table]:
        return [in_detail(case, name) for name in run.config.relations for case in cases_of(run, name)]

    def printed(self, run: Record) -> Iterable[Table]:
        for name, relation in run.config.relations.items():
            if not (table := run.tables[table_name(name, None)]).height:
                yield Table(f"Relation {name}: suppressed by the disclosure rules", [], [])
                continue
            title = f"Relation {name}: " + ", ".join(f"{table[column][0]:,} {column}" for column in COUNT_COLUMNS)
            title += f"; each value of {' x '.join(relation.per)} counts once" * bool(relation.per)
            if run.has_models and (plain := [each for each in relation.of if each not in run.config.variables]):
                title += f"; {' and '.join(plain)} of the model {run.models[0].name}"
            yield as_in_file(table.drop(COUNT_COLUMNS), title)
