"""The keys that ask for checks of the model and of the correction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.spec.values import between, choice, flag, list_of, option, options_of, section, whole


@dataclass(frozen=True)
class Thinning:
    shares: tuple[float, ...] = option(list_of(between(0.01, 1), allow_empty=False), (0.2, 0.4, 0.6, 0.8))
    repeats: int | None = option(whole(1, 1000), None)


def _thinning(value: Any, key: str) -> Thinning | bool:
    if isinstance(value, Mapping):
        return section(Thinning)(value, key)
    return flag(value, key, "true, false or a mapping") and Thinning()


@dataclass(frozen=True)
class Checks:
    event_study: bool = option(flag, True)
    residuals: bool = option(flag, True)
    fit: bool = option(flag, True)
    classes: bool = option(flag, False)
    thinning: Thinning | bool = option(_thinning, Thinning())
    """It is false or has the check's settings."""

    @property
    def tables(self) -> list[str]:
        """The names of the tables that these checks may write."""
        names = [name for name in options_of(Checks) if getattr(self, name)]
        return [f"check_{name}" for name in names + ["symmetry"] * self.event_study]


def read_checks(value: Any, key: str) -> Checks | None:
    """A list names the checks to make. In a mapping, the usual ones are made unless they are false."""
    if not isinstance(value, Mapping):
        if str(value).lower() in ("true", "yes", "false", "no"):
            return Checks() if flag(value, key) else None
        listed = list_of(choice(*options_of(Checks)))(value, key)
        value = {name: name in listed for name in options_of(Checks)}
    checks = section(Checks)(value, key)
    return checks if checks.tables else None
