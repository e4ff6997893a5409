"""The papers' tables, from the recipes as they are shipped."""

import re

import numpy as np
import polars as pl
import pytest

import akmboot
from akmboot.spec.load import read_yaml
from tests.exhibits.test_latex import assert_fits
from tests.exhibits.test_paper import lines_of
from tests.graphs import labor_market
from tests.oracle import Oracle
from tests.panels import CONTROLS, EXACT, ROOT, config, make_panel, run

EARLY, LATE = (make_panel(seed, workers=260, firms=10, move=0.3) for seed in (1, 2))


def from_recipe(name, frame, folder, **more):
    """Returns the result, and a function that gives the text of one of its tables for a paper."""
    recipe = read_yaml(ROOT / "configs" / "recipes" / f"{name}.yaml")
    del recipe["data"]["path"]
    recipe["controls"]["treatment"] = "residualize"  # The oracle does not choose, and so few rows might be drawn.
    frame = frame.rename({"worker": "worker_id", "firm": "firm_id"})
    result = akmboot.run(recipe | {"output": {"dir": folder}, "compute": {"threads": 1}, **more}, frame)
    assert not any("labels." in warning for warning in result.info["warnings"])
    return result, lambda table: (folder / f"paper_{table}.tex").read_text("ascii")


def two_periods(first, second):
    late = LATE.with_columns(pl.col("year") - 2015 + second, pl.col("worker") + 1000, y=1.3 * pl.col("y"))
    return [EARLY.with_columns(pl.col("year") - 2015 + first), late]


def assert_is_for_readers(text):
    cells = " ".join(cell for line in lines_of(text) if len(line) > 1 for cell in line)
    assert not re.search(r"==|\\_|\\&|inrange|\(0\.0*\)", cells) and not re.search(r"==|\\_|inrange", text)


def test_song_et_al_split_the_variance_and_its_change(tmp_path):
    periods = two_periods(1980, 2007)
    frame = pl.concat(periods).rename({"y": "log_wage"})
    result, paper = from_recipe("between_firms", frame, tmp_path, correction=EXACT)
    expected = []
    for own in periods:
        oracle = Oracle(own, config({"period": "year"}, controls=CONTROLS, moments=["between_firm"]))
        corrected = oracle.table([])[0][:, 1]
        y, worker, firm, covariance, residual, staff = corrected[[0, 1, 2, 3, 5, 15]]
        between = firm + 2 * covariance + staff
        expected.append(np.array([y, between, firm, 2 * covariance, staff, y - between, worker - staff, residual]))
    change, found = expected[1] - expected[0], result.tables["changes"].filter(split="firms")
    np.testing.assert_allclose(
        found["before", "after", "change", "share"].to_numpy().T, [*expected, change, change / change[0]], atol=1e-8
    )
    # The periods share no rows, so their errors are independent.
    np.testing.assert_allclose(found["se"][1:], np.hypot(found["before_se"], found["after_se"])[1:], rtol=0.25)
    np.testing.assert_allclose(found["share_se"][1:], found["se"][1:] / change[0], rtol=1e-6)

    lines, sorting = lines_of(paper("between_firms")), found.row(3, named=True)
    place = [line[0] for line in lines].index(r"\quad Sorting")
    assert lines[place][5:] == [f"{sorting['change']:.4f}", f"{100 * sorting['share']:.1f}"]
    assert lines[place + 1][5:] == [f"({sorting['se']:.4f})", f"({100 * sorting['share_se']:.1f})"]
    assert "is flat is a normalization. All moments of the worker effects" in paper("between_firms")
    assert_is_for_readers(paper("between_firms"))
    assert_fits(paper("between_firms"), tmp_path)


@pytest.mark.slow
def test_the_parts_of_card_heining_and_kline_add_up_to_the_change(tmp_path):
    periods = [own.filter(pl.col("age").is_between(20, 60)) for own in two_periods(1985, 2002)]
    frame = pl.concat(periods).with_columns(
        female=0, fulltime=1, days=300, educ=pl.col("worker") % 2, daily_wage=9 * pl.col("y").exp()
    )
    result, paper = from_recipe("card_heining_kline", frame, tmp_path)
    found = result.tables["changes"].filter(split="outcome")
    variances = result.sample.filter(step="selection")["outcome_var"]
    assert found["change"][0] == pytest.approx(variances[1] - variances[0])
    assert found["change"][1:].sum() == pytest.approx(found["change"][0]) and found["share"][1:].sum() == pytest.approx(
        1
    )
    assert "restricted to: men, full-time jobs, age 20" in paper("changes") and "continued" not in paper("changes")
    assert_is_for_readers(paper("changes"))
    assert_fits(paper("changes"), tmp_path)


def test_twelve_models_get_a_line_each_and_a_column_each(tmp_path):
    frame = make_panel(4, workers=700, firms=12).with_columns(pay=pl.col("y").exp() * pl.col("hours"))
    result, paper = from_recipe("robustness", frame, tmp_path, correction={"draws": 16, "leverage_draws": 32})
    firms = [f"{value:.4f}" for value in result.decomposition.filter(moment="var_firm")["corrected"]]
    by_line = [line[2] for line in lines_of(paper("robustness")) if len(line) == 7 and line[-1].isdigit()]
    parts = [line[1:] for line in lines_of(paper("decomposition")) if line[0] == r"\quad Variance of firm effects"]
    assert len(firms) == 12 and by_line == firms == [cell for corrected in parts[::2] for cell in corrected]
    assert "Stayers are dropped." in paper("robustness") and "continued" not in paper("robustness")
    for table in ("robustness", "decomposition"):
        assert_is_for_readers(paper(table))
    assert_fits(paper("robustness") + paper("decomposition"), tmp_path)


def test_a_grouping_of_many_groups_keeps_every_line(tmp_path):
    frame = make_panel(4, workers=700, firms=12).with_columns(g=pl.col("worker") % 150)
    result = run(frame, groups={"g": "g"}, correction={"draws": 16}, output={"dir": tmp_path})
    lines = lines_of((tmp_path / "paper_by_g.tex").read_text("ascii"))
    rows = result.groups["g"].filter(moment="var_y")["rows"]
    assert [int(line[-2]) for line in lines if len(line) == 7 and line[-1].isdigit()] == rows.to_list()


def with_rents(kink):
    """Firms share the value added above a kink, and women get 0.8 of the men's premium."""
    frame, random = labor_market(2, 24_000, move=0.25), np.random.default_rng(2)
    frame = frame.with_columns(pl.col("firm") // 4, female=pl.col("worker") % 2, educ=(pl.col("theta") > 0).cast(int))
    log_va, other = random.normal([[3.0], [0.0]], [[0.6], [0.02]], (2, frame["firm"].max() + 1))[:, frame["firm"]]
    premium = (0.25 * np.maximum(log_va - kink, 0) + other) * (1 - 0.2 * frame["female"].to_numpy())
    return frame.with_columns(
        premium=premium,
        log_wage=pl.col("whole") - pl.col("psi") + premium,
        value_added=30 * np.exp(log_va),
        employees=30,
        industry=pl.col("firm") % 8,
        occupation=pl.col("worker") // 2 % 3,
        zone=pl.col("firm") // 8 % 5,
    )


@pytest.mark.slow
def test_card_cardoso_and_kline_s_results_find_the_true_kink_ratio_and_gap(tmp_path):
    frame = with_rents(kink=2.6)
    result, paper = from_recipe("gender_premiums", frame, tmp_path)
    assert result.gaps["kink"][0] == pytest.approx(2.6, abs=0.12)
    men, women = (frame.filter(female=value)["premium"].mean() for value in (0, 1))
    gap = result.gaps.filter(part="gap").row(0, named=True)
    assert abs(gap["estimate"] - (men - women)) < 3 * gap["se"]
    ratio = result.differences.filter(moment="slope_productivity").row(0, named=True)
    assert abs(ratio["corrected"] - 0.8) < 3 * ratio["total_se"] and ratio["p_value"] < 0.01
    assert (tmp_path / "figure_means_relation_scatter_by_value_added.pdf").exists()
    for table in ("gaps", "differences", "projections", "means_relation_scatter_by_value_added"):
        assert_is_for_readers(paper(table))
        assert_fits(paper(table), tmp_path)


def test_a_gap_without_a_kink_has_only_its_sorting_parts():
    frame = make_panel(3, workers=900, firms=30, move=0.4)
    frame = frame.with_columns(y=pl.col("y") + (pl.col("firm") + 1).log(), size="firm")
    models = {"men": {"where": "female == 0"}, "women": {"where": "female == 1"}}
    zeros = {"kink": {"zero_below_kink": "size"}, "named": {"zero_where": "size < 4"}}
    result = run(frame, models=models, gaps={name: {"between": list(models), **zero} for name, zero in zeros.items()})
    found, named = (result.gaps.filter(gap=name)["part", "estimate", "se"] for name in zeros)
    sorting = named.filter(pl.col("part").str.starts_with("sorting"))
    np.testing.assert_allclose(found.drop_nulls().drop("part"), sorting.drop("part"))
    assert any("no kink" in warning for warning in result.info["warnings"])


@pytest.mark.slow
def test_industry_premiums_and_the_path_around_a_job_loss_are_the_true_means(tmp_path):
    frame = labor_market(3, 12_000, move=0.2).rename({"whole": "log_wage"})
    fall = pl.col("psi") - pl.col("psi").shift().over("worker", order_by="year")
    frame = frame.with_columns(
        industry=pl.col("psi").rank("min") * 6 // (pl.len() + 1),
        zone=pl.col("firm") % 5,
        educ=(pl.col("theta") > 0).cast(int),
        loss_year=pl.when(fall < -0.1).then("year").min().over("worker"),
    ).with_columns(true=pl.col("psi") - pl.mean("psi"), years_since=pl.col("year") - pl.col("loss_year"))
    for name, table, key in (
        ("industry_premiums", "by_industry", "industry"),
        ("job_loss", "relation_displaced_by_years_since", "years_since"),
    ):
        result, paper = from_recipe(name, frame, tmp_path / name)
        means = result.tables[table].filter(moment="mean_firm").join(frame.group_by(key).agg(pl.mean("true")), key)
        assert len(means) > 5 and ((means["corrected"] - means["true"]).abs() < 3 * means["se"] + 0.005).all()
        assert_is_for_readers(paper(f"means_{table}"))
        assert_fits(paper(f"means_{table}"), tmp_path)


@pytest.mark.slow
def test_bonhomme_et_al_s_table_has_a_line_for_each_estimator(tmp_path):
    frame = labor_market(4, 12_000).rename({"whole": "log_wage"})
    result, paper = from_recipe("bonhomme", frame, tmp_path)
    cre = result.comparisons.filter(pl.col("estimator").str.starts_with("cre"), moment="var_firm")["estimate"]
    lines = [line for line in lines_of(paper("comparisons")) if "Correlated" in line[0] and len(line) > 1]
    assert [line[1] for line in lines] == [f"{value:.4f}" for value in cre]
    assert_is_for_readers(paper("comparisons"))
    assert_fits(paper("comparisons"), tmp_path)
