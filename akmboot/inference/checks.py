"""What inference refuses. That is known before the fit, so that a mistake costs no time."""

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.errors import ConfigError, DataError
from akmboot.inference.cluster_means import has_simple_clusters
from akmboot.inference.equality import split_by_group
from akmboot.inference.projections import Covariates
from akmboot.sample.sample import Sample
from akmboot.spec.inference import Inference
from akmboot.spec.schema import Config


def check_inference(sample: Sample, config: Config) -> None:
    if (options := config.inference) is None:
        return
    _check_clusters(sample, options)
    if options.variances == "split_sample" and (np.diff(sample.worker_start) != 2).any():
        raise DataError(
            "inference.variances: split_sample is for panels in which each worker has two rows.",
            "Keep two periods with data.where, or use smoothed.",
        )
    for name, projection in options.projections.items():
        Covariates(name, projection, sample)
    for column in options.equal_firm_effects:
        split_by_group(sample, column)


def _check_clusters(sample: Sample, options: Inference) -> None:
    """Refuses the kinds of cluster for which intervals were not found to cover."""
    cells = sample.cells
    if sample.unit == "cluster":
        clusters = Codes(cells.cluster, int(cells.cluster.max()) + 1)
        if not (clusters.determines(cells.worker) or clusters.determines(cells.firm)):
            raise ConfigError(
                "inference needs each cluster to lie within one worker, or each within one firm. Intervals are not "
                "reliable for clusters that hold several of both.",
                "Change errors.cluster, or remove inference.",
            )
    if not has_simple_clusters(sample) and (options.equal_firm_effects or options.variances == "split_sample"):
        raise ConfigError(
            "inference.equal_firm_effects and split_sample need clusters that are single rows or matches.",
            "Change errors.cluster, or remove that key.",
        )
