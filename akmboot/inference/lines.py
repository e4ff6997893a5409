"""The lines of the tables of projections and of tests."""

from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.covariance.estimate import Estimated
from akmboot.inference.delta import Intervals
from akmboot.inference.equality import equality_statistic, split_by_group
from akmboot.inference.f_tests import FTest, compare_movers
from akmboot.inference.projections import Covariates, project
from akmboot.moments.maps import Maps
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.solver.signs import Draws
from akmboot.spec.correction import Correction
from akmboot.spec.inference import Inference

_FEW_ROWS = 0.02


Row = dict[str, Any]


def falls_back(model: Estimated) -> bool:
    """Says whether more than a few rows fall back under clusters of columns, for which there is no rule like ĉ."""
    shares = model.covariance.diagnostics["fallback_share"] or {}
    return model.sample.unit == "cluster" and max(filter(None, shares.values()), default=0.0) > _FEW_ROWS


def lines_of_projections(model: Estimated, options: Inference, messages: Messages) -> list[Row]:
    rows, fit, covariance, maps = [], model.fit, model.covariance, Maps(model.sample, model.spec, model.fit)
    for name, projection in options.projections.items():
        covariates = Covariates(name, projection, maps.sample)
        coefficients, variances = project(covariates, maps.effect(projection.effect), fit, covariance.terms)
        if projection.effect == "worker" and (falls_back(model) or not covariance.covers_workers):
            messages.warn(f"inference.projections.{name} has no standard errors: these clusters give none for workers.")
            variances[:] = np.nan
        found = Intervals.normal(coefficients, variances, options.level)
        for place, term in enumerate(covariates.terms):
            values = {"coefficient": coefficients[place]} | {title: each[place] for title, each in vars(found).items()}
            values["p_value"] = 2 * NormalDist().cdf(-abs(coefficients[place] / found.se[place]))
            rows.append(
                {"projection": name, "effect": projection.effect, "term": term, **values, "rows": covariates.rows}
            )
    return rows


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
