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
from akmboot.panel.panel import Origin
from akmboot.results.conditions import Conditions
from akmboot.results.wording import ReadersLabels
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.sample.sample import Sample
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


def diagnose(model: Estimated, pooling: FTest | None, inferred: Inferred | None) -> dict[str, Any]:
    """Returns a model's diagnostics, before disclosure."""
    fit, stayers = model.fit, model.covariance.stayers
    return {
        "degrees_of_freedom": fit.degrees_of_freedom,
        "levels": dict(zip(model.sample.further, model.sample.cells.n_levels, strict=True)),
        "movers_per_firm": percentiles(_movers_per_firm(model.sample)),
        "normalization": fit.normalization and asdict(fit.normalization),
        "controls_drawn": model.spec.design.draws_controls,
        "trend": fit.trend,
        "top_coded": "ignored" if model.sample.origin.is_censored else model.spec.top_coding and "imputed",
        "solver": fit.regression.describe(),
        "errors": model.covariance.diagnostics,
        "stayers": stayers and ("unknown" if stayers.is_bound else "estimated"),
        "pooling_test": pooling and asdict(pooling),
        "inference": inferred and inferred.diagnostics,
    }


def note_pooling(test: Mapping[str, Any] | None, messages: Messages) -> None:
    """Says what the test of the pooled firms found, from its released diagnostics."""
    if test and test["statistic"] is not None:
        p_value = f"= {test['p_value']:.3f}" if test["p_value"] >= 0.001 else "< 0.001"
        freedom = f"{test['restrictions']}, {test['degrees_of_freedom']}"
        messages.note(
            f"Test that the pooled firms share one effect: F({freedom}) = {test['statistic']:.3f}, p {p_value}."
        )


def _conditions(config: Config, origin: Origin) -> dict[str, str]:
    """Returns the words for each of the config's conditions."""
    data, words = config.data, Conditions(ReadersLabels.of(config), config.data.period, origin.value_labels)
    sources = [data.where, data.drop_workers_where, data.spells and data.spells.where]
    sources += [data.top_coded.where] if data.top_coded else []
    sources += (keys.where for keys in config.models.values())
    sources += (relation.where for relation in config.relations.values())
    sources += (gap.zero_where for gap in config.gaps.values())
    sources += (each.where for each in (config.inference.projections.values() if config.inference else ()))
    return {source: words.in_words(source) for source in sources if source}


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
    rows_read: int | None,
    runtime: Runtime,
) -> dict[str, Any]:
    """Takes each model's diagnostics, and those `of_the_run`. A config without `models` has all in one place."""
    config, written, first = plan.config, config_as_written(plan.config), next(iter(samples.values()))
    findings = {"input": first.origin.fingerprint | {"rows": rows_read}, "diagnostics": of_the_run}
    findings["conditions"] = _conditions(config, first.origin)
    for name, subject in plan.models.items():
        keys = _model_keys(subject, samples[name], config)
        if subject.label is None:
            written |= {section: keys[section] for section in _SECTIONS}
            findings["diagnostics"] = of_the_run | diagnostics[name]
        else:
            more = {"shares": runtime.work.shares.get(name, []), "diagnostics": diagnostics[name]}
            findings.setdefault("models", {})[name] = keys | more
    return describe(written, findings, runtime)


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
