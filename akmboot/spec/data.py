"""The section `data`: the files, the columns' roles, and how the rows are prepared."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import combinations
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.decomposition import check_effect_names
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.values import (
    choice,
    date_format,
    encoding,
    list_of,
    mapping_of,
    mark,
    names,
    option,
    section,
    text,
    whole,
    wrong,
)

FORMATS = ("parquet", "arrow", "csv", "dta", "sas7bdat", "sav", "xlsx")


DOUBTS = (
    "lost_digits",
    "spellings",
    "placeholder_identifier",
    "missing_code",
    "top_coded",
    "placeholder_day",
    "shared_days",
    "renumbered_workers",
    "repeated_rows",
    "full_sheet",
    "alphabetical_order",
    "ties",
    "value_labels",
)
"""What stops a run unless `data.accept` names it."""


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def _marker(value: Any, key: str) -> str:
    if value is None:
        raise ConfigError(f"{key} has an item that YAML reads as nothing.", "Put quotes around it: 'NULL'.")
    return str(value) if value == "" or isinstance(value, float) else text(value, key)


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read the files. Whatever is None is detected."""

    format: str | None = option(choice(*FORMATS), None)
    column_names: tuple[str, ...] | None = option(names, None)
    skip_rows: int | None = option(whole(0, 1000), None)
    sheet: str | None = option(text, None)
    encoding: str | None = option(encoding, None)
    separator: str | None = option(mark(":^~#", comma=",", semicolon=";", tab="\t", bar="|", space=" "), None)
    decimal: str | None = option(mark("", point=".", comma=","), None)
    thousands: str | None = option(mark("", point=".", comma=",", space=" ", apostrophe="'", none=""), None)
    missing: tuple[str, ...] | None = option(list_of(_marker), None)
    date_format: str | None = option(date_format, None)
    century: int | None = option(whole(1800, 2000), None)
    """The first of the hundred years that two digits can stand for."""


def _day(value: Any, key: str) -> str:
    try:
        if stata := re.fullmatch(r"(?:td\()?(\d\d?)([a-z]{3})(\d{4})\)?", str(value).lower()):
            day = date(int(stata[3]), _MONTHS.index(stata[2]) + 1, int(stata[1]))
        else:
            day = date.fromisoformat(str(value))
    except ValueError:
        day = date.min
    if not 1900 < day.year < 2099:
        raise wrong(value, key, "a day from 1901 to 2098, written like 2019-12-31")
    return day.isoformat()


@dataclass(frozen=True)
class Spells:
    """Holds formulas for each row's first and last day, the first and last day that count, and which spells do."""

    start: str = option(text)
    end: str = option(text)
    since: str | None = option(_day, None)
    until: str | None = option(_day, None)
    where: str | None = option(text, None)

    def __post_init__(self) -> None:
        if self.since and self.until and self.since > self.until:
            raise ConfigError("data.spells.since is after data.spells.until.", "Give the first day and the last.")

    @property
    def first_day(self) -> date | None:
        return date.fromisoformat(self.since) if self.since else None

    @property
    def last_day(self) -> date | None:
        return date.fromisoformat(self.until) if self.until else None


def read_further_effects(value: Any, key: str) -> dict[str, tuple[str, ...]]:
    if not isinstance(value, Mapping):
        raise ConfigError(f"{key} is not a mapping.", "Give each effect a name and its column: {job: occupation}.")
    effects = mapping_of(names)(value, key)
    check_effect_names(list(effects), key)
    return effects


def check_identifiers(effects: Mapping[str, Sequence[str]], prefix: str) -> None:
    """Raises a ConfigError if two effects are by the same columns. `prefix` is that of their keys."""

    def key(name: str) -> str:
        return f"{prefix}{name}" if name in EFFECT_NAMES else f"{prefix}effects.{name}"

    for one, other in combinations(effects, 2):
        if set(effects[one]) == set(effects[other]):
            raise ConfigError(f"{key(one)} and {key(other)} name the same column.", "Give each its own identifier.")


@dataclass(frozen=True, kw_only=True)
class Data(FileOptions):
    worker: tuple[str, ...] = option(names)
    firm: tuple[str, ...] = option(list_of(text))
    """It is empty in the one-way model."""
    outcome: str = option(text)
    effects: dict[str, tuple[str, ...]] = option(read_further_effects, {})
    path: tuple[str, ...] | None = option(names, None)
    period: str | None = option(text, None)
    weight: str | None = option(text, None)
    spells: Spells | None = option(section(Spells), None)
    derive: dict[str, str] = option(mapping_of(text), {})
    where: str | None = option(text, None)
    main_job: str | None = option(text, None)
    drop_workers_where: str | None = option(text, None)
    accept: tuple[str, ...] = option(list_of(choice(*DOUBTS)), ())

    @property
    def identifiers(self) -> dict[str, tuple[str, ...]]:
        """The columns that identify each of the model's effects, by its name."""
        return {"worker": self.worker, **({"firm": self.firm} if self.firm else {}), **self.effects}

    @property
    def identifier_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for names in self.identifiers.values() for name in names))

    @property
    def spell_columns(self) -> tuple[str, ...]:
        """The columns that splitting the spells makes."""
        return (self.period, "days", "spell_days") if self.spells and self.period else ()

    def __post_init__(self) -> None:
        if self.spells and len(set(self.spell_columns)) < 3:
            raise ConfigError(
                "data.spells makes a column of years, and data.period does not name it.", "Add period: year."
            )
        check_identifiers(self.identifiers, "data.")
        if self.main_job and not self.period:
            raise ConfigError("data.main_job picks a row in each period, and data.period is not set.", "Add it.")
        if self.decimal and self.decimal == self.thousands:
            raise ConfigError("data.decimal and data.thousands are the same mark.", "Change one of them.")
