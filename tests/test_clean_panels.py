"""A clean panel gives its moments under any options, unless it has too few movers for them."""

import re

import numpy as np
import polars as pl
import pytest

from akmboot import DataError
from tests.panels import CONTROLS, EXACT, make_panel, run, values

TOO_FEW_MOVERS = "no leave-out set|No worker is seen at two firms|no set of rows in which all effects vary"


def random_case(seed):
    rng = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    frame = make_panel(seed, pick(60, 150, 300), pick(4, 14, 40), pick(0.25, 0.6), pick(2, 3, 5))
    effects = 3 * pl.col("theta") + pl.col("psi")
    sections = {
        "data": pick({}, {"weight": "hours"}) | pick({}, {}, {}, {"effects": {"job": "occupation"}}),
        "controls": pick({}, CONTROLS, {"categorical": "year"}),
        "errors": {"cluster": pick("match", "worker", "worker", "observation", ["firm", "year"])},
        "correction": {"draws": 32, "leverage_draws": 32},
        "inference": pick(False, {"draws": 16}),
        "groups": pick({}, {"gender": "female"}),
    }
    return frame.with_columns(y=pick(pl.col("y"), pl.col("y"), effects + 1e-3 * pl.col("y"))), sections


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in (50, 100, 150))])
def test_small_panels_under_random_options(first):
    done = 0
    for seed in range(first, first + 50):
        frame, sections = random_case(seed)
        try:
            result = run(frame, **sections)
        except DataError as error:
            assert re.search(TOO_FEW_MOVERS, str(error)), seed
        else:
            assert np.isfinite(values(result, moments=["var_firm"])).all(), seed
            done += 1
    assert done >= 40


@pytest.mark.parametrize("seed", [62, 80])
def test_a_draw_in_which_all_errors_cancel(seed):
    sections = {"data": {"weight": "hours"}, "errors": {"cluster": "worker"}, "controls": CONTROLS}
    drawn, exact = (run(make_panel(seed), **sections, correction=correction) for correction in ({}, EXACT))
    estimate, truth = (result.decomposition.filter(moment="var_firm").row(0, named=True) for result in (drawn, exact))
    assert abs(estimate["corrected"] - truth["corrected"]) < 4 * estimate["mc_se"]


def test_errors_that_are_tiny_beside_the_wages_still_give_standard_errors():
    frame = make_panel(0, workers=300, firms=40).with_columns(
        y=3 * pl.col("theta") + pl.col("psi") + pl.col("hours") / 100
    )
    inference = {"differences": {"gap": {"grouping": "gender", "between": [1, 0]}}}
    result = run(frame, groups={"gender": "female"}, inference=inference)
    truth = values(run(frame.with_columns(y=3 * pl.col("theta") + pl.col("psi"))), "plugin")
    assert (np.abs(values(result) - truth) < 3 * values(result, "se")).all() and result.differences["se"].count() == 9
    assert np.array_equal(values(result), values(run(frame)))
