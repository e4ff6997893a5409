"""Two other ways to the same trace as the bootstrap's. Each gives the bias of the three main moments."""

import numpy as np

from akmboot.correction.sensitivity import own_sensitivities
from akmboot.correction.trace import source_for
from akmboot.covariance.terms import Terms
from akmboot.errors import ConfigError
from akmboot.kernels.jit import Floats
from akmboot.kernels.lanes import LANES
from akmboot.kernels.segments import count_up
from akmboot.model.fit import Fit
from akmboot.moments.relations import Grouped
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work
from akmboot.solver.cg import Accuracy
from akmboot.solver.design import ErrorBlock
from akmboot.solver.signs import Draws
from akmboot.spec.schema import Config


def kss_projection(whole: Grouped, fit: Fit, terms: Terms, config: Config, work: Work) -> Floats:
    """Σ B̂_cc V̂_cc. With a homoscedastic V̂ it is, like Gaure's (2014), a randomized trace of B."""
    if not np.array_equal(terms.term, count_up(len(terms.term))):
        raise ConfigError(
            "kss_projection estimates B for single matches only.",
            "Set errors.cluster to observation, or to match with controls.treatment: residualize.",
        )
    draws = Draws(None if config.correction.exact else config.correction.draws, config.correction.seed)
    return own_sensitivities(fit.regression, whole.forms[0], draws, work) @ (terms.plus**2 - terms.minus**2)


def mackinnon_smith(whole: Grouped, fit: Fit, terms: Terms, config: Config, work: Work) -> Floats:
    """MacKinnon and Smith (1998): regress Xβ̂ plus the drawn errors, and take the plug-in from the moments' mean.

    The product of β̂ with each draw's noise has mean zero, so it only adds variance (AZ 2022, equation 6).
    """
    source, accuracy = (
        source_for(config.correction, len(terms.term), [(terms.term, terms.plus)]),
        Accuracy(np.float64, fit.regression.system.for_draws.tolerance),
    )

    def one_block(index: int) -> Floats:
        noise = fit.regression.regress(ErrorBlock(terms.plus, source.block(index), terms.term), accuracy)
        return np.asarray(whole.forms[0].moments(noise + fit.effects()[:, None])[0].sum(axis=1))

    mean = sum(map_in_order(one_block, range(source.n_blocks)), np.zeros(3)) / (source.n_blocks * LANES)
    return np.asarray(mean - np.concatenate(list(whole.plugin.values())))
