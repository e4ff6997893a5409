"""Every pair of options gives the dense oracle's numbers, or is in the table of refusals."""

import re
from functools import reduce
from itertools import combinations, combinations_with_replacement

import numpy as np
import polars as pl
import pytest

import akmboot
from akmboot import ConfigError
from akmboot.spec.refusals import REFUSALS
from tests.oracle_models import Models
from tests.panels import EXACT, ROOT, config, make_panel

PANEL = make_panel(3, workers=90, firms=7, move=0.45).with_columns(
    z=pl.col("y") + 0.1 * (9 * pl.col("hours")).sin(),
    school=pl.col("worker") % 3,
    half=pl.col("year") > 2016,
    # Two small firms, which are pooled.
    firm=pl.when(pl.col("worker") % 15 == 0, pl.col("year") % 2 == 0).then(7 + pl.col("worker") % 2).otherwise("firm"),
)
OPTIONS = {
    "weight": {"data": {"weight": "hours"}},
    "one-way": {"data": {"firm": []}},
    "further effect": {"data": {"effects": {"job": ["occupation"]}}},
    "collinear controls": {"controls": {"categorical": [["school", "half"]]}},
    "joint": {"controls": {"categorical": ["year"], "treatment": "joint"}},
    "rows as clusters": {"errors": {"cluster": "observation"}},
    "workers as clusters": {"errors": {"cluster": "worker"}},
    "columns as clusters": {"errors": {"cluster": ["worker", "half"]}},
    "homoscedastic": {"errors": {"estimator": "homoscedastic"}},
    "wild block": {"errors": {"estimator": "wild_block"}},
    "independent stayers": {"errors": {"stayers": "independent"}},
    "periods": {"data": {"period": "year"}},
    "firm effects over time": {"models": {"first": {"firm": ["firm", "half"]}}},
    "movers only": {"sample": {"stayers": "drop"}},
    "pooling": {"sample": {"pool_firms_below": 6}},
    "groups": {"groups": {"gender": ["female"]}},
    "means": {"groups": {"zone": ["zone"]}, "moments": ["means", "sds"]},
    "classes": {"groups": {"class": {"from_sample": "firm_class"}}, "classes": {"count": 3}},
    "linked models": {
        "models": {"first": {}, "second": {"outcome": "z"}},
        "variables": {"other": {"effect": "worker", "model": "second"}},
        "relations": {"both": {"of": ["worker", "other"]}},
    },
    "own weight": {"models": {"first": {}, "second": {"weight": "age"}}},
    "inference": {"inference": {"draws": 16}},
    "equal firm effects": {"inference": {"draws": 16, "equal_firm_effects": "female"}},
    "projection": {"comparisons": ["kss_projection"]},
    "fit check": {"checks": ["fit"]},
}


def merged(first, second):
    """Both options in one config. Lists are joined, and two values for one key are a KeyError."""
    if isinstance(first, dict):
        return first | second | {key: merged(first[key], second[key]) for key in first.keys() & second.keys()}
    if isinstance(first, list) and isinstance(second, list):
        return first + second
    if first != second:
        raise KeyError(first)
    return first


def pairs():
    for names in combinations(OPTIONS, 2):
        try:
            yield pytest.param(reduce(merged, map(OPTIONS.get, names)), id=" with ".join(names))
        except KeyError:
            continue


def dense_moments(fit, effects, rows):
    """The plug-in and corrected variances and covariances of these effects, by name."""
    moments = {}
    for first, second in combinations_with_replacement(effects, 2):
        name = f"var_{first}" if first == second else f"cov_{first}_{second}"
        moments[name] = fit._form(rows, getattr(fit, first), getattr(fit, second))
        moments[name][1] = np.nan if fit.only_firms and first == "worker" else moments[name][1]
    return moments


def assert_lines(table, columns, expected):
    found = {name: values for name, *values in table.select("moment", *columns).fill_null(np.nan).iter_rows()}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("sections", list(pairs()))
def test_a_pair_gives_the_oracle_s_numbers_or_is_refused_for_a_listed_reason(sections):
    settings = config(**sections, correction=EXACT, compute={"threads": 1})
    try:
        result = akmboot.run(settings, PANEL)
    except ConfigError as error:
        assert any(refusal.cause in str(error) for refusal in REFUSALS)
        return
    dense = Models(PANEL, {"models": {"only": {}}} | settings)
    for name, fit in dense.fits.items():
        has_firms = settings.get("models", {}).get(name, {}).get("firm", settings["data"]["firm"])
        effects = ["worker", *(["firm"] if has_firms else []), *settings["data"].get("effects", ())]

        def of_model(table, name=name):
            return table.filter(model=name) if "models" in settings else table

        whole, rows = of_model(result.decomposition), list(range(len(fit.frame)))
        expected = dense_moments(fit, effects, rows)
        assert whole["rows"][0] == len(rows)
        assert_lines(whole, ["plugin", "corrected"], expected)
        for female in (0, 1) if "gender" in settings.get("groups", ()) else ():
            own = [row for row in rows if fit.frame["female"][row] == female]
            table = of_model(result.groups["gender"]).filter(female=female)
            assert_lines(table, ["plugin", "corrected"], dense_moments(fit, effects, own))
        for zone in set(fit.frame["zone"]) if "moments" in settings else ():
            by_row = {effect: getattr(fit, effect) @ fit.beta for effect in effects} | {"y": fit.y}
            share = fit.weight * (fit.frame["zone"] == zone).to_numpy()
            contrast = share / share.sum() - fit.weight / fit.weight.sum()
            means = {f"mean_{key}": [contrast @ values] * 2 for key, values in by_row.items()}
            assert_lines(of_model(result.groups["zone"]).filter(zone=zone), ["plugin", "corrected"], means)
        if "classes" in settings:
            assert of_model(result.groups["class"]).filter(moment="var_y")["rows"].sum() == len(rows)
        if "comparisons" in settings:
            table = of_model(result.comparisons)
            assert_lines(table, ["estimate"], {key: expected[key][1] for key in expected if key in table["moment"]})
        if "checks" in settings:
            spread = np.cov([fit.residual, fit.outcome], aweights=fit.weight).diagonal()
            assert of_model(result.checks["fit"])["r2"][0] == pytest.approx(1 - spread[0] / spread[1])
        if "inference" in settings:
            assert whole.filter(moment=f"var_{effects[-1]}")["se"][0] > 0
    if "relations" in settings:
        expected = dense.relation("both")[:, :2]
        expected[:, 1] *= np.nan if fit.only_firms else 1
        np.testing.assert_allclose(result.relations["both"]["plugin", "corrected"][:4], expected, rtol=1e-6, atol=1e-8)


def test_the_manual_s_table_is_the_table_of_refusals():
    page = (ROOT / "docs" / "reference" / "combinations.md").read_text("utf-8")
    lines = re.findall(r"^\| (.+) \| (.+) \| (.+)\. \|$", page, re.MULTILINE)
    in_code = [(refusal.option, refusal.conflict, refusal.reason) for refusal in REFUSALS]
    assert [[cell.lower() for cell in line] for line in lines] == [[cell.lower() for cell in line] for line in in_code]
