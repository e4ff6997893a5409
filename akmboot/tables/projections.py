"""The table `projections`: regressions of the estimated effects on columns of the data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes
from akmboot.disclosure.basis import WAGES, Basis, Draft, Passes, Rank, RowSets
from akmboot.disclosure.contrasts import behind_means, compared_rows, heaviest_rows, levels_by_group, values_of
from akmboot.inference.covariates import Covariates, Term
from akmboot.kernels.jit import Flags
from akmboot.results.cases import Case, SharedSettings, case_of
from akmboot.results.labels import projection_labels
from akmboot.results.layout import Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import INTERVAL_COLUMNS, TOTAL_COLUMN
from akmboot.spec.inference import Projection
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Column, Estimate, Evidence, Kind, label
from akmboot.tables.moments import MOST_IN_LATEX
from akmboot.tables.notes import disclosure_notes
from akmboot.tables.terms import coefficient_lines

_MOST_PRINTED, _MOST_BESIDE_OTHERS = 60, 15
_TYPES = {
    **dict.fromkeys(("projection", "effect", "term"), str),
    **dict.fromkeys(("coefficient", *INTERVAL_COLUMNS, "p_value"), float),
    "rows": int,
    TOTAL_COLUMN: float,
}


def _of_term(sample: Sample, term: Term, known: Flags, effect: str) -> Iterator[Basis]:
    """Yields the bases of one term's columns. A level's coefficient adds up with the groups' means."""
    levels, own = term.levels, np.arange(term.levels.count)
    if polynomial := term.block.polynomial:
        every_row, values = Codes(np.maximum(levels.codes, 0), levels.count), values_of(sample, [polynomial.column])
        for sets in compared_rows(sample, every_row, values, known, len(polynomial.powers)):
            yield Basis(sets, np.repeat(own, len(polynomial.powers)))
        return
    with_base = np.stack([own[1:], np.zeros_like(own[1:])])
    yield Basis(RowSets.by(sample, levels), with_base, pool=WAGES, rank=Rank.DETAIL)
    for other in sample.effects[1:] if effect == "worker" else [effect]:
        for sets, of_level in behind_means(sample, other, levels_by_group(sample, levels, other, known)):
            yield Basis(sets, of_level[with_base].astype(np.int64))


def _bases(sample: Sample, name: str, projection: Projection) -> Iterator[tuple[int, Basis]]:
    """Yields those of one projection, each with the first of the neighbouring lines that it is for."""
    covariates, first = Covariates(name, projection, sample), 0
    regression, every_line = covariates.regression, np.zeros(len(covariates.is_kept), np.int64)
    yield 0, Basis(RowSets.one(sample, covariates.known), every_line, pool="projections")
    yield 0, Basis(RowSets.one(sample, covariates.known), every_line, ("rows",), WAGES, Rank.DETAIL)
    for term in covariates.terms:
        yield from ((first, basis) for basis in _of_term(sample, term, covariates.known, projection.effect))
        first += len(term.names)
    for line, of_line in zip(np.flatnonzero(covariates.is_kept), regression.to_coefficients.T, strict=True):
        for sets in heaviest_rows(sample, (regression.weight * regression.index(of_line)) ** 2):
            yield int(line), Basis(sets, every_line[:1])


def _settings(projection: Projection, run: Record) -> dict[str, str]:
    """Returns in words what sets a projection apart besides its terms."""
    labels = run.labels
    return {
        "Observations used": run.condition(projection.where) if projection.where else "",
        "Weights": labels.column(projection.weight) if projection.weight else "",
        "Sampling clustered by": labels.joined(projection.cluster) or labels.effect(projection.effect),
    }


class _Column(NamedTuple):
    name: str
    case: Case
    lines: dict[str, dict[str, Any]]
    """By the term's label."""


def _laid_out(run: Record, columns: Sequence[_Column]) -> Table:
    assert run.config.inference is not None
    declared, cases = [run.config.inference.projections[own.name] for own in columns], [own.case for own in columns]
    own_settings, settings, shared = [_settings(own, run) for own in declared], SharedSettings(cases), []
    below = [Line("Observations", [count(next(iter(own.lines.values()))["rows"]) for own in columns])]
    for by in dict.fromkeys(by for own in declared for by in own.absorb):
        cells = ["Yes" if by in own.absorb else "No" for own in declared]
        below.append(Line(f"{capital(run.labels.joined(by))} effects", cells))
    for title in own_settings[0]:
        cells = [own[title] for own in own_settings]
        if len(set(cells)) > 1:
            below.append(Line(title, list(map(settings.cell, cells))))
        elif cells[0]:
            shared.append(f"{title}{':' * (not title.endswith(' by'))} {cells[0]}.")
    lines = coefficient_lines([own.lines for own in columns], run.digits)
    panels = [Panel("", lines), Panel("", below + settings.lines())]
    notes = [
        "Each column is a least-squares regression of the estimated effects on a constant and these terms. A "
        "categorical variable's first level is left out.",
        "Standard errors, in parentheses, allow for the noise in the effects, following Kline, Saggio and Sølvsten "
        "(2020), and for sampling.",
        *shared,
        *settings.notes(of_workers=any(own.effect == "worker" for own in declared)),
        *disclosure_notes(cases, "Terms"),
    ]
    heads, spans = (
        [f"{capital(run.labels.effect(own.effect))} effect" for own in declared],
        [own.label for own in cases],
    )
    return Table("Regressions of the estimated effects", heads, panels, notes, spans, name="projections")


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

        if frame["projection"].unique_counts().to_numpy().max() > MOST_IN_LATEX and evidence.plan.config.output.dir:
            evidence.messages.note(f"A projection with over {MOST_IN_LATEX} terms is left out of the LaTeX table.")

        def behind(_: Passes) -> Iterator[Basis]:
            for name, projection in declared.items():
                start = int(np.argmax(frame["projection"] == name))
                for first, basis in _bases(sample, name, projection):
                    of_line, before = np.atleast_2d(basis.of_line), start + first
                    around = [(0, 0), (before, frame.height - before - of_line.shape[1])]
                    yield replace(basis, of_line=np.pad(of_line, around, constant_values=-1))

        return {"projections": Draft(frame, behind)}

    def paper(self, run: Record) -> Iterable[Table]:
        """Short projections stand side by side, and each long one gets a table of its own."""
        by_table: dict[str, list[_Column]] = {}
        for model, table in run.by_model("projections").items():
            for (name,), own in table.partition_by("projection", maintain_order=True, as_dict=True).items():
                if own["coefficient"].count() and own.height <= MOST_IN_LATEX:
                    lines = {line["label"]: line for line in own.drop_nulls("coefficient").iter_rows(named=True)}
                    column = _Column(name, case_of(run, model), lines)
                    by_table.setdefault(name if own.height > _MOST_BESIDE_OTHERS else "", []).append(column)
        return [_laid_out(run, columns) for columns in by_table.values()]

    def printed(self, run: Record) -> Iterable[Table]:
        if (table := run.tables.get("projections")) is not None:
            table = table.with_columns(term="label", se=TOTAL_COLUMN).drop("label", TOTAL_COLUMN)
            notes = [f"The file projections has all {table.height:,} lines."] * (table.height > _MOST_PRINTED)
            yield as_in_file(table.head(_MOST_PRINTED).rename({"se": TOTAL_COLUMN}), notes=notes)
