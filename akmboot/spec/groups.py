"""The columns of a grouping, and the names of the tables by it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.classes import CLASS_COLUMN, FIRM_CLASS
from akmboot.spec.labels import FROM_SAMPLE
from akmboot.spec.values import choice, list_of, names, number, option, section, text, whole


@dataclass(frozen=True)
class Split:
    """A column of a grouping that is cut into ranges, or that comes from the estimation sample."""

    column: str | None = option(text, None)
    from_sample: str | None = option(choice(*FROM_SAMPLE), None)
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


def key_source(key: Key) -> str:
    """Returns the name under which the sample has a key's column, if it has one."""
    return CLASS_COLUMN if isinstance(key, Split) and key.from_sample == FIRM_CLASS else key_name(key)


def _key(value: Any, key: str) -> Key:
    return section(Split)(value, key) if isinstance(value, Mapping) else text(value, key)


def read_grouping(value: Any, key: str) -> tuple[Key, ...]:
    keys = list_of(_key, allow_empty=False)(value, key)
    names(list(map(key_name, keys)), key)  # No column may come twice.
    return keys


def gaps_name(grouping: str | None) -> str:
    return "gaps" if grouping is None else f"gaps_by_{grouping}"


def table_name(relation: str | None, grouping: str | None) -> str:
    """Returns the name of a relation's file, or of the decomposition's, for a grouping or for the whole sample."""
    parts = filter(None, [relation and f"relation_{relation}", grouping and f"by_{grouping}"])
    return "_".join(parts) or "decomposition"
