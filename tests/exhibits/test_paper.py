"""Labels, the table for a paper, and how a result shows itself."""

import re

import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner

import akmboot
from akmboot.cli import main
from akmboot.results.layout import p_value
from tests.exhibits.test_latex import assert_fits
from tests.panels import config, make_panel, run, run_file, values

PANEL = make_panel(1, workers=900, firms=40)
FEW = {"draws": 16}


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("labelled"), PANEL.rename({"year": "jahr", "occupation": "w08_2"})
    pd.DataFrame(frame.to_dict(as_series=False)).to_stata(
        folder / "in.dta",
        version=118,
        variable_labels={
            "jahr": "Year",
            "y": "Log pay in €",
            "w08_2": "Industry",
            "firm": "Firm number",
            "age": "Alter",
        },
        value_labels={"w08_2": {0: "Mining", 1: "Trade & repair", 2: "Banks"}},
    )
    result = run_file(
        folder / "in.dta",
        controls={
            "categorical": ["jahr"],
            "polynomial": [{"column": "age", "degree": 2, "flat_at": 40, "by": "female"}],
        },
        groups={
            "gender": "female",
            "size": {"from_sample": "firm_size", "quantiles": 5},
            "mix": [{"from_sample": "mover"}, "zone"],
        },
        variables={"years": {"column": "age"}},
        relations={"r": {"of": ["firm", "years"], "regress": "firm"}},
        labels={
            "variables": {"age": "age"},
            "values": {"female": {"0": "Men", "1.0": "Women"}},
            "groups": {"gender": "gender"},
            "relations": {"r": "Firm effects and age"},
        },
        inference=FEW
        | {
            "projections": {"p": {"categorical": "w08_2", "numeric": "zone"}},
            "differences": {"gap": {"grouping": "gender", "between": ["Women", "Men"]}},
        },
        report=True,
        output={"dir": folder / "results"},
    )
    return result, folder / "results"


def lines_of(table):
    """Returns each line's cells, without the boxes around long ones."""
    table = re.sub(r"\\parbox.*?\\strut (.*?)\\strut}", r"\1", table)
    table = re.sub(r"\\begin{tabular}\[b].*?@{}}(.*?)\\end{tabular}", lambda box: box[1].replace("\\\\", " "), table)
    return [[cell.strip() for cell in line.removesuffix(r"\\").split(" & ")] for line in table.splitlines()]


def test_labels_reach_the_tables_the_projections_and_the_report(labelled):
    result, folder = labelled
    assert result.groups["gender"]["female"].unique(maintain_order=True).to_list() == ["Men", "Women"]
    assert result.controls["term", "label"][[0, -1]].rows() == [
        ("jahr=2016", "Year: 2016"),
        ("female=1,(age-40)^2", "female: Women, (Age-40)^2"),
    ]
    assert result.projections["term", "label"].rows()[1:] == [
        ("w08_2=1", "Industry: Trade & repair"),
        ("w08_2=2", "Industry: Banks"),
    ]
    page = re.sub(r'"data:.*?"', "", (folder / "report.html").read_text("utf-8"))
    said = (
        "We regress Log pay in €",
        "Year effects",
        ">Quintile 1<",
        "Stayers; Zone: 2",
        "Slope of firm effects on age",
    )
    assert all(text in page for text in said) and not re.search("jahr|w08_2|Alter|female = 0|firm_size", page)
    assert f">{result.groups['size'].filter(moment='var_firm')['corrected'][3]:.4f}<" in page
    assert "&lt; 0.001" in page and "Whiskers show 95% confidence intervals" in page
    assert "Variance of firm effects" in page and "Firm number effects" not in page


def test_the_table_has_errors_under_estimates_and_shares_and_no_timings(labelled):
    result, folder = labelled
    text, women = (folder / "paper_by_gender.tex").read_text("ascii"), result.groups["gender"].filter(female="Women")
    lines, firm, share = (
        lines_of(text),
        *(women.filter(moment=name).row(0, named=True) for name in ("var_firm", "share_firm")),
    )
    place = [line[0] for line in lines].index(r"\quad Variance of firm effects")
    assert [lines[place][2], lines[place + 1][2]] == [f"{firm['corrected']:.4f}", f"({firm['se']:.4f})"]
    assert next(line[2] for line in lines if line[0] == r"\quad Firm effects") == f"{100 * share['corrected']:.1f}"
    assert ["", "Men", "Women"] in lines and r"\caption{Variance decomposition by gender}" in text
    assert "The outcome is Log pay in {EUR}" in text and "econds" not in text and "Clustered by" not in text
    again = CliRunner().invoke(main, ["compare", str(folder), "--by", "gender", "--format", "paper"])
    assert again.stdout == text


@pytest.fixture(scope="module")
def robustness(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    run(PANEL.filter(pl.col("year") < 2017), output={"dir": folder / "a"})
    changes = {"data": {"weight": "hours", "where": "age > 25"}, "errors": {"estimator": "hc1"}}
    run(
        PANEL, controls={"categorical": "year"}, correction={"method": "exact"}, output={"dir": folder / "b"}, **changes
    )
    return CliRunner().invoke(main, ["compare", str(folder / "a"), str(folder / "b"), "--format", "paper"]).stdout


def test_each_setting_that_differs_gets_a_row_and_bounds_their_mark(robustness):
    lines = lines_of(robustness)
    assert lines[lines.index([r"\bottomrule"]) - 7 :][:7] == [
        ["Restriction", "None", r"Age {\ensuremath{>}} 25"],
        ["Weights", "None", "Hours"],
        ["Year effects", "No", "Yes"],
        ["Connected without", "Match", "Nothing"],
        ["Estimator", "Leave-out", "HC1"],
        ["Clustered by", "Match", "None"],
        ["Bootstrap draws", "As needed", "Exact"],
    ]
    assert r"\llap{${\leq}$}0." in robustness and "mark the bounds" in robustness


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Has models in logs and in levels, on a restricted sample, with all but one group suppressed."""
    folder = tmp_path_factory.mktemp("mixed")
    run(
        PANEL,
        data={"derive": {"pay": "3e4 * exp(y)", "rare": "cond(firm < 5, firm + 1, 0)"}, "where": "age > 21"},
        models={"logs": {}, "levels": {"outcome": "pay"}},
        sample={"stayers": "drop"},
        groups={"g": "rare"},
        variables={"of_pay": {"effect": "firm", "model": "levels"}},
        relations={"r": {"of": ["firm", "of_pay"], "by": "g"}},
        labels={"columns": {"pay": "«pay» în µ½"}, "models": {"levels": "In euros"}},
        disclosure={"min_firms": 3, "significant_digits": 2},
        output={"dir": folder},
    )
    return folder


def test_each_column_gets_the_decimals_of_its_scale_and_no_digit_that_was_rounded_away(mixed):
    line = next(own for own in lines_of((mixed / "paper_decomposition.tex").read_text()) if "of firm eff" in own[0])
    logs, levels = pl.read_parquet(mixed / "decomposition.parquet").filter(moment="var_firm")["corrected"]
    assert line[1:] == [f"{logs:#.2g}", f"{levels:,.0f}"] and logs < 1 < 1e4 < levels


def test_the_notes_name_the_only_group_every_outcome_and_each_unusual_setting(mixed):
    text = (mixed / "paper_relation_r_by_g.tex").read_text("ascii")
    said = (
        "by g (Rare: 0)}",
        r"Outcome: y (logs) and {``}pay{''} {\^\i}n {$\mu$}{\textonehalf} (In euros).",
        r"restricted to: age {\ensuremath{>}} 21.",
        "Stayers are dropped.",
        "Variance of firm effects (In euros)",
        "Groups that the disclosure rules suppress are left out.",
    )
    assert [each for each in said if each not in text] == [] and "never moves" not in text


def test_the_tables_compile_and_fit_the_page(labelled, robustness, mixed, tmp_path):
    files = sorted([*labelled[1].glob("paper_*.tex"), *mixed.glob("paper_*.tex")])
    assert {"paper_differences.tex", "paper_projections.tex", "paper_relation_r.tex"} < {file.name for file in files}
    assert_fits(robustness + "".join(file.read_text("ascii") + r"\clearpage" for file in files), tmp_path)


def test_labels_that_fit_nothing_are_named(panel):
    labels = {"columns": {"yaer": "Year"}, "values": {"female": {1: "Men", 2: "Women"}}}
    warnings = run(panel, data={"period": "year"}, groups={"g": "female"}, labels=labels).info["warnings"]
    assert "labels.columns.yaer is ignored" in warnings[0] and "Did you mean 'year'" in warnings[0]
    assert "has a label for 2, which is not in the data" in warnings[1]


def test_no_p_value_prints_as_zero():
    assert [p_value(value) for value in (0.0, 0.00099, 0.0012, None)] == ["< 0.001", "< 0.001", "0.001", ""]


def test_a_result_has_its_effects_on_request_and_shows_itself_briefly(panel, clean):
    result = akmboot.run(config(compute={"threads": 1}), panel, effects=True)
    assert clean.effects is None and result.effects["firms"].height == result.sample["firms"][-1]
    assert result.info["files"] == [] and ".effects['workers' | 'firms' | 'rows']" in repr(result)
    for shown in (repr(clean), clean._repr_html_()):
        assert f"{values(clean)[1]:.4f}" in shown and "gender" in shown and len(shown.splitlines()) < 25
