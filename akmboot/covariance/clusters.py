"""The clusters of the errors in the estimation sample."""

from dataclasses import dataclass

import numpy as np

from akmboot.kernels.jit import Flags, Ints
from akmboot.kernels.segments import renumber, spread
from akmboot.runtime.messages import Messages
from akmboot.sample.fallback import in_one_cluster, with_fallback
from akmboot.sample.sample import Sample
from akmboot.spec.clusters import Errors, JobErrors

_LARGE_FALLBACK, _FEW_ROWS = 0.1, 0.02


@dataclass(frozen=True)
class Clusters:
    unit: str
    """A keyword, or "cluster" for columns."""
    of_cell: Ints
    """−1 where each of the cell's rows is a cluster of its own."""
    count: int
    """With those rows."""
    fallback: dict[str, float | None] | None
    """The shares of movers' and of stayers' rows whose worker lies wholly in one cluster, and so falls back."""
    is_whole: Flags | None
    """For each worker, whether all of the worker's rows are left out at once. It is None if nobody's are."""
    keeps_bias: bool
    """Whether more than a few workers fall back with no rule for what all of their errors share."""


def _report(shares: dict[str, float | None], sample: Sample, messages: Messages) -> None:
    """Warns if many movers are left out row by row. That stayers are is the rule, and the table `stayers` shows it."""
    if sample.fallback == "rows" and (share := shares["movers"] or 0.0) > _LARGE_FALLBACK:
        messages.warn(
            f"The errors of {share:.0%} of the movers' observations are taken to be independent, because all of those "
            "workers' observations lie in one cluster. If they are correlated, every moment keeps part of its bias. "
            "Remove errors.stayers: independent to allow for correlation within their jobs."
        )


def _shares_of_rows(sample: Sample, chosen: Flags) -> dict[str, float | None]:
    """Returns the shares of movers' and of stayers' rows that are in these cells."""
    sizes, split = sample.cells.sizes, sample.cells.cell_start[sample.layout.n_movers]
    return {
        who: float(sizes[part].sum(where=chosen[part]) / sizes[part].sum()) if len(sizes[part]) else None
        for who, part in {"movers": slice(split), "stayers": slice(split, None)}.items()
    }


def find_clusters(sample: Sample, errors: Errors, messages: Messages) -> Clusters:
    """Returns what is left out together. `sample/fallback.py` has the rules for workers in one cluster."""
    cells, unit = sample.cells, sample.unit if errors.kind.is_clustered else "observation"
    cluster, shares, is_whole, keeps_bias = cells.cluster_of(unit), None, None, False
    if unit == "cluster" and len(errors.cluster) > 1 and not isinstance(errors, JobErrors):
        messages.note(
            f"Each combination of {' and '.join(errors.cluster)} is one cluster. This is not multi-way clustering."
        )
    if unit == "worker":
        is_whole = np.ones(cells.n_workers, np.bool_)
    elif errors.kind.leaves_out and unit != "observation":
        is_alone = in_one_cluster(cells, cluster)
        falls_back = spread(is_alone, cells.cell_start)
        shares = uncovered = _shares_of_rows(sample, falls_back)
        if sample.fallback == "worker":
            cluster, is_whole = np.where(falls_back, cells.worker + cluster.max() + np.int32(1), cluster), is_alone
        elif sample.fallback == "matches":
            by_row = falls_back & ~spread(cells.is_mover, cells.cell_start)
            cluster = np.where(by_row, np.int32(-1), with_fallback(cells, "matches").cluster)
            uncovered = _shares_of_rows(sample, by_row)
        else:
            cluster = np.where(falls_back, np.int32(-1), cluster)
        has_rule = unit == "match" or (sample.is_by_job and errors.like_movers)
        keeps_bias = not has_rule and max(filter(None, uncovered.values()), default=0.0) > _FEW_ROWS
        if "firm" in sample.effects and unit == "cluster":  # The one-way model has dropped such workers.
            _report(shares, sample, messages)
    cluster, count = renumber(cluster, int(cluster.max()) + 1)
    return Clusters(unit, cluster, count + int(cells.sizes.sum(where=cluster < 0)), shares, is_whole, keeps_bias)
