"""Signs for V₋ that follow those for V₊, so that much of the two parts' noise cancels.

A term of V̂ is a wage times a residual. A mover's two jobs have nearly the same wage and opposite residuals, so one is
in V₊ and the other in V₋, and each is far larger than their sum. With one sign for both, the two regressions err alike.
Each part still has independent signs for its terms, so each form keeps its mean.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import Words
from akmboot.kernels.segments import by_segments, count_up, take
from akmboot.solver.design import CellDesign
from akmboot.solver.signs import RandomSigns, Signs

_MOST_PAIRS = 8


@dataclass(frozen=True)
class PairedSigns:
    of_plus: RandomSigns
    partner: Ints
    """For each term, the one whose sign it takes. It is −1 less that one if it takes the opposite sign."""

    def block(self, index: int) -> Signs:
        _follow(self.of_plus.block(index).words, self.partner, words := np.empty(len(self.partner), np.uint16))
        return Signs(words, -1.0)


def single_terms(all_terms: Iterable[Terms], n_terms: int) -> Flags:
    """Says for each term whether it has at most one loading, in one part. If all do, the cells are independent."""
    counts = np.zeros(n_terms, np.uint8)
    for terms in all_terms:
        _count_loadings(terms.term, terms.plus, terms.minus, counts)
    return counts <= 1


def pair_signs(signs: RandomSigns, models: Iterable[tuple[CellDesign, Terms]], is_single: Flags) -> PairedSigns:
    """Pairs each worker's largest positive single term with the largest negative one, and likewise the next largest."""
    partner = count_up(signs.length)

    def pair(design: CellDesign, terms: Terms) -> None:
        start = take(terms.start, design.start) if len(terms.start) else design.start
        given = terms.term, terms.plus, terms.minus, is_single, partner
        by_segments(lambda first, end: _pair(start[first : end + 1], *given), start)

    for design, terms in models:
        pair(design, terms)
    return PairedSigns(signs, partner)


@kernel
def _count_loadings(term: Ints, plus: Floats, minus: Floats, counts: NDArray[np.uint8]) -> None:
    """Counts up to 2."""
    for loading in range(len(term)):
        counts[term[loading]] = min(counts[term[loading]] + (plus[loading] != 0.0) + (minus[loading] != 0.0), 2)


@kernel
def _pair(start: Ints, term: Ints, plus: Floats, minus: Floats, is_single: Flags, partner: Ints) -> None:
    """Two cells of a worker move the firm effects in opposite ways. As each form is even, only like loadings matter."""
    for worker in range(len(start) - 1):
        first, end = start[worker], start[worker + 1]
        for _ in range(min((end - first) // 2, _MOST_PAIRS)):
            up, down, most_up, most_down = -1, -1, 0.0, 0.0
            for loading in range(first, end):
                if (plus[loading] == 0.0 and minus[loading] == 0.0) or not is_single[term[loading]]:
                    continue
                if abs(plus[loading]) > most_up and partner[term[loading]] == term[loading]:
                    up, most_up = loading, abs(plus[loading])
                if abs(minus[loading]) > most_down and partner[term[loading]] == term[loading]:
                    down, most_down = loading, abs(minus[loading])
            if min(up, down) < 0:
                break
            partner[term[up]] = term[down]
            partner[term[down]] = term[up] if plus[up] * minus[down] > 0.0 else -1 - term[up]


@kernel
def _follow(words: Words, partner: Ints, out: Words) -> None:
    for term in range(len(partner)):
        is_opposite = partner[term] >> 31  # All bits are set for a negative number.
        out[term] = words[np.uint32(partner[term] ^ is_opposite)] ^ is_opposite
