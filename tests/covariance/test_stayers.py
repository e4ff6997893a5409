import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from akmboot import ConfigError, DataError
from akmboot.cli import main
from tests.inference.dense import without_weak_directions  # noqa: F401
from tests.oracle import Oracle, assert_matches
from tests.panels import CONTROLS, EXACT, config, make_panel, run, values

ALIKE = {"errors": {"stayers": "like_movers"}}
CASES = {
    "weighted, with coworkers": {
        "data": {"weight": "hours", "period": "year"},
        "moments": ["coworker", "between_firm", "outcome_shares"],
    },
    "joint": {"controls": {**CONTROLS, "treatment": "joint"}},
    "uncentred columns": {"errors": {"stayers": "like_movers", "center": "none", "cluster": ["firm", "worker"]}},
}
TWO_YEARS = make_panel(4, workers=500, move=0.5, years=2)


@pytest.mark.parametrize("name", CASES)
def test_like_movers_equals_the_oracle_and_the_default_shows_it(panel, name):
    sections, groups = ALIKE | CASES[name] | {"correction": EXACT}, {"place": ["zone", "female"]}
    result, oracle = run(panel, **sections, groups=groups), Oracle(panel, config(**sections))
    assert_matches(result, oracle, groups)
    default = run(panel, **sections | {"errors": sections["errors"] | {"stayers": "independent"}})
    shared, *moments = default.stayers["moment"]
    for own in (default, result):
        expected = [
            (0, oracle.shared),
            *zip(values(default, moments=moments), values(result, moments=moments), strict=True),
        ]
        assert shared == "cov_within_match" and own.stayers[:, 1:].to_numpy() == pytest.approx(np.array(expected))
    lengths, by_match = oracle.by_match.T
    expected = [(str(length), by_match[lengths == length].mean(), (lengths == length).sum()) for length in (2, 3, 4)]
    assert default.stayers_by_length["length", "covariance", "matches"].rows()[:3] == list(map(pytest.approx, expected))
    stayers = oracle.frame.filter(pl.n_unique("firm").over("worker") == 1).group_by("worker").len()["len"]
    assert default.stayers_by_length["stayers"].to_list() == [*np.bincount(stayers)[2:], None]


@pytest.mark.parametrize(
    ("sections", "error", "message"),
    [
        ({"errors": {"stayers": "like_movers", "cluster": "worker"}}, ConfigError, "anything but leave_out by match"),
        ({"errors": {"stayers": "like_movers", "estimator": "hc1"}}, ConfigError, "anything but leave_out by match"),
        (
            {"errors": {"stayers": "like_movers", "cluster": ["firm", "year"]}},
            ConfigError,
            "anything but leave_out by match",
        ),
        (ALIKE | {"models": {"a": {"firm": ["firm", "year"]}}}, ConfigError, "the panel's own workers and firms"),
        ({"errors": {"stayers": "drop"}}, ConfigError, "Write sample.stayers: drop"),
        (ALIKE, DataError, "none of those has two rows"),
    ],
)
def test_mistakes_are_named_before_the_fit(monkeypatch, sections, error, message):
    monkeypatch.setattr("akmboot.pipeline.fit_model", None)
    with pytest.raises(error, match=message):
        run(TWO_YEARS, **sections)


def test_where_nothing_shows_what_is_shared_the_values_are_marked_as_bounds(tmp_path):
    result = run(
        TWO_YEARS,
        groups={"kind": {"from_sample": "mover"}},
        variables={"team": {"effect": "worker", "mean_by": "firm"}},
        relations={"r": {"of": ["worker", "team"]}},
        report=True,
        output={"dir": tmp_path},
    )
    marks = dict(result.decomposition["moment", "stayers_bound"].drop_nulls().iter_rows())
    lower = dict.fromkeys(["corr_worker_firm", "var_residual", "share_residual"], "lower")
    assert marks == {"var_worker": "upper", "share_worker": "upper", **lower} and result.stayers is None
    assert result.groups["kind"].filter(moment="var_worker")["stayers_bound"].to_list() == ["upper", None]
    assert result.relations["r"]["stayers_bound"].to_list() == ["upper", "upper", "either", "either"]
    shown = f"{values(result)[0]:.4f}"
    assert f"≤ {shown}" in (tmp_path / "report.html").read_text("utf-8")
    for form, text in {"text": f"<= {shown}", "latex": rf"$\leq$~{shown}", "csv": "bound,var_worker,upper"}.items():
        assert text in CliRunner().invoke(main, ["compare", str(tmp_path), "--format", form]).stdout
    assert "stayers_bound" not in run(TWO_YEARS, sample={"stayers": "drop"}).decomposition.columns


@pytest.mark.usefixtures("without_weak_directions")
def test_a_few_repeated_rows_do_not_stand_in_for_what_is_shared(tmp_path):
    movers = TWO_YEARS.filter(pl.n_unique("firm").over("worker") > 1)
    result = run(
        pl.concat([TWO_YEARS, movers[:3].with_columns(pl.col("y") + 0.1)]),
        sample={"pool_firms_below": 12},
        groups={"gender": "female", "age": {"column": "age", "quantiles": 4}},
        gradients={"g": {"grouping": "age", "moment": "var_worker", "against": "log_rows", "firms_above": 0}},
        inference={"draws": 16, "differences": {"d": {"grouping": "gender", "between": [1, 0]}}},
        output={"effects": tmp_path},
    )
    assert "too few to show" in " ".join(result.info["warnings"]) and result.stayers_by_length["se"].count() == 0
    assert result.decomposition["stayers_bound"][1:3].to_list() == ["upper", None]
    assert result.differences["stayers_bound"][1:3].to_list() == ["either", None]
    assert result.gradients["stayers_bound"].to_list() == [None, "either"]
    workers, firms = (pl.read_parquet(tmp_path / f"{name}.parquet") for name in ("workers", "firms"))
    assert workers["se"].count() == result.sample["movers"][-1] < workers["shrunk"].count()
    assert firms["se"].is_null().equals(firms["firm_effect"].is_duplicated()) and firms["se"].has_nulls()


def test_compare_shows_the_other_rule_and_disclosure_hides_rare_lengths(panel, tmp_path):
    result = run(panel, disclosure={"min_workers": 10}, output={"dir": tmp_path})
    lines = CliRunner().invoke(main, ["compare", str(tmp_path), "--format", "csv"]).stdout.splitlines()
    for moment, _, value in result.stayers.iter_rows():
        assert f"like_movers,{moment},{value}" in lines
    whole, shown = run(panel).stayers_by_length, result.stayers_by_length
    assert whole["matches"][2] < 10 and shown.row(2)[1:4] == (None, None, None) and shown.row(0)[:4] == whole.row(0)[:4]
