"""What the errors that stayers' rows share do to the results: their values under each rule, or marks on bounds."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes
from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.stayers import LEAST_MATCHES, LENGTHS
from akmboot.kernels.jit import Flags, Longs
from akmboot.kernels.segments import spread
from akmboot.results.disclosure import groups_pass, rounded, rows_pass
from akmboot.results.wording import BOUNDS, SHARED_MOMENT
from akmboot.runtime.messages import Messages
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import BOUND_COLUMN, Disclosure
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable

STAYER_TABLES = ("stayers", "stayers_by_length")


def leaves_bounds(model: Estimated) -> bool:
    """Says whether a model's worker effects keep errors that its rule for stayers would remove, if the data allowed."""
    stayers = model.covariance.stayers
    return stayers.is_bound if stayers else model.covariance.keeps_bias and model.spec.errors.like_movers


def find_bounds(table: MomentTable, estimates: Estimates, models: Collection[str | None]) -> pl.Series | None:
    """Returns by group and moment which kind of bound a corrected value is, if these models lack ĉ.

    A shared error raises the variance of anything made of worker effects, and may move their covariances either way.
    """
    own = {name for name, each in table.variables.items() if "worker" in each.effects and each.model in models}
    pairs = [pair for pair in table.distinct_pairs if pair.variables <= own]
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
    rows = np.diff(np.cumsum(np.r_[0, cells.sizes[start[0] :]])[start - start[0]])
    return np.bincount(np.searchsorted(LENGTHS, rows, "right"), minlength=len(LENGTHS) + 1)[1:]


def _classes_pass(sample: Sample, rules: Disclosure) -> tuple[Flags, Flags, bool]:
    """Says whether each class of length may be shown, for movers and for stayers; and whether ĉ may be."""
    if not rules.suppresses:
        return np.ones(len(LENGTHS), np.bool_), np.ones(len(LENGTHS), np.bool_), True
    start = sample.cells.row_start[np.r_[sample.layout.by_employer.opens_match, True]]
    classes = Codes(spread(np.searchsorted(LENGTHS, np.diff(start), "right").astype(np.int32), start), len(LENGTHS) + 1)
    moves = np.arange(sample.n_rows) < sample.all_rows.worker_start[sample.layout.n_movers]
    of_movers, of_stayers = (groups_pass(sample, classes, rules, rows)[1:] for rows in (moves, ~moves))
    return (
        of_movers,
        of_stayers,
        rows_pass(sample, moves & (classes.codes > 0), rules) and rows_pass(sample, ~moves, rules),
    )


def stayer_tables(model: Estimated, subject: Subject, whole: Estimates, messages: Messages) -> dict[str, pl.DataFrame]:
    """Returns the whole sample's moments under each rule, and ĉ by the length of the job, if there is a ĉ."""
    stayers = model.covariance.stayers
    marks = f"var_worker keeps that part, and is an upper bound. The column {BOUND_COLUMN} marks what follows from it."
    if stayers is None or stayers.by_length is None:
        if leaves_bounds(model):
            cause = (
                f"Fewer than {LEAST_MATCHES} of the movers' jobs have two rows, so nothing shows how much a stayer's"
                if stayers
                else "Under these clusters, nothing shows how much all of a stayer's"
            )
            messages.note(f"{cause} errors share. {marks}")
        return {}
    of_movers, of_stayers, is_shown = _classes_pass(model.sample, subject.disclosure)
    if not is_shown:
        messages.warn("The table stayers is left out, as the rows behind it fail the disclosure rules.")
        return {}
    table, values, columns = subject.tables["decomposition"], whole.of_pairs, {}
    listed, variance = dict(subject.tables.decomposition.listed), table.moments["var_worker"]
    shown = [name for name in listed if name.startswith("share_") or variance in [*table.pairs([name])]]
    assumed = {"independent": 0.0, "like_movers": stayers.shared}
    assumed |= {} if stayers.lasting is None else {"fading_only": stayers.shared - stayers.lasting}
    for name, shared in assumed.items():
        columns[name] = np.r_[shared, values.under(stayers.rule(shared)).corrected(table)[0, whole.places(shown)]]
    names = [str(a) if b == a + 1 else f"{a} to {b - 1}" for a, b in pairwise(LENGTHS)] + [f"{LENGTHS[-1]} or more"]
    (covariance, se, matches), counts = stayers.by_length[:-1].T, _stayers_by_length(model.sample)
    if (hidden := (counts > 0) & ~of_stayers).any() or ((matches > 0) & ~of_movers).any():
        messages.note("In stayers_by_length, the disclosure rules leave some values empty.")
        of_stayers &= not hidden.any()  # The sample table has their total.
    by_length = pl.DataFrame(
        {
            "length": [*names, "all"],
            "covariance": np.r_[np.where(of_movers, covariance, np.nan), stayers.by_length[-1, 0]],
            "se": np.r_[np.where(of_movers, se, np.nan), stayers.by_length[-1, 1]],
            "matches": np.r_[np.where(of_movers, matches, np.nan), np.nan],
            "stayers": np.r_[np.where(of_stayers, counts, np.nan), np.nan],
        }
    )
    has_any = np.r_[matches * of_movers + counts * of_stayers > 0, True]
    by_length = by_length.filter(has_any).fill_nan(None).cast({"matches": pl.Int64, "stayers": pl.Int64})
    both = pl.DataFrame({"moment": [SHARED_MOMENT, *shown], **columns}).fill_nan(None)
    return {name: rounded(own, subject.disclosure) for name, own in zip(STAYER_TABLES, (both, by_length), strict=True)}
