import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from akmboot import ConfigError, DataError
from tests import oracle
from tests.panels import EXACT, all_moments, from_careers, make_panel, run, selected_rows

HOMOSCEDASTIC = {"estimator": "homoscedastic"}


def selected(careers, rule, stayers="keep"):
    frame = from_careers(careers)
    kept = frame[selected_rows(frame, rule, stayers)]
    return set(kept["worker"]), set(kept["firm"])


# As in AZ appendix A: two cycles, joined by worker 2 with one row at firm 1 and four at firm 2.
JOINED_BY_A_BRIDGE = [[0, 1], [0, 1], [1, 2, 2, 2, 2], [2, 3], [3, 4], [4, 2]]
# No match is a bridge, but worker 1 is a cut vertex.
JOINED_BY_A_WORKER = [[0, 1], [0, 1, 2, 3], [2, 3], [2, 3]]


@pytest.mark.parametrize(
    ("careers", "rule", "stayers", "workers", "firms"),
    [
        (JOINED_BY_A_BRIDGE, "connected", "keep", {0, 1, 2, 3, 4, 5}, {0, 1, 2, 3, 4}),
        (JOINED_BY_A_BRIDGE, "observation", "keep", {2, 3, 4, 5}, {2, 3, 4}),
        (JOINED_BY_A_BRIDGE, "match", "keep", {2, 3, 4, 5}, {2, 3, 4}),
        (JOINED_BY_A_BRIDGE, "match", "drop", {3, 4, 5}, {2, 3, 4}),
        (JOINED_BY_A_BRIDGE, "worker", "keep", {3, 4, 5}, {2, 3, 4}),
        (JOINED_BY_A_WORKER, "match", "keep", {0, 1, 2, 3}, {0, 1, 2, 3}),
        (JOINED_BY_A_WORKER, "worker", "keep", {2, 3}, {2, 3}),
        ([[0, 0, 1, 1]], "observation", "keep", {0}, {0, 1}),
        ([[0, 1], [2, 3], [2, 2]], "connected", "keep", {1, 2}, {2, 3}),
        ([[2, 3], [0, 1]], "connected", "keep", {1}, {0, 1}),
        ([[0, 1], [0]], "connected", "keep", {0, 1}, {0, 1}),
    ],
)
def test_small_graphs(careers, rule, stayers, workers, firms):
    assert selected(careers, rule, stayers) == (workers, firms)


@pytest.mark.parametrize(
    "rule",
    ["connected", "observation", "match", "worker", ["worker", "tag"], ["firm", "tag"], ["tag", "other"]],
    ids=str,
)
@settings(max_examples=80)
@given(st.integers(0, 2**32), st.integers(2, 9), st.integers(2, 22), st.sampled_from(["keep", "drop"]))
def test_selection_equals_brute_force(rule, seed, firms, workers, stayers):
    rng = np.random.default_rng(seed)
    careers = [
        rng.integers(firms, size=3)[rng.integers(rng.integers(1, 4), size=rng.integers(1, 6))] for _ in range(workers)
    ]
    frame = from_careers(careers)
    frame = frame.with_columns(tag=rng.integers(3, size=len(frame)), other=rng.integers(3, size=len(frame)))
    assert selected_rows(frame, rule, stayers) == oracle.select(frame, rule, stayers)["row"].to_list()


def test_long_careers_are_sorted_too():
    rng = np.random.default_rng(0)
    frame = from_careers([rng.integers(60, size=size) for size in (3, 90, 2, 40, 33, 32)])
    assert selected_rows(frame, "match") == oracle.select(frame, "match")["row"].to_list()


def test_the_sample_table_shows_what_each_step_cost():
    panel = make_panel(1, firms=120).with_columns(y=pl.when(pl.col("worker") % 17 > 0).then("y"))
    result = run(panel, data={"where": "age < 55"})
    young = panel.filter(pl.col("age") < 55)
    frames = [
        panel,
        young,
        young.drop_nulls(),
        *(oracle.select(young.drop_nulls(), rule) for rule in ("connected", "match")),
    ]
    assert result.sample["step"].to_list() == ["read", "where", "missing", "connected", "selection"]
    assert result.sample["rows"].is_sorted(descending=True) and result.sample["rows"].n_unique() == 5
    for line, frame in zip(result.sample.iter_rows(), frames, strict=True):
        movers = frame.filter(pl.col("firm").n_unique().over("worker") > 1)["worker"].n_unique()
        assert line[1:5] == (len(frame), frame["worker"].n_unique(), frame["firm"].n_unique(), movers)
        assert line[5:] == pytest.approx((frame["y"].mean(), frame["y"].var()))


@pytest.mark.parametrize(
    ("careers", "sections", "message"),
    [
        ([[0, 0], [1, 1]], {}, "No worker is seen at two firms"),
        ([[0, 0], [0, 0]], {"errors": HOMOSCEDASTIC}, "No worker is seen at two firms"),
        ([[0], [1]], {"sample": {"stayers": "drop"}}, "No worker is seen at two firms"),
        ([[0, 1], [1, 2], [2, 2]], {}, "no leave-out set"),
        ([[0, 1], [1, 2], [2, 2]], {"sample": {"selection": "worker"}}, "no leave-out set"),
        ([[0, 1], [1, 2], [3, 4], [3, 4]], {}, "The largest connected set has no .* smaller connected sets"),
        ([[0, 1], [0, 1]], {"sample": {"pool_firms_below": 3}}, "lower sample.pool_firms_below"),
        ([[0, 1], [1, 2]], {"errors": HOMOSCEDASTIC}, "as many parameters as rows"),
    ],
)
def test_a_panel_with_nothing_to_estimate_is_a_data_error(careers, sections, message):
    with pytest.raises(DataError, match=message):
        run(from_careers(careers), **sections)


@pytest.mark.parametrize("cluster", [["firm"], ["zone"], ["everyone"], ["female"]], ids=str)
def test_a_cluster_that_swallows_the_graph_is_a_data_error(panel, cluster):
    with pytest.raises(DataError, match="swallows the graph"):
        run(panel.with_columns(everyone=1), errors={"cluster": cluster})


@pytest.mark.parametrize(
    ("columns", "keyword"),
    [(["worker", "year"], "observation"), (["firm", "worker"], "match"), (["worker", "female"], "worker")],
)
def test_columns_that_split_rows_like_a_keyword_mean_it(panel, columns, keyword):
    by_keyword = run(panel, errors={"cluster": keyword, "center": "kss"})
    by_columns = run(panel, errors={"cluster": columns, "center": "kss"}, sample={"selection": "cluster"})
    assert np.array_equal(all_moments(by_keyword), all_moments(by_columns), equal_nan=True)
    assert by_columns.info["config"]["sample"]["selection"] == keyword


def test_other_columns_allow_no_other_selection(panel):
    with pytest.raises(ConfigError, match="set it to cluster"):
        run(panel, errors={"cluster": ["firm", "year"]}, sample={"selection": "worker"})


def test_any_estimator_can_use_the_sample_of_a_cluster(panel):
    errors = {"cluster": ["firm", "occupation"]}
    result = run(panel, errors={**errors, **HOMOSCEDASTIC}, sample={"selection": "cluster"}, correction=EXACT)
    expected = oracle.Oracle(
        panel, {"data": {}, "errors": {**errors, **HOMOSCEDASTIC}, "sample": {"selection": "cluster"}}
    )
    oracle.assert_matches(result, expected, {})
