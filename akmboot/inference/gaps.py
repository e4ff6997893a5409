"""The gap in mean firm effects between two models' rows, split as Card, Cardoso and Kline (2016) do.

Each part is linear in the effects, so it has no limited mobility bias. Its variance comes from V̂ of both models.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from akmboot.covariance.estimate import Estimated
from akmboot.covariance.linked import link_terms
from akmboot.errors import DataError
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.segments import spread, sum_by, take
from akmboot.moments.across import MapsAcross
from akmboot.moments.maps import Maps
from akmboot.panel.notes import note_unknown
from akmboot.runtime.messages import Messages
from akmboot.sample.union import Union
from akmboot.solver.cg import PRECISE
from akmboot.spec.analysis import Gap
from akmboot.spec.model import Model
from akmboot.spec.subject import Subject
from akmboot.spec.variables import Effect, RowFormula

_MOST_ROWS = 0.9
# Each part is a sum of the two models' mean effects, each over the first's rows and then over the second's.
_PARTS = {
    "premium_{0}": (1, 0, 0, 0),
    "premium_{1}": (0, 0, 0, 1),
    "gap": (1, 0, 0, -1),
    "sorting_at_{0}_effects": (1, -1, 0, 0),
    "bargaining_at_{1}_jobs": (0, 1, 0, -1),
    "sorting_at_{1}_effects": (0, 0, 1, -1),
    "bargaining_at_{0}_jobs": (1, 0, -1, 0),
}


@dataclass(frozen=True)
class GapRows:
    """Holds the rows of the two models at the firms that are in both samples."""

    of_model: tuple[Flags, Flags]
    reference: Flags
    """Those at the firms whose mean effect is set to zero."""

    @property
    def both(self) -> Flags:
        return self.of_model[0] | self.of_model[1]


def find_gap_rows(name: str, gap: Gap, union: Union, messages: Messages) -> GapRows:
    """Runs before the fit, so that a mistake costs no time."""
    key, firm, own = f"gaps.{name}", union.identifiers[gap.between[0]]["firm"], list(map(union.rows_of, gap.between))
    if (own[0] & own[1]).any():
        raise DataError(f"The two models of {key} have rows in common.", "Give each a where that excludes the other's.")
    in_both = np.logical_and(*(np.bincount(firm.codes[rows], minlength=firm.count + 1) > 0 for rows in own))
    first, second = (rows & take(in_both, firm.codes) for rows in own)
    if not first.any():
        raise DataError(f"No firm is in the samples of both models of {key}.", "Check the models' where.")
    verdict = union.sample.frame[RowFormula(gap.zero_where).column]
    shares = [np.count_nonzero(kept) / np.count_nonzero(rows) for kept, rows in zip((first, second), own, strict=True)]
    if min(shares) < _MOST_ROWS:
        listed = " and ".join(
            f"{share:.0%} of the rows of {each}" for share, each in zip(shares, gap.between, strict=True)
        )
        messages.warn(f"{key} rests on {listed}. The others are at firms that only one of the two samples has.")
    note_unknown(f"{key}.zero_where", verdict.is_null().to_numpy() & (first | second), messages)
    meets = verdict.fill_null(False).to_numpy()
    reference, others = (first | second) & meets, (first | second) & ~meets
    if not reference.any() or not others.any():
        raise DataError(
            f"Of the firms in both samples, {'all meet' if reference.any() else 'none meets'} {key}.zero_where.",
            "Name the firms that pay no premium, such as those of one industry.",
        )
    if mixed := len(np.intersect1d(firm.codes[reference], firm.codes[others])):
        raise DataError(
            f"{key}.zero_where holds for only some rows of {messages.count(mixed)} firms.",
            "Make it a condition on firms, such as avg(log_va) over (partition by firm_id) < 3.",
        )
    return GapRows((first, second), reference)


def _estimate(rows: GapRows, models: Mapping[str, Estimated], union: Union, panel: Model) -> tuple[Floats, Floats]:
    """Returns the parts and their variances."""
    maps = MapsAcross.of(union, panel, {name: Maps(own.sample, own.spec, own.fit) for name, own in models.items()})
    regressions = [own.fit.regression.first_workers(own.fit.regression.n_active) for own in models.values()]
    terms = link_terms(models, {name: own.design for name, own in zip(models, regressions, strict=True)}, union)
    mixes = np.array(list(_PARTS.values()), float).reshape(-1, 2, 2)
    values, along = np.zeros(len(mixes)), np.zeros((2, 2, 2, terms.n_terms))
    for place, ((name, model), regression) in enumerate(zip(models.items(), regressions, strict=True)):
        firm, own = maps.carried(Effect("firm"), name).place, terms.of_model[name]
        assert firm is not None
        weights = [
            sum_by(firm, union.sample.all_rows.weight * some, regression.size)
            for some in (*rows.of_model, rows.reference)
        ]
        *means, zero = (weight / weight.sum() for weight in weights)
        contrasts = np.column_stack(means) - zero[:, None]
        values += mixes[:, place] @ (model.fit.firm_effect @ contrasts[regression.effects["firm"]])
        solved = regression.solve(lanes.as_block(contrasts), PRECISE.tolerance)
        for mean, fitted in enumerate(map(regression.fitted, solved.T[:2])):
            by_loading = spread(fitted, own.start) if len(own.start) else fitted
            for side, loading in enumerate((own.plus, own.minus)):
                along[side, place, mean] = sum_by(own.term, loading * by_loading, terms.n_terms)
    plus, minus = (side @ side.T for side in along.reshape(2, 4, -1))
    return values, np.einsum("pi,ij,pj->p", mixes.reshape(-1, 4), plus - minus, mixes.reshape(-1, 4))


def estimate_gaps(
    found: Mapping[str, GapRows], models: Mapping[str, Estimated], union: Union, across: Subject
) -> list[dict[str, Any]]:
    """Returns a line for each gap and part. The standard error is NaN where the estimated variance is negative."""
    lines, sample = [], union.sample.all_rows
    for name, rows in found.items():
        between = across.gaps[name].between
        values, variances = _estimate(rows, {each: models[each] for each in between}, union, across.model)
        firm, counts = sample.row_firm(), {"rows": int(np.count_nonzero(rows.both))}
        counted = {
            "workers": sample.row_worker()[rows.both],
            "firms": firm[rows.both],
            "zero_firms": firm[rows.reference],
        }
        counts |= {title: int(np.count_nonzero(np.bincount(codes))) for title, codes in counted.items()}
        errors = np.sqrt(np.where(variances >= 0, variances, np.nan))
        for part, value, error in zip(_PARTS, values, errors, strict=True):
            lines.append({"gap": name, "part": part.format(*between), "estimate": value, "se": error, **counts})
    return lines
