"""The section `correction`: the method, and its draws."""

from dataclasses import dataclass

from akmboot.errors import ConfigError
from akmboot.spec.values import choice, option, positive, whole

MAX_DRAWS = 1_000_000


@dataclass(frozen=True)
class Correction:
    method: str = option(choice("bootstrap", "exact"), "bootstrap")
    draws: int = option(whole(1, MAX_DRAWS), 300)
    leverage_draws: int = option(whole(1, MAX_DRAWS), 300)
    precision: float | None = option(positive, None)
    max_draws: int = option(whole(1, MAX_DRAWS), 10_000)
    seed: int = option(whole(0, 2**53 - 1), 0)

    def __post_init__(self) -> None:
        if self.precision is not None and self.max_draws < self.draws:
            raise ConfigError("correction.max_draws is below correction.draws.", "Raise it, or lower the draws.")

    @property
    def exact(self) -> bool:
        return self.method == "exact"
