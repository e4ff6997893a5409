import re

import polars as pl
import pytest

from akmboot import DataError
from tests.oracle import select
from tests.panels import run

GROUPS = {"age": ["age"]}
RULES = {
    "min_rows": (10, pl.len() >= 10),
    "min_workers": (12, pl.col("worker").n_unique() >= 12),
    "min_firms": (7, pl.col("firm").n_unique() >= 7),
    "max_firm_share": (0.4, pl.col("firm").unique_counts().max() / pl.len() <= 0.4),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_removes_just_the_groups_and_levels_that_fail_it(panel, rule):
    limit, condition = RULES[rule]
    panel = panel.with_columns(pl.col("age").replace([40, 41, 42], 0))  # So that the level left out passes.
    sections = {"groups": GROUPS, "controls": {"categorical": "age", "numeric": "hours"}}
    shown = select(panel, "match").group_by("age").agg(passes=condition).sort("age")
    ages, hidden = shown.filter("passes")["age"].to_list(), (~shown["passes"]).sum()
    assert ages and hidden
    result, everything = run(panel, disclosure={rule: limit}, **sections), run(panel, **sections)
    assert result.groups["age"].equals(everything.groups["age"].filter(pl.col("age").is_in(ages)))
    assert result.info["diagnostics"]["suppressed"]["by_age"] == hidden
    assert result.controls["term"].to_list() == [*(f"age={age}" for age in ages if age > shown["age"][0]), "hours"]


def test_a_suppressed_group_is_in_no_file_and_a_lone_one_gets_a_warning(panel, tmp_path):
    rare = (pl.col("worker") % 25 == 0) & (pl.col("female") == 1)
    frame = panel.with_columns(
        kind=pl.when(rare).then(pl.lit("SECRET")).otherwise(pl.format("k{}", pl.col("worker") % 4))
    )
    result = run(
        frame,
        groups={"kind": "kind", "gender": "female", "both": ["female", "kind"]},
        controls={"categorical": "kind"},
        gradients={
            "g": {"grouping": "kind", "against": "log_rows", "workers_above": 0, "firms_above": 0, "moment": "var_y"}
        },
        disclosure={"min_workers": 6},
        report=True,
        output={"dir": tmp_path},
    )
    assert not any(b"SECRET" in file.read_bytes() for file in tmp_path.iterdir())
    assert pl.read_parquet(tmp_path / "figure_by_kind.parquet")["kind"].n_unique() == 4
    assert result.gradients["groups"].to_list() == [4, 4]
    assert re.search(r"by_kind</td><td>4</td><td>1</td>", (tmp_path / "report.html").read_text(encoding="utf-8"))
    lone = re.findall(r"In (\w+), lone .*? totals in (\w+)", "\n".join(result.info["warnings"]))
    assert lone == [("by_kind", "decomposition"), ("by_both", "decomposition"), ("by_both", "by_gender")]


def test_coworker_moments_must_pass_on_their_own_rows(panel):
    dated = panel.with_columns(year=pl.when((pl.col("female") == 0) | (pl.col("worker") < 20)).then("year"))
    sections = {"data": {"period": "year"}, "moments": "coworker", "groups": {"gender": "female"}}
    tables = [run(dated, disclosure=rules, **sections).groups["gender"] for rules in ({}, {"min_workers": 20})]
    assert [table.filter(pl.col("plugin").is_null())["female"].to_list() for table in tables] == [[], [1] * 5]


def test_rounding(panel):
    frame = panel.with_columns(panel["y"].scatter(range(7), None), key=pl.col("female") + 0.12345)
    plain, result = (
        run(frame, groups={"g": "key"}, disclosure=rules)
        for rules in ({}, {"round_counts": 10, "significant_digits": 2})
    )
    for exact, shown in ((plain.sample, result.sample), (plain.groups["g"], result.groups["g"])):
        assert shown["rows"].to_list() == [int(rows / 10 + 0.5) * 10 for rows in exact["rows"]]
    assert shown["corrected"].to_list() == pytest.approx([float(f"{value:.2g}") for value in exact["corrected"]])
    assert shown["key"].equals(exact["key"])
    assert "value: 10 (y: 10)" in result.info["notes"][0]
    assert result.info["input"]["rows"] % 10 == result.info["diagnostics"]["degrees_of_freedom"] % 10 == 0


def test_a_sample_that_fails_the_rules_gives_no_numbers(panel):
    with pytest.raises(DataError, match="whole sample fails"):
        run(panel, disclosure={"min_firms": 100})


@pytest.mark.parametrize(
    ("kind", "formula", "passes"),
    [
        ("numeric", "age + hours", True),
        ("numeric", "female", True),
        ("categorical", "case when age > 25 then zone end", True),
        ("categorical", "case when worker = {0} then 9 else zone end", False),
        ("numeric", "case when worker = {0} then 1 else 0 end", False),
        ("numeric", "case when worker = {0} then year else 0 end", False),
        ("numeric", "case when worker = {0} then year end", False),
    ],
)
def test_a_projection_cannot_single_out_a_worker(panel, kind, formula, passes):
    longest = select(panel, "match")["worker"].mode().min()
    sections = {"data": {"derive": {"z": formula.format(longest)}}, "inference": {"projections": {"p": {kind: "z"}}}}
    assert run(panel, **sections).projections.height
    if passes:
        assert run(panel, **sections, disclosure={"min_workers": 3}).projections.height
    else:
        with pytest.raises(DataError, match="'z' singles out"):
            run(panel, **sections, disclosure={"min_workers": 3})


@pytest.mark.parametrize(
    ("controls", "formula", "hidden"),
    [
        ({"numeric": "z"}, "age * hours", []),
        ({"numeric": "z"}, "occupation == 1", []),
        ({"numeric": "z"}, "worker == {0} & year == {1}", ["z"]),
        ({"numeric": "z"}, "worker != {0} | year != {1}", ["z"]),
        ({"numeric": "z"}, "(worker == {0}) * year", ["z"]),
        ({"categorical": "z"}, "cond(worker == {0} & year == {1}, -1, occupation)", ["z=0", "z=1", "z=2"]),
        (
            {"polynomial": {"column": "z", "degree": 2}},
            "(occupation > 0) + 2 * (worker == {0} & year == {1})",
            ["z", "z^2"],
        ),
        ({"polynomial": {"column": "hours", "degree": 1, "by": "z"}}, "int(real(worker == {0}))", ["z=1,hours"]),
    ],
)
def test_a_control_cannot_single_out_a_worker(panel, controls, formula, hidden):
    sample = select(panel, "match")
    row = sample.filter(pl.col("worker") == sample["worker"].mode().min()).row(0, named=True)
    sections = {"data": {"derive": {"z": formula.format(row["worker"], row["year"])}}, "controls": controls}
    everything, shown = (run(panel, **sections, disclosure=rules).controls for rules in ({}, {"min_workers": 3}))
    assert set(hidden) <= set(everything["term"])
    assert shown.equals(everything.filter(~pl.col("term").is_in(hidden)))


def test_a_tests_degrees_of_freedom_are_rounded_everywhere(panel):
    sections = {"sample": {"pool_firms_below": 6}, "inference": {"f_tests": True}}
    exact, result = (run(panel, **sections, disclosure=rules) for rules in ({}, {"round_counts": 100}))
    restrictions, freedom = exact.tests["restrictions", "degrees_of_freedom"].row(0)
    assert freedom % 100 and result.tests.row(0)[3:5] == (restrictions, round(freedom, -2))
    assert any(f"F({restrictions}, {round(freedom, -2)})" in note for note in result.info["notes"])
