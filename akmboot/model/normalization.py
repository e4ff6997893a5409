"""Splits the fit between the controls and the effects, where the data do not say how.

A *free direction* is a change n of the coefficients that leaves every fitted value as it is, because the effects make
up for what it adds to the controls' index Wγ. Education × year has one for each level of education. The solver finds
the solution in which later columns are dropped. `least_variance` moves it along the free directions until Wγ has the
smallest weighted variance, which is the regression of Wγ on the directions' Wn.

Vectors of coefficients here run over all of the design's columns, the firms' first, with a column for each vector.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.lanes import LANES, Block, blocks_for
from akmboot.kernels.segments import count_up
from akmboot.model.controls import Regressors, Term
from akmboot.runtime.threads import for_each
from akmboot.solver.border import COLLINEAR, BorderedSystem
from akmboot.solver.cg import PRECISE, Preconditioned, System, as_operator, conjugate_gradients
from akmboot.solver.least_variance import LeastVariance
from akmboot.solver.levels import LevelSystem, Nesting
from akmboot.solver.passes import RowDesign

_EXACTLY_SPANNED = 1e-16
_NEGLIGIBLE = 1e-8
"""A part of a direction with less than this share of its variance is the solver's error or the data's rounding."""


@dataclass(frozen=True)
class Normalization:
    """What rests on the rule that was used. It is `diagnostics.normalization` in run.json."""

    rule: str
    terms: list[str]
    """The controls that take part in a free direction."""
    moves_workers: bool
    moves_firms: bool
    moves_further: list[str] = field(default_factory=list)
    """The further effects that it moves."""

    @property
    def moved(self) -> list[str]:
        return [*["worker"] * self.moves_workers, *["firm"] * self.moves_firms, *self.moves_further]


def _in_blocks(product: Callable[[Block], Block], columns: Floats) -> Floats:
    """Returns the product with any number of columns. It may overwrite the block that it is given."""

    def one(index: int) -> Floats:
        some = columns[:, index * LANES : (index + 1) * LANES]
        return product(lanes.as_block(some))[:, : some.shape[1]]

    return np.hstack(for_each(one, range(blocks_for(columns.shape[1])))) if columns.shape[1] else columns


def spanned_terms(regressors: Regressors, kept: Flags, firms: System) -> list[Term]:
    """Returns the terms that the effects alone span, judged by a random combination of each one's columns."""
    design, generator = regressors.design, np.random.default_rng(0)
    terms = [term for term in regressors.terms if not kept[term.columns].any()]
    mixes = np.zeros((design.size, len(terms)))
    for mix, term in zip(mixes.T, terms, strict=True):
        squares = regressors.total_squares[term.columns]
        mix[term.columns] = generator.uniform(1, 2, len(squares)) / np.sqrt(np.where(squares > 0, squares, 1.0))

    def on_firms(x: Block) -> Block:
        return firms.solve(lanes.as_block(design.apply(x)[: firms.size]), PRECISE.tolerance)

    def is_spanned(term: Term, mix: Floats) -> bool:
        left, share = design.sum_of_squares(mix), COLLINEAR if term.polynomial else _EXACTLY_SPANNED
        return left <= share * len(term.columns) or left <= regressors.rounding(mix)

    mixes[: firms.size] = -_in_blocks(on_firms, mixes)[: firms.size]
    return [term for term, mix in zip(terms, mixes.T.copy(), strict=True) if is_spanned(term, mix)]


class FreeDirections:
    """The free directions, as far as they change the variance of Wγ.

    A large categorical can have thousands, but nearly all are sets of levels that add up to some workers' or firms'
    dummies. Those stay sparse, and are regressed on by conjugate gradients. The few others are made orthonormal.
    """

    def __init__(self, regressors: Regressors, sets: sparse.csr_array, others: Floats) -> None:
        self._regressors, self._sets = regressors, sets
        self._n_firms = regressors.level_start[0]
        # A set's variance is about the sum of its levels'.
        self._set_squares = sets.T @ regressors.total_squares if sets.shape[1] else np.empty(0)
        scale = np.square(others).T @ regressors.total_squares if others.shape[1] else np.empty(0)
        others = self._without_sets(others)
        products = self.index_product(others)
        squares, basis = others.T @ products, np.zeros((others.shape[1], 0))
        for place, unit in enumerate(np.eye(others.shape[1])):
            combination = unit - basis @ (basis.T @ squares[place])
            # What fails this is collinear with other controls alone, and changes Wγ by a constant at most.
            if (pivot := combination @ squares @ combination) > _NEGLIGIBLE * scale[place]:
                basis = np.column_stack([basis, combination / np.sqrt(pivot)])
        self._basis, self._products = others @ basis, products @ basis

    def _index_product(self, x: Block) -> Block:
        x[: self._n_firms] = 0.0
        out = self._regressors.design.about_the_mean(x)
        out[: self._n_firms] = 0.0
        return out

    def index_product(self, x: Floats) -> Floats:
        """Returns W′Wx for controls less their means, so that x′W′Wx is the sum of squares of the index Wx."""
        return _in_blocks(self._index_product, x)

    def _without_sets(self, x: Floats) -> Floats:
        sets = self._sets
        multiply = as_operator(lambda shares: sets.T @ self._index_product(lanes.as_block(sets @ shares)))
        precondition = as_operator(lambda sums: sums / self._set_squares[:, None])

        def remove(block: Block) -> Block:
            product = self._index_product(block.copy())
            rhs, energy = lanes.as_block(sets.T @ product), np.abs(np.sum(block * product, axis=0))
            shares = conjugate_gradients(Preconditioned(multiply, precondition, rhs), PRECISE.tolerance, energy=energy)[
                0
            ]
            return np.asarray(block - sets @ shares)

        return _in_blocks(remove, x) if sets.shape[1] else x

    def least_variance(self, x: Floats) -> Floats:
        """Returns the coefficients with the same fitted values as x whose index has the smallest variance."""
        x = self._without_sets(x)
        return x - self._basis @ (self._products.T @ x)

    def as_projection(self) -> LeastVariance:
        """Returns `least_variance` in a form that needs no pass over the rows, as each draw must be moved by it."""
        design = self._regressors.design.whole
        controls = design.matrix(count_up(design.size)[self._n_firms :])
        products = controls.T @ ((controls @ self._sets) * design.weight[:, None])
        means = controls.T @ design.weight / np.sqrt(design.weight.sum())
        return LeastVariance(self._sets, sparse.csr_array(products), means, self._basis, self._products)

    def describe(self, rule: str, effects: Mapping[str, slice], weight: Floats) -> Normalization | None:
        """Returns what a random free direction moves, or None if there is no such direction.

        `effects` has the columns of the firms and of each further effect, and `weight` those columns' weights.
        """
        counts, generator = (self._sets.shape[1], self._basis.shape[1]), np.random.default_rng(0)
        if not any(counts):
            return None
        of_sets, of_others = (generator.uniform(1, 2, count) for count in counts)
        direction = self._sets @ (of_sets / np.sqrt(self._set_squares)) + self._basis @ of_others
        # The index and the firm effects together change by as much as the worker effects must.
        workers = direction @ self._regressors.design.about_the_mean(lanes.as_block(direction[:, None]))[:, 0]
        changes = {
            name: direction[own] - np.average(direction[own], weights=weight[own]) for name, own in effects.items()
        }
        moved = [name for name, own in effects.items() if weight[own] @ changes[name] ** 2 > _NEGLIGIBLE]
        parts = direction**2 * self._regressors.total_squares
        terms = [term.name for term in self._regressors.terms if parts[term.columns].sum() > _NEGLIGIBLE]
        further = [name for name in moved if name != "firm"]
        return Normalization(rule, list(dict.fromkeys(terms)), bool(workers > _NEGLIGIBLE), "firm" in moved, further)


def _iterated_directions(system: BorderedSystem, design: RowDesign, columns: Ints) -> Floats:
    """Returns each of these dropped levels less its regression on the columns that are kept."""
    units = np.zeros((design.size, len(columns)))
    units[columns, np.arange(len(columns))] = 1.0

    def explained(x: Block) -> Block:
        out, top = lanes.zeros(design.size), system.base.size
        out[:top] = system.base.solve(lanes.as_block(design.apply(x)[:top]), PRECISE.tolerance)
        return out

    return units - _in_blocks(explained, units)


def find_free_directions(
    regressors: Regressors,
    system: BorderedSystem,
    nestings: Sequence[Nesting],
    kept: Flags,
    spanned: Sequence[Term],
) -> FreeDirections:
    """Returns a direction for each dropped column, but for those of the terms that the effects span wholly."""
    design, top = regressors.design, system.base.size
    wanted = ~kept
    for term in spanned:
        wanted[term.columns] = False
    sets = [sparse.csr_array((design.size, 0))]
    for nesting in nestings:
        if regressors.terms[nesting.term] in spanned:
            continue
        if nesting.within is None:
            sets.append(nesting.directions)
        # Levels that add up to another control's change nothing in Wγ, unless that control is dropped.
        if nesting.within is None or regressors.terms[nesting.within] not in spanned:
            wanted[nesting.last_levels] = False
    known = np.zeros((design.size, 0))
    if isinstance(system.base, LevelSystem) and (redundant := system.base.redundant):
        known = redundant.null_vectors[:, wanted[redundant.columns]].toarray()
        known = np.pad(known, [(0, design.size - top), (0, 0)])
        wanted[redundant.columns] = False
    iterated = _iterated_directions(system, design, np.flatnonzero(wanted[:top]).astype(np.int32))
    others = np.hstack([known, iterated, system.with_base(system.combinations[:, wanted[top:]])])
    return FreeDirections(regressors, sparse.hstack(sets, format="csr"), others)
