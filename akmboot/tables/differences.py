"""The table `differences`: each moment of one group or model, less that of another or over it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, ClassVar

import numpy as np
import polars as pl

from akmboot.disclosure.basis import Draft, Follows, Passes
from akmboot.inference.differences import Side
from akmboot.kernels.jit import Longs
from akmboot.results.cases import Case, SharedSettings, case_of
from akmboot.results.conditions import speaks_for_itself
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, bracketed, p_value, shown_error
from akmboot.results.record import Record
from akmboot.results.wording import grouping_label, relation_label
from akmboot.spec.analysis import BOUND_COLUMN, TOTAL_COLUMN
from akmboot.spec.inference import Difference
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Estimate, Evidence, Kind, label
from akmboot.tables.moment_layouts import moment_titles
from akmboot.tables.moments import listed_groups
from akmboot.tables.notes import REMAINDER_NOTE, TOTAL_NOTE, method_notes
from akmboot.tables.stayers import find_bounds, leaves_bounds

SIDES = {"first": label("First side of the difference"), "second": label("Side that is subtracted, or divided by")}


def lines_of(side: Side, moments: Sequence[str], evidence: Evidence) -> Longs:
    """Returns the places of a side's moments in the draft of its own table."""
    estimates = evidence.found.estimates((side.model or evidence.subject.name, side.table))
    before = np.searchsorted(listed_groups(estimates), side.group)
    return np.asarray(before * len(estimates.names) + np.array(estimates.places(moments)))


def _are_bounds(side: Side, moments: Sequence[str], evidence: Evidence) -> pl.Series | None:
    owner, models = side.model or evidence.subject.name, evidence.found.models
    subject, estimates = (
        evidence.plan.models.get(owner or "", evidence.subject),
        evidence.found.estimates((owner, side.table)),
    )
    lacking = [name for name, model in models.items() if leaves_bounds(model)]
    bounds = find_bounds(subject.tables[side.table], estimates, [None] * (owner in lacking) if owner else lacking)
    places = side.group * len(estimates.names) + np.array(estimates.places(moments))
    return None if bounds is None else bounds.gather(places).is_not_null()


def side_labels(run: Record, difference: Difference, first: str, second: str) -> list[str]:
    """Returns the two sides in a reader's words, from their names in the table."""

    def of_group(name: str) -> str:
        grouping = difference.grouping or ""
        by = grouping_label(grouping, run.config.groups[grouping], run.labels)
        return capital(name if speaks_for_itself(name) and name[0].isalpha() else f"{by}: {name}")

    if not difference.models:
        return [of_group(first), of_group(second)]
    group = f", {of_group(first.partition(': ')[2])}" if difference.group else ""
    return [capital(run.labels.model(model)) + group for model in difference.models]


def cases_in(run: Record, model: str | None, difference: Difference) -> list[Case]:
    models: Sequence[str | None] = difference.models
    return [case_of(run, name, difference.relation) for name in models or [model]]


def _laid_out(run: Record, relation: str | None, are_ratios: bool) -> Table | None:
    """Gives a column to each difference, or to each ratio, in the decomposition or in one relation."""
    declared = run.config.inference.differences if run.config.inference else {}
    columns, heads, spans, cases = list[dict[str, dict[str, Any]]](), [], [], list[Case]()
    for model, table in run.by_model("differences").items():
        for (name,), own in table.partition_by("difference", maintain_order=True, as_dict=True).items():
            if (declared[name].relation, declared[name].ratio) == (relation, are_ratios):
                columns.append({line["moment"]: line for line in own.iter_rows(named=True)})
                labels = side_labels(run, declared[name], own["first"][0], own["second"][0])
                heads.append((" over " if are_ratios else " less ").join(labels))
                spans.append(capital(run.labels.model(model)))
                cases += cases_in(run, model, declared[name])
    if not columns:
        return None
    panels: dict[str, list[Line]] = {"": [], "Shares (percentage points)": []}
    # Slopes are what a regression is for, and a ratio of means rests on an arbitrary zero.
    titles = sorted(moment_titles(cases).items(), key=lambda item: not item[0].startswith("slope_"))
    for moment, title in (item for item in titles if not (are_ratios and item[0].startswith("mean_"))):
        is_share = relation is None and "share_" in moment and not are_ratios
        lines = [own.get(moment, {}) for own in columns]
        scale = 100 if is_share else 1
        values = [value and value * scale for value in (line.get("corrected") for line in lines)]
        errors = [error and error * scale for error in map(shown_error, lines)]
        least = 1 if is_share else 3 if relation or are_ratios or moment.startswith(("corr_", "mean_", "sd_")) else 4
        floats = Format.fitting(values, errors, least, run.digits, significant=2)
        cells = [floats.value(value, line.get(BOUND_COLUMN)) for value, line in zip(values, lines, strict=True)]
        below = [list(map(floats.error, errors)), [bracketed(p_value(line.get("p_value"))) for line in lines]]
        if any(cells):
            title += ", share" * (are_ratios and relation is None and "share_" in moment)
            title += ", of the whole variance" * moment.startswith("outcome_share_")
            panels[list(panels)[is_share]].append(Line(title, cells, below))
    shown = [Panel(*each) for each in panels.items()]
    notes = [
        f"{'Ratios of' if are_ratios else 'Differences between'} corrected estimates, whose standard errors allow for "
        "the noise that the two sides share.",
        "They take the delta method, and p-values are for a ratio of one." * are_ratios,
        TOTAL_NOTE * any(line.get(TOTAL_COLUMN) is not None for own in columns for line in own.values()),
        REMAINDER_NOTE * (relation is None and any(own.grouping and not own.relation for own in declared.values())),
        *SharedSettings(cases).notes(),
        *method_notes(cases, shown, has_plugin=False),
    ]
    subject = (
        relation_label(relation, run.config.relations[relation], run.labels) if relation else "Variance decomposition"
    )
    return Table(
        f"{subject}: {'ratios' if are_ratios else 'differences'}", heads, shown, notes, spans, name="differences"
    )


class Differences(Kind):
    section = "Differences"
    estimate = Estimate("corrected")
    columns: ClassVar = {"difference": label("Difference"), **SIDES}

    def names(self, plan: Plan) -> Iterable[str]:
        return ["differences"] * bool(plan.config.inference and plan.config.inference.differences)

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        if evidence.inferred is None or not evidence.subject.differences:
            return {}
        estimated, parts = {name: evidence.inferred.differences[name] for name in evidence.subject.differences}, []
        for name, found in estimated.items():
            columns: dict[str, Any] = {
                "difference": name,
                "first": found.sides[0].label,
                "second": found.sides[1].label,
            }
            blank = np.where(np.isnan(found.plugin), np.nan, 0.0)
            values = {title: getattr(found, title) for title in ("plugin", "corrected", "mc_se")}
            values |= vars(found.intervals) | {"p_value": found.p_value}
            columns |= {"moment": found.moments, **{title: own + blank for title, own in values.items()}}
            marks = (_are_bounds(side, found.moments, evidence) for side in found.sides)
            if bounds := [own for own in marks if own is not None]:
                columns[BOUND_COLUMN] = pl.Series([None, "either"]).gather(np.any(bounds, axis=0).astype(int))
            relation = evidence.subject.differences[name].relation
            if relation and evidence.plan.config.relations[relation].regress:
                columns[TOTAL_COLUMN] = found.total_se
            parts.append(pl.DataFrame(columns).fill_nan(None))
        frame = pl.concat(parts, how="diagonal")

        def behind(_: Passes) -> Iterator[Follows]:
            for name, found in estimated.items():
                for side in found.sides:
                    of_line = np.full(frame.height, -1)
                    of_line[(frame["difference"] == name).to_numpy()] = lines_of(side, found.moments, evidence)
                    yield Follows(side.model or evidence.subject.name, side.table, of_line)

        return {"differences": Draft(frame, behind)}

    def paper(self, run: Record) -> Iterable[Table]:
        kinds = product((None, *run.config.relations), (False, True))
        return [table for relation, are_ratios in kinds if (table := _laid_out(run, relation, are_ratios))]

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["differences"])] if "differences" in run.tables else []
