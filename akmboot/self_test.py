"""Runs the main paths on a small made-up panel, which compiles their kernels, and checks the numbers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from akmboot.errors import NumericalError
from akmboot.pipeline import run_pipeline
from akmboot.runtime.runtime import Runtime
from akmboot.spec.decomposition import MAIN_MOMENTS
from akmboot.spec.load import load_plan

_DATA = {"worker": "worker", "firm": "firm", "outcome": "y", "period": "year"}
_CONTROLS = {"categorical": ["year"], "polynomial": [{"column": "age", "degree": 2, "flat_at": 40}]}
CASES: dict[str, tuple[dict[str, Any], tuple[float, float, float]]] = {
    "the default": (
        {"data": _DATA, "controls": _CONTROLS, "groups": {"g": ["year"]}, "moments": ["coworker", "between_firm"]},
        (0.0515906850, 0.0156705698, -0.0010677292),
    ),
    "weights and clusters": (
        {"data": _DATA | {"weight": "hours"}, "controls": _CONTROLS, "errors": {"cluster": ["firm", "year"]}},
        (0.0539820960, 0.0161243801, -0.0014370315),
    ),
    "standard errors": (
        {"data": _DATA, "errors": {"cluster": "observation"}, "inference": {}},
        (0.0535930441, 0.0153002721, -0.0010584181),
    ),
}
"""Each config with its corrected var_worker, var_firm and covariance, as the tests' dense computation gives them."""
_EXACT, _SIMULATION_ERRORS, _OF_THE_BIAS = 1e-8, 6, 0.02


def made_up_panel() -> pl.DataFrame:
    """Returns 150 workers' four years at 12 firms. It comes from whole numbers alone, so it is the same everywhere."""

    def scattered(key: Any, salt: int) -> Any:
        return ((key + salt) ** 3 % 1009) / 1009

    row = np.arange(600, dtype=np.int64)
    worker, year = row // 4, row % 4
    firm = (12 * scattered(4 * worker + year * (worker % 3 == 0) + (year > 1) * (worker % 3 == 1), 17)).astype(np.int64)
    effects = 0.9 * scattered(worker, 31) + 0.5 * scattered(firm, 47)
    return pl.DataFrame(
        {
            "worker": worker,
            "firm": firm,
            "year": 2015 + year,
            "age": 22 + worker % 35 + year,
            "hours": 1 + scattered(row, 59),
            "y": 2 + effects + 0.02 * year + 0.4 * scattered(row, 71),
        }
    )


def run_self_test(runtime: Runtime) -> Iterator[str]:
    """Yields the name of each case that gives its stored values by both methods, and raises at one that does not."""
    panel = made_up_panel()
    for name, (settings, stored) in CASES.items():
        for method in ("exact", "bootstrap"):
            plan = load_plan(settings | {"correction": {"method": method}})
            table = run_pipeline(plan, panel, Runtime.silent(runtime.threads)).result.decomposition
            found = table.filter(pl.col("moment").is_in(MAIN_MOMENTS))
            slack = _SIMULATION_ERRORS * found["mc_se"] + _OF_THE_BIAS * found["bias"].abs() * (method != "exact")
            if not ((found["corrected"] - pl.Series(stored)).abs() <= _EXACT + slack).all(ignore_nulls=False):
                raise NumericalError(
                    f"The self-test of {name} gives wrong numbers by the method {method}.",
                    "Do not use this installation. Install it again, and report the lines above if that does not help.",
                )
        yield name
