"""The matrices A of a relation's moments, for blocks of coefficients: β′Aβ by group, and the product Aβ.

A = V_a′ C V_b, where V maps the coefficients to a variable's values, and C weights and centres a group's rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import AHEAD, LANES, Block, choose, like, load, prefetch, registers, store, wide
from akmboot.solver.regression import Coefficients
from akmboot.solver.signs import Signs

T = TypeVar("T")

_STRETCH = 128
"""How many terms are added in the draws' own precision before the sums move to float64."""


class Runs(NamedTuple):
    """Holds each group's rows, with neighbours merged into one *run* where they look up the same entries."""

    start: Ints
    weight: NDArray[Any]
    place: Ints
    """By run, the row of the block for each variable, and then for the own part of each that leaves that out."""
    odds: NDArray[Any]
    fitted: Floats
    """By run, the weighted sum of each of the relation's variables, with noise or not. Only variances need these."""
    variables: tuple[int, ...]
    leaving_out: tuple[int, ...]
    """These two count the variables, and the first few that leave out an own part. The compiler knows a tuple's
    length, so it unrolls the loops over them."""


def apply_entries(entries: sparse.csr_array, block: Block) -> Block:
    """Fills the last rows of the block with these combinations of the coefficients above them."""
    _combine(entries.indptr, entries.indices, entries.data, block, block[entries.shape[1] :])
    return block


def fold_entries(entries: sparse.csr_array, block: Block) -> Coefficients:
    """Is the transpose of `apply_entries`: it adds the last rows to the coefficients that they combine."""
    coefficients = block[: entries.shape[1]]
    _distribute(entries.indptr, entries.indices, entries.data, block[entries.shape[1] :], coefficients)
    return coefficients


def pairs_of(variables: Sequence[T]) -> list[tuple[T, T]]:
    """Returns the pairs in the order of a relation's forms: the variances, and then the covariances."""
    return [*zip(variables, variables, strict=True), *((a, b) for i, b in enumerate(variables) for a in variables[:i])]


class Forms(NamedTuple):
    """Holds the quadratic forms of one relation in one grouping. It has no labels, which may be identifiers."""

    runs: Runs
    scale: Floats
    """By group, what turns a weighted sum of centred products into a moment."""
    entries: sparse.csr_array
    """The runs look up a block in which these combinations of the coefficients follow the coefficients."""

    def moments(self, block: Block, sign: float = 1.0, *, centred: bool = True) -> Floats:
        """Returns sign × β′Aβ by group, pair and lane. The block must have its entries.

        Unless they are `centred`, the variables are measured from zero, and not from their group's means.
        """
        out = lanes.zeros(len(self.scale) * len(pairs_of(self.runs.variables)))
        _write_moments(self.runs, block, sign * self.scale, float(centred), out)
        return out.reshape(len(self.scale), -1, LANES)

    def with_fitted(self, block: Block) -> Floats:
        """Returns by group and lane the covariance of each variable at β̂ with each noisy one at the block's β."""
        out = lanes.zeros(len(self.scale) * self.runs.fitted.shape[1] * len(self.runs.variables))
        _write_with_fitted(self.runs, block, self.scale, out)
        return out.reshape(len(self.scale), -1, LANES)

    def means(self, block: Block) -> Floats:
        """Returns by group, variable and lane the weighted mean at the block's β."""
        out = lanes.zeros(len(self.scale) * len(self.runs.variables))
        _write_means(self.runs, block, out)
        return out.reshape(len(self.scale), -1, LANES)

    def add_gradient(self, weights: Floats, out: Block) -> None:
        """Adds the derivative of the first group's `with_fitted`, summed with `weights` by pair and lane."""
        _add_gradient(self.runs, (self.scale[0] * weights).astype(out.dtype), out)

    def without_fitted(self) -> "Forms":
        return self._replace(runs=self.runs._replace(fitted=np.empty((len(self.runs.weight), 0))))

    def add_product(self, weights: Block, x: Coefficients, out: Coefficients) -> None:
        """Adds Ax to `out`, where A is the sum of the first group's forms, with `weights` by pair and lane."""
        if spare := self.entries.shape[0]:
            x = apply_entries(self.entries, np.concatenate([x, lanes.empty(spare, x.dtype)]))
        product = np.zeros_like(x) if spare else out
        _add_product(self.runs, (self.scale[0] * weights).astype(x.dtype), x, product)
        if spare:
            out += fold_entries(self.entries, product)

    def transposed(self, variable: int, signs: Signs, dtype: Any) -> Coefficients:
        """Returns V′C^½ times the signs, which are by run, for the first group and without its scale."""
        _add_signs(self.runs, variable, signs, out := lanes.zeros(sum(self.entries.shape), dtype))
        return fold_entries(self.entries, out)


@inline
def _pair(k: int, i: int, j: int) -> int:
    """Returns the place of the pair of two variables, j ≤ i, among those of k variables."""
    return i if i == j else k + i * (i - 1) // 2 + j


@inline
def _value(runs: Runs, run: Any, variable: int, block: Block) -> Any:
    coming = min(np.uint64(run) + AHEAD, np.uint64(len(runs.weight) - 1))
    prefetch(block, runs.place[coming, variable])
    value = load(block, runs.place[run, variable])
    if variable < len(runs.leaving_out):
        value += runs.odds[run, variable] * (value - load(block, runs.place[run, len(runs.variables) + variable]))
    return value


@inline
def _add(block: Block, row: Any, amount: Any) -> None:
    store(block, row, load(block, row) + amount)


@inline
def _add_transposed(runs: Runs, run: Any, variable: int, amount: Any, out: Block) -> None:
    _add(out, runs.place[run, variable], amount)
    if variable < len(runs.leaving_out):
        _add(out, runs.place[run, variable], runs.odds[run, variable] * amount)
        _add(out, runs.place[run, len(runs.variables) + variable], -runs.odds[run, variable] * amount)


@kernel
def _combine(start: Ints, source: Ints, share: Floats, block: Block, out: Block) -> None:
    last = np.uint64(len(source) - 1)
    for entry in range(len(out)):
        amount = wide(0.0)
        for item in range(np.uint64(start[entry]), np.uint64(start[entry + 1])):
            prefetch(block, source[min(item + AHEAD, last)])
            amount += share[item] * wide(load(block, source[item]))
        store(out, entry, amount)


@kernel
def _distribute(start: Ints, source: Ints, share: Floats, entries: Block, out: Block) -> None:
    for entry in range(len(entries)):
        for item in range(np.uint64(start[entry]), np.uint64(start[entry + 1])):
            _add(out, source[item], share[item] * load(entries, entry))


@kernel
def _write_moments(runs: Runs, block: Block, scale: Floats, centring: float, out: Block) -> None:
    """The sums are those of the k variables, and then of their pairs' products."""
    k, n_pairs = len(runs.variables), len(runs.variables) * (len(runs.variables) + 1) // 2
    origin, values, part, sums = registers(block), registers(block), registers(block), registers(out)
    for g in range(len(scale)):
        begin, end, whole = runs.start[g], runs.start[g + 1], 0.0
        if begin == end:
            continue
        for i in range(k):
            store(origin, i, centring * _value(runs, begin, i, block))
        for i in range(k + n_pairs):
            store(sums, i, 0.0)
        for stretch in range(begin, end, _STRETCH):
            for i in range(k + n_pairs):
                store(part, i, 0.0)
            for run in range(np.uint64(stretch), np.uint64(min(stretch + _STRETCH, end))):
                whole += runs.weight[run]
                for i in range(k):
                    store(values, i, _value(runs, run, i, block) - load(origin, i))
                    weighted = runs.weight[run] * load(values, i)
                    _add(part, i, weighted)
                    for j in range(k):
                        if j <= i:
                            _add(part, k + _pair(k, i, j), weighted * load(values, j))
            for i in range(k + n_pairs):
                _add(sums, i, load(part, i))
        for i in range(k):
            for j in range(i + 1):
                centred = load(sums, k + _pair(k, i, j)) - load(sums, i) * load(sums, j) * (centring / whole)
                store(out, g * n_pairs + _pair(k, i, j), scale[g] * centred)


@kernel
def _write_with_fitted(runs: Runs, block: Block, scale: Floats, out: Block) -> None:
    k, count = len(runs.variables), runs.fitted.shape[1]
    origin, values, means = registers(block), registers(out), np.zeros(count)
    for g in range(len(scale)):
        own = range(np.uint64(runs.start[g]), np.uint64(runs.start[g + 1]))
        if runs.start[g] == runs.start[g + 1]:
            continue
        means[:], whole = 0.0, 0.0
        for run in own:
            whole += runs.weight[run]
            for i in range(count):
                means[i] += runs.fitted[run, i]
        for j in range(k):
            store(origin, j, _value(runs, runs.start[g], j, block))
        for run in own:
            for j in range(k):
                store(values, j, _value(runs, run, j, block) - load(origin, j))
            for i in range(count):
                centred = scale[g] * (runs.fitted[run, i] - runs.weight[run] * (means[i] / whole))
                for j in range(k):
                    _add(out, (g * count + i) * k + j, centred * load(values, j))


@kernel
def _write_means(runs: Runs, block: Block, out: Block) -> None:
    k = len(runs.variables)
    for g in range(len(runs.start) - 1):
        whole = 0.0
        for run in range(np.uint64(runs.start[g]), np.uint64(runs.start[g + 1])):
            whole += runs.weight[run]
            for i in range(k):
                _add(out, g * k + i, runs.weight[run] * wide(_value(runs, run, i, block)))
        for i in range(k if whole > 0.0 else 0):
            store(out, g * k + i, load(out, g * k + i) * (1.0 / whole))


@kernel
def _add_gradient(runs: Runs, weights: Block, out: Block) -> None:
    k, count = len(runs.variables), runs.fitted.shape[1]
    means, whole = np.zeros(count), 0.0
    for run in range(np.uint64(runs.start[1])):
        whole += runs.weight[run]
        for i in range(count):
            means[i] += runs.fitted[run, i]
    means /= whole
    for run in range(np.uint64(runs.start[1])):
        for j in range(k):
            amount = like(out, 0.0)
            for i in range(count):
                amount += (runs.fitted[run, i] - runs.weight[run] * means[i]) * load(weights, i * k + j)
            _add_transposed(runs, run, j, amount, out)


@kernel
def _add_product(runs: Runs, weights: Block, x: Block, out: Block) -> None:
    k, whole = len(runs.variables), 0.0
    sums, values = registers(wide(0.0)), registers(x)
    for i in range(k):
        store(sums, i, 0.0)
    for run in range(np.uint64(runs.start[1])):
        whole += runs.weight[run]
        for i in range(k):
            _add(sums, i, runs.weight[run] * _value(runs, run, i, x))
    for run in range(np.uint64(runs.start[1])):
        for i in range(k):
            store(values, i, runs.weight[run] * (_value(runs, run, i, x) - like(x, load(sums, i) * (1.0 / whole))))
        for i in range(k):
            amount = like(x, 0.0)
            for j in range(k):
                amount += (1.0 if i == j else 0.5) * load(weights, _pair(k, max(i, j), min(i, j))) * load(values, j)
            _add_transposed(runs, run, i, amount, out)


@kernel
def _add_signs(runs: Runs, variable: int, signs: Signs, out: Block) -> None:
    on, off, amount, whole = like(out, 1.0), like(out, signs.off), wide(0.0), 0.0
    for run in range(np.uint64(runs.start[1])):
        amount += np.sqrt(runs.weight[run]) * choose(signs.words[run], on, off)
        whole += runs.weight[run]
    mean = like(out, amount * (1.0 / whole))
    for run in range(np.uint64(runs.start[1])):
        centred = np.sqrt(runs.weight[run]) * choose(signs.words[run], on, off) - runs.weight[run] * mean
        _add_transposed(runs, run, variable, centred, out)
