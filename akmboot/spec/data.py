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
from akmboot.spec.files import FileSet, Join, read_joins
from akmboot.spec.top_coding import TopCoding
from akmboot.spec.values import choice, list_of, mapping_of, names, option, section, text, wrong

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


_UNIT_NAMES = {
    "month": r"month|monat|maand|(^|_)(mois|mese?|mon|ym|tm|mdate)($|_)",
    "quarter": r"quarter|quartal|kvartal|trimestre|(^|_)(qtr|yq|tq|qtime|qdate)($|_)",
    "other": r"week|woche|half|semest|^(day|tag|jour)$",
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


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
    by: str | None = option(choice("year", "quarter", "month"), None)
    """The periods at which they are split. By default the name of `data.period` says."""

    def __post_init__(self) -> None:
        if self.since and self.until and self.since > self.until:
            raise ConfigError("data.spells.since is after data.spells.until.", "Give the first day and the last.")

    @property
    def first_day(self) -> date | None:
        return date.fromisoformat(self.since) if self.since else None

    @property
    def last_day(self) -> date | None:
        return date.fromisoformat(self.until) if self.until else None


def _top_coding(value: Any, key: str) -> TopCoding:
    if not isinstance(value, Mapping):
        raise wrong(value, key, "a mapping that marks the censored rows, such as {where: pay >= ceiling}")
    return section(TopCoding)(value, key)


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
class Data(FileSet):
    worker: tuple[str, ...] = option(names)
    firm: tuple[str, ...] = option(list_of(text))
    """It is empty in the one-way model."""
    outcome: str = option(text)
    effects: dict[str, tuple[str, ...]] = option(read_further_effects, {})
    period: str | None = option(text, None)
    weight: str | None = option(text, None)
    spells: Spells | None = option(section(Spells), None)
    join: tuple[Join, ...] = option(read_joins, ())
    derive: dict[str, str] = option(mapping_of(text), {})
    where: str | None = option(text, None)
    main_job: str | None = option(text, None)
    drop_workers_where: str | None = option(text, None)
    top_coded: TopCoding | None = option(_top_coding, None)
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
        if not (self.spells and self.period):
            return ()
        return self.period, "days", "spell_days", *["year"] * (self.spell_unit != "year")

    @property
    def spell_unit(self) -> str:
        """The periods at which spells are split."""
        name = (self.period or "").lower()
        named = (unit for unit, pattern in _UNIT_NAMES.items() if re.search(pattern, name))
        return (self.spells and self.spells.by) or next(named, "year")

    @property
    def file_sets(self) -> list[FileSet]:
        return [self, *self.join]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spells and len(set(self.spell_columns)) < max(len(self.spell_columns), 3):
            raise ConfigError(
                f"data.spells makes a column of {self.spell_unit}s, and data.period does not name it.",
                f"Add period: {self.spell_unit}.",
            )
        if self.spells and self.spell_unit == "other":
            raise ConfigError(
                f"data.period is {self.period}, and spells can be split by year, quarter or month.",
                "Say which in data.spells.by.",
            )
        check_identifiers(self.identifiers, "data.")
        if self.main_job and not self.period:
            raise ConfigError("data.main_job picks a row in each period, and data.period is not set.", "Add it.")
