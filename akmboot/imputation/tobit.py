"""The two-step Tobit imputation of Card, Heining and Kline (2013), as Dauth and Eppelsheimer prepare German data."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from akmboot.columns.encode import Codes, combine, encode, numbers
from akmboot.errors import DataError
from akmboot.imputation.censored import Censored
from akmboot.imputation.normal import draw_above, random_keys
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.segments import sort_by_key, sum_by, take
from akmboot.sample.sample import Sample
from akmboot.spec.design import Polynomial

_COLLINEAR, _SETTLED, _MOST_STEPS = 1e-10, 1e-14, 100
_LEAST_SPARE_ROWS = 5


def fit_tobit(x: Floats, y: Floats, is_censored: Flags) -> tuple[Floats, float]:
    """Returns the maximum-likelihood mean of each row and the errors' standard deviation. It adds a constant to x.

    x is overwritten. It takes Newton's steps in β / σ and 1 / σ, in which the likelihood is concave (Olsen 1978).
    """
    from scipy.special import log_ndtr  # Slow to import.

    centre, scale = y.mean(), y.std() or 1.0
    x -= x.mean(axis=0)
    x /= np.where((lengths := np.linalg.norm(x, axis=0)) > 0, lengths, np.inf)
    sizes, directions = np.linalg.eigh(x.T @ x)
    to_basis = directions[:, sizes > _COLLINEAR] * (len(y) / sizes[sizes > _COLLINEAR]) ** 0.5
    both = np.ones((len(y), to_basis.shape[1] + 2), order="F")
    np.matmul(x, to_basis, out=both[:, 1:-1])
    both[:, -1] = (centre - y) / scale
    above, n_observed = both[is_censored], np.count_nonzero(~is_censored)
    if n_observed < both.shape[1] + _LEAST_SPARE_ROWS:
        raise DataError(
            "A group of data.top_coded has too few rows below the ceiling for a Tobit.",
            "Give it fewer columns in by, or use the default method.",
        )
    products, parameters = both.T @ both - above.T @ above, np.eye(both.shape[1])[-1]
    for _ in range(_MOST_STEPS):
        index = above @ parameters
        hazard = np.exp(-(index**2) / 2 - log_ndtr(index)) / (2 * np.pi) ** 0.5
        gradient = above.T @ hazard - products @ parameters
        curvature = products + (above.T * (hazard * (hazard + index))) @ above
        gradient[-1] += n_observed / parameters[-1]
        curvature[-1, -1] += n_observed / parameters[-1] ** 2
        step = np.linalg.lstsq(curvature, gradient)[0]
        parameters = parameters + step * min(1.0, parameters[-1] / 2 / max(-step[-1], 1e-300))
        if gradient @ step < _SETTLED * len(y):
            break
    return centre + both[:, :-1] @ parameters[:-1] * (scale / parameters[-1]), scale / parameters[-1]


def _means_of_others(values: Floats, levels: Codes) -> list[Floats]:
    """Returns the mean over the other rows of each row's level, and a dummy for having none."""
    n_others = take(np.bincount(levels.codes) - 1.0, levels.codes)
    total = take(sum_by(levels.codes, values, levels.count), levels.codes)
    return [(total - values) / np.maximum(n_others, 1.0), n_others == 0]


def draw_by_tobit(
    sample: Sample,
    censored: Censored,
    by: Sequence[str],
    period: str | None,
    polynomials: Sequence[Polynomial],
    seed: int,
    n_imputations: int,
    advanced: Callable[[int, int], None],
) -> Iterator[Floats]:
    """Yields imputations of the censored rows. A Tobit is fitted in each period and group, and then again with the
    means of the first draws over the worker's other rows, and over the firm's other rows in that period."""
    rows, frame, everyone = sample.all_rows, sample.frame, Codes(np.zeros(sample.n_rows, np.int32), 1)
    places = np.concatenate([own + np.int64(first) for own, first in zip(censored.rows, frame.edges, strict=False)])
    (is_censored := np.zeros(sample.n_rows, np.bool_))[places] = True
    periods = encode([frame[period]], missing_last=True) if period else everyone
    groups = combine(periods, encode([frame[name] for name in by], missing_last=True)) if by else periods
    order, start = sort_by_key(groups.codes, groups.count)
    members = [own for own in (order[first:end] for first, end in pairwise(start)) if is_censored[own].any()]
    slot = np.empty(sample.n_rows, np.int32)
    slot[places] = np.arange(len(places))
    terms = [(frame[term.column], term.flat_at or 0.0, term.powers) for term in polynomials]

    def fit(more: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Returns the censored rows' means and standard deviations, given the covariates and these further columns."""
        mean, deviation = np.empty((2, len(places)))
        for own in members:
            covariates = (
                (numbers(cells.gather(own)) - zero) ** power for cells, zero, powers in terms for power in powers
            )
            x = np.column_stack([np.empty((len(own), 0)), *covariates, *(column[own] for column in more)])
            fitted, spread = fit_tobit(x, rows.outcome[own], is_marked := is_censored[own])
            mean[slot[own[is_marked]]], deviation[slot[own[is_marked]]] = fitted[is_marked], spread
        return mean, deviation

    first_step, employer = fit([]), rows.row_employer()
    teams = combine(Codes(employer, int(employer.max()) + 1), periods)
    for imputation in range(n_imputations):
        first_key, second_key = random_keys(seed, imputation, count=2)
        draw_above(censored.bound, *first_step, first_key, drawn := np.empty(len(places)))
        (completed := rows.outcome.copy())[places] = drawn
        of_others = _means_of_others(completed, Codes(rows.row_worker(), sample.cells.n_workers))
        second_step = fit([*of_others, *_means_of_others(completed, teams)])
        draw_above(censored.bound, *second_step, second_key, drawn)
        advanced(imputation + 1, n_imputations)
        yield drawn
