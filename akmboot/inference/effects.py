"""Each worker's and each firm's own effect: its standard error, and its empirical Bayes estimate."""

from dataclasses import dataclass

import numpy as np

from akmboot.correction.estimates import Estimates
from akmboot.covariance.linked import Estimated
from akmboot.inference.cluster_means import has_simple_clusters
from akmboot.inference.error_draws import ErrorDraws
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats
from akmboot.kernels.lanes import LANES, Block
from akmboot.kernels.segments import segment_sums, segment_totals, sum_by, take
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.cg import Preconditioned, as_operator, conjugate_gradients, dot
from akmboot.solver.laplacian import Laplacian
from akmboot.solver.signs import Stream

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class OwnEffects:
    """Holds values by worker or by firm, with NaN where there are none."""

    se: Floats
    shrunk: Floats


@dataclass(frozen=True)
class _SquareNoise:
    errors: ErrorDraws
    firm_share: Floats

    def __call__(self, index: int) -> tuple[Floats, Floats]:
        """Returns the sums over the lanes of each coefficient's squared error, and of the firms' errors' ψ′Lψ."""
        (model,) = self.errors.models
        regression, errors = model.regression, model.drawn(self.errors.signs(Stream.OUTER, index))
        beta = regression.regress(errors, regression.system.for_draws)
        psi = lanes.as_block(beta[regression.effects["firm"]])
        level = (self.firm_share @ psi).astype(beta.dtype)
        beta[regression.effects["firm"]] -= level
        beta[regression.effects["worker"]] += level
        regression.firms.multiply(psi, product := lanes.empty(len(psi)))
        return np.einsum("il,il->i", beta, beta).astype(np.float64), dot(psi, product).sum(keepdims=True)


def joint_posterior(firms: Laplacian, estimate: Floats, ridge: float, degree: Floats) -> Floats:
    """Returns the ψ that solves (L + ridge × I) ψ = Lψ̂. `degree` is about L's diagonal."""

    def multiply(x: Block, out: Block) -> Floats:
        firms.multiply(x, out)
        out += ridge * x
        return dot(x, out)

    firms.multiply(lanes.as_block(estimate[:, None]), rhs := lanes.empty(len(estimate)))
    jacobi = as_operator(lambda block: block / (degree + ridge)[:, None])
    return np.array(conjugate_gradients(Preconditioned(multiply, jacobi, rhs), _TOLERANCE)[0][:, 0])


def estimate_effects(model: Estimated, errors: ErrorDraws, whole: Estimates, work: Work) -> dict[str, OwnEffects]:
    """Returns those of the workers and of the firms. The priors are normal, with the corrected variances.

    The errors of ψ̂ have about the covariance σ²L⁻, so the firms' joint posterior mean is a ridge regression. A worker's
    mean outcome is then taken net of those shrunk effects, and drawn toward the mean of all workers.
    """
    fit, regression, design = model.fit, model.fit.regression, model.fit.regression.design
    firm, weight, stayers = design.codes[:, 0], design.weight, errors.models[0].stayers
    firm_share, worker_weight = sum_by(firm, weight, design.size) / weight.sum(), segment_totals(design.start, weight)
    squares, energy = work.total("effects", _SquareNoise(errors, firm_share), errors.n_blocks, add_arrays)
    variance, noise = squares / (draws := LANES * errors.n_blocks), energy[0] / draws / (design.size - 1)
    of_workers, of_firms = variance[regression.effects["worker"]], variance[regression.effects["firm"]]
    of_workers[regression.n_active :] += max(stayers.shared, 0.0) if stayers else 0.0
    worker_prior, firm_prior = whole.corrected[0, whole.places(["var_worker", "var_firm"])]
    psi, theta = np.full(design.size, np.nan), np.full(design.n_workers, np.nan)
    if firm_prior > 0:
        degree = sum_by(firm, weight * (1 - weight / np.repeat(worker_weight, np.diff(design.start))), design.size)
        psi = joint_posterior(regression.firms, fit.firm_effect, noise / firm_prior, degree)
        psi -= firm_share @ psi
    if worker_prior > 0:
        net = fit.worker_effect + segment_sums(design.start, weight, take(fit.firm_effect - psi, firm)) / worker_weight
        mean = worker_weight @ fit.worker_effect / weight.sum()
        theta = mean + (net - mean) * worker_prior / (worker_prior + of_workers)
    if not (firm_prior > 0 and (worker_prior > 0 or not model.covariance.covers_workers)):
        work.messages.warn(
            "In output.effects, shrunk is empty where it needs a corrected variance that is not positive."
        )
    if model.covariance.stayers and not model.covariance.stayers.is_reliable:
        work.messages.warn(
            "In output.effects, se is empty for stayers, as the movers do not show how much a job's errors share. "
            "If you take them to share nothing, set errors.cluster: observation."
        )
        of_workers[regression.n_active :] = np.nan
    if not has_simple_clusters(model.sample):
        work.messages.warn(
            "In output.effects, se is empty. It needs clusters that are matches or single rows: under others it would "
            "rest on each worker's and firm's own few residuals."
        )
        variance[:] = np.nan
    return {"worker": OwnEffects(np.sqrt(of_workers), theta), "firm": OwnEffects(np.sqrt(of_firms), psi)}
