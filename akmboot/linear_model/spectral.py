"""A covariance matrix from the user as B₊B₊′ − B₋B₋′ (AZ equation 5)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from akmboot.errors import DataError
from akmboot.kernels.segments import sort_by_key

MAX_LINKED_ROWS = 20_000


def split_covariance(covariance: Any) -> tuple[sparse.csr_array, sparse.csr_array]:
    """By eigenvectors, separately for each set of rows that the matrix links."""
    matrix = sparse.csr_array(covariance)
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise DataError("covariance is not symmetric.", "Pass (V + V.T) / 2.")
    count, label = connected_components(matrix != 0, directed=False)
    order, start = sort_by_key(label.astype(np.int32), count)
    sizes = np.diff(start)
    if sizes.max() > MAX_LINKED_ROWS:
        raise DataError(
            f"covariance links {sizes.max():,} rows into one block, and at most {MAX_LINKED_ROWS:,} can be decomposed.",
            "Set negligible entries to zero, or use a built-in estimator with clusters.",
        )
    rows, columns, plus, minus = [], [], [], []
    for size in np.unique(sizes):
        members = order[start[:-1][sizes == size, None] + np.arange(size)]
        rows.append(np.repeat(members, size, axis=1).ravel())
        columns.append(np.tile(members, size).ravel())
        values, vectors = np.linalg.eigh(matrix[rows[-1], columns[-1]].reshape(-1, size, size))
        plus.append((vectors * np.sqrt(np.maximum(values, 0))[:, None, :]).ravel())
        minus.append((vectors * np.sqrt(np.maximum(-values, 0))[:, None, :]).ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(plus), places)), sparse.csr_array((np.concatenate(minus), places))
