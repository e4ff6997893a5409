"""The keys of standard errors and tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.config.analysis import file_names_for
from akmboot.config.values import between, choice, flag, list_of, option, section, text, whole
from akmboot.errors import ConfigError


@dataclass(frozen=True)
class Projection:
    effect: str = option(choice("firm", "worker"), "firm")
    numeric: tuple[str, ...] = option(list_of(text), ())
    categorical: tuple[str, ...] = option(list_of(text), ())

    def __post_init__(self) -> None:
        if not (self.numeric or self.categorical):
            raise ConfigError("One of inference.projections has no columns.", "Give it numeric or categorical ones.")


@dataclass(frozen=True)
class Inference:
    level: float = option(between(0.5, 0.9999), 0.95)
    draws: int = option(whole(16, 1_000_000), 160)
    variances: str = option(choice("smoothed", "split_sample"), "smoothed")
    groups: bool = option(flag, True)
    projections: dict[str, Projection] = option(file_names_for(section(Projection), "projection"), {})
    equal_firm_effects: tuple[str, ...] = option(list_of(text), ())
    f_tests: bool = option(flag, False)

    @property
    def label_columns(self) -> list[str]:
        return [*self.equal_firm_effects, *(name for each in self.projections.values() for name in each.categorical)]

    @property
    def number_columns(self) -> list[str]:
        return [name for each in self.projections.values() for name in each.numeric]


def read_inference(value: Any, key: str) -> Inference | None:
    if isinstance(value, Mapping):
        return section(Inference)(value, key)
    return Inference() if flag(value, key, "true, false or a mapping") else None
