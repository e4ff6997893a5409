"""The kinds of variable that a config can declare, by the key that marks each."""

from collections.abc import Mapping
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.values import check_keys, options_of, section, wrong
from akmboot.spec.variables import Column, Control, Effect, Other, Variable

KINDS: dict[str, type[Variable]] = {
    "effect": Effect,
    "column": Column,
    "control": Control,
    "variable": Other,
}


def read_variable(value: Any, key: str) -> Variable:
    if not isinstance(value, Mapping):
        raise wrong(value, key, "a mapping, such as {column: log_size} or {effect: firm, mean_by: [industry]}")
    check_keys(value, dict.fromkeys(name for kind in KINDS.values() for name in options_of(kind)), f"{key}.")
    given = {name: item for name, item in value.items() if item is not None}
    if len(kinds := [KINDS[name] for name in given if name in KINDS]) != 1:
        raise ConfigError(f"{key} needs exactly one of the keys {', '.join(KINDS)}.", "Make a variable for each.")
    return section(kinds[0])(given, key)
