"""The search for piles at a ceiling: it finds those of registers, and none in other lumpy wages."""

import re

import numpy as np
import polars as pl
import pytest

import akmboot
from akmboot.panel.ceilings import share_at_ceilings
from tests.graphs import labor_market, top_coded
from tests.panels import run, stops_for

MARKET = labor_market(0, 8000)
WHOLE, YEAR, WORKER, FIRM = map(pl.col, ("whole", "year", "worker", "firm"))
PAY, BY_YEAR = WHOLE.exp() * 30, WHOLE.quantile(0.9).over("year")
LUCK = pl.Series(np.random.default_rng(0).random(MARKET.height))


def rounded(step):
    return ((PAY / step).round().clip(1) * step).log()


CEILINGS = {
    "one": WHOLE.quantile(0.9),
    "by year": BY_YEAR,
    "by year and region": BY_YEAR - 0.17 * (FIRM % 5 == 0),
    "by many regions": BY_YEAR - 0.03 * (FIRM % 8),
    "for half of the workers": pl.when(WORKER % 2 == 0).then(BY_YEAR - 0.15).otherwise(99),
    "for some firms": pl.when(FIRM % 3 == 0).then(BY_YEAR - 0.25).otherwise(99),
    "but for a few": pl.when(WORKER % 300 > 0).then(BY_YEAR).otherwise(99),
    "a little blurred": BY_YEAR - 0.015 * pl.lit(LUCK),
    "high": WHOLE.quantile(0.98).over("year"),
}
WITHOUT = {
    "smooth": WHOLE,
    "in levels": PAY,
    **{f"rounded to {step}": rounded(step) for step in (1, 30, 100, 500)},
    "heaped by chance": pl.when(pl.lit(LUCK) < 0.15)
    .then(rounded(1000))
    .when(pl.lit(LUCK) < 0.4)
    .then(rounded(100))
    .otherwise(WHOLE),
    "heaped by habit": pl.when(WORKER % 3 == 0).then(rounded(500)).otherwise(WHOLE),
    "one heap": pl.when((WHOLE - 5).abs() < 0.05).then(5).otherwise(WHOLE),
    "a minimum wage": pl.max_horizontal(WHOLE, WHOLE.quantile(0.15)),
    "a pay scale for some": pl.when(FIRM % 3 == 0).then((WHOLE * 8).round() / 8).otherwise(WHOLE),
    "constant within jobs": WHOLE.first().over("worker", "firm"),
    "ranks": WHOLE.rank().over("year") / pl.len().over("year"),
    "a dummy": WHOLE > 4.6,
}


def share_in(value, has_period=True, frame=MARKET):
    rows = frame.select(job=WORKER * 10**6 + FIRM, period=YEAR * has_period, value=value.cast(pl.Float64))
    return share_at_ceilings(rows)


# Without the period, blurred ceilings of several years merge into one smooth hump. The manual names that limit.
@pytest.mark.parametrize(
    ("kind", "has_period"),
    [(kind, True) for kind in CEILINGS] + [(kind, False) for kind in CEILINGS if "blur" not in kind],
)
def test_a_ceiling_is_found_with_about_its_share(kind, has_period):
    share = MARKET.select((CEILINGS[kind] < WHOLE).mean()).item()
    assert share_in(pl.min_horizontal(WHOLE, CEILINGS[kind]), has_period) == pytest.approx(share, rel=0.3)


@pytest.mark.parametrize("kind", WITHOUT)
def test_wages_without_a_ceiling_never_trip_it(kind):
    for workers in (300, 2000, 8000):
        frame = MARKET.with_columns(value=WITHOUT[kind]).filter(workers > WORKER)
        assert [share_in(pl.col("value"), has_period, frame) for has_period in (True, False)] == [0, 0]


def test_a_pile_stops_the_run_and_the_tables_say_so_if_it_is_accepted(tmp_path):
    frame, data = top_coded(MARKET), {"period": "year"}
    with stops_for("top_coded") as error:
        run(frame, data=data)
    assert re.search(r"About (9\.\d|10\.[01])% of the values of 'y'", str(error.value))
    for outcome, is_said in (("y", True), ("whole", False)):
        run(frame, data=data | {"accept": "top_coded", "outcome": outcome}, output={"dir": tmp_path})
        assert ("Wages are censored" in (tmp_path / "paper_decomposition.tex").read_text("utf-8")) == is_said


def test_a_pile_is_found_in_the_pay_from_which_an_hourly_wage_is_derived():
    frame = top_coded(MARKET).with_columns(pay=pl.col("y").exp(), hours=30 + 10 * LUCK)
    with pytest.raises(akmboot.DataError, match="values of 'pay' sit at a ceiling"):
        run(frame, data={"period": "year", "derive": {"y": "ln(pay / hours)"}})


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("y >= ceiling & year > 2012", "does not mark them"),
        ("y >= nullif(ceiling * (year > 2012), 0)", "unknown in 3,"),
        ("y <= ceiling - 0.01", "would rest mostly on imputed"),
        ("y > 0", "Every row meets"),
    ],
)
def test_a_condition_that_misses_the_censored_rows_stops_the_run(where, message):
    with pytest.raises(akmboot.DataError, match=message):
        run(top_coded(MARKET), data={"period": "year", "top_coded": {"where": where}})


@pytest.mark.parametrize("covariate", ["y", "mean(y) over (partition by worker)", "exp(y)"])
def test_a_covariate_that_is_made_from_the_censored_wage_is_refused(covariate):
    data = {"derive": {"x": covariate}, "top_coded": {"where": "y >= ceiling", "covariates": ["x"]}}
    with pytest.raises(akmboot.ConfigError, match="would undo the imputation"):
        run(top_coded(MARKET), data=data)
