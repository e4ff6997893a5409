"""How much the bias would change with other draws for the leverages: one more block, which changes no estimate.

The bias is a sum over the terms of V̂, and a term whose 1 / M is off by a share δ adds δ times its part. In this block
each term takes such an error, with a random sign, in one lane only. The lanes' sum of squares is then the variance that
the errors cause. Terms seldom meet in a lane, so their products add almost nothing to it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from akmboot.covariance.estimate import Estimated
from akmboot.covariance.linked import LinkedTerms
from akmboot.covariance.stayers import weights_in_shared
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Words
from akmboot.kernels.segments import count_up
from akmboot.runtime.threads import in_stretches
from akmboot.solver.signs import RandomSigns, Signs, Stream

_BITS = 1 << np.arange(LANES)


@dataclass(frozen=True)
class LeverageNoise:
    """Is a source of columns for the bootstrap's task, and holds the terms that go with it."""

    words: Words
    terms: list[Terms]
    """By model."""
    of_shared: dict[str, Floats]
    """For each model under `like_movers`, the error in ĉ by lane."""

    def block(self, index: int) -> Signs:
        return Signs(self.words, 0.0)


def scatter_errors(size: Floats, leader: Ints, all_terms: Sequence[Terms], seed: int) -> tuple[Words, list[Terms]]:
    """Returns each term's lane, and the terms of the error in V̂. A term takes the lane and the sign of its `leader`.

    `size` is the standard deviation of δ by term.
    """
    bits, words = RandomSigns(len(size), 1, seed, Stream.LEVERAGE_NOISE).block(0).words, np.zeros(len(size), np.uint16)

    def scaled(terms: Terms) -> Terms:
        found = replace(terms, plus=np.empty(len(terms.plus)), minus=np.empty(len(terms.plus)))
        by_loading: tuple[Any, ...] = terms.term, terms.plus, terms.minus, found.plus, found.minus

        def stretch(first: int, end: int) -> None:
            _scale(size, leader, bits, words, *(own[first:end] for own in by_loading))

        in_stretches(stretch, len(terms.term))
        return found

    return words, list(map(scaled, all_terms))


def draw_leverage_noise(models: Mapping[str, Estimated], linked: LinkedTerms, seed: int) -> LeverageNoise | None:
    """Returns None if no leverage was simulated."""
    size, leader, of_shared = np.zeros(linked.n_terms), count_up(linked.n_terms), {}
    for name, model in models.items():
        terms, error = linked.of_model[name], model.covariance.leverage_error
        if len(error):
            start = terms.start if len(terms.start) else count_up(len(error) + 1)
            _take_errors(model.fit.regression.active.start, start, terms.term, error, size, leader)
    if not size.any():
        return None
    words, found = scatter_errors(size, leader, list(linked.of_model.values()), seed)
    for (name, model), terms in zip(models.items(), found, strict=True):
        stayers = model.covariance.stayers
        if stayers and stayers.like_movers and not model.spec.design.draws_controls and model.sample.unit == "match":
            # A mover's cell has one loading, and these come first.
            share = weights_in_shared(model.sample, model.fit.regression.design, stayers)
            by_word = np.zeros(2**LANES)
            _add_changes(share, model.fit.regression.design.weight, terms.term, terms.plus, terms.minus, words, by_word)
            of_shared[name] = by_word[_BITS]
    return LeverageNoise(words, found, of_shared)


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


@kernel
def _add_changes(
    share: Floats, weight: Floats, term: Ints, plus: Floats, minus: Floats, words: Words, out: Floats
) -> None:
    """Adds up the changes in ĉ by the word that says in which lane each is."""
    for cell in range(len(share)):
        out[words[term[cell]]] += (plus[cell] ** 2 - minus[cell] ** 2) * share[cell] / weight[cell] ** 2


@kernel
def _scale(
    size: Floats,
    leader: Ints,
    bits: Words,
    words: Words,
    term: Ints,
    plus: Floats,
    minus: Floats,
    up: Floats,
    down: Floats,
) -> None:
    """The lowest bits choose the lane. The next says whether δ is positive, and the one after is the term's sign."""
    for loading in range(len(term)):
        own = term[loading]
        led, root = bits[leader[own]], np.sqrt(size[own]) * (1.0 if bits[own] & 2 * LANES else -1.0)
        words[own] = (size[own] > 0.0) << led % LANES
        up[loading] = root * (plus[loading] if led & LANES else minus[loading])
        down[loading] = root * (minus[loading] if led & LANES else plus[loading])
