"""The user's own rows, with new effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.encode import encode
from akmboot.kernels.jit import Ints
from akmboot.kernels.segments import renumber
from akmboot.panel.prepare import load_panels
from akmboot.read.wanted import Columns
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.simulation.chunks import Chunk, Seeds, concentration, with_effects
from akmboot.spec.config import Config
from akmboot.spec.groups import Key, Split
from akmboot.spec.resolve import make_plan
from akmboot.spec.simulation import Experiment, TrueEffects


@dataclass(frozen=True)
class OwnGraph:
    """The usable rows, by worker and period, before any selection. The real outcome is not among the columns."""

    frame: pl.DataFrame
    worker: Ints
    firm: Ints
    value_labels: dict[str, dict[Any, str]]

    def chunks(self, effects: TrueEffects, seeds: Seeds) -> Iterator[Chunk]:
        random = seeds.generator("effects")
        firm_type = random.normal(size=self.firm.max() + 1)
        yield with_effects(self.frame, self.worker, self.firm, firm_type, effects, random)


def _keeping_columns(experiment: Experiment, source: Config) -> tuple[Config, list[str]]:
    """A panel keeps the columns of its groupings, so this config has one for each column that any run will use."""
    uses = [Columns.of(make_plan(each.config)) for each in experiment.specifications.values()]
    cluster, second = experiment.simulation.errors.cluster, experiment.simulation.second_outcome
    names = [*(name for use in uses for name in use.source), *(() if isinstance(cluster, str) else cluster)]
    names += (name for own in experiment.simulation.further.values() for name in own.by or ())
    names = [name for name in dict.fromkeys(names) if name not in (source.data.outcome, second and second.name)]
    numbers = frozenset().union(*(use.numbers for use in uses))
    groups: dict[str, tuple[Key, ...]] = {
        name: (Split(name, bins=(0.0,)) if name in numbers else name,) for name in names
    }
    return replace(source, groups=groups, models={}, variables={}, relations={}, gaps={}, inference=None), names


def _doubt_correlation(worker: Ints, firm: Ints, wanted: float, messages: Messages) -> None:
    rows, variance = concentration(worker, firm)
    if (reached := np.average(np.minimum(variance**0.5, abs(wanted)), weights=rows)) < abs(wanted) - 0.005:
        messages.warn(
            f"The true correlation will be about {np.sign(wanted) * reached:.3f}, not {wanted:.3f}: on a given graph, "
            "a worker with many firms cannot be so close to each of them. Biases are measured from each panel's truth."
        )


def load_own_graph(experiment: Experiment, runtime: Runtime) -> OwnGraph | None:
    if experiment.source is None:
        return None
    with runtime.stage("read"):
        config, names = _keeping_columns(experiment, experiment.source)
        (panel,) = load_panels(make_plan(config), None, runtime.work, runtime.memory).of_model.values()
        time = [encode([panel.frame[config.data.period]]).codes] if config.data.period else []
        links = [codes.whole(panel.frame.height) for codes in (panel.worker, panel.firm)]
        rows = np.lexsort([*time, links[0].codes])
        rows = rows[panel.whole(panel.usable)[rows]]
        worker, firm = (renumber(codes.codes[rows], codes.count)[0] for codes in links)
        _doubt_correlation(worker, firm, experiment.simulation.effects.correlation, runtime.messages)
        return OwnGraph(panel.frame.whole(names)[rows], worker, firm, panel.origin.value_labels)
