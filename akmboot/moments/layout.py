"""The layout of a block of draws for a family of models, which the correction and the standard errors share.

Each model has its coefficients, and then the entries that its own tables look up. The entries of the tables across
the models come last, as those may look up any model's coefficients.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.lanes import Block
from akmboot.moments.across import MapsAcross
from akmboot.moments.forms import Forms, apply_entries, fold_entries
from akmboot.moments.maps import Maps
from akmboot.moments.relations import Grouped, arrange_tables
from akmboot.moments.shard_sums import Folding
from akmboot.runtime.messages import Messages
from akmboot.solver.regression import Coefficients
from akmboot.spec.tables import MomentTable

TableKey = tuple[str | None, str]
"""A model, or None for the rows of all models; and the name of one of its tables."""


class Stretch(NamedTuple):
    """Holds the forms of the tables that look up one stretch of a block: some coefficients, and then their entries."""

    first: int
    entries: sparse.csr_array
    tables: list[list[Forms]]


@dataclass(frozen=True)
class BlockLayout:
    size: int
    coefficients: list[tuple[int, int]]
    """Where each model's coefficients start and end."""
    stretches: list[Stretch]

    def empty(self, dtype: Any) -> tuple[Block, list[Coefficients]]:
        """Returns a new block, and each model's coefficients in it."""
        block = lanes.empty(self.size, dtype)
        return block, [block[first:end] for first, end in self.coefficients]

    def tables_in(self, block: Block) -> list[tuple[list[Forms], Block]]:
        """Fills in the entries from the coefficients. Returns each table's forms, with the stretch that they read."""
        tables = []
        for first, entries, of_stretch in self.stretches:
            stretch = apply_entries(entries, block[first : first + sum(entries.shape)])
            tables += [(forms, stretch) for forms in of_stretch]
        return tables

    def fold_entries(self, block: Block) -> None:
        """Is the transpose of filling in the entries."""
        for first, entries, _ in self.stretches:
            fold_entries(entries, block[first : first + sum(entries.shape)])


def lay_out(
    tables: Mapping[str | None, Sequence[MomentTable]],
    maps: Mapping[str, Maps],
    foldings: Mapping[str, Folding],
    across: Callable[[Mapping[str, int]], MapsAcross] | None,
    dtype: Any,
    messages: Messages,
    *,
    with_fitted: bool = False,
) -> tuple[BlockLayout, dict[TableKey, Grouped]]:
    """Returns the layout, and the tables' groups. Those that have any forms are in the order of `tables_in`.

    `tables` are by model, with None for those across the models. `foldings` has each model that is drawn. `across`
    gives the maps on the rows of all models, from where each model's coefficients start.
    """
    size, coefficients, stretches, grouped = 0, dict[str, tuple[int, int]](), list[Stretch](), {}

    def add(name: str | None, builder: Maps, folding: Folding, first: int) -> int:
        """Returns the number of entries that a subject's tables add."""
        if not tables.get(name):
            return 0
        arranged = arrange_tables(tables[name], builder, messages, folding, dtype, with_fitted=with_fitted)
        grouped.update({(name, table): groups for table, groups in arranged.items()})
        if not (noisy := [groups.forms for groups in arranged.values() if groups.forms]):
            return 0  # Observed columns alone need no draws.
        stretches.append(Stretch(first, noisy[0][0].entries, noisy))
        return int(stretches[-1].entries.shape[0])

    for name, folding in foldings.items():
        coefficients[name] = size, size + folding.n_coefficients
        size += folding.n_coefficients + add(name, maps[name], folding, size)
    if across is not None:
        of_all = across({name: first for name, (first, _) in coefficients.items()})
        size += add(None, of_all, Folding.of(np.empty(0), size, of_all.sample.cells), 0)
    return BlockLayout(size, list(coefficients.values()), stretches), grouped
