"""Runs, models and groups in panels, under the names that programs know: `akmboot compare`, and the files `models`."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from akmboot.columns.encode import label_of
from akmboot.results.cases import Case, shared_decomposition
from akmboot.results.labels import for_spreadsheets
from akmboot.results.layout import Format, Line, Panel, Table, count
from akmboot.results.record import ModelRecord
from akmboot.results.wording import COMPARISON_TITLES, ESTIMATE_TITLES, RULE_TITLES, SHARED_MOMENT
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS, TOTAL_COLUMN
from akmboot.spec.decomposition import MORE_MOMENTS
from akmboot.spec.labels import Labels
from akmboot.spec.tables import relation_table

DIGITS = 4
_FURTHER = {"se": "Standard error", TOTAL_COLUMN: "Total standard error"}
_FURTHER |= {"ci_low": "Interval, from", "ci_high": "Interval, to", **COMPARISON_TITLES}
_FURTHER |= {BOUND_COLUMN: "Kind of bound, as stayers' errors may share a part", **RULE_TITLES}
_UNLESS_NAMED = {"stayers' errors": "independent", "controls' noise": "not corrected"}
"""These settings get a row only where some column has another value."""

Value = str | int | float | None


@dataclass(frozen=True)
class Comparison:
    columns: list[str]
    panels: dict[str, dict[str, list[Value]]]
    """By panel and row."""
    titles: dict[str, str]
    """For the rows that are moments."""

    def as_csv(self) -> str:
        rows = [
            [panel, name, *(None if value is None else str(value) for value in values)]
            for panel, lines in self.panels.items()
            for name, values in lines.items()
        ]
        table = pl.DataFrame([["panel", "row", *self.columns], *rows], orient="row", infer_schema_length=None)
        return for_spreadsheets(table).write_csv(include_header=False)

    def table(self, decimals: int | None = None) -> Table:
        floats = Format(DIGITS if decimals is None else decimals)

        def cell(value: Value, bound: Value) -> str:
            if isinstance(value, float):
                return floats.value(value, str(bound) if bound else None)
            return count(value) if isinstance(value, int) else value or ""

        def line(panel: str, name: str) -> Line:
            bounds = self.panels.get(BOUND_COLUMN, {}).get(name) if panel == "corrected" else None
            cells = map(cell, self.panels[panel][name], bounds or [None] * len(self.columns))
            return Line(self.titles.get(name, name.capitalize()), list(cells))

        headings = ESTIMATE_TITLES | _FURTHER
        panels = [
            Panel(headings.get(panel, panel.capitalize()), [line(panel, name) for name in lines])
            for panel, lines in self.panels.items()
        ]
        return Table("", self.columns, panels)


def _one_line(formula: str | None) -> str:
    return " ".join((formula or "").split())


def _model_keys(model: ModelRecord) -> dict[str, str]:
    """Returns each of the keys that a model can replace, nearly as the config has it."""
    controls = model.controls
    terms = [*map(" x ".join, controls.categorical), *controls.numeric]
    for term in controls.polynomial:
        flat = "" if term.flat_at is None else f" flat at {label_of(term.flat_at)}"
        by = f" by {' x '.join(term.by)}" if term.by else ""
        terms.append(f"{term.column} to degree {term.degree}{flat}{by}")
    return {
        "where": _one_line(model.where),
        "outcome": model.outcome,
        "worker identifier": " x ".join(model.effects["worker"]),
        "firm identifier": " x ".join(model.effects.get("firm", ())),
        "further effects": ", ".join(f"{name} by {' x '.join(by)}" for name, by in model.design.further.items()),
        "weight": model.weight or "",
        "controls": ", ".join(terms) or "none",
        "treatment": controls.treatment,
        "normalization": controls.normalization,
        "stayers": model.sample.stayers,
        "pooled below": str(model.sample.pool_firms_below or ""),
        "center": model.errors.center,
    }


def _keys(case: Case) -> dict[str, Value]:
    """Returns the main keys of a case's config, and any others in which its run's models differ."""
    run, model, cluster = case.run, case.model, case.model.errors.cluster
    keys: dict[str, Value] = {
        "estimator": model.errors.estimator,
        "cluster": (cluster if isinstance(cluster, str) else " x ".join(cluster)) * model.errors.kind.is_clustered,
        "selection": model.sample.selection,
        "draws": model.found.draws or "exact",
    }
    if model.stayers_rule != "independent":
        keys["stayers' errors"] = model.stayers_rule
    if model.found.controls_drawn:
        keys["controls' noise"] = "corrected"
    if not run.has_models:
        keys["seconds"] = round(run.seconds)
    if relation := case.relation:
        variables = run.config.variables
        keys |= {f"variable {name}": variables[name].title(Labels()) for name in relation.of if name in variables}
        own = {"where": _one_line(relation.where), "weight": relation.weight, "per": " x ".join(relation.per)}
        keys |= {key: value for key, value in own.items() if value}
    has_intervals = model.found.eigenvalue_shares or any(line.get("se") for line in case.lines.values())
    if run.config.inference and has_intervals:
        keys["level"] = f"{100 * run.config.inference.level:g}%"
        keys |= {"intervals span": "both rules"} if model.spans_both_rules else {}
    if run.has_models and not relation:
        every, its = list(map(_model_keys, run.models)), _model_keys(model)
        keys |= {key: value for key, value in its.items() if any(each[key] != value for each in every)}
        # The counts follow the identifiers, so those of several columns are shown even if all models have them.
        keys |= {key: its[key] for each in every for key in each if key.endswith("identifier") and " x " in each[key]}
    return keys


def in_panels(cases: Sequence[Case], asked: Sequence[str] = ()) -> Comparison:
    """By default it shows all moments of a relation; or var_y, the effects' moments, and all under the other rules."""
    split, keys = shared_decomposition(cases, with_labels=False), list(map(_keys, cases))
    titles = split.titles | {SHARED_MOMENT: "cov(errors of one match)"}
    for relation in (case.relation for case in cases if case.relation):
        declared = relation_table("", relation, {}, {}, MORE_MOMENTS)
        titles |= {name: declared.moments[name].title for name in declared.reported}
    asked = asked or [name for case in cases if case.relation for name in case.lines]

    def panel(column: str) -> dict[str, list[Value]]:
        usual = [SHARED_MOMENT, *dict(split.listed)] if column in RULE_TITLES else ["var_y", *split.headline]
        return {name: [case.get(name, column) for case in cases] for name in asked or usual}

    panels = {estimate: panel(estimate) for estimate in ESTIMATE_TITLES}
    for column in _FURTHER:
        if given := {name: row for name, row in panel(column).items() if any(each is not None for each in row)}:
            panels[column] = given
    panels["sample"] = {name: [case.count(name) for case in cases] for name in COUNT_COLUMNS}
    panels["settings"] = {
        name: [own.get(name, _UNLESS_NAMED.get(name)) for own in keys] for each in keys for name in each
    }
    names = ([case.run.label, None if case.relation else case.model.name, case.group_name] for case in cases)
    return Comparison([": ".join(filter(None, own)) for own in names], panels, titles)
