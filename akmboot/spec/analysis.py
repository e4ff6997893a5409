"""The keys that say what to report: groupings, moments, gradients, the report and disclosure rules."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from akmboot.errors import ConfigError
from akmboot.spec.tables import table_name
from akmboot.spec.values import (
    Reader,
    choice,
    flag,
    list_of,
    mapping_of,
    names,
    number,
    option,
    positive,
    section,
    text,
    whole,
    wrong,
)

T = TypeVar("T")

MAX_GROUPINGS = 200
MODEL_COLUMN, BOUND_COLUMN = "model", "stayers_bound"
VALUE_COLUMNS = ("plugin", "bias", "corrected", "mc_se")
COUNT_COLUMNS = ("rows", "workers", "firms", "movers")
INTERVAL_COLUMNS = ("se", "ci_low", "ci_high")
RESERVED_COLUMNS = ("moment", *VALUE_COLUMNS, *COUNT_COLUMNS, *INTERVAL_COLUMNS)
SIZES = {"log_workers": "workers", "log_firms": "firms", "log_rows": "rows"}


def free_name(name: str, taken: Collection[str]) -> str:
    """Returns the name of a result column, with underscores added if one of the user's columns has it already."""
    return free_name(f"{name}_", taken) if name in taken else name


def file_names_for(reader: Reader[T], what: str) -> Reader[dict[str, T]]:
    """A mapping whose names become parts of file names."""

    def read(value: Any, key: str) -> dict[str, T]:
        items = mapping_of(reader)(value, key)
        if len(items) > MAX_GROUPINGS:
            raise ConfigError(f"There are more than {MAX_GROUPINGS} {what}s.", "Spread them over several runs.")
        for name in items:
            if not re.fullmatch(r"\w[\w-]{0,63}", name):
                raise ConfigError(
                    f"The {what} '{name}' cannot be part of a file name.",
                    "Name it with up to 64 letters, digits, underscores and hyphens.",
                )
        if len({name.casefold() for name in items}) < len(items):
            raise ConfigError(
                f"Two {what}s have names that differ only in case, so on Windows they would share a file.",
                "Rename one.",
            )
        return items

    return read


@dataclass(frozen=True)
class Split:
    """A column of a grouping that is cut into ranges, or that comes from the estimation sample."""

    column: str | None = option(text, None)
    from_sample: str | None = option(choice("firm_size", "mover"), None)
    bins: tuple[float, ...] | None = option(list_of(number), None)
    quantiles: int | None = option(whole(2, 1000), None)

    def __post_init__(self) -> None:
        if (self.column is None) == (self.from_sample is None) or (self.bins is not None and self.quantiles):
            raise ConfigError(
                "A mapping in groups needs one of column and from_sample, and at most one of bins and quantiles.",
                "Write it like {column: age, bins: [30, 40, 50]} or {from_sample: firm_size, quantiles: 5}.",
            )
        if self.bins is not None and not (0 < len(self.bins) <= 1000 and list(self.bins) == sorted(self.bins)):
            raise ConfigError(f"In groups, the bins of {self.name} do not rise.", "List 1 to 1,000 edges in order.")

    @property
    def name(self) -> str:
        return self.column or self.from_sample or ""

    @property
    def is_cut(self) -> bool:
        return bool(self.bins or self.quantiles)


Key = str | Split


def key_name(key: Key) -> str:
    return key if isinstance(key, str) else key.name


def _key(value: Any, key: str) -> Key:
    return section(Split)(value, key) if isinstance(value, Mapping) else text(value, key)


def grouping(value: Any, key: str) -> tuple[Key, ...]:
    keys = list_of(_key, allow_empty=False)(value, key)
    columns = names(list(map(key_name, keys)), key)
    if clashes := [column for column in columns if column in RESERVED_COLUMNS]:
        raise ConfigError(
            f"{key} uses the column '{clashes[0]}', which is also the name of a result column.",
            f"Copy it under another name with data.derive, such as {{{clashes[0]}_group: '\"{clashes[0]}\"'}}.",
        )
    return keys


@dataclass(frozen=True)
class Gradient:
    grouping: str = option(text)
    relation: str | None = option(text, None)
    moment: str = option(text, "corr_worker_firm")
    against: tuple[str, ...] = option(names, ("log_workers", "log_firms"))
    workers_above: int = option(whole(0, 10**9), 50)
    firms_above: int = option(whole(0, 10**9), 5)
    correlation_within: float = option(positive, 1.0)

    def __post_init__(self) -> None:
        if len(self.against) > 8:
            raise ConfigError("One of the gradients is against more than 8 columns.", "Split it up.")

    @property
    def table(self) -> str:
        """The name of the table that holds its moment."""
        return table_name(self.relation, self.grouping)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.against if name not in SIZES]


@dataclass(frozen=True)
class Gap:
    """Declares the split of the gap in mean firm effects between two models' rows."""

    between: tuple[str, ...] = option(names)
    zero_where: str = option(text)


@dataclass(frozen=True)
class Profile:
    grouping: str = option(text)
    first: float | None = option(number, None)
    last: float | None = option(number, None)


def _profile(value: Any, key: str) -> Profile:
    return section(Profile)(value if isinstance(value, Mapping) else {"grouping": value}, key)


@dataclass(frozen=True)
class Report:
    title: str = option(text, "Wage decomposition")
    profiles: tuple[Profile, ...] = option(list_of(_profile), ())
    bins: int = option(whole(2, 1000), 20)


def report(value: Any, key: str) -> Report | None:
    if isinstance(value, Mapping):
        return section(Report)(value, key)
    return Report() if flag(value, key, "true, false or a mapping") else None


def _share(value: Any, key: str) -> float:
    if (share := positive(value, key)) > 1:
        raise wrong(value, key, "a share above 0 and up to 1, such as 0.8")
    return share


@dataclass(frozen=True)
class Disclosure:
    min_rows: int | None = option(whole(1, 10**9), None)
    min_workers: int | None = option(whole(1, 10**9), None)
    min_firms: int | None = option(whole(1, 10**9), None)
    max_firm_share: float | None = option(_share, None)
    round_counts: int | None = option(whole(1, 10**6), None)
    significant_digits: int | None = option(whole(1, 15), None)

    @property
    def suppresses(self) -> bool:
        return any((self.min_rows, self.min_workers, self.min_firms, self.max_firm_share))

    def rounded(self, counts: Any) -> Any:
        """A count, or a column of them, to the nearest multiple of `round_counts`."""
        step = self.round_counts or 1
        return (counts + step // 2) // step * step
