"""How many draws a run needs, as its first draws show. That depends on the data and the seed alone."""

import math
from collections.abc import Sequence

import numpy as np

from akmboot.covariance.estimate import Estimated
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import segment_sums, segment_totals, spread, sum_by, take
from akmboot.runtime.threads import for_each
from akmboot.solver.design import add_transposed, demean, predict
from akmboot.spec.correction import USUAL_DRAWS
from akmboot.spec.pairs import Pair

_SHARE_OF_SAMPLING_ERROR = 0.19
"""The aim is a fifth, at which the simulation adds 2% to the total error. The rest is for the leverages' noise."""
_MARGIN, _MOST_DRAWS, _TOLERANCE = 1.05, 1_000, 1e-2


def sampling_variances(model: Estimated, own_variance: Floats, pairs: Sequence[Pair]) -> Floats:
    """Returns about the least that the sampling variance can be, for up to 16 of the whole sample's pairs of effects.

    That is half of 4 β̂′A S⁻X′V̂XS⁻ Aβ̂, which takes one solve, and counts the square of the noise in β̂ twice.
    The last workers are folded, and have their `own_variance` of θ in place of terms.
    """
    regression, fit, terms = model.fit.regression, model.fit, model.covariance.terms
    design, names = regression.design, ("firm", *regression.further)
    codes = {name: np.ascontiguousarray(design.codes[:, place]) for place, name in enumerate(names)}
    weight = segment_totals(design.start, design.weight)

    def gradients(name: str) -> tuple[Floats, dict[str, Floats]]:
        """Returns each worker's mean of this effect; and the score of its covariance with each effect's errors."""
        values = spread(fit.worker_effect, design.start) if name == "worker" else take(fit.column_effect, codes[name])
        values -= values @ design.weight / weight.sum()
        by_worker = segment_sums(design.start, design.weight, values) / weight
        scores = {other: sum_by(own, values * design.weight, design.size) for other, own in codes.items()}
        add_transposed(design, spread(-by_worker, design.start) * design.weight, of_workers := np.zeros(design.size))
        return by_worker, scores | {"worker": of_workers}

    effects = sorted({name for pair in pairs for name in pair.variables})
    by_effect = dict(zip(effects, for_each(gradients, effects), strict=True))
    sides = [[(a, b), (b, a)] for a, b in ((min(pair.variables), max(pair.variables)) for pair in pairs)]
    scores = lanes.as_block(np.column_stack([sum(by_effect[a][1][b] for a, b in own) for own in sides]))
    if regression.normalization:
        regression.normalization.move_scores(scores)
    solved = regression.system.solve(scores, min(_TOLERANCE, 10 * regression.system.for_draws.tolerance))
    drawn = design.first_workers(n_drawn := design.n_workers - len(own_variance))
    terms = terms.first_cells(drawn.n_cells)

    def variance(place: int) -> float:
        by_worker = sum((by_effect[a][0] for a, b in sides[place] if b == "worker"), np.zeros(len(weight)))
        demean(drawn.start, drawn.weight, influence := predict(drawn, np.ascontiguousarray(solved[:, place])))
        influence += spread(by_worker[:n_drawn], drawn.start)
        influence = spread(influence, terms.start) if len(terms.start) else influence
        plus, minus = (sum_by(terms.term, part * influence, terms.n_terms) for part in (terms.plus, terms.minus))
        of_folded = own_variance @ (weight * by_worker)[n_drawn:] ** 2
        return float(plus @ plus - minus @ minus + of_folded)

    return np.array([own / (2 * weight.sum() ** 2) for own in for_each(variance, range(len(pairs)))])


def draws_needed(per_draw: Floats, usual: Floats, sampling: Sequence[float]) -> int:
    """Takes by group and pair the variance of one draw, and that of a plain one without paired signs or a twin.

    A pair with a positive `sampling` variance needs an mc_se of a fifth of its sampling error. For any other, the
    median group's must be no larger than with the papers' number of plain draws.
    """
    needed = [0.0]
    for own, plain, variance in zip(per_draw.T, usual.T, sampling, strict=True):
        if variance > 0:
            needed.append(min(own[0] / (_SHARE_OF_SAMPLING_ERROR**2 * variance), _MOST_DRAWS))
        elif (is_noisy := plain > 0).any():
            needed.append(USUAL_DRAWS * min(_MARGIN * np.median(own[is_noisy]) / np.median(plain[is_noisy]), 1.0))
    return math.ceil(max(needed))
