"""Weak identification: where one eigenvalue of B dominates, an estimate is not normal (KSS, section 6).

B has the eigenvalues of S⁻A. If S⁻Av = λv and v′Sv = 1, the estimate is λ(b̂² − var b̂), with b̂ = v′Sβ̂, plus the
estimate for the deflated form A − λ Sv v′S.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.inference.delta import WEAK
from akmboot.inference.variance import Form, Mixture, Quadratic, Setting, sampling_variances
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.lanes import LANES
from akmboot.kernels.segments import spread
from akmboot.moments.forms import Forms
from akmboot.runtime.buffers import recycling
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import for_each
from akmboot.runtime.work import Work
from akmboot.solver.cg import dot
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Coefficients, Regression
from akmboot.solver.signs import Draws, RandomSigns, Signs, Stream
from akmboot.spec.decomposition import MAIN_MOMENTS

_MOMENT_OF_LANE = np.arange(LANES) * 3 // LANES
_ITERATIONS, _SQUARE_DRAWS = range(5, 40), 32


@dataclass(frozen=True)
class Direction:
    value: float
    """The eigenvalue that is largest in size."""
    effects: Floats
    """v."""
    share: float
    """λ₁² / Σλ²."""
    has_converged: bool


def _ritz(products: Floats, lengths: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Each moment's eigenvalues within its lanes, largest first, and the combinations of lanes that give them."""
    values, rotation = np.zeros(LANES), np.zeros((LANES, LANES))
    for own in (np.flatnonzero(moment == _MOMENT_OF_LANE) for moment in range(3)):
        block = np.ix_(own, own)
        sizes, axes = np.linalg.eigh((lengths[block] + lengths[block].T) / 2)
        known = sizes > tolerance * sizes.max()  # A small graph has fewer directions than there are lanes.
        basis = axes[:, known] / np.sqrt(sizes[known])
        found, vectors = np.linalg.eigh(basis.T @ (products[block] + products[block].T) / 2 @ basis)
        order = np.argsort(-np.abs(found))
        values[own[: len(found)]], rotation[np.ix_(own, own[: len(found)])] = found[order], basis @ vectors[:, order]
    return values, rotation


def _times(form: Form, x: Coefficients) -> Coefficients:
    form.add_product(x, out := lanes.zeros(len(x), x.dtype))
    return out


def _solved(regression: Regression, scores: Coefficients, tolerance: float) -> Coefficients:
    """Returns S⁻ times the scores, and leaves them as they are."""
    np.copyto(copy := lanes.empty(len(scores), scores.dtype), scores)
    return regression.solve(copy, tolerance)


def _iterate(
    regression: Regression, forms: Forms, rhs: Coefficients, tolerance: float, totals: Floats
) -> tuple[Floats, Floats, Flags]:
    """Returns each moment's top eigenvalue, its vector, and whether they settled. Each has a third of the lanes.

    `totals` are the moments' Σλ², roughly.
    """
    form, dtype = Mixture(forms, np.eye(3)[:, _MOMENT_OF_LANE]), rhs.dtype
    top, last = np.searchsorted(_MOMENT_OF_LANE, range(3)), np.zeros(3)
    for iteration in range(_ITERATIONS.stop):
        z = _solved(regression, rhs, tolerance)
        lengths, rhs = np.asarray(z.T @ rhs, np.float64), _times(form, z)
        products = np.asarray(z.T @ rhs, np.float64)
        values, rotation = _ritz(products, lengths, max(1e-2 * tolerance, 1e3 * np.finfo(dtype).eps))
        # Only a weak direction is used, so a share that is far from that needs few digits.
        wanted = np.where(values[top] ** 2 > WEAK / 2 * totals, max(tolerance / 10, 1e-8), 1e-2)
        settled = np.abs(values[top] - last) <= wanted * np.abs(last)
        if iteration >= _ITERATIONS.start and settled.all():
            break
        last, step = values[top], (rotation / np.where(values, np.abs(values), 1.0)).astype(dtype)
        rhs = np.matmul(rhs, step, out=lanes.empty(len(rhs), dtype))
    return values[top], z @ rotation[:, top].astype(dtype), settled


def top_directions(regression: Regression, forms: Forms, draws: Draws) -> list[Direction]:
    """Returns the direction of the coefficients that weighs most in each of the three main moments."""
    (dtype, tolerance), root = draws.accuracy(regression.system), np.sqrt(regression.design.weight)
    rough = draws.rough(regression.system).tolerance
    signs = RandomSigns(len(root), _SQUARE_DRAWS, draws.seed, Stream.EIGENVALUES)

    def noise(index: int) -> Coefficients:
        return regression.score(ErrorBlock(root, signs.block(index)), dtype)

    def squared_lengths(index: int) -> Floats:
        """Returns ‖Br‖², whose mean is Σλ², by moment and lane."""
        beta = regression.solve(noise(index), rough)
        products = (_times(Mixture(forms, weights), beta) for weights in np.eye(3))
        return np.array([dot(each, _solved(regression, each, rough)) for each in products])

    squares = np.hstack(for_each(squared_lengths, range(signs.n_blocks)))
    with recycling({}):
        values, vectors, settled = _iterate(regression, forms, noise(signs.n_blocks), tolerance, squares.mean(axis=1))
    # The top eigenvalue's part of each draw is known, which takes most of the noise out of a large share.
    along = np.hstack(for_each(lambda index: vectors.T @ noise(index), range(signs.n_blocks)))
    rest = np.maximum((squares - (values[:, None] * along) ** 2).mean(axis=1), 0.0)
    shares = values**2 / np.where(values, values**2 + rest, 1.0)  # On a tiny, balanced graph B can be zero.
    return [
        Direction(float(values[k]), vectors[:, k].astype(float), float(shares[k]), bool(settled[k])) for k in range(3)
    ]


@dataclass(frozen=True)
class _Deflated:
    form: Form
    value: float
    weighted: Floats
    """Sv."""

    def add_product(self, x: Coefficients, out: Coefficients) -> None:
        self.form.add_product(x, out)
        out -= np.outer(self.weighted.astype(out.dtype), (self.value * self.weighted @ x).astype(out.dtype))


def critical_value(curvature: float, level: float) -> float:
    """Andrews and Mikusheva's (2016): the quantile of √(χ₁² + (χ₁ + 1/κ)²) − 1/κ, for two independent χ₁.

    It runs from the normal's, with no curvature, to the root of the χ²(2)'s.
    """
    radius, low, high = 1 / max(curvature, 1e-8), 0.0, 10.0
    nodes, weights = np.polynomial.legendre.leggauss(200)
    for _ in range(40):
        middle = (low + high) / 2
        outward = middle * (nodes + 1) / 2
        across = np.sqrt((middle - outward) * (middle + outward + 2 * radius))
        inside = list(map(math.erf, across / np.sqrt(2)))
        chance = middle * weights @ (np.exp(-(outward**2) / 2) / np.sqrt(2 * np.pi) * inside)
        low, high = (middle, high) if chance < level else (low, middle)
    return max(high, NormalDist().inv_cdf((1 + level) / 2))


def range_over_ellipse(value: float, center: Floats, covariance: Floats, level: float) -> tuple[float, float]:
    """Of λb² + t, over the confidence ellipse of (b, t). It is linear in t, so its extremes are on the boundary."""
    spreads = np.sqrt(np.diag(covariance))
    correlation = np.clip(covariance[0, 1] / spreads.prod(), -0.9999, 0.9999)
    apart = np.sqrt(1 - correlation**2)
    radius = critical_value(2 * abs(value) * covariance[0, 0] / (spreads[1] * apart), level)
    angle = np.linspace(0, 2 * np.pi, 20_000)
    b = center[0] + radius * spreads[0] * np.cos(angle)
    t = center[1] + radius * spreads[1] * (correlation * np.cos(angle) + apart * np.sin(angle))
    return float((value * b**2 + t).min()), float((value * b**2 + t).max())


def robust_interval(
    setting: Setting,
    quadratic: Quadratic,
    direction: Direction,
    estimate: float,
    mc_se: float,
    level: float,
    work: Work,
) -> tuple[float, float]:
    regression, clusters, value = setting.regression, setting.clusters, direction.value
    along = regression.fitted(direction.effects)
    weighted = regression.score(ErrorBlock(regression.design.weight * along, Signs.all_ones(len(along))), np.float64)[
        :, 0
    ].copy()
    rest = Quadratic(_Deflated(quadratic.form, value, weighted), quadratic.sensitivity - value * along**2)
    loading = clusters.weight * spread(along, clusters.start)
    b = loading @ clusters.outcome
    center = np.array([b, estimate - value * (b**2 - loading**2 @ clusters.leave_out_variance())])
    both = 2 * (loading * setting.variance) @ (clusters.weight * setting.gradient(rest))
    variances = np.array([loading**2 @ setting.variance, sampling_variances(setting, [rest], work)[0] + mc_se**2])
    if not (variances > 0).all():
        return np.nan, np.nan
    return range_over_ellipse(value, center, np.array([[variances[0], both], [both, variances[1]]]), level)


def doubt_directions(
    directions: Sequence[Direction], is_simple: bool, further: Sequence[str], messages: Messages
) -> dict[str, Any]:
    """Warns of weak directions, and returns the diagnostics."""
    by_name = dict(zip(MAIN_MOMENTS, directions, strict=True))
    shares = {name: direction.share for name, direction in by_name.items()}
    if unsettled := [name for name, direction in by_name.items() if not direction.has_converged]:
        messages.warn(
            f"The search for the top eigenvalue of {', '.join(unsettled)} stopped without converging, as it does if "
            "several directions are about equally weak. No interval could allow for those, so all are left empty. "
            "Try sample.selection: two_workers, sample.pool_firms_below, or a sample within one region."
        )
    if (weak := [name for name, share in shares.items() if share > WEAK]) and not unsettled:
        robust = (
            f"The whole sample's interval for {', '.join(weak)} allows for that, and is not the estimate ± a multiple "
            "of se. "
        )
        cause = (
            "One thinly linked firm can be the cause: try sample.selection: two_workers, or sample.pool_firms_below."
        )
        if further:
            cause = f"Few workers may link some firms, or levels of {' or '.join(further)}, to the rest. Merge those."
        messages.warn(
            "Weak identification: so few movers link some firms to the rest that estimates may be skewed. "
            f"{robust if is_simple else ''}Any interval that this would make too short is left empty. {cause}"
        )
    return {"eigenvalue_share": shares, "weakly_identified": weak, "unconverged": unsettled}
