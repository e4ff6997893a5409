"""The censored rows of a sample, in an order that does not depend on the input's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import offsets, places_of, take
from akmboot.runtime.parts import Computed
from akmboot.runtime.threads import for_each
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.spec.top_coding import IS_CENSORED


@dataclass(frozen=True)
class Censored:
    """Values for these rows stand in one array, shard after shard and job after job."""

    rows: list[Ints]
    """By shard, their places in it."""
    bound: Floats

    @classmethod
    def of(cls, sample: Sample, deciding: Sequence[str]) -> "Censored":
        """A job's rows are in order of their bounds, and then of the `deciding` columns.

        All other columns come last, so that adding a grouping changes no other result.
        """
        columns = list(dict.fromkeys([*deciding, *sample.frame.columns]))

        def of_shard(shard: Shard) -> tuple[Ints, Floats]:
            rows, cells = places_of(shard.frame[IS_CENSORED].to_numpy()), shard.cells
            cell = np.searchsorted(cells.row_start, rows, "right") - 1
            keys = [cells.match[cell], cells.cluster[cell], *cells.columns()[cell].T, shard.outcome[rows]]
            keys += [shard.weight[rows], *(shard.frame[name].gather(rows) for name in columns)]
            table = pl.DataFrame({str(place): key for place, key in enumerate(keys)})
            rows = rows[table.select(pl.arg_sort_by(table.columns)).to_series().to_numpy()]
            return rows, take(shard.outcome, rows)

        rows, bounds = zip(*for_each(of_shard, sample.shards), strict=True)
        return cls(list(rows), np.concatenate(bounds))

    def by_shard(self, values: Floats) -> list[Floats]:
        return np.split(values, offsets(np.array(list(map(len, self.rows))))[1:-1])

    def filled(self, sample: Sample, values: Floats) -> Sample:
        """Returns the sample with these outcomes in the censored rows."""

        def of_shard(outcome: Floats, rows: Ints, own: Floats) -> Floats:
            (completed := outcome.copy())[rows] = own
            return completed

        outcomes = Computed(of_shard, sample.outcomes, self.rows, self.by_shard(values))
        return replace(sample, outcomes=sample.frame.store.keep(outcomes))
