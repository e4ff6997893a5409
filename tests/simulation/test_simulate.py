import json

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from akmboot.cli import main
from akmboot.errors import ConfigError
from akmboot.simulation import chunks
from akmboot.spec.simulation import load_experiment
from tests.panels import EXACT, ROOT, run, simulated, values

LARGE = {"workers": 60_000, "firms": 5000}
THETA, PSI = pl.col("true_worker_effect"), pl.col("true_firm_effect")
NOISE = pl.col("log_wage") - 3 - THETA - PSI
MOVES = pl.col("firm_id").n_unique().over("worker_id") > 1


def panel_of(**simulation):
    return simulated({"simulation": simulation})


def invoke(folder, tree, *options):
    (file := folder / "config.yaml").write_text(json.dumps(tree))
    return CliRunner().invoke(main, ["simulate", str(file), *options])


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "ROWS_AT_ONCE", 100_000)


@pytest.mark.parametrize("movers", [3, 10])
def test_the_market_has_the_sizes_and_effects_that_were_asked_for(movers):
    frame = panel_of(
        market=LARGE | {"movers_per_firm": movers}, effects={"worker_sd": 2, "firm_sd": 0.5, "correlation": -0.3}
    )
    careers = frame.group_by("worker_id").agg(
        pl.len(), gaps=pl.col("year").diff().max(), moves=pl.n_unique("firm_id") > 1
    )
    assert (careers.height, careers["len"].min(), careers["len"].max(), careers["gaps"].max()) == (60_000, 2, 7, 1)
    assert careers["moves"].sum() == pytest.approx(5000 * movers, rel=0.03)
    assert frame.select(THETA.std(), PSI.std()).row(0) == pytest.approx((2, 0.5), rel=0.04)
    assert frame.select(pl.corr(THETA, PSI)).item() == pytest.approx(-0.3, abs=0.015)
    for unit, columns in (
        ("worker_id", (THETA, pl.col("female"), pl.col("year") - pl.col("age"))),
        ("firm_id", (PSI,)),
    ):
        assert frame.select(*(column.n_unique().over(unit).max() for column in columns)).max_horizontal().item() == 1


def test_sorting_can_vary_with_the_market_and_with_gender():
    zones = {"zones": 3, "zone_size_ratio": 4, "firm_size_ratio": 0.5, "zone_moves": 0, "zone_premium": 0.4}
    sorting = {"largest_zone_correlation": 0.6, "female_correlation_gap": 0.2}
    frame = panel_of(market=LARGE | zones | sorting, effects={"correlation": 0})
    found = frame.group_by("zone", "female").agg(pl.corr(THETA, PSI).alias("r")).sort("zone", "female")["r"]
    assert found.to_list() == pytest.approx([-0.1, 0.1, 0.2, 0.4, 0.5, 0.7], abs=0.05)
    workers, firms = frame.group_by("zone").agg(pl.n_unique("worker_id", "firm_id")).sort("zone").to_numpy().T[1:]
    assert (workers[2] / workers[0], firms[2] / firms[0]) == pytest.approx((4, 8), rel=0.05)
    assert frame.select(pl.n_unique("zone").over("worker_id").max()).item() == 1
    assert frame.group_by("zone").agg(PSI.mean()).sort("zone").to_numpy()[:, 1] == pytest.approx(
        [0, 0.2, 0.4], abs=0.03
    )


def test_the_errors_have_their_variances_and_correlations():
    def noise(**errors):
        frame = panel_of(market=LARGE, errors={"sd": 1, **errors}).with_columns(e=NOISE)
        same_worker, same_firm = (pl.col(name) == pl.col(name).shift() for name in ("worker_id", "firm_id"))
        frame = frame.with_columns(
            last=pl.col("e").shift(), stays=same_worker & same_firm, moves=same_worker & ~same_firm
        )
        return frame, [frame.filter(which).select(pl.cov("e", "last")).item() for which in ("stays", "moves")]

    frame, lagged = noise(heteroscedasticity=1, mover_variance=3)
    stayers, movers = frame.filter(~MOVES)["e"], frame.filter(MOVES)["e"]
    assert (stayers.var(), movers.var()) == pytest.approx((1, 3), rel=0.02)
    assert (stayers**4).mean() == pytest.approx(4, rel=0.05)  # 3 E[v²] for a variance v that is uniform on (0, 2).
    assert lagged == pytest.approx([0, 0], abs=0.07)
    frame, lagged = noise(persistence=0.7)
    assert [frame["e"].var(), *lagged] == pytest.approx([1 / 0.51, 0.7 / 0.51, 0], abs=0.05)
    for cluster, expected in (("match", [4, 0]), ("worker", [4, 4]), ("observation", [0, 0])):
        assert noise(cluster=cluster, cluster_sd=2)[1] == pytest.approx(expected, abs=0.15)


def test_a_cluster_has_one_normal_shock_across_chunks():
    frame = panel_of(market=LARGE, errors={"sd": 0, "cluster": ["firm_id", "year"], "cluster_sd": 1})
    shocks = (
        frame.group_by("firm_id", "year").agg(e=NOISE.mean(), spread=NOISE.max() - NOISE.min()).sort("firm_id", "year")
    )
    assert shocks["spread"].max() < 1e-12
    assert (shocks["e"].mean(), shocks["e"].var(), shocks["e"].kurtosis()) == pytest.approx((0, 1, 0), abs=0.08)
    assert abs(shocks.select(pl.corr("e", pl.col("e").shift())).item()) < 0.02


def test_andrews_design():
    design = {"firms": 10_000, "firm_size_spread": 0.5, "covariate_effect": 2}
    frame = panel_of(andrews=design, effects={"correlation": 0.246}, errors={"sd": 0})
    assert frame.height == 5 * frame["worker_id"].n_unique() == pytest.approx(500_000, rel=0.02)
    later = frame.with_columns(pl.col("firm_id", "x").shift().name.suffix("_before")).filter(pl.col("year") > 1)
    assert later.select((pl.col("firm_id") != pl.col("firm_id_before")).mean()).item() == pytest.approx(0.1, abs=0.002)
    pairs = (THETA, PSI), (THETA, "x"), (PSI, "w"), ("x", "x_before")
    found = [later.select(pl.corr(*pair)).item() for pair in pairs]
    assert found == pytest.approx([0.246, 0.295, 0.299, 0.9 + 0.1 * 0.295**2], abs=0.025)
    assert frame.select((NOISE - 2 * pl.col("x") - 2 * pl.col("w")).abs().max()).item() < 1e-12


def test_the_ring_has_the_bias_of_its_closed_form():
    frame = panel_of(ring={"firms": 9, "movers": 3})
    frame = frame.rename({"worker_id": "worker", "firm_id": "firm", "log_wage": "y"})
    result, n = run(frame, errors={"estimator": "homoscedastic"}, correction=EXACT), 54
    variance = values(result, "plugin", ["var_residual"])[0] * (n - 1) / (n - 27 - 8)
    assert values(result, "bias")[1] == pytest.approx(variance * 80 / (6 * 3 * 9) * n / (n - 1))
    assert panel_of(ring={"firms": 9, "movers": 3, "stayers": 2}).filter(~MOVES).height == 36


@pytest.mark.parametrize(("redraw", "same"), [("all", 0), ("effects", 1), ("errors", 2)])
def test_what_is_not_redrawn_stays(redraw, same):
    first, second = (
        simulated({"simulation": {"andrews": {"firms": 30}}}, replication=n, redraw=redraw) for n in (0, 1)
    )
    parts = (["worker_id", "firm_id"], ["true_worker_effect", "true_firm_effect"], ["log_wage"])
    assert [first[names].equals(second[names]) for names in parts] == [place < same for place in range(3)]


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_the_file_holds_every_chunk_and_only_a_simulated_one_is_replaced(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(chunks, "ROWS_AT_ONCE", 5000)
    tree, path = {"simulation": {"market": {}}, "output": {"panel": f"out.{ending}"}}, tmp_path / f"out.{ending}"
    for _ in range(2):
        result = invoke(tmp_path, tree)
        assert (result.exit_code, result.stdout) == (0, "")
    written = getattr(pl, f"read_{ending}")(path)
    assert np.array_equal(written.to_numpy(), simulated(tree).to_numpy())
    failed = invoke(tmp_path, tree, "--set", "output.derive.pay=exp(wage)")
    assert failed.exit_code == 2 and "Did you mean" in failed.stderr
    assert getattr(pl, f"read_{ending}")(path).equals(written) and len(list(tmp_path.iterdir())) == 2
    getattr(written[:, :3], f"write_{ending}")(path)
    assert "no simulated panel" in invoke(tmp_path, tree).stderr


def test_the_sample_data_come_from_their_config(tmp_path, monkeypatch):
    monkeypatch.undo()
    kept = ROOT / "sample_data" / "panel.csv"
    CliRunner().invoke(
        main, ["simulate", str(kept.with_suffix(".yaml")), "--set", f"output.panel={tmp_path / 'new.csv'}"]
    )
    new, old = pl.read_csv(tmp_path / "new.csv"), pl.read_csv(kept)
    assert new.drop("pay").equals(old.drop("pay")) and (new["pay"] - old["pay"]).abs().max() <= 1


def test_new_outcomes_on_the_users_own_graph(panel, tmp_path):
    named = panel.with_columns(pl.format("W{}", "worker").alias("worker"), secret=1)
    named.write_csv(tmp_path / "real.csv")
    data = {
        "path": "real.csv",
        "worker": "worker",
        "firm": "firm",
        "outcome": "y",
        "period": "year",
        "where": "age < 50",
    }
    tree = {"data": data, "controls": {"numeric": "hours"}, "groups": {"g": "female"}}
    tree["simulation"] = {"errors": {"sd": 0, "cluster": ["worker", "occupation"], "cluster_sd": 1}}
    assert invoke(tmp_path, tree).exit_code == 0
    new, kept = (
        pl.read_parquet(tmp_path / "simulated.parquet"),
        ["worker", "firm", "year", "hours", "female", "occupation"],
    )
    assert set(new.columns) == {*kept, "y", "true_worker_effect", "true_firm_effect"}
    assert new[kept].equals(named.filter(pl.col("age") < 50).sort("worker", "year")[kept])
    shock = (pl.col("y") - THETA - PSI).round(9)
    assert new.select(shock.n_unique()).item() == new["worker", "occupation"].n_unique()
    assert invoke(tmp_path, tree | {"data": data | {"path": "simulated.parquet", "where": None}}).exit_code == 2


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ({"simulation": {}}, "exactly one graph"),
        ({"simulation": {"market": {}, "ring": {}}}, "exactly one graph"),
        ({"simulation": {"market": {"movers_per_firm": 13}}}, "Lower it to 12.5"),
        ({"simulation": {"market": {"zones": 300}}}, "two firms for each zone"),
        ({"simulation": {"market": {"year": 3}}}, "Did you mean 'years'"),
        ({"simulation": {"ring": {}, "errors": {"persistence": 1}}}, "from -0.999 to 0.999"),
        ({"simulation": {"market": {}}, "montecarlo": {"redraw": "effects"}}, "who works where"),
        ({"simulation": {"ring": {}}, "zzz": ["coworker"]}, "keys here are .*groups.*inference"),
        ({"simulation": {"ring": {}}, "moments": ["coworker"]}, "simulations do not take"),
        *(
            ({"simulation": {"ring": {}}, "montecarlo": {"specifications": {"one": keys}}}, message)
            for keys, message in [
                ({"error": {}}, "Did you mean 'errors'"),
                ({"errors": {"estimator": "hc9"}}, "specifications.one: errors.estimator is"),
                ({"comparison": "kss_projection", "inference": True}, "no standard errors"),
                ({"errors": "hc1"}, "a mapping"),
                ({"comparison": "mackinnon_smith"}, "never negative"),
                ({"comparison": "absolute_block", "errors": {"estimator": "hc1"}}, "takes the place"),
            ]
        ),
    ],
)
def test_mistakes_are_named(tree, message):
    with pytest.raises(ConfigError, match=message):
        load_experiment(tree)
