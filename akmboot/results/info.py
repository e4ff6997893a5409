"""The content of run.json."""

import json
import platform
import sys
from dataclasses import asdict
from typing import Any

import akmboot
from akmboot.config.analysis import Disclosure
from akmboot.config.schema import Config
from akmboot.covariance.estimate import Covariance
from akmboot.execution.runtime import Runtime
from akmboot.kernels.segments import percentiles
from akmboot.model.f_tests import FTest
from akmboot.model.fit import Fit
from akmboot.sample.sample import Sample

FORMAT_VERSION = 1
_LIBRARIES = ("igraph", "numba", "numpy", "polars", "scipy")


def diagnose(
    sample: Sample, fit: Fit, covariance: Covariance, pooling: FTest | None, rules: Disclosure
) -> dict[str, Any]:
    return {
        "degrees_of_freedom": rules.rounded(fit.degrees_of_freedom),
        "movers_per_firm": percentiles(sample.cells.movers_per_firm),
        "normalization": fit.normalization and asdict(fit.normalization),
        "solver": fit.regression.firms.describe(),
        "errors": covariance.diagnostics | {"clusters": rules.rounded(covariance.diagnostics["clusters"])},
        "pooling_test": pooling and asdict(pooling),
    }


def describe_run(config: Config, sample: Sample, diagnostics: dict[str, Any], runtime: Runtime) -> dict[str, Any]:
    resolved = asdict(config)
    del resolved["given"]
    resolved["sample"]["selection"] = sample.rule
    source = sample.origin.fingerprint | {"rows": config.disclosure.rounded(sample.steps[0].rows)}
    return describe(resolved, {"input": source, "diagnostics": diagnostics}, runtime)


def describe(config: dict[str, Any], findings: dict[str, Any], runtime: Runtime) -> dict[str, Any]:
    info = {
        "format_version": FORMAT_VERSION,
        "config": config,
        "versions": {
            "akmboot": akmboot.__version__,
            "python": platform.python_version(),
            **{name: sys.modules[name].__version__ for name in _LIBRARIES},
        },
        **findings,
        "warnings": runtime.warnings,
        "notes": runtime.notes,
        "threads": runtime.threads,
        "dask": runtime.workers and runtime.workers.describe(),
        "scratch_mb": runtime.store.scratch and round(runtime.store.scratch.written / 1e6),
        "reused": runtime.checkpoints and runtime.reused,
        "stages": runtime.stages,
        "files": [],
    }
    # Through JSON, so that Python callers see exactly what the file holds.
    return dict(json.loads(json.dumps(info, allow_nan=False)))
