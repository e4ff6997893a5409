"""What the errors that stayers' rows share do to the results: their values under each rule, or marks on bounds."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes
from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.stayers import LEAST_MATCHES, LENGTHS
from akmboot.disclosure.basis import Basis, Draft, Passes, Rank, RowSets
from akmboot.kernels.jit import Flags, Floats, Longs
from akmboot.kernels.segments import ones, spread, sum_by
from akmboot.results.cases import SharedSettings, case_of
from akmboot.results.layout import BOUNDS, Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.results.wording import RULE_TITLES, SHARED_MOMENT, decomposition_titles
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import BOUND_COLUMN
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.spec.tables import MomentTable
from akmboot.tables.kind import Column, Evidence, Kind, count_of, label
from akmboot.tables.notes import disclosure_notes

_HEADS = {"independent": "Independent", "like_movers": "Like movers'", "fading_only": "Only what fades"}


def leaves_bounds(model: Estimated) -> bool:
    """Says whether a model's worker effects keep errors that its rule for stayers would remove, if the data allowed."""
    stayers = model.covariance.stayers
    return stayers.is_bound if stayers else model.covariance.keeps_bias and model.spec.errors.like_movers


def find_bounds(table: MomentTable, estimates: Estimates, models: Collection[str | None]) -> pl.Series | None:
    """Returns by group and moment which kind of bound a corrected value is, if these models lack ĉ.

    A shared error raises the variance of anything made of worker effects, and may move their covariances either way.
    """
    own = {name for name, each in table.variables.items() if "worker" in each.effects and each.model in models}
    pairs = [pair for pair in table.distinct_pairs if pair.variables <= own and not pair.is_mean]
    if not (pairs := [pair for pair in pairs if len({table.variables[name].model for name in pair.variables}) == 1]):
        return None
    is_covariance, kinds = np.array([len(pair.variables) > 1 for pair in pairs]), []
    for part in estimates.of_pairs.parts(len(table.reported) * len(pairs)):
        gradient = estimates.of_pairs.of_groups(part).gradient(table, pairs)
        either = (gradient[..., is_covariance] != 0).any(axis=2)
        kinds.append(((gradient > 0).any(axis=2) | either) + 2 * ((gradient < 0).any(axis=2) | either))
    has_stayers = (estimates.counts["workers"] > estimates.counts["movers"]) | (None not in models)
    kind = np.vstack(kinds) * has_stayers[:, None] * ~np.isnan(estimates.corrected)
    return pl.Series(BOUND_COLUMN, [None, *BOUNDS]).gather(kind.ravel())


def _stayers_by_length(sample: Sample) -> Longs:
    cells = sample.cells
    start = cells.cell_start[sample.layout.n_movers :]
    rows = cells.sizes[start[0] :]
    rows = rows if len(rows) < len(start) else np.add.reduceat(rows, start[:-1] - start[0])
    by_rows = sum_by(np.minimum(rows, LENGTHS[-1]), ones(len(rows)), LENGTHS[-1] + 1)
    return np.add.reduceat(by_rows, LENGTHS).astype(np.int64)


def _lengths(sample: Sample) -> tuple[Codes, Flags]:
    """Returns each row's class by the length of its job, with −1 for one row; and whether it is a mover's."""
    start = sample.cells.row_start[np.r_[sample.layout.by_employer.opens_match, True]]
    classes = spread(np.searchsorted(LENGTHS, np.diff(start), "right").astype(np.int32) - np.int32(1), start)
    moves = np.arange(sample.n_rows) < sample.all_rows.worker_start[sample.layout.n_movers]
    return Codes(classes, len(LENGTHS)), moves


def _behind_the_rule(sample: Sample) -> Iterator[Basis]:
    """ĉ comes from the movers' jobs of several rows, and is applied to the stayers."""
    classes, moves = _lengths(sample)
    yield Basis(RowSets.one(sample, moves & (classes.codes >= 0)))
    yield Basis(RowSets.one(sample, ~moves))


def _under_each_rule(evidence: Evidence, model: Estimated, assumed: Mapping[str, float]) -> Draft:
    tables, whole, stayers = (
        evidence.subject.tables,
        evidence.found.corrected[evidence.subject.name].whole,
        model.covariance.stayers,
    )
    assert stayers is not None
    table, listed = tables["decomposition"], dict(tables.decomposition.listed)
    shown = [
        name for name in listed if name.startswith("share_") or table.moments["var_worker"] in [*table.pairs([name])]
    ]
    columns = {
        rule: np.r_[shared, whole.of_pairs.under(stayers.rule(shared)).corrected(table)[0, whole.places(shown)]]
        for rule, shared in assumed.items()
    }
    frame = pl.DataFrame({"moment": [SHARED_MOMENT, *shown], **columns}).fill_nan(None)
    return Draft(frame, lambda _: _behind_the_rule(model.sample))


def _by_length(sample: Sample, of_movers: Floats) -> Draft:
    """`of_movers` has ĉ, its standard error and the matches for each class of length, and then for all."""
    names = [str(a) if b == a + 1 else f"{a} to {b - 1}" for a, b in pairwise(LENGTHS)] + [f"{LENGTHS[-1]} or more"]
    matches, stayers = of_movers[:-1, 2], _stayers_by_length(sample)
    columns = {"length": [*names, "all"], "covariance": of_movers[:, 0], "se": of_movers[:, 1]}
    columns |= {"matches": np.r_[matches, np.nan], "stayers": np.r_[stayers, np.nan]}
    has_any = np.r_[matches + stayers > 0, True]
    of_line = np.r_[np.arange(len(LENGTHS)), -1][has_any]

    def behind(_: Passes) -> Iterator[Basis]:
        """The last line is the total of the movers' classes, and the sample table gives that of the stayers'."""
        classes, moves = _lengths(sample)
        yield from _behind_the_rule(sample)
        for cells, rows, total in (
            (("covariance", "se", "matches"), moves, moves & (classes.codes >= 0)),
            (("stayers",), ~moves, ~moves),
        ):
            yield Basis(RowSets.one(sample, total), -1, pool=cells, rank=Rank.KNOWN)
            yield Basis(RowSets.by(sample, classes, rows), of_line, cells, pool=cells)

    frame = pl.DataFrame(columns).filter(has_any).fill_nan(None).cast({"matches": pl.Int64, "stayers": pl.Int64})
    return Draft(frame, behind)


class Stayers(Kind):
    section, reads_wages = "Stayers", False
    columns: ClassVar = {
        **{rule: Column(title) for rule, title in RULE_TITLES.items()},
        "length": label("Observations in the job"),
        "covariance": Column("Covariance between two errors of a mover's job"),
        "matches": count_of("Movers' jobs"),
        "stayers": count_of("Stayers"),
    }

    def names(self, plan: Plan) -> Iterable[str]:
        is_unbiased = any(subject.model.errors.kind.is_unbiased for subject in plan.models.values())
        return ["stayers", "stayers_by_length"] * is_unbiased

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        """Returns the whole sample's moments under each rule, and ĉ by the length of the job, if there is a ĉ."""
        if (model := evidence.model) is None:
            return {}
        if (stayers := model.covariance.stayers) and stayers.by_length is not None:
            assumed = {"independent": 0.0, "like_movers": stayers.shared}
            assumed |= {} if stayers.lasting is None else {"fading_only": stayers.shared - stayers.lasting}
            by_length = _by_length(model.sample, stayers.by_length)
            return {"stayers": _under_each_rule(evidence, model, assumed), "stayers_by_length": by_length}
        if leaves_bounds(model):
            cause = (
                f"Fewer than {LEAST_MATCHES} of the movers' jobs have two rows, so nothing shows how much a stayer's"
                if stayers
                else "Under these clusters, nothing shows how much all of a stayer's"
            )
            evidence.messages.note(
                f"{cause} errors share. var_worker keeps that part, and is an upper bound. "
                f"The column {BOUND_COLUMN} marks what follows from it."
            )
        return {}

    def paper(self, run: Record) -> Iterable[Table]:
        if not (by_model := run.by_model("stayers")):
            return
        titles = decomposition_titles(run.decomposition) | {SHARED_MOMENT: "Covariance of two errors of a stayer"}
        rules, panels = [rule for rule in _HEADS if rule in run.tables["stayers"].columns], []
        for model, table in by_model.items():
            lines = []
            for moment, *values in table["moment", *rules].iter_rows():
                if not moment.startswith("share_"):
                    own = Format.fitting(values, least=3 + (not moment.startswith("corr_")), digits=run.digits)
                    lines.append(Line(titles[moment], list(map(own.value, values))))
            panels.append(Panel(capital(run.labels.model(model)), lines))
        cases = [case_of(run, model) for model in by_model]
        notes = [
            "Corrected estimates. What the errors of a worker who never moves share cannot be told from "
            "the worker effect.",
            "The columns take them to be independent, or correlated as a mover's are within a job"
            + ", or to share only the part that fades with time, which stayers' own wages show"
            * ("fading_only" in rules)
            + ".",
            *(sentence for sentence in SharedSettings(cases).notes() if "never moves" not in sentence),
            *disclosure_notes(cases),
        ]
        heads, spans = [_HEADS[rule] for rule in rules], ["Stayers' errors"] * len(rules)
        yield Table("Sensitivity to the errors of stayers", heads, panels, notes, spans, name="stayers")

    def report(self, run: Record) -> Iterable[Table]:
        yield from self.paper(run)
        floats, panels = Format(4, run.digits), []
        for model, table in run.by_model("stayers_by_length").items():
            lines = [
                Line(capital(length), [floats.value(covariance), floats.error(error), count(matches), count(stayers)])
                for length, covariance, error, matches, stayers in table.iter_rows()
            ]
            panels.append(Panel(capital(run.labels.model(model)), lines))
        notes = [
            "If the covariance falls with the length, errors fade within a job, for which the rule allows "
            "if data.period "
            "is set. These standard errors are rough: they take different workers' estimates to be independent."
        ]
        heads = ["Covariance", "Standard error", "Movers' jobs", "Stayers"]
        if panels:
            yield Table(
                "The covariance between two errors of a mover's job",
                heads,
                panels,
                notes,
                stub="Observations in the job",
            )

    def printed(self, run: Record) -> Iterable[Table]:
        if run.has_models or (table := run.tables.get("stayers")) is None:
            return
        error = run.tables["stayers_by_length"]["se"][-1]
        notes = [
            "cov_within_match is the covariance between two errors of one job. Movers' jobs show it"
            + ("." if error is None else f", with a standard error of about {error:.2g}."),
            "fading_only counts only the part that fades with time." * ("fading_only" in table.columns),
        ]
        title = f"How the results depend on stayers' errors (this run takes {run.models[0].errors.stayers}):"
        yield as_in_file(table, title, notes)
