"""Two other ways to the same trace as the bootstrap's. Each gives the bias of the three main moments."""

import numpy as np

from akmboot.config.schema import Config
from akmboot.correction.maps import unfolded_grouping
from akmboot.correction.noise import Noise
from akmboot.correction.sensitivity import own_sensitivities
from akmboot.correction.trace import source_for
from akmboot.covariance.terms import Terms
from akmboot.errors import ConfigError
from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import count_up
from akmboot.model.cg import Accuracy
from akmboot.model.columns import Draws
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample


def kss_projection(sample: Sample, fit: Fit, terms: Terms, config: Config, runtime: Runtime) -> Floats:
    """Σ B̂_cc V̂_cc. With a homoscedastic V̂ it is, like Gaure's (2014), a randomized trace of B."""
    if not np.array_equal(terms.unit, count_up(len(terms.unit))):
        raise ConfigError(
            "kss_projection estimates B for single matches only.",
            "Set errors.cluster to observation, or to match with controls.treatment: residualize.",
        )
    draws = Draws(None if config.correction.exact else config.correction.draws, config.correction.seed)
    by_cell = own_sensitivities(fit.model, sample.n_rows, draws, runtime)
    return (terms.plus**2 - terms.minus**2) @ by_cell


def mackinnon_smith(sample: Sample, fit: Fit, terms: Terms, config: Config, runtime: Runtime) -> Floats:
    """MacKinnon and Smith (1998): regress Xβ̂ plus the drawn errors, and take the plug-in from the moments' mean.

    The product of β̂ with each draw's noise has mean zero, so it only adds variance (AZ 2022, equation 6).
    """
    noise, whole = Noise.unfolded(fit.model, terms.unit), unfolded_grouping(sample, fit, (), runtime)
    source, accuracy = (
        source_for(config.correction, terms.unit),
        Accuracy(np.float64, fit.model.system.for_draws.tolerance),
    )

    def one_block(index: int) -> Floats:
        effects = noise.regress(terms.plus, source.block(index), accuracy)
        effects.worker[: len(fit.worker_effect)] += fit.worker_effect[:, None]
        effects.coefficients[: len(fit.firm_effect)] += fit.firm_effect[:, None]
        return whole.sums.moments(effects, 1.0)[0].sum(axis=1)  # type: ignore[no-any-return]

    mean = sum(runtime.blocks(one_block, source.n_blocks), np.zeros(3)) / (source.n_blocks * lanes.LANES)
    return mean - whole.plugin[0]  # type: ignore[no-any-return]
