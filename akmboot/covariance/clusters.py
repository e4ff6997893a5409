"""The clusters of the errors in the estimation sample."""

from dataclasses import dataclass

import numpy as np

from akmboot.kernels.jit import Ints
from akmboot.kernels.segments import renumber, spread
from akmboot.runtime.messages import Messages
from akmboot.sample.sample import Sample
from akmboot.sample.select import Careers
from akmboot.spec.clusters import Errors, JobErrors

_LARGE_FALLBACK = 0.1


@dataclass(frozen=True)
class Clusters:
    unit: str
    """A keyword, or "cluster" for columns."""
    of_cell: Ints
    """−1 where each of the cell's rows is a cluster of its own."""
    count: int
    """With those rows."""
    fallback: dict[str, float | None] | None
    """The shares of movers' and of stayers' rows that fell back to clusters of one row."""


def _report(fallback: dict[str, float | None], unit: str, messages: Messages) -> None:
    shares = " and ".join(f"{share:.1%} of {who}' rows" for who, share in fallback.items() if share is not None)
    message = f"A worker who lies wholly in one {unit} cannot be left out, so {shares} count as clusters of one row."
    if (fallback["movers"] or 0.0) > _LARGE_FALLBACK:
        messages.warn(
            f"{message} If their errors are correlated, every moment keeps part of its bias. "
            "Compare with errors.cluster: match."
        )
    else:
        messages.note(message)


def find_clusters(sample: Sample, errors: Errors, messages: Messages) -> Clusters:
    cells, unit = sample.cells, sample.unit if errors.kind.is_clustered else "observation"
    cluster, sizes, fallback = cells.cluster_of(unit), cells.sizes, None
    if unit == "cluster" and len(errors.cluster) > 1 and not isinstance(errors, JobErrors):
        messages.note(
            f"Each combination of {' and '.join(errors.cluster)} is one cluster. This is not multi-way clustering."
        )
    if errors.kind.leaves_out and unit in ("match", "cluster"):
        # AZ section 5.2: such a worker's effect would be lost with the cluster.
        falls_back = spread(
            Careers.of(cells, cluster, np.ones(len(cluster), np.bool_)).in_one_cluster, cells.cell_start
        )
        cluster = np.where(falls_back, np.int32(-1), cluster)
        split = cells.cell_start[sample.layout.n_movers]
        fallback = {
            who: float((sizes[part] * falls_back[part]).sum() / sizes[part].sum()) if len(sizes[part]) else None
            for who, part in {"movers": slice(split), "stayers": slice(split, None)}.items()
        }
        if isinstance(errors, JobErrors) and "firm" in sample.effects:
            messages.note(
                f"Whole jobs are left out, by {' and '.join(errors.cluster)}. A worker with one job cannot be left "
                f"out, so {(sizes * falls_back).sum() / sizes.sum():.1%} of the rows count as clusters of one row. If "
                "their errors drift within the job, changes in the effects over time keep part of their bias. This "
                "model's tables count firms and movers by its own identifiers."
            )
        elif "firm" in sample.effects:  # The one-way model has dropped such workers.
            _report(fallback, unit, messages)
    cluster, count = renumber(cluster, int(cluster.max()) + 1)
    return Clusters(unit, cluster, count + int((sizes * (cluster < 0)).sum()), fallback)
