"""Readers of single config values. Each takes the value and its key, and accepts YAML's text or Python's types."""

import codecs
import dataclasses
import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

from akmboot.errors import ConfigError, suggest

T = TypeVar("T")
Reader = Callable[[Any, str], T]


def option(reader: Reader[Any], default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that `section` fills with `reader`."""
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata={"reader": reader})
    return dataclasses.field(default=default, metadata={"reader": reader})


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list" if value else "an empty list"
    return "empty" if value is None or value == "" else f"'{value}'"


def wrong(value: Any, key: str, expected: str) -> ConfigError:
    return ConfigError(f"{key} is {_describe(value)}.", f"It must be {expected}.")


def text(value: Any, key: str) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise wrong(value, key, "a single piece of text")
    return str(value)


def number(value: Any, key: str) -> float:
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise wrong(value, key, "a number")
    return result


def positive(value: Any, key: str) -> float:
    if (result := number(value, key)) <= 0:
        raise wrong(value, key, "a number above 0")
    return result


def between(low: float, high: float) -> Reader[float]:
    def read(value: Any, key: str) -> float:
        if not low <= (result := number(value, key)) <= high:
            raise wrong(value, key, f"a number from {low:,.10g} to {high:,.10g}")
        return result

    return read


def whole(low: int, high: int) -> Reader[int]:
    def read(value: Any, key: str) -> int:
        result = number(value, key)
        if not (result.is_integer() and low <= result <= high):
            raise wrong(value, key, f"a whole number from {low:,} to {high:,}")
        return int(result)

    return read


def flag(value: Any, key: str, expected: str = "true or false") -> bool:
    if (word := str(value).lower()) not in ("true", "yes", "false", "no"):
        raise wrong(value, key, expected)
    return word in ("true", "yes")


def choice(*choices: str) -> Reader[str]:
    def read(value: Any, key: str) -> str:
        if value not in choices:
            hint = suggest(value, choices, "") if isinstance(value, str) else ""
            raise ConfigError(f"{key} is {_describe(value)}.", f"Choose from {', '.join(choices)}. {hint}".strip())
        return str(value)

    return read


def mark(others: str, **named: str) -> Reader[str]:
    """A character, given as itself or by name. `others` are those without a name."""

    def read(value: Any, key: str) -> str:
        given = "\t" if value == r"\t" else value
        if not isinstance(given, str) or (given not in named and given not in (*named.values(), *others)):
            raise wrong(value, key, f"one of {', '.join((*named, *others))}")
        return named.get(given, given)

    return read


def encoding(value: Any, key: str) -> str:
    name = text(value, key)
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise wrong(value, key, "the name of an encoding, such as utf-8, utf-16, cp1252 or latin-1") from None
    return codecs.lookup(name).name


def date_format(value: Any, key: str) -> str:
    if not re.fullmatch(r"([^%]|%[YymdbBHMS])*", form := text(value, key)) or "%y" not in form.lower():
        raise wrong(value, key, "a format with %Y or %y, %m or %b, and %d, such as '%d/%m/%Y'")
    return form


def list_of(reader: Reader[T], *, allow_empty: bool = True) -> Reader[tuple[T, ...]]:
    """A list, for which a single item may stand."""

    def read(value: Any, key: str) -> tuple[T, ...]:
        items = tuple(reader(item, key) for item in (value if isinstance(value, list | tuple) else [value]))
        if not items and not allow_empty:
            raise wrong(value, key, "a name or a list of names")
        if len(set(items)) < len(items):
            raise ConfigError(f"{key} lists an item twice.", "Remove the repeat.")
        return items

    return read


def _check_commas(value: Mapping[Any, Any], key: str) -> None:
    if broken := [name for name, item in value.items() if item is None and ")" in str(name)]:
        raise ConfigError(
            f"{key} is split at a comma before '{broken[0]}'.",
            "Inside {}, put quotes around a value that holds a comma, or give each entry a line of its own.",
        )


def mapping_of(reader: Reader[T]) -> Reader[dict[str, T]]:
    def read(value: Any, key: str) -> dict[str, T]:
        if not isinstance(value, Mapping):
            raise wrong(value, key, "a mapping, such as {name: value}")
        _check_commas(value, key)
        return {text(name, f"A name in {key}"): reader(item, f"{key}.{name}") for name, item in value.items()}

    return read


def check_keys(given: Iterable[Any], known: Collection[str], prefix: str) -> None:
    for name in given:
        if name not in known:
            remedy = suggest(str(name), known, f"The keys here are {', '.join(known)}.")
            raise ConfigError(f"Unknown key '{prefix}{name}'.", remedy)


def options_of(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    """The fields of a dataclass that are keys of the config."""
    return {field.name: field for field in dataclasses.fields(kind) if field.metadata}


def section(kind: type[T]) -> Reader[T]:
    """A mapping whose keys are the options of the dataclass `kind`. A null value means the default."""
    options = options_of(kind)

    def read(value: Any, key: str) -> T:
        if not isinstance(value, Mapping):
            raise wrong(value, key or "The config", f"a mapping with keys among {', '.join(options)}")
        prefix = f"{key}." if key else ""
        _check_commas(value, key or "The config")
        check_keys(value, options, prefix)
        values = {}
        for name, field in options.items():
            if value.get(name) is not None:
                values[name] = field.metadata["reader"](value[name], prefix + name)
            elif field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING:
                raise ConfigError(f"{prefix}{name} is missing.", "Add it to the config.")
        return kind(**values)

    return read


names = list_of(text, allow_empty=False)
