"""The selection with further effects, against its definition in dense algebra."""

import numpy as np
import polars as pl
import pytest

from akmboot import DataError
from akmboot.sample import estimable
from akmboot.solver import rank
from tests import oracle
from tests.graphs import SHAPES, with_origins
from tests.panels import make_panel, run, selected_rows

EFFECTS = ([["occupation"]], [["hired_from"]], [["zone", "occupation"]], [["hired_from"], ["occupation"]], [["boss"]])
RULES = ("match", "observation", "worker", "connected", ["worker", "occupation"], ["firm", "year"])


def small_design(seed):
    rng = np.random.default_rng(seed)
    sizes = {"workers": rng.integers(25, 70), "firms": rng.integers(4, 16), "move": rng.uniform(0.25, 0.8)}
    boss = (pl.col("firm") + 3 * (pl.col("year") > 2016) * (pl.col("firm") % 2) + pl.col("female")) % 11
    return with_origins(make_panel(seed, **sizes)).with_columns(boss=boss)


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_it_equals_brute_force_with_and_without_a_core_and_by_either_test_of_a_cluster(rule, monkeypatch):
    partly_kept, cores, grow = 0, [], estimable._grow
    monkeypatch.setattr(estimable, "_grow", lambda *given: cores.append(grow(*given)))
    for seed in range(100 * RULES.index(rule), 100 * RULES.index(rule) + 15):
        frame, effects, stayers = small_design(seed), EFFECTS[seed % 5], "drop" if seed % 4 == 0 else "keep"
        expected = oracle.select_estimable(frame, effects, rule, stayers)["row"].to_list()
        partly_kept += 0.2 < len(expected) / len(frame) < 0.95
        for few, share, small in ((2000, 0.125, 41), (4, 0.6, 1)):
            monkeypatch.setattr(estimable, "_FEW_COLUMNS", few)
            monkeypatch.setattr(estimable, "_SEED_SHARE", share)
            monkeypatch.setattr(rank, "_SMALL_CLUSTER", small)
            assert selected_rows(frame, rule, stayers, effects) == sorted(expected), seed
    assert partly_kept >= 4 and (cores or rule == ["firm", "year"])


@pytest.mark.parametrize("shape", ["chain", "lattice", "agencies"])
def test_an_effect_that_stayers_identify_leaves_the_two_way_sample_of_a_hard_graph(shape):
    frame = SHAPES[shape](np.random.default_rng(0), 6000)["worker", "firm"].with_columns(shift=0)
    busiest, first = frame["firm"].mode()[0], frame["worker"].max() + 1
    switchers = {"worker": first + np.arange(6) // 2, "firm": busiest, "shift": np.arange(6) % 2}
    frame = pl.concat([frame, pl.DataFrame(switchers)], how="vertical_relaxed")
    assert selected_rows(frame, "worker", effects=[["shift"]]) == selected_rows(frame, "worker")


def test_the_sample_table_has_each_step_and_a_warning_names_the_nested_effect():
    frame = make_panel(3, workers=600, firms=30)
    result = run(frame, data={"effects": {"job": ["zone", "occupation"]}})
    assert result.sample["step"].to_list() == ["read", "missing", "connected", "estimable", "selection"]
    expected = oracle.select_estimable(frame, [["zone", "occupation"]], "match")
    assert result.sample["rows", "firms"].row(-1) == (len(expected), expected["firm"].n_unique())
    assert result.sample["rows"][2] > 2 * result.sample["rows"][3] >= 2 * len(expected)
    assert any("the effect job fall into sets that share no firms" in text for text in result.info["warnings"])


@pytest.mark.parametrize(
    ("column", "cause"), [("zone", "share no firms"), ("female", "share no workers"), ("one", "has one level")]
)
def test_an_effect_that_the_others_hold_is_refused_with_the_cause(column, cause):
    with pytest.raises(DataError, match=cause):
        run(make_panel(3, workers=600, firms=30).with_columns(one=1), data={"effects": {"more": column}})
