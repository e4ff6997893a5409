"""The entry point, `akmboot.correct_linear_model`."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse
from threadpoolctl import threadpool_limits

from akmboot.columns.encode import encode
from akmboot.correction.leverage_noise import scatter_errors
from akmboot.correction.trace import Sums, Trace, source_for, sum_lanes
from akmboot.covariance.factors import Residuals, estimate_factors
from akmboot.covariance.leave_out import ROW_BY_ROW, Omissions, find_leverages, leave_out
from akmboot.covariance.terms import Terms, signed_terms
from akmboot.errors import ConfigError, DataError
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import LANES, Block
from akmboot.kernels.segments import count_up
from akmboot.linear_model.least_squares import LeastSquares
from akmboot.linear_model.spectral import split_covariance
from akmboot.runtime.machine import thread_grant
from akmboot.runtime.parts import Store
from akmboot.runtime.threads import granting
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.signs import Signs
from akmboot.spec.clusters import Errors
from akmboot.spec.compute import Compute
from akmboot.spec.correction import Correction
from akmboot.spec.values import choice, section


def _checked(name: str, values: Any, shape: tuple[int, ...] | None) -> Any:
    """As a float array, sparse if it was. With no `shape`, any matrix will do."""
    try:
        array = sparse.csr_array(values, dtype=float) if sparse.issparse(values) else np.asarray(values, float)
    except (TypeError, ValueError):
        raise DataError(f"{name} is not an array of numbers.", "Pass a NumPy or SciPy array.") from None
    if array.shape != shape if shape else array.ndim != 2 or 0 in array.shape:
        raise DataError(f"{name} has shape {array.shape}.", f"It must be {shape or 'a matrix, rows by regressors'}.")
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        raise DataError(f"{name} has missing or infinite values.", "Remove those rows.")
    return array


def _cluster_codes(cluster: Any, n_rows: int) -> tuple[Ints, int]:
    if cluster is None:
        return np.full(n_rows, ROW_BY_ROW, np.int32), n_rows
    codes = encode([pl.Series(cluster)]) if np.shape(cluster) == (n_rows,) else None
    if codes is None or codes.codes.min() < 0:
        raise DataError("cluster does not have one label for each row.", "Pass a label for every row, or None.")
    return codes.codes, codes.count


def _as_parts(terms: Terms) -> list[sparse.csr_array]:
    """Returns B₊ and B₋, with their rows times the weight."""
    places, shape = (terms.term, count_up(len(terms.term) + 1)), (len(terms.term),) * 2
    return [sparse.csr_array((part, *places), shape=shape) for part in (terms.plus, terms.minus)]


def _estimate_terms(
    fit: LeastSquares, y: Floats, residual: Floats, weight: Floats, errors: Errors, cluster: Any, correction: Correction
) -> tuple[Terms, Floats]:
    """Returns V̂, and for each term the relative error that simulated leverages leave in it."""
    n_rows = len(y)
    of_row, n_clusters = _cluster_codes(cluster, n_rows)
    omitted = Omissions(of_row, weight, np.ones(n_rows), np.ones(n_rows))
    leverages = cache(lambda: find_leverages(omitted, fit, correction))
    residuals = Residuals(
        [weight],
        n_rows,
        n_rows - fit.x.shape[1],
        n_clusters,
        residual=[residual],
        centered_outcome=lambda: [y - np.average(y, weights=weight) if errors.center == "mean" else y],
        leave_out_residual=lambda: [leave_out(leverages(), fit, residual, np.copy)],
    )
    terms = signed_terms(
        estimate_factors(errors.kind, residuals),
        [(slice(0, n_rows), count_up(n_rows + 1), weight)],
        of_row,
        Store(),
        within_shards=False,
    )
    size = np.zeros(n_rows)
    if errors.kind.leaves_out and not correction.exact:
        np.maximum.at(size, terms.term, leverages().relative_errors())
    return terms, size


def correct_linear_model(
    x: Any,
    y: Any,
    forms: Sequence[Any] | Mapping[str, Any],
    *,
    estimator: str | None = None,
    cluster: Any = None,
    center: str = "mean",
    covariance: Any = None,
    weight: Any = None,
    method: str = "bootstrap",
    draws: int = 300,
    leverage_draws: int = 300,
    seed: int = 0,
    threads: int | None = None,
) -> pl.DataFrame:
    """Correct quadratic forms β̂′Aβ̂ of the regression of y on x for their small-sample bias (AZ Algorithm 1).

    `x` is a dense or sparse matrix of full column rank, with a constant if one is wanted. `forms` are the matrices A,
    dense or sparse, in a list or by name. The errors' covariance comes from `estimator` (`leave_out` by default),
    with a `cluster` label for each row or with independent rows; or it is `covariance`, any symmetric matrix.
    The other arguments are as in a config. Returns a row for each form: form, plugin, bias, corrected, mc_se.
    """
    correction = section(Correction)(
        {"method": method, "draws": draws, "leverage_draws": leverage_draws, "seed": seed}, ""
    )
    errors = section(Errors)({"estimator": estimator, "center": choice("mean", "none")(center, "center")}, "")
    threads = section(Compute)({"threads": threads}, "").threads or thread_grant().amount
    if covariance is not None and (estimator is not None or cluster is not None):
        raise ConfigError("covariance is given together with estimator or cluster.", "Pass one or the other.")
    if cluster is not None and not errors.kind.is_clustered:
        raise ConfigError(
            f"The estimator {estimator} has no clusters.", "Use leave_out or wild_block, or drop cluster."
        )

    x = _checked("x", x, None)
    n_rows, n_columns = x.shape
    y = np.array(_checked("y", y, (n_rows,)))
    weight = np.ones(n_rows) if weight is None else np.array(_checked("weight", weight, (n_rows,)))
    if weight.min() <= 0:
        raise DataError("weight has values that are zero or negative.", "Remove those rows.")
    named = dict(forms if isinstance(forms, Mapping) else enumerate(forms))
    matrices = [_checked(f"The form {name}", form, (n_columns, n_columns)) for name, form in named.items()]
    if not matrices:
        raise ConfigError("forms is empty.", "Pass a list of square matrices.")

    def evaluate(coefficients: Block) -> Floats:
        return np.stack([(coefficients * (matrix @ coefficients)).sum(axis=0) for matrix in matrices])

    with threadpool_limits(1, "blas"), granting(threads):
        fit, beta, residual = LeastSquares.of(x, weight), np.zeros((n_columns, 1)), y
        for _ in range(2):  # The second pass wins back the digits that X′X loses.
            beta += fit.coefficients(lanes.as_block((weight * residual)[:, None]))[:, :1]
            residual = y - x @ beta[:, 0]
        if covariance is None:
            terms, size = _estimate_terms(fit, y, residual, weight, errors, cluster, correction)
            parts, term = _as_parts(terms), terms.term
        else:
            parts = [
                sparse.diags_array(weight) @ part
                for part in split_covariance(_checked("covariance", covariance, (n_rows, n_rows)))
            ]
            term = count_up(n_rows)
        source = source_for(correction, len(term), [(term, np.ones(len(term)))])

        def forms_of(both: list[sparse.csr_array], signs: Signs) -> Floats:
            columns, by_lane = signs.dense(), np.zeros((len(matrices), LANES))
            for sign, part in zip((1.0, -1.0), both, strict=True):
                if part.data.any():
                    by_lane += sign * evaluate(fit.coefficients(part @ columns))
            return by_lane[:, None, :]

        def one_block(index: int) -> Sums:
            return sum_lanes(forms_of(parts, source.block(index)))

        trace = Trace.of(Work.aside().total("bootstrap", one_block, source.n_blocks, add_arrays), source.draws)
        if covariance is None and size.any():
            words, (noise,) = scatter_errors(size, count_up(n_rows), [terms], correction.seed)
            trace = trace.with_noise(forms_of(_as_parts(noise), Signs(words, 0.0)))
    plugin, bias, mc_se = evaluate(beta)[:, 0], trace.value[:, 0], np.sqrt(np.maximum(trace.covariance[:, 0, 0], 0))
    names = [str(name) for name in named]
    return pl.DataFrame({"form": names, "plugin": plugin, "bias": bias, "corrected": plugin - bias, "mc_se": mc_se})
