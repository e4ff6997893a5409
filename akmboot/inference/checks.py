"""What inference cannot do with a sample. That is known before the fit, so that a mistake costs no time."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.errors import DataError
from akmboot.inference.covariates import Covariates, complete_rows
from akmboot.inference.equality import split_by_group
from akmboot.runtime.messages import Messages
from akmboot.sample.sample import Sample
from akmboot.spec.inference import Inference
from akmboot.spec.plan import Plan
from akmboot.spec.refusals import EQUALITY_CLUSTERS, SPLIT_SAMPLE, WIDE_CLUSTERS, Refusal, apply_refusal
from akmboot.spec.subject import Subject


def _has_wide_clusters(sample: Sample, subject: Subject) -> bool:
    if sample.unit != "cluster" or subject.without_intervals:
        return False
    clusters = Codes(sample.cells.cluster, int(sample.cells.cluster.max()) + 1)
    return not (clusters.determines(sample.cells.worker) or clusters.determines(sample.cells.firm))


def refuse_by_clusters(plan: Plan, samples: Mapping[str, Sample], messages: Messages) -> Plan:
    """Returns the plan without what inference cannot do, now that the data say what each model's clusters are."""
    if plan.first.inference is None:
        return plan

    def has_other_clusters(sample: Sample) -> bool:
        return sample.unit not in ("observation", "match")

    tests: dict[Refusal, Callable[[Sample, Subject, Inference], object]] = {
        WIDE_CLUSTERS: lambda sample, subject, _: _has_wide_clusters(sample, subject),
        SPLIT_SAMPLE: lambda sample, _, options: has_other_clusters(sample) and options.variances == "split_sample",
        EQUALITY_CLUSTERS: lambda sample, _, options: has_other_clusters(sample) and options.equal_firm_effects,
    }
    models = plan.models
    for refusal, applies in tests.items():
        refused = [
            name
            for name, subject in models.items()
            if subject.inference and applies(samples[name], subject, subject.inference)
        ]
        models, warnings = apply_refusal(refusal, refused, models)
        for warning in warnings:
            messages.warn(warning)
    return replace(plan, models=models)


def check_inference(sample: Sample, options: Inference) -> None:
    """Raises a DataError if the sample's rows or columns do not suit what is asked for."""
    if options.variances == "split_sample" and (np.diff(sample.all_rows.worker_start) != 2).any():
        raise DataError(
            "inference.variances: split_sample is for panels in which each worker has two rows.",
            "Keep two periods with data.where, or use smoothed.",
        )
    for name, projection in options.projections.items():
        Covariates(name, projection, sample)
    for name, regressors in options.priors.items():
        if not complete_rows(regressors, sample).any():
            raise DataError(f"In inference.priors.{name}, every row has a missing value.", "Check its columns.")
    for column in options.equal_firm_effects:
        split_by_group(sample, column)
