"""The lines of the tables of projections and of tests."""

from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.covariance.estimate import Estimated
from akmboot.inference.covariates import Covariates
from akmboot.inference.delta import Intervals
from akmboot.inference.equality import equality_statistic, split_by_group
from akmboot.inference.f_tests import FTest, compare_movers
from akmboot.inference.population import LEAST_CLUSTERS, TOO_FEW_CLUSTERS, named_clusters, own_clusters
from akmboot.inference.projections import project
from akmboot.model.noise import ControlErrors
from akmboot.moments.maps import Maps
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.solver.signs import Draws
from akmboot.spec.correction import Correction
from akmboot.spec.inference import Inference
from akmboot.spec.variables import Effect

Row = dict[str, Any]


def lines_of_projections(
    model: Estimated, options: Inference, controls: ControlErrors | None, seed: int, messages: Messages
) -> list[Row]:
    lines, covariance, maps = [], model.covariance, Maps(model.sample, model.spec, model.fit)
    for name, projection in options.projections.items():
        covariates, effect = Covariates(name, projection, maps.sample), maps.effect(projection.effect)
        if projection.cluster:
            clusters = named_clusters(projection.cluster, maps)
        else:
            clusters = own_clusters(Effect(projection.effect), effect, maps)
        found = project(covariates.regression, effect, clusters, model, controls, Draws(options.draws, seed))
        if projection.effect == "worker" and (covariance.keeps_bias or not covariance.covers_workers):
            messages.warn(f"inference.projections.{name} has no standard errors: these clusters give none for workers.")
            found.se[:] = found.total_se[:] = np.nan
        elif np.count_nonzero(np.bincount(clusters.codes, covariates.known)) < LEAST_CLUSTERS:
            messages.warn(f"inference.projections.{name} has no total_se and no intervals, as {TOO_FEW_CLUSTERS}")
            found.total_se[:] = np.nan
        if (rests_on_few := np.isinf(found.total_se)).any():
            messages.warn(
                f"In inference.projections.{name}, a coefficient that rests on one or two clusters has no total_se "
                "and no interval. Merge the rare levels."
            )
            found.total_se[rests_on_few] = np.nan
        intervals = Intervals.normal(found.coefficients, found.total_se**2, options.level)
        columns = {"coefficient": found.coefficients, **vars(intervals), "se": found.se, "total_se": found.total_se}
        columns["p_value"] = intervals.p_value(options.level)
        if n_dropped := np.count_nonzero(~covariates.is_kept):
            messages.note(
                f"In inference.projections.{name}, {n_dropped:,} terms are collinear with the others and have no "
                "coefficient. They are the base levels."
            )
        shared = {"projection": name, "effect": projection.effect, "rows": int(covariates.known.sum())}
        places = np.cumsum(covariates.is_kept) - 1
        for term, place, is_kept in zip(covariates.names, places, covariates.is_kept, strict=True):
            values = {title: column[place] if is_kept else np.nan for title, column in columns.items()}
            lines.append({**shared, "term": term, **values})
    return lines


def lines_of_tests(
    model: Estimated, pooling: FTest | None, options: Inference, correction: Correction, draws: Draws, work: Work
) -> list[Row]:
    lines, sample, fit = list[Row](), model.sample, model.fit
    for column in options.equal_firm_effects:
        split = split_by_group(sample, column)
        statistic = equality_statistic(
            split, fit.net_outcome(sample.all_rows), model.spec.errors, correction, draws, work
        )
        values = {"statistic": statistic, "restrictions": split.restrictions, "p_value": NormalDist().cdf(-statistic)}
        lines.append({"test": "equal_firm_effects", "by": column, **values})
    if options.f_tests:
        tests = {"pooled_firms": pooling, "movers_and_stayers": compare_movers(sample, fit, model.spec.design)}
        lines += [{"test": name, **vars(test)} for name, test in tests.items() if test]
    return lines
