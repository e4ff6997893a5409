"""The keys that say what to report: gradients, gaps, the report and disclosure rules."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from akmboot.errors import ConfigError
from akmboot.spec.groups import table_name
from akmboot.spec.values import (
    Reader,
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
from akmboot.spec.variables import RowFormula, Uses

T = TypeVar("T")

MAX_GROUPINGS = 200
MODEL_COLUMN, BOUND_COLUMN = "model", "stayers_bound"
VALUE_COLUMNS = ("plugin", "bias", "corrected", "mc_se")
COUNT_COLUMNS = ("rows", "workers", "firms", "movers")
INTERVAL_COLUMNS = ("se", "ci_low", "ci_high")
TOTAL_COLUMN = "total_se"
"""A slope's standard error that allows for the draw of firms, workers or groups too."""
SIZES = {"log_workers": "workers", "log_firms": "firms", "log_rows": "rows"}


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
class GroupControls:
    """Holds columns that are constant within each group. A size may stand for a numeric one."""

    numeric: tuple[str, ...] = option(list_of(text), ())
    categorical: tuple[str, ...] = option(list_of(text), ())


@dataclass(frozen=True)
class Gradient:
    grouping: str = option(text)
    relation: str | None = option(text, None)
    moment: str = option(text, "corr_worker_firm")
    against: tuple[str, ...] = option(names, ("log_workers", "log_firms"))
    workers_above: int = option(whole(0, 10**9), 50)
    firms_above: int = option(whole(0, 10**9), 5)
    correlation_within: float | None = option(positive, None)
    """If it is set, each group's own ratio is regressed, as in AZ's Table 3."""
    weight: str | None = option(text, None)
    """One of the groups' counts, or a column."""
    controls: GroupControls = option(section(GroupControls), GroupControls())

    def __post_init__(self) -> None:
        if len(self.against) > 8:
            raise ConfigError("One of the gradients is against more than 8 columns.", "Split it up.")

    @property
    def table(self) -> str:
        """The name of the table that holds its moment."""
        return table_name(self.relation, self.grouping)

    @property
    def is_pooled(self) -> bool:
        """Whether its moment is a ratio or a root, which is then linearized around many groups' mean moments."""
        return self.correlation_within is None and self.moment.startswith(("corr_", "slope_", "r2", "sd_"))

    @property
    def columns(self) -> list[str]:
        """The numeric columns that it takes from the data."""
        columns = [name for name in (*self.against, *self.controls.numeric) if name not in SIZES]
        return [*columns, self.weight] if self.weight and self.weight not in COUNT_COLUMNS else columns


@dataclass(frozen=True)
class Gap:
    """Declares the split of the gap in mean firm effects between two models' rows."""

    between: tuple[str, ...] = option(names)
    zero_where: str | None = option(text, None)
    zero_below_kink: str | None = option(text, None)
    """A column such as value added. The firms below the kink in their effects' relation to it pay no premium."""
    by: tuple[str, ...] = option(list_of(text), ())

    def __post_init__(self) -> None:
        if (self.zero_where is None) == (self.zero_below_kink is None):
            raise ConfigError(
                "Each of the gaps needs one of zero_where and zero_below_kink.",
                "Name the firms that pay no premium, as in zero_where: industry == 55; or a column in which to find "
                "them, as in zero_below_kink: log_va.",
            )

    @property
    def uses(self) -> Uses:
        formulas = (RowFormula(self.zero_where),) if self.zero_where else ()
        return Uses(numbers=(self.zero_below_kink,) if self.zero_below_kink else (), formulas=formulas)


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

    @property
    def step_in_messages(self) -> int:
        """What counts in messages are rounded to. No rule checks their rows, so under suppression it is coarse."""
        step = self.round_counts or 1
        least = 10 * max(self.min_rows or 1, self.min_workers or 1, self.min_firms or 1) if self.suppresses else 1
        return -(-least // step) * step

    def rounded(self, counts: Any) -> Any:
        """A count, or a column of them, to the nearest multiple of `round_counts`."""
        step = self.round_counts or 1
        return (counts + step // 2) // step * step
