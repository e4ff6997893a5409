"""The rules themselves: how many rows, workers and firms a set of rows must have."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.disclosure.basis import RowSets
from akmboot.kernels.jit import Flags, Ints, Longs
from akmboot.kernels.segments import ones
from akmboot.moments.rows import GroupedRows
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import Disclosure


def first_entries(matrix: sparse.csr_array, count: int) -> sparse.csr_array:
    """Returns a matrix with only the first `count` entries of each row."""
    lengths = np.diff(matrix.indptr)
    kept = np.arange(matrix.nnz) - np.repeat(matrix.indptr[:-1], lengths) < count
    start = np.r_[0, np.cumsum(np.minimum(lengths, count))]
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], start), matrix.shape)


@dataclass(frozen=True)
class Tally:
    """Holds the number of rows that each worker and each firm has in each of some bundles of rows."""

    rules: Disclosure
    workers: sparse.csr_array
    """It has only as many of a bundle's workers as it takes to pass, and at least two."""
    firms: sparse.csr_array

    def passes(self, members: sparse.csr_array | None = None) -> Flags:
        """Says which bundles pass, or which of these sets of bundles. A set without rows discloses nothing."""
        workers = self.workers if members is None else members @ self.workers
        firms = self.firms if members is None else members @ self.firms
        rows, rules = firms.sum(axis=1), self.rules
        passes = rows >= (rules.min_rows or 1)
        passes &= np.diff(workers.indptr) >= (rules.min_workers or 1)
        passes &= np.diff(firms.indptr) >= (rules.min_firms or 1)
        if rules.max_firm_share and firms.nnz:
            passes &= firms.max(axis=1).toarray().ravel() / np.maximum(rows, 1) <= rules.max_firm_share
        return np.asarray(passes | (rows == 0))


@dataclass(frozen=True)
class Units:
    """Holds whom the rules protect: the worker and the employer of each row of the input, whatever a model calls so."""

    rules: Disclosure
    worker: Ints
    firm: Ints

    @classmethod
    def of(cls, sample: Sample, rules: Disclosure) -> "Units":
        assert sample.origin.protected is not None
        # All rows without an identifier count as one more worker or firm.
        worker, firm = (own.whole(sample.steps[0].rows).codes + np.int32(1) for own in sample.origin.protected)
        return cls(rules, worker, firm)

    def tally(self, input_row: Longs, bundle: Codes) -> Tally:
        rows = GroupedRows.of(bundle, ones(len(input_row)), bundle.codes >= 0)
        workers, firms = rows.distinct(self.worker[input_row]), rows.distinct(self.firm[input_row])
        return Tally(self.rules, first_entries(workers, max(self.rules.min_workers or 0, 2)), firms)

    def passes(self, sets: RowSets) -> Flags:
        """Says for each group of these sets whether all of its sets pass."""
        passes = self.tally(sets.input_row, sets.bundle).passes(sets.members)
        if sets.group is None:
            return passes
        return np.asarray(np.bincount(sets.group.codes[~passes], minlength=sets.group.count) == 0)
