"""Standard errors of slopes that allow for the draw of firms and workers."""

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from scipy import stats

from akmboot.cli import main
from tests.inference.dense import without_weak_directions  # noqa: F401
from tests.oracle import Oracle
from tests.panels import EXACT, config, make_panel, run

pytestmark = pytest.mark.usefixtures("without_weak_directions")

_PANEL = make_panel(4, workers=500, firms=40, move=0.4)
_OF_FIRM = np.random.default_rng(0).normal(size=40)
PANEL = _PANEL.with_columns(placebo=_OF_FIRM[_PANEL["firm"]], pair=pl.col("firm") // 2)
QUIET = PANEL.with_columns(y=pl.col("theta") + pl.col("psi") + 1e-2 * (pl.col("y") - pl.col("theta") - pl.col("psi")))


def sections(effect="firm", **more):
    return {
        "data": {"weight": "hours"},
        "variables": {"placebo": {"column": "placebo"}},
        "relations": {"r": {"of": [effect, "placebo"], "regress": effect, "by": ["g"], **more}},
        "groups": {"g": "female"},
        "inference": {"draws": 32, "projections": {"p": {"effect": effect, "numeric": "placebo", **more}}},
        "errors": {"center": "mean", "cluster": "observation"},
        "correction": EXACT,
    }


def jackknife(frame, effect, cluster):
    """The sandwich in which each cluster's score is divided by one less its leverage."""
    x, weight = np.c_[np.ones(len(frame)), frame["placebo"]], frame["hours"].to_numpy()
    influence = np.linalg.solve(x.T * weight @ x, x.T * weight)
    residual = frame[effect].to_numpy() - x @ influence @ frame[effect].to_numpy()
    scores, leverage = (np.bincount(frame[cluster], own) for own in (influence[1] * residual, np.diag(x @ influence)))
    return np.linalg.norm(scores / (1 - leverage))


@pytest.mark.parametrize(
    ("effect", "true", "cluster"), [("firm", "psi", "firm"), ("worker", "theta", "worker"), ("firm", "psi", "pair")]
)
def test_with_little_noise_the_total_is_the_clustered_sandwich(monkeypatch, effect, true, cluster):
    monkeypatch.setattr("akmboot.inference.infer.smoothed_variances", lambda own, *_: 1e-6 / own.weight)
    keys = sections(effect, **{"cluster": "pair"} if cluster == "pair" else {})
    result, frame = run(QUIET, **keys), Oracle(QUIET, config(**keys)).frame
    expected = jackknife(frame, true, cluster)
    assert result.projections["total_se"].item() == pytest.approx(expected, rel=0.01)
    assert result.relations["r"]["total_se"].to_list() == [None] * 4 + [pytest.approx(expected, rel=0.01), None]
    by_group = [jackknife(frame.filter(female=value), true, cluster) for value in (0, 1)]
    assert result.relation_groups["r"]["g"]["total_se"].drop_nulls().to_list() == pytest.approx(by_group, rel=0.01)


def test_a_firm_s_noise_is_not_counted_twice():
    """The sandwich of the estimated effects has each firm's own noise, and a placebo has no more in expectation."""
    noisy = PANEL.with_columns(y=pl.col("y") - 0.9 * pl.col("psi"))
    result, fit = run(noisy, **sections()), Oracle(noisy, config(**sections()))
    sandwich, noise = (
        jackknife(fit.frame.with_columns(e=fit.firm @ fit.beta), "e", "firm"),
        result.projections["se"].item(),
    )
    for total in (result.projections["total_se"].item(), result.relations["r"]["total_se"][4]):
        assert 0.8 * sandwich < total < 0.88 * np.hypot(sandwich, noise)


def test_the_interval_and_all_exhibits_take_the_total(tmp_path):
    result = run(PANEL, **sections(), report=True, output={"dir": tmp_path})
    slope = result.relations["r"].row(4, named=True)
    assert slope["total_se"] > 2 * slope["se"]
    assert slope["ci_high"] - slope["corrected"] == pytest.approx(stats.norm.ppf(0.975) * slope["total_se"])
    assert f"{slope['total_se']:.4f}" in (tmp_path / "report.html").read_text("utf-8")
    latex = CliRunner().invoke(
        main, ["compare", str(tmp_path), "--relation", "r", "--format", "paper", "--digits", "5"]
    )
    assert f"({slope['total_se']:.5f})" in latex.stdout and "allow for sampling" in latex.stdout


def test_a_slope_with_few_clusters_gets_no_interval():
    result = run(PANEL.with_columns(region=pl.col("firm") % 9), **sections(cluster=["region"]))
    slope = result.relations["r"].filter(pl.col("moment").str.starts_with("slope_"))
    for table, empty in ((slope, ["se"]), (result.projections, ["p_value"])):
        assert table.select(pl.all_horizontal(pl.col("total_se", "ci_low", "ci_high", *empty).is_null())).item()
    assert result.relations["r"].filter(moment="var_firm")["ci_low"].item() is not None
    assert sum("under 10 clusters" in each for each in result.info["warnings"]) == 3  # The groups have one too.


def test_a_level_of_one_firm_gets_no_interval():
    frame = make_panel(0, workers=1500, firms=60)
    frame = frame.with_columns(sector=pl.when(pl.col("firm") == 7).then(9).otherwise(pl.col("firm") % 2))
    result = run(frame, inference={"draws": 16, "projections": {"p": {"categorical": "sector"}}})
    assert result.projections["total_se", "p_value"].null_count().row(0) == (1, 1)
    assert result.projections.filter(term="sector=9")["total_se"].is_null().all()
    assert any("one or two clusters" in warning for warning in result.info["warnings"])
