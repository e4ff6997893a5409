"""The noise in the controls' coefficients: its draws, and what a run does about it."""

import numpy as np
import polars as pl
import pytest

from akmboot import DataError
from akmboot.model.fit import control_errors
from tests.oracle import Oracle, assert_matches, control_terms, least_variance, pseudo_inverse
from tests.panels import CONTROLS, EXACT, config, fitted, make_panel, noted, run, values

PANEL, AS_NEEDED = make_panel(1, workers=400), {"treatment": "as_needed"}
_DAYS = (pl.col("year") - 2015) * 365.25 + (pl.col("age") - pl.col("year") + 2015) * 365 + pl.col("worker")
AGED = PANEL.with_columns(exact_age=(_DAYS.floor() / 365.25).round(2))
TEAMS = make_panel(2, workers=250).with_columns(team=(pl.col("worker") // 8 * 3 + pl.col("occupation")) % 40)


@pytest.mark.parametrize("most_dense_levels", [256, 0], ids=["dense", "iterated"])
@pytest.mark.parametrize("controls", [CONTROLS, {"categorical": [["female", "year"]]}], ids=["plain", "normalized"])
def test_the_draws_have_the_sandwich_s_variance(panel, monkeypatch, controls, most_dense_levels):
    monkeypatch.setattr("akmboot.solver.border.MAX_DENSE_LEVELS", most_dense_levels)
    sections = {"controls": controls | AS_NEEDED, "data": {"weight": "hours"}}
    subject, sample, fit = fitted(panel, **sections)
    errors = control_errors(sample, subject.model.design, fit)
    workers = np.hstack([errors.draw(0, index) for index in range(200)])[fit.regression.effects["worker"]]
    rows = sample.all_rows
    found = np.mean([np.cov(column, aweights=rows.weight, bias=True) for column in workers[rows.row_worker()].T])

    dense = Oracle(panel, config(**sections))
    root, effects = np.sqrt(dense.weight), dense.scaled
    by_worker = (dense.worker[:, dense.worker.any(axis=0)].T * root * dense.residual).T
    controls_scaled = root[:, None] * dense.control_matrix / np.abs(dense.control_matrix).max(axis=0)
    net = controls_scaled - effects @ pseudo_inverse(effects) @ controls_scaled
    index = controls_scaled @ np.linalg.pinv(net, 1e-9) @ by_worker / root[:, None]
    index = least_variance(index, control_terms(dense.frame, controls), effects / root[:, None], dense.weight)
    theta = dense.worker @ pseudo_inverse(effects) @ (root[:, None] * index)
    assert found == pytest.approx(sum(np.cov(column, aweights=dense.weight, bias=True) for column in theta.T), rel=0.08)


def test_noisy_controls_are_drawn_and_the_others_are_not():
    controls = {"categorical": ["team"]}
    result = run(TEAMS, controls=controls | AS_NEEDED, correction=EXACT)
    assert_matches(result, Oracle(TEAMS, config(controls=controls | {"treatment": "joint"})), {})
    assert result.info["diagnostics"]["controls_drawn"] and noted(result, "corrects it too")
    assert "residualize leaves that in" in " ".join(run(TEAMS, controls=controls).info["warnings"])

    few, known = (
        run(PANEL, controls={"numeric": ["hours"], "treatment": name}) for name in ("as_needed", "residualize")
    )
    assert few.decomposition.equals(known.decomposition) and not few.info["diagnostics"]["controls_drawn"]
    assert not few.info["warnings"] and not known.info["warnings"]


def test_each_model_draws_its_controls_as_it_needs():
    models = {
        "few": {"controls": {"numeric": ["hours"]} | AS_NEEDED},
        "many": {"controls": {"categorical": "team"} | AS_NEEDED},
    }
    info = run(TEAMS, models=models).info["models"]
    assert [own["diagnostics"]["controls_drawn"] for own in info.values()] == [False, True]


def test_a_control_that_leaves_a_moment_all_but_unidentified_stops_the_run():
    controls = {"categorical": ["year"], "numeric": ["hours", "exact_age"]}
    with pytest.raises(DataError, match=r"var_worker all but unidentified.* span exact_age.*Leave exact_age out"):
        run(AGED, controls=controls | AS_NEEDED)
    assert "all but unidentified" in run(AGED, controls=controls).info["warnings"][0]
    sound = {"categorical": ["occupation"], "polynomial": [{"column": "exact_age", "degree": 5}]}
    assert "unidentified" not in " ".join(run(AGED, controls=sound | AS_NEEDED).info["warnings"])


def test_standard_errors_have_the_controls_noise_in_them(monkeypatch):
    """The variance that it adds is g′Vg, by either way to a standard error, and for a projection."""
    monkeypatch.setattr("akmboot.model.noise._BIAS_IN_ERRORS", np.inf)
    frame = make_panel(3, workers=400, move=0.4).with_columns(all=1)
    frame = frame.with_columns(x=pl.col("theta") + 0.05 * pl.col("hours"))
    sections = {"errors": {"cluster": "observation"}, "groups": {"all": "all"}, "correction": EXACT}
    sections["inference"] = {"draws": 480, "projections": {"p": {"effect": "worker", "numeric": "theta"}}}
    added, known = (
        run(frame, controls={"numeric": "x", "treatment": name}, **sections) for name in ("as_needed", "residualize")
    )

    dense = Oracle(frame, config(controls={"numeric": ["x"]}, errors=sections["errors"]))
    x, workers = dense.control_matrix[:, 0], dense.worker[:, dense.worker.any(axis=0)]
    net, taken = x - dense.scaled @ pseudo_inverse(dense.scaled) @ x, dense.worker @ pseudo_inverse(dense.scaled) @ x
    deviation = np.linalg.norm(workers.T @ (net * dense.residual)) / (net @ net)
    expected = 2 * np.cov(taken, dense.worker @ dense.beta)[0, 1] * deviation
    for table in (lambda own: own.decomposition, lambda own: own.groups["all"]):
        assert (table(added)["se"][1] ** 2 - table(known)["se"][1] ** 2) ** 0.5 == pytest.approx(expected, rel=0.1)
        assert table(added)["se"][5] == pytest.approx(table(known)["se"][5], rel=1e-3)  # var_residual
    slope = np.polyfit(dense.frame["theta"], taken, 1)[0]
    more = (added.projections["se"] ** 2 - known.projections["se"] ** 2).sqrt().item()
    assert more == pytest.approx(slope * deviation, rel=0.1) and values(added, "se")[0] > 2 * values(known, "se")[0]
