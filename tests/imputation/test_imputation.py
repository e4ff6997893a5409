"""Top-coded wages, against the same panel without its ceiling."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import akmboot
from akmboot import ConfigError
from akmboot.columns import frame as frames
from akmboot.imputation import steps
from akmboot.imputation.normal import draw_above, random_keys
from akmboot.imputation.tobit import fit_tobit
from akmboot.kernels.segments import count_up, offsets, owners, sort_by_key
from akmboot.runtime import threads
from tests.graphs import labor_market, top_coded
from tests.panels import CONTROLS, MAIN, all_moments, config, run, values

MARKED = {"period": "year", "top_coded": {"where": "y >= ceiling"}}
SMALL = top_coded(labor_market(1, 1500, move=0.2)).with_columns(female=pl.col("worker") % 2, zone=pl.col("firm") % 40)


def with_keys(**keys):
    return MARKED | {"top_coded": MARKED["top_coded"] | keys}


@pytest.mark.parametrize("bound", [-9.0, -1.0, 0.5, 3.0, 12.0])
def test_draws_above_a_bound_have_the_truncated_normal_distribution(bound):
    ones, out = np.ones(20_000), np.empty(20_000)
    draw_above(ones * (2 + 3 * bound), ones * 2, ones * 3, *random_keys(0, count=1), out)
    assert stats.kstest(out, stats.truncnorm(bound, np.inf, 2, 3).cdf).pvalue > 0.001


def test_the_firms_draws_have_the_dense_posterior():
    rng, n_firms, slope = np.random.default_rng(0), 3, 0.6
    start, firm = offsets(np.array([2, 1, 3, 2, 1])), np.array([0, 1, 2, 0, 1, 2, 1, 2, 0], np.int32)
    worker, size, (by_firm, firm_start) = owners(start), rng.integers(1, 5, 9).astype(np.int32), sort_by_key(firm, 3)
    share = (size / np.bincount(worker, size)[worker]).astype(np.float32)
    jobs = steps.Jobs(start, firm, size, share, 0 * count_up(10), by_firm, worker[by_firm], firm_start)
    wages, means = steps.Wages(*np.empty((3, 0)), rng.normal(size=9)), rng.normal(size=(n_firms, 2))
    effects = steps.Effects(*np.zeros((2, n_firms)), rng.normal(size=5), *np.zeros((3, 5)))
    variances, draws = steps.Variances(0.8, 0.5, 0.3, 0.2, 0.4), []
    steps.condition_workers(jobs, wages, effects, variances, 0, 5)
    for key in random_keys(0, count=40_000):
        steps.draw_firms(jobs, wages, effects, variances, means, slope, key)
        draws.append(np.r_[effects.firm, effects.staff])
    same, dummies, eye = worker[:, None] == worker, np.eye(n_firms)[firm], np.eye(n_firms)
    x, weights = np.hstack([dummies, (same * share) @ dummies]), np.linalg.inv(0.8 * same + np.diag(0.2 + 0.4 / size))
    prior = np.block([[eye / 0.5**0.5, 0 * eye], [-slope * eye / 0.3**0.5, eye / 0.3**0.5]])
    covariance = np.linalg.inv(x.T @ weights @ x + prior.T @ prior)
    scores = (
        x.T @ weights @ (wages.mean - effects.from_covariates[worker])
        + prior.T @ (means / np.sqrt([0.5, 0.3])).T.ravel()
    )
    np.testing.assert_allclose(np.mean(draws, axis=0), covariance @ scores, atol=0.02)
    np.testing.assert_allclose(np.cov(np.transpose(draws)), covariance, atol=0.015)


def test_the_tobit_maximizes_its_likelihood():
    rng = np.random.default_rng(0)
    x, ceiling = rng.normal(size=(400, 2)), rng.uniform(5, 6, 400)
    y = np.minimum(5 + x @ [0.5, -0.2] + rng.normal(0, 0.4, 400), ceiling)

    def minus_log_likelihood(parameters):
        errors = stats.norm(parameters[0] + x @ parameters[1:3], np.exp(parameters[3]))
        return -np.where(y == ceiling, errors.logsf(y), errors.logpdf(y)).sum()

    best = optimize.minimize(minus_log_likelihood, [5, 0, 0, 0], tol=1e-9).x
    mean, deviation = fit_tobit(np.column_stack([x, x[:, 0] - x[:, 1], np.ones(400)]), y, y == ceiling)
    assert np.r_[mean, deviation] == pytest.approx(np.r_[best[0] + x @ best[1:3], np.exp(best[3])], abs=1e-5)


@pytest.mark.parametrize(("share", "staff_sd"), [(0.1, 0.0), (0.25, 0.3)])
def test_the_moments_are_within_3_percent_of_the_uncensored_ones(share, staff_sd):
    frame = top_coded(labor_market(0, 30_000, staff_sd=staff_sd), share)
    whole = values(run(frame, data={"period": "year", "outcome": "whole"}, controls=CONTROLS))
    result = run(frame, data=MARKED, controls=CONTROLS)
    assert values(result) == pytest.approx(whole, rel=0.03) and not result.info["warnings"]
    assert (values(run(frame, data={"accept": "top_coded"}, controls=CONTROLS)) < 0.9 * whole).all()
    assert values(run(frame, data=with_keys(method="tobit"), controls=CONTROLS)) == pytest.approx(whole, rel=2 * share)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "moments"),
    [
        ({"effects": {"job": "few"}}, [*MAIN, "var_job"]),
        ({"effects": {"job": "many"}}, [*MAIN, "var_job"]),
        ({"firm": ["firm", "year"]}, MAIN),
        ({"firm": []}, ["var_worker", "var_residual"]),
    ],
    ids=str,
)
def test_other_effects_are_recovered_too(data, moments):
    frame, rng = labor_market(2, 25_000), np.random.default_rng(0)
    levels = {"few": rng.integers(10, size=len(frame)), "many": rng.integers(900, size=len(frame))}
    levels["firm"] = (frame["firm"] * 7 + frame["year"] - 2012).to_numpy()
    used = levels[data.get("effects", {}).get("job", "firm")]
    frame = frame.with_columns(
        few=levels["few"], many=levels["many"], whole=frame["whole"] + rng.normal(0, 0.12, used.max() + 1)[used]
    )
    frame = top_coded(frame)
    whole, imputed = (
        run(frame, data=own | data, controls=CONTROLS) for own in ({"period": "year", "outcome": "whole"}, MARKED)
    )
    assert values(imputed, moments=moments) == pytest.approx(values(whole, moments=moments), rel=0.03)


def test_a_group_s_own_level_reaches_its_censored_workers():
    frame = labor_market(3, 20_000).with_columns(graduate=pl.col("worker") % 5 == 0)
    frame, sections = (
        top_coded(frame.with_columns(pl.col("whole") + 0.6 * pl.col("graduate"))),
        {"groups": {"g": "graduate"}},
    )

    def of_graduates(**data):
        table = run(frame, data=data, controls=CONTROLS, **sections).groups["g"]
        return table.filter(graduate=True, moment="var_worker")["corrected"].item()

    assert of_graduates(**with_keys(by="graduate")) == pytest.approx(
        of_graduates(outcome="whole", period="year"), rel=0.06
    )


@pytest.mark.parametrize("method", ["model", "tobit"])
@pytest.mark.parametrize(
    "sections",
    [{}, {"controls": CONTROLS | {"treatment": "joint"}}, {"errors": {"cluster": ["zone", "year"]}}],
    ids=["plain", "joint", "clusters"],
)
def test_the_draws_depend_on_their_seed_and_on_neither_threads_nor_order(monkeypatch, method, sections):
    monkeypatch.setattr(threads, "_LEAST_STRETCH", 500)
    monkeypatch.setattr(frames, "PART_ROWS", 2000)
    sections = sections | {"data": with_keys(method=method), "groups": {"g": "female"}, "correction": {"draws": 16}}
    first = all_moments(run(SMALL, **sections))
    assert np.array_equal(all_moments(run(SMALL, **sections, compute={"threads": 3})), first)
    np.testing.assert_allclose(
        all_moments(run(SMALL.sample(fraction=1, shuffle=True, seed=0), **sections))[:, 0], first[:, 0], rtol=1e-6
    )
    assert np.abs(all_moments(run(SMALL, **sections | {"data": with_keys(method=method, seed=1)})) - first).max() > 1e-4


def test_the_results_say_what_was_censored_and_what_was_assumed(tmp_path):
    result = akmboot.run(config(MARKED, report=True, output={"dir": tmp_path}), SMALL, effects=True)
    rows = result.effects["rows"].join(SMALL, on=["worker", "year"])
    assert rows.select((pl.col("imputed") == (pl.col("y") >= pl.col("ceiling"))).all()).item()
    assert rows.select(
        pl.when("imputed").then(pl.col("outcome") > pl.col("y")).otherwise(pl.col("outcome") == pl.col("y")).all()
    ).item()
    table, by_year = result.tables["top_coded"], rows.group_by("year").agg(pl.mean("imputed")).sort("year")
    assert table["share_censored"].to_list() == pytest.approx([*by_year["imputed"], rows["imputed"].mean()])
    always = rows.group_by("worker").agg(pl.col("imputed").all())["imputed"].mean()
    assert table.row(-1, named=True)["share_always_censored"] == pytest.approx(always)
    assert f"{always:.1%} of the workers are always top-coded" in (tmp_path / "report.html").read_text("utf-8")
    assert all(
        "normal effects" in (tmp_path / f"paper_{name}.tex").read_text("utf-8")
        for name in ("top_coded", "decomposition")
    )


def test_every_standard_error_gains_twice_the_variance_over_the_imputations():
    sections = {
        "groups": {"gender": "female", "year": "year"},
        "gradients": {"trend": {"grouping": "year", "moment": "var_worker", "against": "year", "workers_above": 0}},
        "inference": {
            "differences": {"gap": {"grouping": "gender", "between": [1, 0]}},
            "projections": {"age": {"effect": "worker", "numeric": "age"}},
        },
    }
    first = akmboot.run(config(with_keys(imputations=40), **sections), SMALL, effects=True)
    completed = SMALL.join(first.effects["rows"]["worker", "year", "outcome"], on=["worker", "year"])
    as_if_known = run(completed, data={"period": "year", "outcome": "outcome"}, **sections)
    quick = sections | {"inference": sections["inference"] | {"draws": 16}}
    others = [run(SMALL, data=with_keys(seed=seed, imputations=2), **quick) for seed in range(1, 25)]
    lines = {
        "decomposition": ("corrected", "se", 1),
        "by_gender": ("corrected", "se", 1),
        "differences": ("corrected", "se", 1),
        "projections": ("coefficient", "total_se", 0),
        "gradients": ("slope", "noise_se", 1),
    }
    for name, (estimate, se, line) in lines.items():
        own, plain = (result.tables[name].row(line, named=True) for result in (first, as_if_known))
        spread = np.std([other.tables[name][estimate][line] for other in others], ddof=1)
        assert own[estimate] == pytest.approx(plain[estimate]) and own["ci_high"] > plain["ci_high"]
        assert ((own[se] ** 2 - plain[se] ** 2) / 2) ** 0.5 == pytest.approx(spread, rel=0.5)
        assert own.get("p_value", 1) >= plain.get("p_value", 0)


def test_only_the_outcomes_that_are_named_are_imputed():
    models = {"wage": {}, "hours": {"outcome": "whole"}}
    assert run(SMALL, data=MARKED, models=models).tables["top_coded"]["model"].unique().to_list() == ["wage"]
    with pytest.raises(ConfigError, match="which is no model's outcome"):
        run(SMALL, data=MARKED, models={"hours": models["hours"]})


def test_a_few_censored_rows_are_not_disclosed():
    frame = SMALL.with_columns(
        ceiling=pl.when((pl.col("year") != 2015) | (pl.col("whole") == pl.max("whole").over("year")))
        .then("ceiling")
        .otherwise(99)
    )
    frame = frame.with_columns(y=pl.min_horizontal("whole", "ceiling"))
    table = run(frame, data=MARKED, disclosure={"min_workers": 5}).tables["top_coded"]
    hidden = table.filter(pl.col("share_censored").is_null())["period"].to_list()
    assert "2015" in hidden and len(hidden) == 2
