"""Moments, groups and settings in a reader's words."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from akmboot.moments.registry import MOMENTS, PARTS
from akmboot.panel.encode import label_of

ESTIMATE_TITLES = {"plugin": "Plug-in", "corrected": "Corrected"}
SIZE_TITLES = {"log_workers": "Log workers", "log_firms": "Log firms", "log_rows": "Log rows"}
PART_TITLES = {part: title for part, (title, _, _) in PARTS.items()}
MOMENT_TITLES = {name: moment.title for name, moment in MOMENTS.items()}


def key_columns(table: pl.DataFrame) -> list[str]:
    return table.columns[: table.columns.index("moment")]


def group_titles(table: pl.DataFrame) -> list[str]:
    """A title for each row of a grouping's table. Text speaks for itself; other values get their column's name."""

    def part(name: str, value: Any) -> str:
        return value if isinstance(value, str) else f"{name} = {'missing' if value is None else label_of(value)}"

    return [", ".join(map(part, row, row.values())) for row in table[key_columns(table)].iter_rows(named=True)]


def cluster_title(info: Mapping[str, Any]) -> str:
    """From run.json. Empty where the estimator has no clusters."""
    errors = info["config"]["errors"]
    if errors["estimator"] not in ("leave_out", "wild_block"):
        return ""
    return errors["cluster"] if isinstance(errors["cluster"], str) else " x ".join(errors["cluster"])
