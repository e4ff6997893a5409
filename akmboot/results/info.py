"""The content of run.json."""

import json
import platform
import sys
from dataclasses import asdict
from typing import Any

import akmboot
from akmboot.config.schema import Config
from akmboot.execution.runtime import Runtime

FORMAT_VERSION = 1
_LIBRARIES = ("igraph", "numba", "numpy", "polars", "scipy")


def describe_run(
    config: Config, selection: str, fingerprint: dict[str, Any], diagnostics: dict[str, Any], runtime: Runtime
) -> dict[str, Any]:
    resolved = asdict(config)
    del resolved["given"]
    resolved["sample"]["selection"] = selection
    resolved["moments"] = []
    info = {
        "format_version": FORMAT_VERSION,
        "config": resolved,
        "versions": {
            "akmboot": akmboot.__version__,
            "python": platform.python_version(),
            **{name: sys.modules[name].__version__ for name in _LIBRARIES},
        },
        "input": fingerprint,
        "diagnostics": diagnostics,
        "warnings": runtime.warnings,
        "notes": runtime.notes,
        "threads": runtime.threads,
        "stages": runtime.stages,
        "files": [],
    }
    # Through JSON, so that Python callers see exactly what the file holds.
    return dict(json.loads(json.dumps(info, allow_nan=False)))
