"""The content of run.json."""

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from akmboot.covariance.estimate import Estimated
from akmboot.inference.f_tests import FTest
from akmboot.inference.infer import Inferred
from akmboot.kernels.jit import Longs
from akmboot.kernels.segments import percentiles
from akmboot.results.disclosure import Cleared
from akmboot.runtime.runtime import Runtime
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import Disclosure
from akmboot.spec.config import Config, ModelKeys
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject
from akmboot.version import __version__

FORMAT_VERSION = 1
_LIBRARIES = ("igraph", "numba", "numpy", "polars", "scipy")
_ROLES, _SECTIONS = ("outcome", "worker", "firm", "effects", "weight"), ("controls", "sample", "errors")


def _movers_per_firm(sample: Sample) -> Longs:
    employer = sample.layout.employer
    return sample.layout.by_employer.movers_per_firm[: None if employer is None else employer.max() + 1]


def diagnose(
    model: Estimated, rules: Disclosure, pooling: FTest | None, inferred: Inferred | None, cleared: Cleared
) -> dict[str, Any]:
    fit, errors = model.fit, model.covariance.diagnostics
    return {
        "degrees_of_freedom": rules.rounded(fit.degrees_of_freedom),
        "levels": dict(zip(model.sample.further, map(rules.rounded, model.sample.cells.n_levels), strict=True)),
        "movers_per_firm": percentiles(_movers_per_firm(model.sample)),
        "normalization": fit.normalization and asdict(fit.normalization),
        "controls_drawn": model.spec.design.draws_controls,
        "trend": fit.trend,
        "solver": fit.regression.describe(),
        "errors": errors | {"clusters": rules.rounded(errors["clusters"])},
        "stayers": model.covariance.stayers and ("unknown" if model.covariance.stayers.is_bound else "estimated"),
        "pooling_test": pooling and asdict(pooling),
        "inference": inferred and inferred.diagnostics,
        "suppressed": cleared.suppressed,
    }


def config_as_written(config: Config) -> dict[str, Any]:
    """Returns a config's keys with their values, such that they give the same run again."""
    written = asdict(config)
    del written["given"], written["returns_effects"]
    for prefix, keys in {"": written, **{f"models.{name}.": keys for name, keys in written["models"].items()}}.items():
        if keys["errors"] and not config.data.firm and f"{prefix}errors.cluster" not in config.given:
            keys["errors"]["cluster"] = None  # Its default then depends on whether a model has firms.
    return written


def _model_keys(subject: Subject, sample: Sample, config: Config) -> dict[str, Any]:
    """Returns what a model has made of the keys that it can replace."""
    model, keys = subject.model, config.models.get(subject.label or "", ModelKeys())
    roles = model.outcome, model.worker, model.firm, model.design.further, model.weight
    return {
        "where": model.where,
        **dict(zip(_ROLES, roles, strict=True)),
        "controls": asdict(keys.controls or config.controls),
        "sample": asdict(model.sample) | {"selection": sample.rule},
        "errors": asdict(model.panel_errors),
    }


def describe_run(
    plan: Plan,
    samples: Mapping[str, Sample],
    diagnostics: Mapping[str, dict[str, Any]],
    of_the_run: dict[str, Any],
    runtime: Runtime,
) -> dict[str, Any]:
    """Takes each model's diagnostics, and those `of_the_run`. A config without `models` has all in one place."""
    config, written, first = plan.config, config_as_written(plan.config), next(iter(samples.values()))
    rows = config.disclosure.rounded(first.steps[0].rows)
    findings = {"input": first.origin.fingerprint | {"rows": rows}, "diagnostics": of_the_run}
    for name, subject in plan.models.items():
        keys = _model_keys(subject, samples[name], config)
        if subject.label is None:
            written |= {section: keys[section] for section in _SECTIONS}
            findings["diagnostics"] = of_the_run | diagnostics[name]
        else:
            more = {"shares": runtime.work.shares.get(name, []), "diagnostics": diagnostics[name]}
            findings.setdefault("models", {})[name] = keys | more
    return describe(written, findings, runtime)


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
