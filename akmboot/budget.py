"""The memory that a run will need, known as soon as its sample is. Each stage says what it needs and what it keeps."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from akmboot.checks.run import memory_for_checks
from akmboot.comparison.jobs import memory_for_comparisons
from akmboot.correction.memory import memory_for_correction
from akmboot.covariance.estimate import memory_for_covariance
from akmboot.covariance.linked import memory_for_links
from akmboot.disclosure.samples import memory_for_disclosure
from akmboot.imputation.impute import memory_for_imputation
from akmboot.inference.memory import memory_for_inference
from akmboot.model.fit import memory_for_fit
from akmboot.moments.coverage import memory_for_relations
from akmboot.results.effects import memory_for_effects
from akmboot.runtime.memory import Memory
from akmboot.runtime.process import LIBRARY_BYTES
from akmboot.runtime.threads import available_threads
from akmboot.sample.build import memory_for_sample
from akmboot.sample.classes import memory_for_classes
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.sample.union import Union, memory_for_union
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject

_BYTES_FOR_A_SHARDS_ROW = 100

_OfSubject = Callable[[Sizes, Sample, Subject], Need]


def _steps(plan: Plan) -> dict[str, tuple[_OfSubject, _OfSubject | None]]:
    """Returns by the step's name in messages what a model needs, and what the rows of all models do."""
    n_models = sum(1.0 if subject.model.where is None else 0.5 for subject in plan.models.values())
    return {
        "the sample": (memory_for_sample, lambda size, sample, _: memory_for_union(size, sample, plan)),
        "the firms' classes": (memory_for_classes, memory_for_classes),
        "the relations' rows": (memory_for_relations, memory_for_relations),
        "the imputation": (memory_for_imputation, None),
        "the fit": (memory_for_fit, None),
        "the leverages": (
            partial(memory_for_covariance, correction=plan.config.correction),
            lambda size, sample, _: memory_for_links(size, sample, plan),
        ),
        "the moments and groups": (memory_for_correction, memory_for_correction),
        "inference": (memory_for_inference, partial(memory_for_inference, n_models=n_models)),
        "the checks": (memory_for_checks, None),
        "the comparisons": (memory_for_comparisons, None),
        "the disclosure rules": (memory_for_disclosure, memory_for_disclosure),
        "output.effects": (memory_for_effects, None),
    }


def _peaks(samples: Mapping[str, Sample], union: Union | None, plan: Plan, threads: int) -> dict[str, list[Need]]:
    """Returns each step's needs with all that the earlier ones keep, by its name in messages."""
    models = [
        (Sizes.of(samples[name], subject.tables, threads), samples[name], subject)
        for name, subject in plan.models.items()
    ]
    origin, kept, stored = models[0][1].origin, 0.0, 0.0
    peaks = {"reading": [Need(origin.working, origin.stored)]}
    of_all = union and (
        replace(Sizes.of(union.sample, plan.across.tables, threads), firms=0),
        union.sample,
        plan.across,
    )
    for name, (of_model, across) in _steps(plan).items():
        needs = [of_model(*model) for model in models] + ([across(*of_all)] if across and of_all else [])
        if of_all and of_model is memory_for_correction:  # Linked models are drawn at once.
            needs = [Need(sum(need.working for need in needs))]
        for need in needs:
            peaks.setdefault(name, []).append(Need(kept + need.working, stored + need.stored))
            kept, stored = kept + need.kept, stored + need.kept_stored
    return peaks


def check_memory(samples: Mapping[str, Sample], union: Union | None, plan: Plan, memory: Memory) -> int:
    """Returns the bytes at the run's peak, if they are granted. If it must, it sends the shards to scratch."""
    store, needs = memory.store, _peaks(samples, union, plan, available_threads())
    at_once = max(min(available_threads(), len(own.shards)) * max(own.frame.lengths) for own in samples.values())
    base = LIBRARY_BYTES + at_once * _BYTES_FOR_A_SHARDS_ROW

    def peak() -> tuple[int, str]:
        return max(
            (round(base + need.working + min(need.stored, store.room)), name) for name in needs for need in needs[name]
        )

    if store.scratch and peak()[0] > memory.granted:
        store.make_room()
    needed, step = peak()
    remedies = ["set compute.scratch"] * (store.scratch is None)
    remedies += ["use fewer controls, or controls.treatment: residualize"] * any(
        subject.model.design.draws_controls for subject in plan.models.values()
    )
    remedy = ", ".join([*remedies, "lower compute.threads or use fewer groups"])
    memory.require(needed, "This run", remedy, f" for {step}")
    return needed
