"""The entry point: another estimator's values of the three main moments, on a model that is fitted."""

from typing import NamedTuple

import numpy as np

from akmboot.comparison.borovickova_shimer import as_akm, type_moments_of
from akmboot.comparison.traces import kss_projection, mackinnon_smith
from akmboot.covariance.linked import Estimated
from akmboot.errors import ConfigError
from akmboot.kernels.jit import Flags, Floats
from akmboot.moments.maps import Maps
from akmboot.moments.relations import arrange_tables
from akmboot.runtime.work import Work
from akmboot.spec.schema import JobErrors
from akmboot.spec.tables import main_table

TRACES = {"kss_projection": kss_projection, "mackinnon_smith": mackinnon_smith}


class Compared(NamedTuple):
    values: Floats
    """var θ, var ψ, their covariance and their correlation, with NaN for any that does not exist."""
    rows: Flags
    """Those of the sample that they describe."""


def _correlation(moments: Floats) -> float:
    return float(moments[2] / np.sqrt(moments[0] * moments[1])) if moments[:2].min() > 0 else np.nan


def compare_estimator(name: str, model: Estimated, work: Work) -> Compared:
    sample, fit, config = model.sample, model.fit, model.config
    if (name not in TRACES and config.splits_jobs) or (
        isinstance(config.errors, JobErrors) and sample.unit == "cluster"
    ):
        raise ConfigError(
            "It needs each job to be one match, and this model has other identifiers than data.worker and data.firm.",
            "Read it from a model that has those.",
        )
    if name not in TRACES:
        types, rows = type_moments_of(sample, fit.net_outcome(sample))
        return Compared(np.append(as_akm(types), _correlation(types)), rows)
    whole = arrange_tables([table := main_table()], Maps(sample, config, fit), work.messages)[table.name]
    main = np.hstack(list(whole.plugin.values())) - TRACES[name](whole, fit, model.covariance.terms, config, work)
    return Compared(np.append(main, _correlation(main)), np.ones(sample.n_rows, np.bool_))
