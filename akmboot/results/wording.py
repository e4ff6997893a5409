"""Moments, groups and settings in a reader's words."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from akmboot.panel.encode import label_of

ESTIMATE_TITLES = {"plugin": "Plug-in", "corrected": "Corrected"}
SIZE_TITLES = {"log_workers": "Log workers", "log_firms": "Log firms", "log_rows": "Log rows"}
PART_TITLES = {
    "worker": "Worker",
    "firm": "Firm",
    "sorting": "Sorting",
    "controls": "Controls",
    "worker_controls": "Worker and controls",
    "firm_controls": "Firm and controls",
    "residual": "Residual",
}
MOMENT_TITLES = {
    "var_y": "var(y)",
    "var_worker": "var(worker)",
    "var_firm": "var(firm)",
    "cov_worker_firm": "cov(worker, firm)",
    "corr_worker_firm": "corr(worker, firm)",
    "var_residual": "var(residual)",
    "var_worker_with_coworker": "var(worker), rows with a coworker",
    "var_coworker": "var(coworker)",
    "cov_worker_coworker": "cov(worker, coworker)",
    "cov_coworker_firm": "cov(coworker, firm)",
    "corr_worker_coworker": "corr(worker, coworker)",
    "var_worker_firm_mean": "var(worker), between firms",
    "var_outcome": "var(outcome)",
    "var_controls": "var(controls)",
    "cov_worker_controls": "cov(worker, controls)",
    "cov_firm_controls": "cov(firm, controls)",
    **{f"share_{part}": f"{title} share of var(y)" for part, title in PART_TITLES.items()},
    **{f"outcome_share_{part}": f"{title} share of var(outcome)" for part, title in PART_TITLES.items()},
}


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
