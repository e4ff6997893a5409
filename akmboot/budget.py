"""The memory that a run will need, known as soon as its sample is. Each stage says what it needs and what it keeps."""

from collections.abc import Mapping
from dataclasses import replace

from akmboot.checks.run import memory_for_checks
from akmboot.correction.memory import memory_for_correction
from akmboot.covariance.estimate import memory_for_covariance
from akmboot.covariance.linked import memory_for_links
from akmboot.inference.memory import memory_for_inference
from akmboot.model.fit import memory_for_fit
from akmboot.results.disclosure import memory_for_clearing
from akmboot.results.effects import memory_for_effects
from akmboot.runtime.memory import Memory
from akmboot.runtime.process import LIBRARY_BYTES
from akmboot.runtime.threads import available_threads
from akmboot.sample.build import memory_for_sample
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.sample.union import Union, memory_for_union
from akmboot.spec.schema import Config

# For each step, what a model needs, and what the rows of all models do.
_STAGES = {
    "the sample": (memory_for_sample, memory_for_union),
    "the disclosure rules and the relations' rows": (memory_for_clearing, memory_for_clearing),
    "the fit": (memory_for_fit, None),
    "the leverages": (memory_for_covariance, memory_for_links),
    "the moments and groups": (memory_for_correction, memory_for_correction),
    "inference": (memory_for_inference, memory_for_inference),
    "the checks": (memory_for_checks, None),
    "output.effects": (memory_for_effects, None),
}
_BYTES_FOR_A_SHARDS_ROW = 100


def _peaks(samples: Mapping[str, Sample], union: Union | None, config: Config, threads: int) -> dict[str, list[Need]]:
    """Returns each step's needs with all that the earlier ones keep, by its name in messages."""
    subjects = [(Sizes.of(samples[name], own, threads), samples[name], own) for name, own in config.by_model.items()]
    origin, kept, stored = subjects[0][1].origin, 0.0, 0.0
    found = {"reading": [Need(origin.working, origin.stored)]}
    of_all = union and (replace(Sizes.of(union.sample, config, threads), firms=0), union.sample, config)
    for name, (of_model, across) in _STAGES.items():
        needs = [of_model(*subject) for subject in subjects] + ([across(*of_all)] if across and of_all else [])
        if of_all and of_model is memory_for_correction:  # Linked models are drawn at once.
            needs = [Need(sum(need.working for need in needs))]
        for need in needs:
            found.setdefault(name, []).append(Need(kept + need.working, stored + need.stored))
            kept, stored = kept + need.kept, stored + need.kept_stored
    return found


def check_memory(samples: Mapping[str, Sample], union: Union | None, config: Config, memory: Memory) -> int:
    """Returns the bytes at the run's peak, if they are granted. If it must, it sends the shards to scratch."""
    store, needs = memory.store, _peaks(samples, union, config, available_threads())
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
    remedies += ["do without controls.treatment: joint"] * any(own.controls.joint for own in config.by_model.values())
    remedy = ", ".join([*remedies, "lower compute.threads or use fewer groups"])
    memory.require(needed, "This run", remedy, f" for {step}")
    return needed
