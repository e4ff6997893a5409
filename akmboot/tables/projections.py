"""The table `projections`: regressions of the estimated effects on columns of the data."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import polars as pl

from akmboot.disclosure.basis import Basis, Draft, Passes, RowSets
from akmboot.disclosure.contrasts import compared_rows, heaviest_rows, values_of
from akmboot.inference.projections import Covariates, complete_rows, levels_among
from akmboot.results.cases import Case, SharedSettings, case_of
from akmboot.results.labels import projection_labels, term_in_words
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import INTERVAL_COLUMNS, TOTAL_COLUMN
from akmboot.spec.inference import Projection
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Column, Estimate, Evidence, Kind, label
from akmboot.tables.notes import disclosure_notes

_TYPES = {
    **dict.fromkeys(("projection", "effect", "term"), str),
    **dict.fromkeys(("coefficient", *INTERVAL_COLUMNS, "p_value"), float),
    "rows": int,
    TOTAL_COLUMN: float,
}


def _bases(sample: Sample, name: str, projection: Projection) -> Iterator[Basis]:
    """Yields those of one projection's terms. A level's coefficient is a difference of means, so levels add up."""
    known, covariates = complete_rows(projection, sample), Covariates(name, projection, sample)
    terms, first = np.arange(len(covariates.terms)), len(projection.numeric)
    yield Basis(RowSets.one(sample, known), np.zeros_like(terms))
    for place, column in enumerate(projection.numeric):
        for sets in compared_rows(sample, values_of(sample, ()), values_of(sample, [column]), known):
            yield Basis(sets, np.where(terms == place, 0, -1))
    for column in projection.categorical:
        levels = levels_among(sample.frame[column], known)
        level, first = terms - first + 1, first + levels.count - 1
        both = np.where((level > 0) & (level < levels.count), [level, np.zeros_like(level)], -1)
        yield Basis(RowSets.by(sample, levels), both, pool="projections")
    for term, of_term in enumerate(np.linalg.inv(covariates.cross)[1:]):
        for sets in heaviest_rows(sample, (covariates.weight * (covariates.matrix @ of_term)) ** 2):
            yield Basis(sets, np.where(terms == term, 0, -1))


class Projections(Kind):
    section = "Projections"
    estimate = Estimate("coefficient")
    columns: ClassVar = {
        "projection": label("Projection"),
        "effect": label("Effect"),
        "term": label("Term"),
        "coefficient": Column("Coefficient"),
        "label": label("Term, with labels"),
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return ["projections"] * bool(plan.config.inference)

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        subject, sample = evidence.subject, evidence.sample
        if not (subject.inference and evidence.inferred and evidence.inferred.projections):
            return {}
        declared = subject.inference.projections
        labels = chain(*(projection_labels(sample, own, subject.labels) for own in declared.values()))
        frame = pl.DataFrame(evidence.inferred.projections, _TYPES).fill_nan(None)
        frame = frame.insert_column(-1, pl.Series("label", list(labels)))

        def behind(_: Passes) -> Iterator[Basis]:
            for name, projection in declared.items():
                lines = np.flatnonzero(frame["projection"] == name)
                around = [(0, 0), (lines[0], frame.height - 1 - lines[-1])]
                for basis in _bases(sample, name, projection):
                    yield replace(basis, of_line=np.pad(np.atleast_2d(basis.of_line), around, constant_values=-1))

        return {"projections": Draft(frame, behind)}

    def paper(self, run: Record) -> Iterable[Table]:
        declared = run.config.inference.projections if run.config.inference else {}
        columns, heads, clusters, cases = list[dict[str, dict[str, Any]]](), [], [], list[Case]()
        for model, table in run.by_model("projections").items():
            for (name,), own in table.partition_by("projection", maintain_order=True, as_dict=True).items():
                columns.append({line["label"]: line for line in own.iter_rows(named=True)})
                effect = run.labels.effect(declared[name].effect)
                heads.append(f"{capital(effect)} effect")
                clusters.append(run.labels.joined(declared[name].cluster) or effect)
                cases.append(case_of(run, model))
        if not columns:
            return
        lines = []
        for term in dict.fromkeys(term for own in columns for term in own):
            values, errors = (
                [own.get(term, {}).get(name) for own in columns] for name in ("coefficient", TOTAL_COLUMN)
            )
            floats = Format.fitting(values, errors, 3, run.digits, significant=2)
            lines.append(Line(term_in_words(term), list(map(floats.value, values)), [list(map(floats.error, errors))]))
        settings, are_alike = SharedSettings(cases), len(set(clusters)) == 1
        below = [Line("Observations", [count(next(iter(own.values()))["rows"]) for own in columns])]
        below += [Line("Sampling clustered by", list(map(capital, clusters)))] * (not are_alike) + settings.lines()
        notes = [
            "Each column is a least-squares regression of the estimated effects on a constant and these terms. A "
            "categorical variable's first level is left out.",
            "Standard errors, in parentheses, allow for the noise in the effects, following Kline, Saggio and Sølvsten "
            f"(2020), and for sampling{f', clustered by {clusters[0]}' * are_alike}.",
            *settings.notes(of_workers=any(own.effect == "worker" for own in declared.values())),
            *disclosure_notes(cases, "Terms"),
        ]
        panels, spans = [Panel("", lines), Panel("", below)], [case.label for case in cases]
        yield Table("Regressions of the estimated effects", heads, panels, notes, spans, name="projections")

    def printed(self, run: Record) -> Iterable[Table]:
        if (table := run.tables.get("projections")) is not None:
            yield as_in_file(
                table.with_columns(term="label", se=TOTAL_COLUMN)
                .drop("label", TOTAL_COLUMN)
                .rename({"se": TOTAL_COLUMN})
            )
