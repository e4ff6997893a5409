"""Z′Z for several sets of dummies as a sparse matrix, which multiplies ten times as fast as a pass over the rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import Block, load, store
from akmboot.kernels.segments import offsets, segment_totals, spread
from akmboot.runtime.threads import map_in_order
from akmboot.solver.cg import by_rows, dot
from akmboot.solver.design import CellDesign, add_product
from akmboot.solver.graph import Graph

_LONGEST_CAREER = 32
_WORKERS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Gram:
    """Any symmetric matrix is the Laplacian of its negative, plus its row sums on the diagonal."""

    negative: Graph
    long_careers: CellDesign
    """These workers would add the square of their rows to the matrix, so they stay out of it."""

    def multiply(self, x: Block, out: Block) -> Floats:
        self.negative.laplacian_times(x, out)
        by_rows(_take_row_sums, (self.negative.degree, x, out))
        return dot(x, add_product(self.long_careers, x, out))


def _matrix(design: CellDesign, is_stayer: Flags) -> sparse.csr_array:
    used = design.codes >= 0
    used[:, 0] = ~spread(is_stayer, design.start)  # A stayer's firm would only cancel, and leave rounding behind.
    columns, start = design.codes[used], offsets(used.sum(axis=1))

    def product(values: Floats, row_start: Ints) -> sparse.csr_array:
        factor = sparse.csr_array(
            (spread(values, start), columns, row_start), (len(row_start) - 1, design.size), copy=True
        )
        factor.sum_duplicates()
        return factor.T.tocsr() @ factor

    root_total = spread(np.sqrt(segment_totals(design.start, design.weight)), design.start)
    return product(np.sqrt(design.weight), start) - product(design.weight / root_total, start[design.start])


def build_gram(design: CellDesign, n_movers: int) -> Gram:
    is_long = np.diff(design.start) > _LONGEST_CAREER
    short, long = (np.flatnonzero(flags).astype(np.int32) for flags in (~is_long, is_long))

    def part(index: int) -> sparse.csr_array:
        workers = short[index * _WORKERS_AT_ONCE : (index + 1) * _WORKERS_AT_ONCE]
        return _matrix(design.of_workers(workers)[0], workers >= n_movers)

    parts = map_in_order(part, range(-(-len(short) // _WORKERS_AT_ONCE)))
    return Gram(Graph(-sum(parts, sparse.csr_array((design.size, design.size)))), design.of_workers(long)[0])


@kernel
def _take_row_sums(sums: Floats, x: Block, out: Block) -> None:
    for row in range(len(x)):
        store(out, row, load(out, row) - sums[row] * load(x, row))
