"""The section `correction`: the method, and its draws."""

from dataclasses import dataclass

from akmboot.errors import ConfigError
from akmboot.spec.values import choice, option, positive, whole

MAX_DRAWS = 1_000_000
USUAL_DRAWS, FIRST_DRAWS = 300, 32
"""The papers' number, whose precision is the yardstick; and the draws that show how many a run needs."""


@dataclass(frozen=True)
class Correction:
    method: str = option(choice("bootstrap", "exact"), "bootstrap")
    draws: int | None = option(whole(1, MAX_DRAWS), None)
    leverage_draws: int | None = option(whole(1, MAX_DRAWS), None)
    """Without a number, a run takes as many as it needs."""
    precision: float | None = option(positive, None)
    max_draws: int = option(whole(1, MAX_DRAWS), 10_000)
    seed: int = option(whole(0, 2**53 - 1), 0)

    def __post_init__(self) -> None:
        if self.precision is not None and self.max_draws < (self.draws or USUAL_DRAWS):
            raise ConfigError("correction.max_draws is below correction.draws.", "Raise it, or lower the draws.")

    @property
    def finds_its_draws(self) -> bool:
        """Whether the bootstrap takes as many draws as it needs. `precision` has a rule of its own."""
        return self.draws is None and self.precision is None and not self.exact

    @property
    def exact(self) -> bool:
        return self.method == "exact"
