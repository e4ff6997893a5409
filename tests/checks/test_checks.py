"""Each check against a slow twin that works row by row, and on panels whose truth is known."""

from collections import Counter, defaultdict

import numpy as np
import polars as pl
import pytest

import akmboot
from akmboot import ConfigError
from akmboot.model import fit
from tests.oracle import dummies
from tests.panels import CONTROLS, EXACT, config, make_panel, run, simulated
from tests.tiny_shards import shrink

PANEL = make_panel(2, workers=900, firms=25, move=0.3, years=7)
FEW_DRAWS = {"draws": 16, "leverage_draws": 16}


def checked(frame, checks, data=None, **sections):
    """The result, and its sample's rows with their effects."""
    keys = config({"period": "year", **(data or {})}, checks=checks, compute={"threads": 1}, **sections)
    result = akmboot.run({"correction": FEW_DRAWS} | keys, frame, effects=True)
    rows = result.effects["rows"]
    given = frame[rows["input_row"] - 1].drop(rows.columns, strict=False)
    return result, rows.hstack(given).with_columns(weight=pl.col("hours") if "weight" in keys["data"] else 1.0)


def quantile_of(value, values, weights, count):
    """The class, from 1, whose edges are the smallest values that have each share of the weight at or below them."""
    order = np.argsort(values)
    share = np.cumsum(np.array(weights)[order]) / np.sum(weights)
    return 1 + sum(value > np.array(values)[order][share >= k / count - 1e-9][0] for k in range(1, count))


def moves_by_hand(rows, reach):
    teams, slots = defaultdict(list), defaultdict(list)
    periods = sorted(rows["year"].drop_nulls().unique())
    for row in rows.drop_nulls("year").iter_rows(named=True):
        teams[row["firm"], row["year"]].append(row)
        slots[row["worker"], periods.index(row["year"])].append(row)

    def mean(some):
        return np.average([row["outcome"] for row in some], weights=[row["weight"] for row in some])

    def quartile(row):
        others = [team for (_, year), team in teams.items() if year == row["year"] and len(team) > 1]
        coworkers = mean([other for other in teams[row["firm"], row["year"]] if other is not row])
        return quantile_of(coworkers, list(map(mean, others)), [sum(r["weight"] for r in team) for team in others], 4)

    moves = defaultdict(list)
    for worker, time in list(slots):
        window = [slots.get((worker, time + step), []) for step in range(-reach, reach)]
        if all(len(each) == 1 for each in window):
            window = [each[0] for each in window]
            old, new = window[reach - 1 : reach + 1]
            firms = [row["firm"] for row in window]
            is_move = old["firm"] != new["firm"] and firms == [old["firm"]] * reach + [new["firm"]] * reach
            if is_move and min(len(teams[row["firm"], row["year"]]) for row in (old, new)) > 1:
                moves[quartile(old), quartile(new)].append(window)
    return moves


MESSY = pl.concat([PANEL, PANEL[:60].with_columns(pl.col("firm") // 2)]).with_columns(
    year=pl.when(pl.col("hours") > 0.25).then(pl.col("year") + 3 * (pl.col("year") > 2017))
)


@pytest.mark.parametrize(
    ("frame", "keys", "reach"),
    [
        (PANEL, {"controls": CONTROLS}, 2),
        (MESSY, {"data": {"weight": "hours"}, "sample": {"pool_firms_below": 14}, "controls": CONTROLS}, 2),
        (PANEL.filter(pl.col("year").is_between(2017, 2019)), {"controls": {**CONTROLS, "treatment": "joint"}}, 1),
    ],
    ids=["controls", "weights, gaps, second jobs and pooled firms", "three periods"],
)
def test_the_event_study_equals_its_twin(frame, keys, reach, monkeypatch):
    shrink(monkeypatch.setattr, 500)
    result, rows = checked(frame, "event_study", **keys)
    moves, table, excess = moves_by_hand(rows, reach), result.checks["event_study"], {}
    assert table.height == 2 * reach * len(moves) > 20
    for (origin, destination), windows in moves.items():
        net = np.array([[row["outcome"] - row["controls"] for row in window] for window in windows])
        weight = [np.mean([row["weight"] for row in window]) for window in windows]
        own = table.filter(origin=origin, destination=destination)
        assert own["time", "moves"].rows() == [(time, len(windows)) for time in range(-reach, reach)]
        np.testing.assert_allclose(own["outcome"], np.average(net, axis=0, weights=weight))
        np.testing.assert_allclose(own["step"][1:], np.diff(own["outcome"]))
        beyond = [window[-1]["residual"] - window[0]["residual"] for window in windows]
        excess[origin, destination] = (
            np.average(beyond, weights=weight),
            np.var(beyond, ddof=len(beyond) > 1) / len(beyond),
        )
    for low, high, value, se in result.checks["symmetry"]["low", "high", "excess", "se"][:-1].iter_rows():
        means, variances = np.array([excess[kind] for kind in {(low, high), (high, low)}]).T
        assert value == pytest.approx(means.mean())
        assert "data" in keys or se == pytest.approx(variances.sum() ** 0.5 / len(means))


@pytest.mark.parametrize("keys", [{}, {"data": {"weight": "hours"}, "errors": {"cluster": ["firm", "year"]}}], ids=str)
def test_mean_residuals_equal_their_twin(keys):
    result, rows = checked(PANEL, "residuals", controls=CONTROLS, **keys)
    for name in ("worker", "firm"):
        effect = rows[f"{name}_effect"]
        decile = {value: quantile_of(value, effect, rows["weight"].to_numpy(), 10) for value in effect.unique()}
        rows = rows.with_columns(effect.replace_strict(decile).alias(f"{name}_decile"))
    pair = ["worker_decile", "firm_decile"]
    matches = rows.group_by(*pair, "worker", "firm").agg(
        pl.sum("weight"), total=pl.col("weight").dot("residual"), rows=pl.len()
    )
    total, weight = pl.col("total"), pl.sum("weight")
    twin = matches.group_by(pair).agg(
        pl.sum("rows"), residual=total.sum() / weight, se=total.dot(total).sqrt() / weight
    )
    twin, table = twin.sort(pair), result.checks["residuals"]
    assert table[*pair, "rows"].rows() == twin[*pair, "rows"].rows()
    np.testing.assert_allclose(table["residual"], twin["residual"], atol=1e-9)
    np.testing.assert_allclose(table["se"].drop_nulls(), twin["se"].filter(table["se"].is_not_null()), atol=1e-9)


@pytest.mark.parametrize("dense_levels", [256, 2])
@pytest.mark.parametrize("data", [{}, {"weight": "hours"}], ids=str)
def test_both_fits_equal_dense_least_squares(panel, data, dense_levels, monkeypatch):
    """Within a match, zone x occupation varies less than it does within a worker, and female does not vary at all."""
    shrink(monkeypatch.setattr, 200)
    monkeypatch.setattr(fit, "MAX_DENSE_LEVELS", dense_levels)
    terms = [["year"], ["female"], ["zone", "occupation"]]
    result, rows = checked(panel, "fit", data, controls={"categorical": terms, "numeric": "age"}, correction=EXACT)
    root, n = np.sqrt(rows["weight"] / rows["weight"].mean()).to_numpy(), rows.height
    y = root * (rows["y"] - np.average(rows["y"], weights=root**2)).to_numpy()
    for line, effects in zip(
        result.checks["fit"].rows(named=True), ([["worker"], ["firm"]], [["worker", "firm"]]), strict=True
    ):
        x = root[:, None] * np.hstack([*(dummies(rows, each)[1] for each in effects + terms), rows[["age"]]])
        coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
        squares = np.sum((y - x @ coefficients) ** 2)
        expected = 1 - squares / (y @ y), 1 - squares / (n - rank) / (y @ y / (n - 1)), (squares / (n - rank)) ** 0.5
        assert line["degrees_of_freedom"] == n - rank
        assert (line["r2"], line["adjusted_r2"], line["rmse"]) == pytest.approx(expected)
    residual = result.decomposition.filter(moment="var_residual")["corrected"].item()
    assert result.checks["fit"]["corrected_r2"].to_list() == [pytest.approx(1 - residual / (y @ y / (n - 1))), None]


def test_a_match_is_the_whole_job_where_firm_effects_change_over_time():
    result, rows = checked(make_panel(7, workers=400, firms=9), "fit", {"firm": ["firm", "year"]})
    within = rows.select(pl.col("y") - pl.col("y").mean().over("worker", "firm")).to_series()
    assert result.checks["fit"]["r2"][1] == pytest.approx(1 - within.var() / rows["y"].var())
    assert any("No control takes the trend" in note for note in result.info["notes"])


@pytest.mark.parametrize(
    "keys",
    [{"data": {"weight": "hours"}}, {"errors": {"cluster": ["firm", "year"]}}, {"sample": {"selection": "worker"}}],
    ids=str,
)
def test_thinning_keeps_the_true_moments_fixed(keys):
    """Without noise the plug-in moments are the true ones."""
    exact = PANEL.with_columns(y=pl.col("theta") + pl.col("psi") + 0.1 * pl.col("year"))
    checks = {"thinning": {"shares": [0.01, 0.15, 0.5], "repeats": 1}, "event_study": False}
    result = checked(exact, checks, controls={"categorical": "year"}, **keys)[0]
    table = result.checks["thinning"].filter(moment="cov_worker_firm")
    assert table["share"].to_list() == [0.15, 0.5, 1] and "does not go down to 1% of" in result.info["notes"][-1]
    np.testing.assert_allclose(table["plugin"], table["plugin"][0], rtol=1e-7)
    assert table["rows"].n_unique() == 1 and (table["movers_per_firm"].diff()[1:] > 5).all()


def market(**keys):
    design = {"workers": 12_000, "firms": 500, "movers_per_firm": 12, "trend": 0.01, **keys}
    return simulated({"simulation": {"market": design}}).rename(
        {"worker_id": "worker", "firm_id": "firm", "log_wage": "y"}
    )


def signals(frame):
    """The excess gain in standard errors, the share of starred residuals, and what match effects add to the fit."""
    keys = {"data": {"period": "year"}, "controls": {"categorical": "year"}, "correction": FEW_DRAWS}
    checks = run(frame, checks=["event_study", "residuals", "fit"], **keys).checks
    starred = (checks["residuals"]["residual"].abs() > 2 * checks["residuals"]["se"]).mean()
    return np.divide(*checks["symmetry"]["excess", "se"].row(-1)), starred, np.diff(checks["fit"]["adjusted_r2"])[0]


def test_the_checks_are_quiet_if_the_model_is_true_and_show_each_fault():
    excess, starred, gain = signals(true := market())
    assert abs(excess) < 3 and starred < 0.1 and abs(gain) < 0.003
    excess, starred, gain = signals(market(match_sd=0.1))
    assert abs(excess) < 3 and starred < 0.1 and gain > 0.005
    excess, _, gain = signals(market(match_sd=0.1, match_search=1))
    assert excess > 5 and gain > 0.005
    assert (
        signals(true.with_columns(pl.col("y") + 2 * pl.col("true_worker_effect") * pl.col("true_firm_effect")))[1] > 0.2
    )


@pytest.mark.slow
def test_corrected_moments_drift_only_if_the_cluster_is_too_fine():
    frame, checks = market(match_sd=0.2), {"event_study": False, "thinning": {"shares": 0.3, "repeats": 6}}
    for cluster in ("match", "observation"):
        table = run(frame, checks=checks, errors={"cluster": cluster}).checks["thinning"].filter(moment="var_firm")
        plugin, drift, error = table["plugin"][0] - table["plugin"][1], *table["drift", "drift_se"].row(0)
        assert plugin > 5 * error and (abs(drift) < 4 * error if cluster == "match" else drift > plugin / 2)


def test_what_fails_the_disclosure_rules_is_left_out_and_counts_are_rounded():
    checks, rules = ["event_study", "residuals"], {"min_workers": 12, "min_firms": 4, "max_firm_share": 0.5}
    result, rows = checked(PANEL, checks, controls=CONTROLS, disclosure=rules | {"round_counts": 5})

    def passes(some):
        firms = Counter(row["firm"] for row in some)
        return len({row["worker"] for row in some}) >= 12 and len(firms) >= 4 and max(firms.values()) <= len(some) / 2

    moves = moves_by_hand(rows, 2)
    shown = {kind for kind, windows in moves.items() if all(map(passes, zip(*windows, strict=True)))}
    assert set(result.checks["event_study"]["origin", "destination"].rows()) == shown and 0 < len(shown) < len(moves)
    assert all({pair, pair[::-1]} <= shown for pair in result.checks["symmetry"]["low", "high"].drop_nulls().rows())
    cells = result.checks["residuals"]
    assert 0 < cells.height < 100 and cells["matches"].min() >= 10
    assert set(cells["rows"] % 5) == set(result.checks["event_study"]["moves"] % 5) == {0}


@pytest.mark.parametrize("controls", [{}, {"numeric": ["hours"], "treatment": "joint"}], ids=["none", "others"])
@pytest.mark.parametrize("frame", [PANEL, MESSY], ids=["clean", "rows without a period"])
def test_general_wage_growth_is_no_gain_from_moving(frame, controls):
    growing = frame.with_columns(pl.col("y") + 0.05 * (pl.col("year") - 2015).fill_null(0))
    flat, grown = (checked(own, "event_study", controls=controls)[0].checks for own in (frame, growing))
    for column in ("up", "down", "predicted", "excess"):
        np.testing.assert_allclose(grown["symmetry"][column], flat["symmetry"][column], atol=1e-8)
    excess, se = grown["symmetry"]["excess", "se"].row(-1)
    assert abs(excess) < 3 * se < 2 * 0.05  # The growth would be in both the move up and the move down.


def test_checks_that_the_data_do_not_allow_say_why(panel):
    with pytest.raises(ConfigError, match=r"data\.period is not set"):
        run(panel, checks=True)
    twice = pl.concat([panel, panel])
    result = run(twice, data={"period": "year"}, checks={"thinning": {"shares": 0.01}}, correction=FEW_DRAWS)
    assert set(result.checks) == {"residuals", "fit"}
    assert "set data.main_job" in result.info["warnings"][-2] and "too few effects" in result.info["warnings"][-1]


def test_each_model_gets_its_checks_and_figures_without_a_report(tmp_path):
    models = {"men": {"where": "female == 0"}, "women": {"where": "female == 1"}}
    result = run(PANEL, models=models, checks="fit", correction=FEW_DRAWS, output={"dir": tmp_path})
    assert result.checks["fit"]["model"].to_list() == ["men", "men", "women", "women"]
    assert {file.name for file in tmp_path.glob("*.pdf")} == {f"figure_check_fit_{name}.pdf" for name in models}
    again = akmboot.run(result.info["config"], PANEL)
    assert again.checks.keys() == {"fit"} and again.checks["fit"].equals(result.checks["fit"])
