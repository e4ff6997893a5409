"""The main job, for Python callers."""

from typing import Any

from akmboot.config.load import ConfigSource, load_config
from akmboot.execution.runtime import Runtime
from akmboot.pipeline import run_pipeline
from akmboot.results.publish import Result


def run(config: ConfigSource, data: Any = None) -> Result:
    """Fit the AKM model and correct its moments, for the whole sample and for every grouping.

    `config` is the path of a YAML file, or a mapping of the same shape. `data` is a polars, pandas or Arrow table
    to use instead of `data.path`. Files are written only if `output.dir` is set. Warnings go to the `akmboot`
    logger and to `info["warnings"]`. Raises ConfigError, DataError or NumericalError.
    """
    settings = load_config(config)
    return run_pipeline(settings, data, Runtime.granted(settings.compute))
