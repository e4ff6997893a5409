"""The main job, for Python callers."""

from dataclasses import replace
from typing import Any

from akmboot.exhibits.result import Result
from akmboot.pipeline import run_pipeline
from akmboot.runtime.runtime import Runtime
from akmboot.spec.load import ConfigSource, load_config
from akmboot.spec.resolve import make_plan


def run(config: ConfigSource, data: Any = None, *, effects: bool = False) -> Result:
    """Fit the AKM model and correct its moments, for the whole sample and for every grouping.

    `config` is the path of a YAML file, or a mapping of the same shape. `data` is a polars, pandas or Arrow table
    to use instead of `data.path`. Files are written only if `output.dir` is set. With `effects`, the result has each
    worker's, firm's and row's effects. Warnings go to the `akmboot` logger and to `info["warnings"]`. Raises
    ConfigError, DataError or NumericalError.
    """
    plan = make_plan(replace(load_config(config), returns_effects=effects))
    return run_pipeline(plan, data, Runtime.granted(plan.compute.threads, plan.compute.memory_gb)).result
