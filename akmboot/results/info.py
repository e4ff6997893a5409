"""The content of run.json."""

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from akmboot.covariance.linked import Estimated
from akmboot.inference.f_tests import FTest
from akmboot.inference.infer import Inferred
from akmboot.kernels.segments import percentiles
from akmboot.results.disclosure import Cleared
from akmboot.runtime.runtime import Runtime
from akmboot.spec.schema import Config
from akmboot.version import __version__

FORMAT_VERSION = 1
_LIBRARIES = ("igraph", "numba", "numpy", "polars", "scipy")
_OF_THE_RUN = ("draws", "expected_memory_mb")
_ROLES, _SECTIONS = ("outcome", "worker", "firm", "effects"), ("controls", "sample", "errors")


def diagnose(
    model: Estimated, pooling: FTest | None, draws: int | None, inferred: Inferred | None, memory: int, cleared: Cleared
) -> dict[str, Any]:
    fit, errors, rules = model.fit, model.covariance.diagnostics, model.config.disclosure
    return {
        "draws": draws,
        "degrees_of_freedom": rules.rounded(fit.degrees_of_freedom),
        "levels": dict(zip(model.sample.effects[2:], map(rules.rounded, model.sample.cells.n_levels), strict=True)),
        "movers_per_firm": percentiles(model.sample.cells.movers_per_firm),
        "normalization": fit.normalization and asdict(fit.normalization),
        "solver": fit.regression.describe(),
        "errors": errors | {"clusters": rules.rounded(errors["clusters"])},
        "stayers": model.covariance.stayers and ("estimated" if model.covariance.stayers.is_reliable else "unknown"),
        "pooling_test": pooling and asdict(pooling),
        "inference": inferred and inferred.diagnostics,
        "expected_memory_mb": round(memory / 1e6),
        "suppressed": cleared.suppressed,
    }


def describe_run(
    config: Config,
    models: Mapping[str, Estimated],
    diagnostics: Mapping[str, dict[str, Any]],
    suppressed: dict[str, int],
    runtime: Runtime,
) -> dict[str, Any]:
    """`suppressed` is for the tables across models."""
    resolved, (first, model) = asdict(config), next(iter(models.items()))
    del resolved["given"], resolved["splits_jobs"], resolved["returns_effects"]
    rows = config.disclosure.rounded(model.sample.steps[0].rows)
    findings = {"input": model.sample.origin.fingerprint | {"rows": rows}, "diagnostics": diagnostics[first]}
    if not config.models:
        resolved["sample"]["selection"] = model.sample.rule
        return describe(resolved, findings, runtime)
    findings["diagnostics"] = {key: diagnostics[first][key] for key in _OF_THE_RUN} | {"suppressed": suppressed}
    findings["models"] = {}
    for name, own in models.items():
        used = asdict(own.config)
        used["sample"]["selection"], used["errors"] = (
            own.sample.rule,
            asdict(config.errors_of(name)),
        )
        findings["models"][name] = {
            "where": config.models[name].where,
            **{key: used["data"][key] for key in _ROLES},
            **{key: used[key] for key in _SECTIONS},
            "shares": runtime.work.shares.get(name, []),
            "diagnostics": {key: value for key, value in diagnostics[name].items() if key not in _OF_THE_RUN},
        }
    return describe(resolved, findings, runtime)


def infos_by_model(info: Mapping[str, Any]) -> dict[str | None, Mapping[str, Any]]:
    """Returns for each model what run.json would hold if it were the only one. Without `models`, its name is None."""

    def alone(own: Mapping[str, Any]) -> dict[str, Any]:
        data = info["config"]["data"] | {key: own[key] for key in _ROLES if key in own}
        config = info["config"] | {"data": data} | {key: own[key] for key in _SECTIONS}
        return {
            **info,
            "config": config,
            "diagnostics": info["diagnostics"] | own["diagnostics"],
            "where": own["where"],
        }

    return {name: alone(own) for name, own in info["models"].items()} if "models" in info else {None: info}


def describe(config: dict[str, Any], findings: dict[str, Any], runtime: Runtime) -> dict[str, Any]:
    info = {
        "format_version": FORMAT_VERSION,
        "config": config,
        "versions": {
            "akmboot": __version__,
            "python": platform.python_version(),
            **{name: sys.modules[name].__version__ for name in _LIBRARIES},
        },
        **findings,
        "warnings": runtime.messages.warnings,
        "notes": runtime.messages.notes,
        "threads": runtime.threads,
        "dask": runtime.work.workers and runtime.work.workers.describe(),
        "scratch_mb": runtime.memory.store.scratch and round(runtime.memory.store.scratch.written / 1e6),
        "reused": runtime.work.checkpoints and runtime.work.reused,
        "stages": runtime.stages,
        "files": [],
    }
    # Through JSON, so that Python callers see exactly what the file holds.
    return dict(json.loads(json.dumps(info, allow_nan=False)))
