import json
import re

import polars as pl
import pytest
from click.testing import CliRunner

from akmboot import DataError, last_use
from akmboot.cli import main
from akmboot.disclosure.basis import Draft
from akmboot.tables import release
from akmboot.tables.kind import Kind
from tests.oracle import select
from tests.panels import config, make_panel, noted, run

GROUPS = {"age": ["age"]}
RULES = {
    "min_rows": (10, pl.len() >= 10),
    "min_workers": (12, pl.col("worker").n_unique() >= 12),
    "min_firms": (7, pl.col("firm").n_unique() >= 7),
    "max_firm_share": (0.4, pl.col("firm").unique_counts().max() / pl.len() <= 0.4),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_removes_the_groups_that_fail_it_and_no_more_than_it_takes_to_hide_those(panel, rule):
    limit, condition = RULES[rule]
    rows = select(panel, "match")
    failing = rows.group_by("age").agg(passes=condition).filter(~pl.col("passes"))["age"].to_list()
    result, everything = run(panel, disclosure={rule: limit}, groups=GROUPS), run(panel, groups=GROUPS)
    shown = result.groups["age"]["age"].unique().to_list()
    assert failing and shown and not {*failing} & {*shown}
    assert result.groups["age"].equals(everything.groups["age"].filter(pl.col("age").is_in(shown)))
    hidden = rows.filter(~pl.col("age").is_in(shown))
    assert hidden.select(condition).item()
    assert result.info["diagnostics"]["suppressed"]["by_age"] == hidden["age"].n_unique()
    assert (
        hidden["age"].n_unique() == len(failing)
        or not rows.filter(pl.col("age").is_in(failing)).select(condition).item()
    )


def test_a_lone_group_takes_the_smallest_other_with_it_and_is_in_no_file(panel, tmp_path):
    rare = (pl.col("worker") % 25 == 0) & (pl.col("female") == 1)
    kind = pl.when(rare).then(pl.lit("SECRET")).otherwise(pl.format("k{}", pl.col("worker") % 4))
    frame = panel.with_columns(kind=kind.cast(pl.Enum(["k3", "SECRET", "k2", "k1", "k0"])))
    gradient = {"grouping": "kind", "against": "log_rows", "workers_above": 0, "firms_above": 0, "moment": "var_y"}
    result = run(
        frame,
        groups={"kind": "kind", "gender": "female", "both": ["female", "kind"]},
        controls={"categorical": "kind"},
        gradients={"g": gradient},
        disclosure={"min_workers": 6},
        report=True,
        output={"dir": tmp_path, "stata": True},
    )
    assert not any(b"SECRET" in file.read_bytes() for file in tmp_path.iterdir())
    by_size = select(frame, "match").group_by("kind").len().sort("len")["kind"].to_list()
    kept = [name for name in ("k3", "k2", "k1", "k0") if name != by_size[1]]
    for name in ("by_kind", "figure_by_kind"):
        assert pl.read_parquet_schema(tmp_path / f"{name}.parquet")["kind"] == pl.Enum(kept)
    assert result.gradients["groups"].to_list() == [3, 3] and result.groups["gender"]["female"].n_unique() == 2
    assert re.search(r"by_kind</td><td>3</td><td>2</td>", (tmp_path / "report.html").read_text(encoding="utf-8"))


def test_coworker_moments_must_pass_on_their_own_rows_and_on_those_that_they_lack():
    panel = make_panel(1, workers=900)
    sections = {"data": {"period": "year"}, "moments": "coworker", "groups": {"gender": "female"}}

    def empty(has_period):
        table = run(
            panel.with_columns(year=pl.when(has_period).then("year")), disclosure={"min_workers": 20}, **sections
        )
        return table.groups["gender"].filter(pl.col("plugin").is_null())["female"].unique().to_list()

    is_man = pl.col("female") == 0
    assert empty(pl.col("worker") > 200) == []
    assert 1 in empty(is_man | (pl.col("worker") < 20)) and 1 in empty(is_man | (pl.col("worker") > 20))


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
    everything, shown = (run(panel, **sections, disclosure=rules).projections for rules in ({}, {"min_workers": 3}))
    if passes:
        assert shown.equals(everything)
    else:
        assert shown is None or shown.equals(everything.filter(pl.col("term") != "z=9"))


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
        ({"numeric": "z"}, "worker % 2 == 0 & worker != {0} | worker == {0} & year > {1}", ["z"]),
        ({"categorical": "z"}, "cond(worker == {0}, 2 * (year > {1}), 2 * (worker % 2)) + (hours > 1)", ["z=2", "z=3"]),
        ({"numeric": ["hours", "z"]}, "hours + (worker == {0} & year == {1})", ["hours", "z"]),
        ({"numeric": "z"}, "hours + 1000 * (worker == {0} & year == {1})", ["z"]),
        ({"polynomial": {"column": "hours", "degree": 1, "by": "z"}}, "int(real(worker == {0}))", ["z=1,hours"]),
    ],
)
def test_a_control_cannot_single_out_a_worker(panel, controls, formula, hidden):
    sample = select(panel, "match")
    row = sample.filter(pl.col("worker") == sample["worker"].mode().min()).sort("year").row(1, named=True)
    sections = {"data": {"derive": {"z": formula.format(row["worker"], row["year"])}}, "controls": controls}
    everything, shown = (run(panel, **sections, disclosure=rules).controls for rules in ({}, {"min_workers": 3}))
    assert set(hidden) <= set(everything["term"])
    assert shown.equals(everything.filter(~pl.col("term").is_in(hidden)))


@pytest.mark.parametrize("most_weighed", [200, 0])
@pytest.mark.parametrize("normalization", ["least_variance", "order"])
def test_no_coefficient_of_collinear_controls_follows_one_worker_s_wage(monkeypatch, normalization, most_weighed):
    monkeypatch.setattr("akmboot.tables.control_rows._MOST_WEIGHED", most_weighed)
    frame = select(make_panel(0, workers=900), "match")
    him = pl.col("worker") == frame["worker"].mode().min()
    frame = frame.with_columns(nation=pl.when(him).then(3).otherwise(1 + pl.col("worker") % 2))
    raised = frame.with_columns(pl.col("y") + (him & (pl.col("year") == 2019)))
    controls = {"categorical": ["year", ["nation", "year"]], "normalization": normalization}

    def largest_change(rules):
        before, after = (run(own, controls=controls, disclosure=rules).controls for own in (frame, raised))
        return (after["coefficient"] - before["coefficient"]).abs().max() or 0.0

    assert largest_change({"min_workers": 3}) < 0.05 and largest_change({}) > 0.5


def test_the_controls_index_is_empty_where_it_would_give_a_suppressed_coefficient(panel):
    worker = select(panel, "match")["worker"].mode().min()
    promoted = f"worker % 2 == 0 & worker != {worker} | worker == {worker} & year > 2016"
    sections = {"data": {"derive": {"z": promoted}}, "controls": {"numeric": "z"}, "moments": "outcome_shares"}
    table = run(panel, **sections, disclosure={"min_workers": 3}).decomposition
    empty = table.filter(pl.col("plugin").is_null())["moment"].to_list()
    assert empty == [name for name in table["moment"] if "controls" in name] + ["outcome_share_residual"]


def test_a_relation_is_checked_on_the_rows_behind_another_model_s_effects():
    panel = make_panel(1, workers=1500, firms=30, move=0.5)
    is_rare = pl.col("firm").is_in(
        select(panel.filter(female=0), "match")["firm"].value_counts().sort("count", "firm")["firm"][:3].to_list()
    )
    many_women = pl.concat(
        panel.filter(female=1).with_columns(pl.col("worker") + 10_000 * copy) for copy in range(1, 6)
    )
    frame = pl.concat([panel, many_women]).with_columns(rare=is_rare.cast(int))
    men = select(frame.filter(female=0), "match").filter(rare=1)["worker"].n_unique()
    sections = {
        "models": {"men": {"where": "female == 0"}, "women": {"where": "female == 1"}},
        "groups": {"g": "rare"},
        "variables": {name: {"effect": "firm", "model": name} for name in ("men", "women")},
        "relations": {"r": {"of": ["women", "men"], "where": "female == 1", "by": "g"}},
    }
    for least, is_empty in ((men, False), (men + 1, True)):
        table = run(frame, **sections, disclosure={"min_workers": least}).relation_groups["r"]["g"].filter(rare=1)
        assert table["plugin"].is_null().to_list() == [False, is_empty, is_empty, is_empty]


def test_a_difference_is_shown_only_if_both_of_its_sides_are(panel):
    frame = panel.with_columns(kind=pl.when(pl.col("worker") < 4).then(9).otherwise(pl.col("worker") % 4))
    inference = {"draws": 16, "differences": {"d": {"grouping": "g", "between": [9, 0]}}}
    sections = {"groups": {"g": "kind"}, "inference": inference}
    assert run(frame, **sections).tables["changes"].height
    result = run(frame, **sections, disclosure={"min_workers": 6})
    assert result.differences is None and "changes" not in result.tables
    assert any("leave nothing of differences" in warning for warning in result.info["warnings"])


def test_the_time_is_not_a_firm_even_if_the_config_does_not_say_that_it_is_the_period():
    panel, sections = make_panel(1, workers=900), {"errors": {"cluster": "observation"}, "groups": {"firm": "firm"}}
    result = run(panel, data={"firm": ["year", "firm"]}, **sections, disclosure={"min_firms": 3})
    assert result.groups["firm"].is_empty() and noted(result, "count the values of firm")


def test_counts_and_estimates_are_rounded_in_tests_diagnostics_and_messages(panel):
    sections = {"sample": {"pool_firms_below": 6}, "inference": {"f_tests": True}}
    rules = {"round_counts": 10, "significant_digits": 2}
    exact, result = (run(panel, **sections, disclosure=own) for own in ({}, rules))
    restrictions, freedom = exact.tests["restrictions", "degrees_of_freedom"].row(0)
    assert restrictions % 10 and freedom % 10
    assert result.tests.row(0)[3:5] == (round(restrictions, -1), round(freedom, -1))
    assert noted(result, f"F({round(restrictions, -1)}, {round(freedom, -1)})")

    def numbers(tree):
        own = (value for key, value in tree.items() if "draws" not in key and key != "expected_memory_mb")
        return [number for value in own for number in (numbers(value) if isinstance(value, dict) else [value])]

    found = [own for own in numbers(result.info["diagnostics"]) if type(own) in (int, float)]
    assert len(found) > 20 and all(own % 10 == 0 if type(own) is int else own == float(f"{own:.2g}") for own in found)


def test_a_step_of_one_row_is_in_no_number(panel):
    frame = panel.with_columns(panel["y"].scatter(0, None))
    result = run(frame, disclosure={"min_workers": 3})
    assert result.sample["rows"][0] is None and result.info["input"]["rows"] is None
    assert noted(result, "value: under 30") and result.info["diagnostics"]["errors"]["leverages"]["largest"] is None


def test_no_table_can_bypass_the_rules(panel, monkeypatch):
    class Careless(Kind):
        def names(self, plan):
            return ["careless"]

        def drafts(self, evidence):
            return {"careless": Draft(pl.DataFrame({column: evidence.sample.all_rows.outcome}), lambda _: ())}

    for module in (release, last_use):
        monkeypatch.setattr(module, "KINDS", [*module.KINDS, Careless()])
    column = "estimate"
    assert "careless" in run(panel).tables and "careless" not in run(panel, disclosure={"min_rows": 2}).tables
    column = "wage"
    with pytest.raises(KeyError, match="wage"):
        run(panel)


def test_a_study_on_a_user_s_graph_obeys_the_rules(tmp_path):
    panel = make_panel(1, workers=900, firms=30)
    kind = pl.when(pl.col("worker") < 4).then(pl.lit("SECRET")).otherwise(pl.format("k{}", pl.col("worker") % 4))
    panel.with_columns(kind=kind).write_parquet(tmp_path / "panel.parquet")
    tree = config({"path": "panel.parquet"}, groups={"g": "kind"}, montecarlo={"replications": 2})
    tree["disclosure"] = {"min_workers": 10, "round_counts": 10, "significant_digits": 2}
    (file := tmp_path / "config.yaml").write_text(json.dumps(tree))
    assert CliRunner().invoke(main, ["montecarlo", str(file)]).exit_code == 0
    folder = tmp_path / "results_montecarlo"
    table = pl.read_parquet(folder / "by_g.parquet")
    assert table["kind"].n_unique() == 3 and set(table["rows"] % 10) == {0}
    assert not any(b"SECRET" in own.read_bytes() for own in folder.iterdir())
    truth = json.loads((folder / "run.json").read_text())["config"]["simulation"]["effects"]["firm_sd"]
    assert truth == float(f"{truth:.2g}")


@pytest.mark.parametrize(("n_links", "is_shown"), [(3, False), (40, True)])
def test_an_industry_s_premium_needs_enough_workers_who_enter_or_leave_it(n_links, is_shown):
    """However large the industry is, its mean firm effect is the mean wage change of those workers."""
    sides = [make_panel(seed, workers=400, firms=12, move=0.4) for seed in (0, 1)]
    frame = pl.concat([sides[0], sides[1].with_columns(pl.col("worker", "firm") + 500)])
    long = frame.filter(pl.col("worker") < 500, pl.len().over("worker") > 3)["worker"].unique().sort()
    crosses = pl.col("worker").is_in(long[:n_links].to_list()) & (pl.col("year") > 2017)
    frame = frame.with_columns(firm=pl.col("firm") + 500 * crosses).with_columns(industry=pl.col("firm") // 500)
    result = run(
        frame,
        groups={"industry": "industry"},
        moments=["means"],
        relations={"r": {"of": ["worker"], "where": "industry == 1"}},
        inference={"draws": 16, "projections": {"p": {"categorical": "industry"}}},
        disclosure={"min_workers": 10},
    )
    table = pl.concat([result.groups["industry"]["moment", "plugin"], result.relations["r"]["moment", "plugin"]])
    empty = table.filter(pl.col("plugin").is_null())["moment"].to_list()
    assert empty == ([] if is_shown else ["mean_worker", "mean_firm"] * 2 + ["mean_worker"])
    assert (result.projections is not None) == is_shown


def test_all_rows_are_not_described_if_the_sample_lacks_only_one_worker():
    frame = make_panel(0, workers=400, firms=12, move=0.4).filter(pl.len().over("worker") > 1)
    frame = pl.concat([frame, frame[:1].with_columns(worker=pl.lit(999, pl.Int64))])
    result = run(frame, comparisons=["grouped"], classes={"count": 3}, disclosure={"min_workers": 5})
    for estimator, count in {"grouped": 5, "grouped_all_rows": 0}.items():
        assert result.comparisons.filter(estimator=estimator).select(pl.count("estimate", "rows")).row(0) == (
            count,
            count,
        )


def test_a_gap_s_small_group_does_not_follow_from_the_others():
    frame = make_panel(0, workers=900, firms=12, move=0.4)
    frame = frame.with_columns(kind=pl.when(pl.col("worker") < 9).then(9).otherwise(pl.col("worker") % 3))
    sections = {"models": {"men": {"where": "female == 0"}, "women": {"where": "female == 1"}}, "groups": {"k": "kind"}}
    sections["gaps"] = {"pay": {"between": ["men", "women"], "zero_where": "zone == 0", "by": ["k"]}}
    free, checked = (run(frame, **sections, disclosure=rules) for rules in ({}, {"min_workers": 10}))
    assert set(free.tables["gaps_by_k"]["kind"]) == {0, 1, 2, 9} and checked.gaps.equals(free.gaps)
    assert set(checked.tables["gaps_by_k"]["kind"]) < {0, 1, 2}


def test_projections_do_not_give_back_a_group_that_hides_another():
    frame = make_panel(0, workers=1200, firms=32, move=0.4)
    frame = frame.with_columns(industry=pl.when(pl.col("firm") < 2).then(9).otherwise(pl.col("firm") % 4))
    projections = {"all": {"categorical": "industry"}}
    projections |= {f"in{code}": {"numeric": "age", "where": f"industry == {code}"} for code in range(4)}
    result = run(
        frame,
        groups={"g": "industry"},
        moments=["means"],
        inference={"draws": 16, "projections": projections},
        disclosure={"min_firms": 3},
    )
    shown, lines = set(result.groups["g"]["industry"]), result.projections
    assert len(shown) == 3 and 9 not in shown
    assert {int(term[-1]) for term in lines.filter(projection="all")["term"]} <= shown
    assert {int(name[-1]) for name in lines.filter(term="age").drop_nulls("rows")["projection"]} == shown
