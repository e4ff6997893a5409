"""Two other ways to the same trace as the bootstrap's. Each gives the bias of the simulated pairs, in their order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from akmboot.correction.trace import source_for
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, total, wide
from akmboot.kernels.segments import owners, sort_by_key, take
from akmboot.model.fit import Fit
from akmboot.moments.forms import Forms, pairs_of
from akmboot.moments.relations import Grouped
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.cg import Accuracy
from akmboot.solver.design import CellDesign, ErrorBlock
from akmboot.solver.regression import Regression, fitted_cell
from akmboot.solver.signs import Draws, SignSource, Stream
from akmboot.spec.correction import USUAL_DRAWS, Correction


@dataclass(frozen=True)
class _ProjectOnTerms:
    """With A = A₁′A₂, a term b adds to the bias the mean over columns r of (b′XS⁻A₁′r)(b′XS⁻A₂′r)."""

    regression: Regression
    forms: Forms
    terms: Terms
    source: SignSource
    accuracy: Accuracy

    @cached_property
    def _by_term(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """Where each term's loadings start, and their workers, cells and two values."""
        terms, design = self.terms, self.regression.design
        order, start = sort_by_key(terms.term, terms.n_terms)
        cell = take(owners(terms.start), order) if len(terms.start) else order
        return start, take(owners(design.start), cell), cell, take(terms.plus, order), take(terms.minus, order)

    def __call__(self, index: int) -> tuple[Floats]:
        regression, signs, (dtype, tolerance) = self.regression, self.source.block(index), self.accuracy
        solved = [
            regression.solve(self.forms.transposed(place, signs, dtype), tolerance)
            for place in self.forms.runs.variables
        ]
        return (np.array([_term_products(regression.design, *self._by_term, *pair) for pair in pairs_of(solved)]),)


def kss_projection(whole: Grouped, fit: Fit, terms: Terms, correction: Correction, work: Work) -> Floats:
    """Returns Σ tr(B̂_cc V̂_cc). With a homoscedastic V̂ it is, like Gaure's (2014), a randomized trace of B."""
    draws, (forms,) = Draws(None if correction.exact else correction.draws or USUAL_DRAWS, correction.seed), whole.forms
    source = draws.source(len(forms.runs.weight), Stream.SENSITIVITIES)
    task = _ProjectOnTerms(fit.regression, forms, terms, source.uncounted(), draws.accuracy(fit.regression.system))
    (sums,) = work.total("projections", task, source.n_blocks, add_arrays)
    return np.asarray(sums * forms.scale[0] / (source.draws or 1))


def mackinnon_smith(whole: Grouped, fit: Fit, terms: Terms, correction: Correction, work: Work) -> Floats:
    """MacKinnon and Smith (1998): regress Xβ̂ plus the drawn errors, and take the plug-in from the moments' mean.

    The product of β̂ with each draw's noise has mean zero, so it only adds variance (AZ 2022, equation 6).
    """
    source, accuracy = (
        source_for(correction, terms.n_terms, [(terms.term, terms.plus)]),
        Accuracy(np.float64, fit.regression.system.for_draws.tolerance),
    )

    def one_block(index: int) -> Floats:
        noise = fit.regression.regress(ErrorBlock(terms.plus, source.block(index), terms.term, terms.start), accuracy)
        return np.asarray(whole.forms[0].moments(noise + fit.effects()[:, None])[0].sum(axis=1))

    mean = sum(map_in_order(one_block, range(source.n_blocks)), np.zeros(len(whole.simulated))) / (
        source.n_blocks * LANES
    )
    return np.asarray(mean - np.concatenate([whole.plugin[pair] for pair in whole.simulated]))


@kernel
def _term_products(
    design: CellDesign, start: Ints, worker: Ints, cell: Ints, plus: Floats, minus: Floats, first: Block, second: Block
) -> float:
    """Returns the sum over terms and lanes of (b₊′X first)(b₊′X second), less the same for b₋."""
    amount = wide(0.0)
    for term in range(len(start) - 1):
        first_plus, first_minus, second_plus, second_minus = wide(0.0), wide(0.0), wide(0.0), wide(0.0)
        for loading in range(start[term], start[term + 1]):
            one = wide(fitted_cell(design, worker[loading], cell[loading], first))
            other = wide(fitted_cell(design, worker[loading], cell[loading], second))
            first_plus, first_minus = first_plus + plus[loading] * one, first_minus + minus[loading] * one
            second_plus, second_minus = second_plus + plus[loading] * other, second_minus + minus[loading] * other
        amount += first_plus * second_plus - first_minus * second_minus
    return total(amount)  # type: ignore[no-any-return]
