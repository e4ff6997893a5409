"""The key `classes`, which sorts firms by their wages, and the estimators that rest on those classes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.spec.values import flag, option, section, whole

FIRM_CLASS = "firm_class"
CLASS_COLUMN = "classes: firm_class"
"""The name of the sample's column. It cannot be taken for a user's own firm_class."""
BY_CLASSES, ALL_ROWS = ("grouped", "cre"), "_all_rows"
"""The estimators, and what their names end in where they describe all rows before the selection."""


@dataclass(frozen=True)
class Classes:
    count: int = option(whole(2, 100), 10)
    seed: int = option(whole(0, 2**32 - 1), 0)


def read_classes(value: Any, key: str) -> Classes | None:
    if isinstance(value, Mapping):
        return section(Classes)(value, key)
    return Classes() if flag(value, key, "true, false or a mapping such as {count: 10}") else None
