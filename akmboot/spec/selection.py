"""The section `sample`, and all else that decides which rows a model keeps."""

from dataclasses import dataclass

from akmboot.spec.clusters import Cluster, Fallback
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.values import choice, option, whole

SELECTIONS = ("connected", "observation", "match", "worker", "cluster", "two_workers")


# For each unit that is left out, the selections that keep the model identified without it, weakest first.
_ENOUGH_FOR = {
    "observation": ("observation", "match", "worker", "two_workers"),
    "match": ("match", "worker", "two_workers"),
    "worker": ("worker", "two_workers"),
    "cluster": ("cluster",),
}


@dataclass(frozen=True)
class SampleOptions:
    selection: str | None = option(choice(*SELECTIONS), None)
    stayers: str = option(choice("keep", "drop"), "keep")
    pool_firms_below: int | None = option(whole(1, 10**9), None)


@dataclass(frozen=True)
class SelectionRules:
    """Holds the part of a model that its selection depends on.

    A *unit* is what `cluster` amounts to in the data: one of the keywords, or "cluster" for any other columns.
    """

    effects: tuple[str, ...]
    options: SampleOptions
    cluster: Cluster
    leaves_out: str | None
    """What the estimator does without: a "cluster", an "observation", or nothing."""
    drawn_levels: tuple[tuple[str, ...], ...]
    """The columns of each drawn control with dummies. None of their levels may rest on what is left out."""
    fallback: Fallback = "rows"

    @property
    def has_firms(self) -> bool:
        return "firm" in self.effects

    @property
    def further(self) -> list[str]:
        return [name for name in self.effects if name not in EFFECT_NAMES]

    def left_out(self, unit: str) -> str | None:
        return unit if self.leaves_out == "cluster" else self.leaves_out

    def fallback_of(self, unit: str) -> Fallback:
        """Under a keyword, only stayers can lie wholly in one cluster, and their rows are all that can be left out."""
        return self.fallback if unit == "cluster" else "rows"

    def allowed(self, unit: str) -> tuple[str, ...]:
        """Returns the rules under which the estimator exists, weakest first."""
        left_out = self.left_out(unit)
        return SELECTIONS if left_out is None else _ENOUGH_FOR[left_out]

    def rule(self, unit: str) -> str:
        """Returns the rule that the config names, or else the weakest that is allowed."""
        chosen = unit if self.options.selection == "cluster" else self.options.selection
        return chosen or self.allowed(unit)[0]
