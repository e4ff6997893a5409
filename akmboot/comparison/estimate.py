"""The entry point: another estimator's values of the effects' moments, on a model that is fitted."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from akmboot.comparison.borovickova_shimer import as_akm, type_moments_of
from akmboot.comparison.traces import kss_projection, mackinnon_smith
from akmboot.covariance.estimate import Estimated
from akmboot.errors import ConfigError, DataError
from akmboot.kernels.jit import Flags, Floats
from akmboot.moments.evaluate import evaluate
from akmboot.moments.maps import Maps
from akmboot.moments.relations import arrange_tables
from akmboot.runtime.work import Work
from akmboot.spec.clusters import JobErrors
from akmboot.spec.correction import Correction
from akmboot.spec.tables import headline_table

TRACES = {"kss_projection": kss_projection, "mackinnon_smith": mackinnon_smith}


class Compared(NamedTuple):
    values: Floats
    """The effects' variances, covariances and correlations, with NaN for any that does not exist."""
    rows: Flags
    """Those of the sample that they describe."""


def _by_types(model: Estimated) -> Compared:
    if model.spec.splits_jobs or (isinstance(model.spec.errors, JobErrors) and model.sample.unit == "cluster"):
        raise ConfigError(
            "It needs each job to be one match, and this model has other identifiers than data.worker and data.firm.",
            "Read it from a model that has those.",
        )
    rows = model.sample.all_rows
    types, described = type_moments_of(rows, model.fit.net_outcome(rows))
    correlation = types[2] / np.sqrt(types[0] * types[1]) if types[:2].min() > 0 else np.nan
    return Compared(np.append(as_akm(types), correlation), described)


def compare_estimator(name: str, model: Estimated, correction: Correction, work: Work) -> Compared:
    if name not in TRACES:
        return _by_types(model)
    sample, table = model.sample, headline_table(model.sample.effects)
    whole = arrange_tables([table], Maps(sample, model.spec, model.fit), work.messages)[table.name]
    biases = TRACES[name](whole, model.fit, model.covariance.terms, correction, work)
    (values,) = evaluate(table, whole.plugin, dict(zip(whole.simulated, biases, strict=True)))
    if not model.covariance.covers_workers:
        values[[table.rests_on(moment, "worker") for moment in table.reported]] = np.nan
    return Compared(values, np.ones(sample.n_rows, np.bool_))


def compare_estimators(
    names: Iterable[str], model: Estimated, correction: Correction, work: Work
) -> dict[str, Compared | None]:
    """Returns each estimator's values, or None with a warning if it does not apply to this model."""
    compared: dict[str, Compared | None] = {}
    for name in names:
        try:
            compared[name] = compare_estimator(name, model, correction, work)
        except (ConfigError, DataError) as error:
            work.messages.warn(f"In comparisons, {name} is empty. {error}")
            compared[name] = None
    return compared
