"""Small versions of the studies in replication/intervals.py. With 120 replications, 95% has an error of 2 points."""

import json

import polars as pl
import pytest
from click.testing import CliRunner

from akmboot.cli import main
from akmboot.simulation import montecarlo
from tests.panels import ROOT

pytestmark = pytest.mark.slow

SMALL = {"workers": 720, "firms": 60, "years": 4, "movers_per_firm": 8, "firm_size_spread": 0.2}
FEW_DRAWS = {"correction": {"draws": 32, "leverage_draws": 48}, "inference.draws": 32, "compute.threads": 1}


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(montecarlo, "render", lambda *_: {})

    def run(settings, market=None, replications=120):
        settings = (
            FEW_DRAWS
            | {"simulation.market": SMALL | (market or {}), "montecarlo.replications": replications}
            | settings
        )
        options = (
            f"--set={key}={json.dumps(value)}" for key, value in (settings | {"output.dir": str(tmp_path)}).items()
        )
        done = CliRunner().invoke(main, ["montecarlo", str(ROOT / "replication/designs/inference.yaml"), *options])
        assert done.exit_code == 0
        return {file.stem: pl.read_parquet(file) for file in tmp_path.glob("*.parquet")}

    return run


@pytest.mark.parametrize(
    "settings",
    [{"errors.cluster": "observation"}, {"simulation.errors.cluster_sd": 0.2, "sample.stayers": "drop"}],
    ids=["heteroscedastic", "match"],
)
def test_intervals_cover_and_the_test_keeps_its_size(study, settings):
    tables = study(settings | {"inference.equal_firm_effects": "female"})
    summary = tables["summary"].filter(estimate="corrected")
    assert summary["coverage"].min() > 0.88 and summary["intervals"].min() > 100
    assert (summary["mean_se"] / summary["sd"]).is_between(0.8, 1.25).all()
    statistic = tables["tests"]["statistic"]
    assert abs(statistic.mean()) < 0.33 and 0.77 < statistic.std() < 1.23


def test_a_slope_a_correlation_and_a_difference_across_models_cover(study):
    settings = {
        "simulation.second_outcome": {"firm_correlation": 0.5, "error_correlation": 0.8, "firm_sd": 0.15},
        "models": {"wage": {}, "hours": {"outcome": "log_hours"}},
        "variables": {"hours": {"effect": "firm", "model": "hours"}},
        "relations": {"r": {"of": ["hours", "firm"], "regress": "hours"}},
        "inference.differences": {"d": {"between": ["wage", "hours"]}},
    }
    tables = study(settings | {"errors.cluster": "observation"}, replications=100)
    for table in (tables[name].filter(estimate="corrected") for name in ("relation_r", "differences")):
        assert table["coverage"].min() > 0.87 and table["intervals"].min() > 80
        assert (table["mean_se"] / table["sd"]).is_between(0.78, 1.28).all()


def test_the_test_has_power(study):
    tests = study({"inference.equal_firm_effects": "female"}, {"female_firm_sd": 0.15}, replications=10)["tests"]
    assert (tests["p_value"] < 0.05).sum() >= 8


def test_a_bottleneck_is_noticed_and_its_interval_covers(study):
    market = {"zones": 2, "zone_size_ratio": 1, "zone_moves": 0.02, "zone_premium": 0.25}
    tables = study({"errors.cluster": "observation", "simulation.effects.firm_sd": 0.03}, market, replications=80)
    assert (tables["replications"].filter(moment="var_firm")["eigenvalue_share"] > 0.1).mean() > 0.9
    assert tables["summary"].filter(estimate="corrected", moment="var_firm")["coverage"].item() > 0.87
