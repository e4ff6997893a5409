"""The table `gradients`: regressions of a moment on the groups' size or another column, as in AZ's Table 3."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import polars as pl

from akmboot.results.cases import Case, SharedSettings, case_of
from akmboot.results.conditions import listed
from akmboot.results.gradients import Points, gradient_table, select_points
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, bracketed, count, p_value, shown_error
from akmboot.results.record import Record
from akmboot.results.wording import ESTIMATE_TITLES, ReadersLabels, against_label, grouping_label
from akmboot.spec.analysis import BOUND_COLUMN, MODEL_COLUMN, TOTAL_COLUMN, Gradient
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Column, Estimate, Evidence, Kind, Released, label
from akmboot.tables.moment_layouts import moment_titles
from akmboot.tables.moments import listed_groups
from akmboot.tables.notes import disclosure_notes

_PRINTED = (
    MODEL_COLUMN,
    "gradient",
    "against",
    "estimate",
    "slope",
    "se",
    TOTAL_COLUMN,
    "p_value",
    "groups",
    BOUND_COLUMN,
)
_DROPPED = {"workers": "too few workers", "firms": "too few firms", "missing": "a missing value"}
_DROPPED |= {"correlation": "a corrected correlation out of range"}


def points_of(evidence: Evidence, released: Released) -> dict[str, list[Points]]:
    """Returns the groups in each of a subject's regressions, which are only those that are published."""
    subject, points = evidence.subject, {}
    for name, gradient in subject.gradients.items():
        declared, (frame, lines) = subject.tables[gradient.table], released[subject.name][gradient.table]
        listed = listed_groups(evidence.found.estimates((subject.name, gradient.table)))
        shown = listed[np.flatnonzero(lines[:: len(declared.reported)])]
        points[name] = select_points(gradient, declared, frame, shown, evidence.covariates)
    return points


def _describe(gradient: Gradient) -> list[str]:
    kept = f"Groups have more than {gradient.workers_above:,} workers and {gradient.firms_above:,} firms"
    if gradient.correlation_within and gradient.moment.startswith("corr_"):
        kept += f", and a corrected correlation within ±{gradient.correlation_within:g}"
    linearized = "Each group's ratio is linearized around the mean moments of its fifth of the groups."
    return [f"{kept}.", linearized * gradient.is_pooled]


def _settings(gradient: Gradient, labels: ReadersLabels) -> dict[str, str]:
    controls = [against_label(name, labels).lower() for name in gradient.controls.numeric]
    controls += (f"{labels.column(name)} effects" for name in gradient.controls.categorical)
    weight = "observations" if gradient.weight == "rows" else labels.column(gradient.weight or "none")
    return {"Controls for groups": listed(controls) if controls else "none", "Weights of groups": weight}


def _for_grouping(run: Record, grouping: str) -> Table | None:
    """Gives each gradient of a grouping two columns, and each regressor a line."""
    columns, cases, spans, notes = list[dict[str, dict[str, Any]]](), list[Case](), [], []
    heads, own_settings = [], []
    for model, table in run.by_model("gradients").items():
        parts = table.filter(grouping=grouping).partition_by("gradient", "estimate", maintain_order=True, as_dict=True)
        for (name, estimate), own in parts.items():
            gradient = run.config.gradients[name]
            cases.append(case := case_of(run, model, gradient.relation))
            columns.append({line["against"]: line for line in own.iter_rows(named=True)})
            spans.append(": ".join(filter(None, [case.source, moment_titles([case])[gradient.moment]])))
            heads.append(ESTIMATE_TITLES[estimate])
            notes += _describe(gradient)
            own_settings.append(_settings(gradient, run.labels))
    if not columns:
        return None
    slopes, sizes = [], {}
    for against in dict.fromkeys(name for own in columns for name in own):
        lines, title = [own.get(against, {}) for own in columns], against_label(against, run.labels)
        floats = Format.fitting([line.get("slope") for line in lines], map(shown_error, lines), 4, run.digits)
        values = [floats.value(line.get("slope"), line.get(BOUND_COLUMN)) for line in lines]
        errors, p_values = (
            [floats.error(shown_error(line)) for line in lines],
            [bracketed(p_value(line.get("p_value"))) for line in lines],
        )
        slopes.append(Line(title, values, [errors, p_values]))
        sizes[title] = [count(line.get("groups")) for line in lines]
    are_equal = all(len({*cells} - {""}) < 2 for cells in zip(*sizes.values(), strict=True))
    counts = [Line(f"Groups, for {title.lower()}", cells) for title, cells in sizes.items()]
    counts = [Line("Number of groups", list(map(max, zip(*sizes.values(), strict=True))))] if are_equal else counts
    by, settings = grouping_label(grouping, run.config.groups[grouping], run.labels), SharedSettings(cases)
    for title in own_settings[0]:
        if {own[title] for own in own_settings} != {"none"}:
            counts.append(Line(title, [settings.cell(own[title]) for own in own_settings]))
    has_total = any(line.get(TOTAL_COLUMN) for own in columns for line in own.values())
    notes = [
        f"Each slope is from its own least-squares regression, with one observation for each {by}.",
        "Standard errors are in parentheses, and p-values in brackets.",
        "Those of corrected slopes allow for the noise that groups share; the others are classical." * has_total,
        *notes,
        "Corrected moments follow Azkarate-Askasua and Zerecero (2024).",
        "≈ marks a bias of unknown sign, from stayers' errors."
        * any(cell[:1] == "~" for line in slopes for cell in line.cells),
    ]
    panels = [Panel("", slopes), Panel("", counts + settings.lines())]
    notes += [*settings.notes(), *disclosure_notes(cases)]
    return Table(f"Gradients by {by}", heads, panels, notes, spans, name="gradients")


class Gradients(Kind):
    section, reads_wages = "Gradients", False
    estimate = Estimate("slope", ("noise_se", TOTAL_COLUMN))
    columns: ClassVar = {
        **{name: label(name.capitalize()) for name in ("gradient", "grouping", "against", "estimate", "relation")},
        "slope": Column("Slope"),
        "robust_se": Column("Standard error, robust to heteroscedasticity"),
        "noise_se": Column("Standard error from the noise in wages alone"),
        "intercept": Column("Intercept"),
        "groups": label("Groups in the regression"),
        **{f"dropped_{name}": label(f"Groups left out for {reason}") for name, reason in _DROPPED.items()},
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return ["gradients"] * bool(plan.config.gradients)

    def derived(self, evidence: Evidence, released: Released) -> Mapping[str, pl.DataFrame]:
        if not (points := points_of(evidence, released)):
            return {}
        noise = evidence.inferred.gradients if evidence.inferred else {}
        return {"gradients": gradient_table(points, noise, evidence.subject, evidence.messages)}

    def paper(self, run: Record) -> Iterable[Table]:
        groupings = dict.fromkeys(gradient.grouping for gradient in run.config.gradients.values())
        return [table for grouping in groupings if (table := _for_grouping(run, grouping))]

    def printed(self, run: Record) -> Iterable[Table]:
        if (table := run.tables.get("gradients")) is not None:
            yield as_in_file(table[[name for name in _PRINTED if name in table.columns]])
