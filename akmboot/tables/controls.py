"""The table `controls`: a coefficient for each of the controls' columns."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.disclosure.basis import Draft
from akmboot.inference.delta import Intervals
from akmboot.results.cases import SharedSettings, case_of
from akmboot.results.labels import control_labels
from akmboot.results.layout import Panel, Table
from akmboot.results.record import Record
from akmboot.spec.plan import Plan
from akmboot.tables.control_rows import control_bases
from akmboot.tables.kind import Column, Estimate, Evidence, Kind, label
from akmboot.tables.moments import MOST_IN_LATEX
from akmboot.tables.notes import disclosure_notes
from akmboot.tables.terms import coefficient_lines


class Controls(Kind):
    section = "Controls"
    columns: ClassVar = {
        "term": label("Term"),
        "coefficient": Column("Coefficient"),
        "label": label("Term, with labels"),
    }
    is_always_written, reads_wages = True, False
    estimate = Estimate("coefficient")

    def names(self, plan: Plan) -> Iterable[str]:
        return ["controls"]

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        if (model := evidence.model) is None:
            return {}
        if len(model.fit.names) > MOST_IN_LATEX and evidence.plan.config.output.dir:
            evidence.messages.note(f"With over {MOST_IN_LATEX} terms, the controls get no LaTeX table.")
        columns = [
            pl.Series("term", model.fit.names, pl.String),
            pl.Series("coefficient", model.fit.coefficients, nan_to_null=True),
            pl.Series("label", control_labels(model.sample, model.spec.design, evidence.subject.labels), pl.String),
        ]
        if inference := evidence.subject.inference:
            variances = evidence.inferred.control_variances if evidence.inferred else None
            variances = np.full(len(model.fit.names), np.nan) if variances is None else variances
            intervals = Intervals.normal(model.fit.coefficients, variances, inference.level)
            values = vars(intervals) | {"p_value": intervals.p_value(inference.level)}
            columns += (pl.Series(title, own, pl.Float64, nan_to_null=True) for title, own in values.items())
        return {"controls": Draft(pl.DataFrame(columns), lambda _: control_bases(model))}

    def paper(self, run: Record) -> Iterable[Table]:
        """So many levels that nobody would print them get no table."""
        by_model = {
            model: {line["label"]: line for line in own.iter_rows(named=True)}
            for model, own in run.by_model("controls").items()
        }
        terms = dict.fromkeys(term for own in by_model.values() for term in own)
        if not 0 < len(terms) <= MOST_IN_LATEX:
            return
        lines, cases = coefficient_lines(list(by_model.values()), run.digits), [case_of(run, own) for own in by_model]
        settings = SharedSettings(cases)
        panels = [Panel("", lines), Panel("", settings.lines())]
        notes = [
            "Least-squares coefficients, fitted together with the effects. A categorical's first level is left out.",
            "Standard errors, in parentheses, allow for clustered errors." * any(line.rows[1:] for line in lines),
            *settings.notes(is_corrected=False),
            *disclosure_notes(cases, "Terms"),
        ]
        yield Table(
            "Coefficients of the controls",
            [case.label or "Coefficient" for case in cases],
            panels,
            notes,
            name="controls",
        )
