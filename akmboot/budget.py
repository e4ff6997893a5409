"""The memory that a run will need, known as soon as its sample is. Each stage says what it needs and what it keeps."""

from akmboot.config.schema import Config
from akmboot.correction.memory import memory_for_correction
from akmboot.covariance.estimate import memory_for_covariance
from akmboot.execution.process import LIBRARY_BYTES
from akmboot.execution.runtime import Runtime
from akmboot.inference.infer import memory_for_inference
from akmboot.model.fit import memory_for_fit
from akmboot.results.disclosure import memory_for_clearing
from akmboot.results.effects import memory_for_effects
from akmboot.sample.build import memory_for_sample
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes

_STAGES = {
    "the sample": memory_for_sample,
    "the disclosure rules and the relations' rows": memory_for_clearing,
    "the fit": memory_for_fit,
    "the leverages": memory_for_covariance,
    "the moments and groups": memory_for_correction,
    "inference": memory_for_inference,
    "output.effects": memory_for_effects,
}
_BYTES_FOR_A_SHARDS_ROW = 100


def _peaks(sample: Sample, config: Config, threads: int) -> dict[str, Need]:
    """Returns each step's need with all that the earlier ones keep, by its name in messages."""
    size, kept, stored = Sizes.of(sample, config, threads), 0.0, 0.0
    found = {"reading": Need(sample.origin.working, sample.origin.stored)}
    for name, memory_for in _STAGES.items():
        need = memory_for(size, sample, config)
        found[name] = Need(kept + need.working, stored + need.stored)
        kept, stored = kept + need.kept, stored + need.kept_stored
    return found


def check_memory(sample: Sample, config: Config, runtime: Runtime) -> int:
    """Returns the bytes at the run's peak, if they are granted. If it must, it sends the shards to scratch."""
    store, needs = runtime.store, _peaks(sample, config, runtime.threads)
    at_once = min(runtime.threads, len(sample.shards)) * max(sample.frame.lengths)
    base = LIBRARY_BYTES + at_once * _BYTES_FOR_A_SHARDS_ROW

    def peak() -> tuple[int, str]:
        return max((round(base + need.working + min(need.stored, store.room)), name) for name, need in needs.items())

    if store.scratch and peak()[0] > runtime.memory:
        store.make_room()
    needed, step = peak()
    remedies = ["set compute.scratch"] * (store.scratch is None)
    remedies += ["do without controls.treatment: joint"] * config.controls.joint
    remedy = ", ".join([*remedies, "lower compute.threads or use fewer groups"])
    runtime.require_memory(needed, "This run", remedy, f" for {step}")
    return needed
