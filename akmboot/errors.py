"""The failures that a user can act on. Messages leave secure enclaves, so they never hold an identifier or a wage."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


class AkmbootError(Exception):
    """A failure with a known cause and a remedy. `status` is the command line's exit status."""

    status = 1

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)

    def __str__(self) -> str:
        return " ".join(self.args)

    def within(self, place: str, more: str = "") -> "AkmbootError":
        """Returns the same failure, with where it happened and with more of a remedy."""
        return _rebuild(type(self), f"{place}: {self.args[0]}", f"{self.args[1]} {more}".strip())

    def __reduce__(self) -> tuple[Any, ...]:
        """So that it comes back whole from another process, whatever arguments its own class takes."""
        return _rebuild, (type(self), *self.args)


def _rebuild(kind: type[AkmbootError], cause: str, remedy: str) -> AkmbootError:
    return kind.__new__(kind, cause, remedy)


class ConfigError(AkmbootError):
    """The config or the command line is wrong."""

    status = 2


class DataError(AkmbootError):
    """The data cannot be used."""

    status = 3


class NumericalError(AkmbootError):
    """A computation failed."""

    status = 4


def missing_extra(key: str, extra: str) -> ConfigError:
    return ConfigError(
        f"{key} needs akmboot's extra '{extra}', which is not installed.",
        f'Install akmboot again with it: in a clone, pip install ".[{extra}]".',
    )


def about_models(names: Sequence[str], message: str) -> str:
    """Returns one message for all the models that it holds for."""
    return f"{'Models' if len(names) > 1 else 'Model'} {', '.join(names)}: {message}"


def suggest(name: str, known: Iterable[str], otherwise: str) -> str:
    """A remedy that offers the known name nearest to a mistyped one."""
    by_folded = {candidate.strip().casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else otherwise
