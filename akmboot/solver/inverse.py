"""The dense inverse of a small Laplacian. It pays where there is a solve for each cell, as under `method: exact`."""

import numpy as np

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import Block, load, store, total, wide
from akmboot.solver.graph import Graph

MAX_NODES = 4000
_ALLOWED_ERROR = 1e-9
"""In recovering standard normal effects from their right-hand sides."""


def invert(graph: Graph) -> Floats | None:
    """Returns a generalized inverse, or None if the graph is too large or rounding makes it worse than iteration.

    It spreads any sum of a right-hand side over the nodes in proportion to their degrees, as the iteration does.
    """
    if not 0 < graph.size <= MAX_NODES:
        return None
    root = np.sqrt(graph.degree)
    matrix = np.outer(graph.degree, graph.degree / graph.degree.sum()) - graph.matrix.toarray()
    matrix /= np.outer(root, root)
    matrix[np.diag_indices(graph.size)] += 1.0
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None
    inverse = np.ascontiguousarray(inverse.T)  # `times_inverse` reads a row for each column.
    inverse /= np.outer(root, root, out=matrix)

    truth = lanes.as_block(np.random.default_rng(0).normal(size=(graph.size, lanes.LANES)))
    graph.laplacian_times(truth, rhs := lanes.empty(graph.size))
    return inverse if np.ptp(inverse.T @ rhs - truth, axis=0).max() <= _ALLOWED_ERROR else None


@kernel
def times_inverse(inverse: Floats, rows: Ints, x: Block, work: Block) -> None:
    """Replaces these rows of x by the inverse times them. It skips those that are zero, as nearly all are."""
    for place in range(len(rows)):
        store(work, place, 0.0)
    for place in range(len(rows)):
        value = wide(load(x, rows[place]))
        if total(value * value) != 0.0:
            for other in range(len(rows)):
                store(work, other, load(work, other) + inverse[place, other] * value)
    for place in range(len(rows)):
        store(x, rows[place], load(work, place))
