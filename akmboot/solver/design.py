"""The regressors other than the workers' dummies, and products with them. No dummy is ever stored."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import Block, Words, choose, like, load, prefetch, store
from akmboot.kernels.segments import count_up, offsets, take_segments
from akmboot.runtime.threads import in_stretches
from akmboot.solver.signs import RandomSigns, Signs, Stream


class CellDesign(NamedTuple):
    """Regressors by cell, where a cell may be a single row. A worker's cells are contiguous."""

    start: Ints
    """Where each worker's cells start."""
    weight: Floats
    codes: Ints
    """For each cell, its firm, then its column in each categorical term; −1 where that column is left out."""
    values: Floats
    """For each cell, the numeric terms. They are the last columns."""
    size: int
    """The number of columns."""
    has_controls: tuple[bool, ...] = (True,)
    """It is empty if there is one set of dummies and nothing else. The compiler knows a tuple's length, so it then
    leaves out the loops over other terms."""

    @property
    def n_workers(self) -> int:
        return len(self.start) - 1

    @property
    def n_cells(self) -> int:
        return int(self.start[-1])

    def first_workers(self, count: int) -> "CellDesign":
        end = self.start[count]
        return self._of(self.start[: count + 1], slice(end))

    def _of(self, start: Ints, cells: Any) -> "CellDesign":
        return self._replace(start=start, weight=self.weight[cells], codes=self.codes[cells], values=self.values[cells])

    def matrix(self, columns: NDArray[Any]) -> sparse.csr_array:
        """Returns the regressors as a matrix with a row for each cell, and with zeros outside these columns."""
        numeric = np.broadcast_to(count_up(self.size)[self.size - self.values.shape[1] :], self.values.shape)
        places, values = np.hstack([self.codes, numeric]), np.hstack([np.ones(self.codes.shape), self.values])
        used = np.isin(places, columns) & (values != 0)
        return sparse.csr_array((values[used], places[used], offsets(used.sum(axis=1))), (self.n_cells, self.size))

    def of_workers(self, workers: Ints) -> tuple["CellDesign", Ints]:
        """The design of these workers alone, and its cells' places in this one."""
        cells, start = take_segments(self.start, workers)
        return self._of(start, cells), cells


_CELLS_AT_ONCE = 1024
_WORKERS_AHEAD = np.uint64(12)
_NO_PLACES, _NO_WORDS = np.empty(0, np.int32), np.empty(0, np.uint16)


def two_way(start: Ints, weight: Floats, firm: Ints, n_firms: int) -> CellDesign:
    return CellDesign(start, weight, firm.reshape(-1, 1), np.empty((len(firm), 0)), n_firms, ())


def add_product(design: CellDesign, x: Block, out: Block, term: Ints = _NO_PLACES, removed: Words = _NO_WORDS) -> Block:
    """out += Z′Z x. In each lane, cells whose term's word in `removed` has that lane's bit are left out of the data."""
    _add_product(design, term, removed, x, out)
    return out


def apply(design: CellDesign, x: Block) -> Block:
    """Returns Z′Z x."""
    return add_product(design, x, lanes.zeros(design.size, x.dtype))


class ErrorBlock(NamedTuple):
    """Holds a block of errors v. Their weighted sum in a cell is the sum of its loadings, each times a sign."""

    loading: Floats
    signs: Signs
    term: Ints = _NO_PLACES
    """For each loading, which sign it takes. It is empty if each has its own."""
    start: Ints = _NO_PLACES
    """Where each cell's loadings start. It is empty if each cell has one."""


def score(design: CellDesign, errors: ErrorBlock, dtype: DTypeLike) -> Block:
    """Returns Z′v."""
    out = lanes.zeros(design.size, dtype)
    score_within(design, errors, design.n_workers, out)
    return out


def white_noise(design: CellDesign) -> Block:
    """Returns Z′v for a fixed block of homoscedastic errors, to try a solver on."""
    signs = RandomSigns(design.n_cells, 1, 0, Stream.PROBE).block(0)
    return score(design, ErrorBlock(np.sqrt(design.weight), signs), np.float64)


def own_lane_deviations(design: CellDesign, x: Block, cells: Ints, lane: Ints, worker: Ints) -> Floats:
    """Zx at each of `cells`, in that cell's lane. `worker` holds their workers."""
    out = np.empty(len(cells))
    _own_lane_deviations(design, x, cells, lane, worker, lanes.zeros(1), out)
    return out


def add_projection(design: CellDesign, values: Floats, out: Floats) -> None:
    """Adds Z′v to `out`, for one column v that is given by cell."""
    demean(design.start, design.weight, deviations := values.copy())
    _add_transposed(design, np.multiply(deviations, design.weight, out=deviations), out)


def predict(design: CellDesign, coefficients: Floats, out: Floats | None = None) -> Floats:
    """The regressors times one column of coefficients, by cell."""
    out = np.empty(design.n_cells) if out is None else out

    def stretch(first: int, end: int) -> None:
        some = design._replace(codes=design.codes[first:end], values=design.values[first:end])
        _predict(some, coefficients, out[first:end])

    in_stretches(stretch, len(out))
    return out


def demean(start: Ints, weight: Floats, values: Floats) -> Floats:
    """Subtract each worker's weighted mean in place, and return those means."""
    means = np.empty(len(start) - 1)
    in_stretches(lambda first, end: _demean(start[first:], weight, values, means[first:end]), len(means))
    return means


@inline
def cells_of(design: CellDesign, worker: Any) -> Any:
    """Returns the range of a worker's cells. It is unsigned, which spares numba's test for negative indexes."""
    return range(np.uint32(design.start[np.uint64(worker)]), np.uint32(design.start[np.uint64(worker + 1)]))


@inline
def fitted(design: CellDesign, cell: Any, x: Block) -> Any:
    """One cell's regressors times x, as a vector."""
    value = load(x, design.codes[cell, 0])
    if len(design.has_controls) == 0:
        return value
    for term in range(1, design.codes.shape[1]):
        if design.codes[cell, term] >= 0:
            value += load(x, design.codes[cell, term])
    n_values = design.values.shape[1]
    for term in range(n_values):
        value += design.values[cell, term] * load(x, design.size - n_values + term)
    return value


@inline
def fetch_firms(design: CellDesign, worker: int, x: Block) -> None:
    """Start to fetch the rows of x for a later worker's first and last firm."""
    later = min(np.uint64(worker) + _WORKERS_AHEAD, np.uint64(len(design.start) - 2))
    prefetch(x, design.codes[np.uint32(design.start[later]), 0])
    prefetch(x, design.codes[np.uint32(design.start[later + np.uint64(1)] - 1), 0])


@inline
def mean_fitted(design: CellDesign, worker: int, x: Block) -> Any:
    amount, weight = like(x, 0.0), 0.0
    for cell in cells_of(design, worker):
        amount += design.weight[cell] * fitted(design, cell, x)
        weight += design.weight[cell]
    return amount * (1.0 / weight)


@inline
def signed_loading(errors: ErrorBlock, place: int, precision: Block) -> Any:
    word = errors.signs.words[np.uint32(errors.term[place] if len(errors.term) else place)]
    return choose(
        word, like(precision, errors.loading[place]), like(precision, errors.loading[place] * errors.signs.off)
    )


@inline
def summed_error(errors: ErrorBlock, cell: int, precision: Block) -> Any:
    if len(errors.start) == 0:
        return signed_loading(errors, cell, precision)
    amount = like(precision, 0.0)
    for place in range(errors.start[cell], errors.start[cell + 1]):
        amount += signed_loading(errors, place, precision)
    return amount


@inline
def mean_error(design: CellDesign, worker: int, errors: ErrorBlock, precision: Block) -> Any:
    amount, weight = like(precision, 0.0), 0.0
    for cell in cells_of(design, worker):
        amount += summed_error(errors, cell, precision)
        weight += design.weight[cell]
    return amount * (1.0 / weight)


@inline
def _has_sign(design: CellDesign, worker: int, errors: ErrorBlock) -> bool:
    first, end, bits = design.start[worker], design.start[worker + 1], 0
    for place in range(errors.start[first], errors.start[end]) if len(errors.start) else range(first, end):
        bits |= errors.signs.words[errors.term[place] if len(errors.term) else place]
    return bits != 0


@inline
def scatter(design: CellDesign, cell: Any, value: Any, out: Block) -> None:
    store(out, design.codes[cell, 0], load(out, design.codes[cell, 0]) + value)
    if len(design.has_controls) == 0:
        return
    for term in range(1, design.codes.shape[1]):
        column = design.codes[cell, term]
        if column >= 0:
            store(out, column, load(out, column) + value)
    n_values = design.values.shape[1]
    for term in range(n_values):
        column = design.size - n_values + term
        store(out, column, load(out, column) + design.values[cell, term] * value)


@kernel
def _add_product(design: CellDesign, term: Ints, removed: Words, x: Block, out: Block) -> None:
    zero = like(x, 0.0)
    for worker in range(len(design.start) - 1):
        first, end = np.uint32(design.start[worker]), np.uint32(design.start[worker + 1])
        # Measuring from the first cell makes a regressor that is constant within the worker exactly zero.
        origin, mean, weight = fitted(design, first, x), zero, zero
        for cell in range(first, end):
            kept = choose(removed[term[cell]] if len(term) else np.uint16(0), zero, like(x, design.weight[cell]))
            mean += kept * (fitted(design, cell, x) - origin)
            weight += kept
        mean /= weight
        for cell in range(first, end):
            kept = choose(removed[term[cell]] if len(term) else np.uint16(0), zero, like(x, design.weight[cell]))
            scatter(design, cell, kept * (fitted(design, cell, x) - origin - mean), out)


@kernel
def score_within(design: CellDesign, errors: ErrorBlock, n_active: int, out: Block) -> None:
    """Adds Z′v of the first `n_active` workers to `out`. If it has more rows, they get each worker's mean error."""
    for worker in range(len(design.start) - 1):
        if errors.signs.off == 0.0 and not _has_sign(design, worker, errors):  # Unit vectors touch few workers.
            if len(out) > design.size:
                store(out, design.size + worker, 0.0)
            continue
        mean = mean_error(design, worker, errors, out)
        if len(out) > design.size:
            store(out, design.size + worker, mean)
        if worker < n_active:
            fetch_firms(design, worker, out)
            for cell in cells_of(design, worker):
                scatter(design, cell, summed_error(errors, cell, out) - design.weight[cell] * mean, out)


@kernel
def _own_lane_deviations(
    design: CellDesign, x: Block, cells: Ints, lane: Ints, worker: Ints, scratch: Block, out: Floats
) -> None:
    for place in range(len(cells)):
        store(scratch, 0, fitted(design, cells[place], x) - mean_fitted(design, worker[place], x))
        out[place] = scratch[0, lane[place]]


@kernel
def add_fitted(design: CellDesign, x: Block, origin: Block, out: Block) -> None:
    """Adds the weighted sum of Xx − origin to the one row of `out`."""
    amount = like(x, 0.0)
    for cell in range(len(design.weight)):
        amount += design.weight[cell] * (fitted(design, cell, x) - load(origin, 0))
    store(out, 0, load(out, 0) + amount)


@kernel
def add_centred_product(design: CellDesign, x: Block, origin: Block, mean: Block, out: Block) -> None:
    """Adds X′(Xx − origin − mean) to `out`."""
    for cell in range(len(design.weight)):
        deviation = fitted(design, cell, x) - load(origin, 0) - load(mean, 0)
        scatter(design, cell, design.weight[cell] * deviation, out)


@kernel
def _add_transposed(design: CellDesign, values: Floats, out: Floats) -> None:
    """Adds X′v, unweighted. It goes a term at a time, as loops over a row's few terms cost more than their work."""
    n_values = design.values.shape[1]
    for term in range(design.codes.shape[1]):
        for cell in range(np.uint64(len(values))):
            if design.codes[cell, term] >= 0:
                out[np.uint32(design.codes[cell, term])] += values[cell]
    for first in range(0, len(values), _CELLS_AT_ONCE):
        for term in range(n_values):
            amount = 0.0
            for cell in range(np.uint64(first), np.uint64(min(first + _CELLS_AT_ONCE, len(values)))):
                amount += design.values[cell, term] * values[cell]
            out[design.size - n_values + term] += amount


@kernel
def _predict(design: CellDesign, coefficients: Floats, out: Floats) -> None:
    n_values = design.values.shape[1]
    for first in range(0, len(out), _CELLS_AT_ONCE):
        low, high = np.uint64(first), np.uint64(min(first + _CELLS_AT_ONCE, len(out)))
        for cell in range(low, high):
            out[cell] = coefficients[np.uint32(design.codes[cell, 0])]
        for term in range(1, design.codes.shape[1]):
            for cell in range(low, high):
                column = design.codes[cell, term]
                out[cell] += coefficients[np.uint32(max(column, 0))] * (column >= 0)
        for term in range(n_values):
            coefficient = coefficients[design.size - n_values + term]
            for cell in range(low, high):
                out[cell] += design.values[cell, term] * coefficient


@inline
def _mean_from_first(weight: Floats, values: Floats, first: Any, end: Any) -> float:
    """The mean less the first value. Deviations from it sum to zero closely, even far from the origin."""
    amount, whole, origin = 0.0, 0.0, values[first]
    for cell in range(first, end):
        amount += weight[cell] * (values[cell] - origin)
        whole += weight[cell]
    return amount / whole


@kernel
def _demean(start: Ints, weight: Floats, values: Floats, means: Floats) -> None:
    for worker in range(len(means)):
        first, end = np.uint32(start[worker]), np.uint32(start[worker + 1])
        origin, mean = values[first], _mean_from_first(weight, values, first, end)
        means[worker] = origin + mean
        for cell in range(first, end):
            values[cell] = values[cell] - origin - mean
