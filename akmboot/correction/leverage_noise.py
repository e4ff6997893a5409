"""How much the bias would change with other draws for the leverages: one more block, which changes no estimate.

The bias is a sum over the terms of V̂, and a term whose 1 / M is off by a share δ adds δ times its part. In this block
each term takes such an error, with a random sign, in one lane only. The lanes' sum of squares is then the variance that
the errors cause. Terms seldom meet in a lane, so their products add almost nothing to it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from akmboot.covariance.linked import Estimated, LinkedTerms
from akmboot.covariance.stayers import weights_in_shared
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Words
from akmboot.kernels.segments import count_up, sum_by, take
from akmboot.model.columns import RandomSigns, Signs, Stream


@dataclass(frozen=True)
class LeverageNoise:
    """Is a source of columns for the bootstrap's task, and holds the terms that go with it."""

    words: Words
    terms: dict[str, Terms]
    of_shared: dict[str, Floats]
    """For each model under `like_movers`, the error in ĉ by lane."""

    def block(self, index: int) -> Signs:
        return Signs(self.words, 0.0)


def draw_leverage_noise(models: Mapping[str, Estimated], linked: LinkedTerms, seed: int) -> LeverageNoise | None:
    """Returns None if no leverage was simulated."""
    size, leader = np.zeros(linked.n_terms), count_up(linked.n_terms)
    for name, model in models.items():
        terms, error = linked.of_model[name], model.covariance.leverage_error
        start = terms.start if len(terms.start) else count_up(len(error) + 1)
        if len(error):
            _take_errors(model.fit.regression.active.start, start, terms.term, error, size, leader)
    if not size.any():
        return None
    bits = RandomSigns(linked.n_terms, 1, seed, Stream.LEVERAGE_NOISE).block(0).words
    led = take(bits, leader)
    lane, is_up = (led % LANES).astype(np.int32), led & LANES > 0
    root, found, of_shared = np.sqrt(size) * np.where(bits & 2 * LANES, 1.0, -1.0), {}, {}
    for name, terms in linked.of_model.items():
        scale, up = take(root, terms.term), take(is_up, terms.term)
        plus, minus = np.where(up, terms.plus, terms.minus), np.where(up, terms.minus, terms.plus)
        found[name], model = Terms(terms.term, scale * plus, scale * minus, terms.start), models[name]
        if model.config.errors.like_movers and model.covariance.stayers and not model.config.controls.joint:
            share = weights_in_shared(model.sample)  # A mover's cell has one loading, and these come first.
            change = (found[name].plus ** 2 - found[name].minus ** 2)[: len(share)]
            change *= share / model.fit.regression.active.weight**2
            of_shared[name] = sum_by(take(lane, terms.term[: len(share)]), change, LANES)
    return LeverageNoise(((size > 0) << lane).astype(np.uint16), found, of_shared)


@kernel
def _take_errors(workers: Ints, start: Ints, term: Ints, error: Floats, size: Floats, leader: Ints) -> None:
    """Gives each term the largest error of its cells. The two cells of a worker who has no more share their error."""
    for worker in range(len(workers) - 1):
        first, end = workers[worker], workers[worker + 1]
        for cell in range(first, end):
            for loading in range(start[cell], start[cell + 1]):
                size[term[loading]] = max(size[term[loading]], error[cell])
        if end == first + 2:
            for loading in range(start[first], start[end]):
                leader[term[loading]] = term[start[first]]
