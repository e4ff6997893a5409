"""The gap in mean firm effects between two models' rows, split as Card, Cardoso and Kline (2016) do.

Each part is linear in the effects, so it has no limited mobility bias. Its variance comes from V̂ of both models.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes, numbers
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.linked import link_terms
from akmboot.errors import DataError
from akmboot.inference.kink import find_kink
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, Longs
from akmboot.kernels.segments import renumber, sum_by, take
from akmboot.moments.across import MapsAcross
from akmboot.moments.maps import Maps
from akmboot.moments.rows import GroupedRows
from akmboot.panel.notes import note_unknown
from akmboot.runtime.messages import Messages
from akmboot.sample.union import Union
from akmboot.solver.cg import PRECISE
from akmboot.spec.analysis import Gap
from akmboot.spec.model import Model
from akmboot.spec.variables import Effect, RowFormula

_MOST_ROWS, _LEAST_VALUES, _GROUPS_AT_ONCE = 0.9, 10, 4
# Each part is a sum of the two models' mean effects, each over the first's rows and then over the second's.
PARTS = {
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
    """Those at the firms whose mean effect is set to zero. Where a kink decides that, there are none before the fit."""
    kink: float = np.nan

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
    shares = [np.count_nonzero(kept) / np.count_nonzero(rows) for kept, rows in zip((first, second), own, strict=True)]
    if min(shares) < _MOST_ROWS:
        listed = " and ".join(
            f"{share:.0%} of the rows of {each}" for share, each in zip(shares, gap.between, strict=True)
        )
        messages.warn(f"{key} rests on {listed}. The others are at firms that only one of the two samples has.")
    if gap.zero_where is None:
        values = numbers(union.sample.frame[gap.zero_below_kink or ""])[first | second]
        if len(np.unique(values[np.isfinite(values)])) < _LEAST_VALUES:
            raise DataError(
                f"At the firms in both samples, {key}.zero_below_kink has under {_LEAST_VALUES} values.",
                "Name a column such as log value added per worker, or use zero_where.",
            )
        return GapRows((first, second), np.zeros_like(first))
    verdict = union.sample.frame[RowFormula(gap.zero_where).column]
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


class GapEstimator:
    """Gives one gap's parts for any groups of its rows."""

    def __init__(self, gap: Gap, rows: GapRows, models: Mapping[str, Estimated], union: Union, panel: Model) -> None:
        self._models = models = {name: models[name] for name in gap.between}
        maps = MapsAcross.of(union, panel, {name: Maps(own.sample, own.spec, own.fit) for name, own in models.items()})
        self._regressions = [own.fit.regression.first_workers(own.fit.regression.n_active) for own in models.values()]
        designs = {name: own.design for name, own in zip(models, self._regressions, strict=True)}
        self._terms, self._weight = link_terms(models, designs, union), union.sample.all_rows.weight
        self._effects = [maps.carried(Effect("firm"), name) for name in models]
        self.rows = rows
        if gap.zero_below_kink:
            self.rows = self._below_kink(
                numbers(union.sample.frame[gap.zero_below_kink]), union.identifiers[gap.between[0]]["firm"]
            )

    def firms(self, side: int) -> Ints:
        """Returns by row the firm's number in one of the two models."""
        place = self._effects[side].place
        assert place is not None
        return place

    def _below_kink(self, values: Floats, firms: Codes) -> GapRows:
        """Each firm has its rows' mean value and their weight, over both groups."""
        has_value = self.rows.both & np.isfinite(values)
        firm = Codes(*renumber(firms.codes[has_value], firms.count))
        weight = sum_by(firm.codes, self._weight[has_value], firm.count)
        x = sum_by(firm.codes, (self._weight * values)[has_value], firm.count) / weight
        examples = np.flatnonzero(has_value)[firm.examples()]
        kink = find_kink(x, np.array([effect.fitted[examples] for effect in self._effects]), weight)
        is_below = np.isin(firms.codes, firms.codes[examples[x <= kink]])
        return GapRows(self.rows.of_model, self.rows.both & is_below, kink)

    def _shares(self, side: int, groups: Codes, among: Flags) -> sparse.csr_array:
        """Returns by group each firm's share of the weight of these rows."""
        sums = GroupedRows.of(groups, self._weight, among).distinct(self.firms(side))
        sums.resize(groups.count, self._regressions[side].size)
        return (sums * (1 / np.maximum(sums.sum(axis=1), 1e-300))[:, None]).tocsr()

    def _along_terms(self, side: int, contrasts: Floats) -> Floats:
        """Returns the errors that each term of V₊, and of V₋, causes in these contrasts of one model's effects."""
        regression, terms = self._regressions[side], self._terms.of_model[list(self._models)[side]]
        solved = regression.solve(lanes.as_block(contrasts), PRECISE.tolerance)
        along = np.empty((2, contrasts.shape[1], self._terms.n_terms))
        for place, fitted in enumerate(map(regression.fitted, solved.T[: contrasts.shape[1]])):
            along[:, place] = terms.errors_in(fitted, self._terms.n_terms)
        return along

    def parts(self, groups: Codes, listed: Longs) -> tuple[Floats, Floats]:
        """Returns the parts and their variances, by part for each of the `listed` groups."""
        whole, mixes = Codes(np.zeros_like(groups.codes), 1), np.array(list(PARTS.values()), float)
        has_zero = self.rows.reference.any()  # If not, any zero serves for the parts that do not rest on it.
        zeros = [
            self._shares(side, whole, self.rows.reference if has_zero else self.rows.both).toarray().T
            for side in range(2)
        ]
        shares = [[self._shares(side, groups, among) for among in self.rows.of_model] for side in range(2)]
        values, variances = [np.empty((0, len(mixes)))], [np.empty((0, len(mixes)))]
        for first in range(0, len(listed), _GROUPS_AT_ONCE):
            some, means, along = listed[first : first + _GROUPS_AT_ONCE], [], []
            for side, model in enumerate(self._models.values()):
                contrasts = np.hstack([own[some].toarray().T for own in shares[side]]) - zeros[side]
                means.append(model.fit.firm_effect @ contrasts[: len(model.fit.firm_effect)])
                along.append(self._along_terms(side, contrasts))
            plus, minus = (own.reshape(4, len(some), -1) for own in np.concatenate(along, axis=1))
            covariance = np.einsum("igt,jgt->gij", plus, plus) - np.einsum("igt,jgt->gij", minus, minus)
            values.append((mixes @ np.reshape(means, (4, -1))).T)
            variances.append(np.einsum("pi,gij,pj->gp", mixes, covariance, mixes))
        needs_zero = mixes.reshape(-1, 2, 2).sum(axis=2).any(axis=1)
        blank = np.where(needs_zero & ~has_zero, np.nan, 0.0)
        return np.vstack(values) + blank, np.vstack(variances) + blank
