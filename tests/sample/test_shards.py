import errno
import gc

import numpy as np
import polars as pl
import pytest

from akmboot import ConfigError, DataError, pipeline
from akmboot.columns import frame as frames
from akmboot.runtime import scratch
from akmboot.runtime.parts import Store
from tests.panels import CONTROLS, SECTIONS, all_moments, assert_identical, fitted, from_careers, run
from tests.tiny_shards import shrink

GROUPS = {"gender": "female", "market": ["zone", "occupation"], "age": {"column": "age", "bins": [35]}}
BY_SHARD = {
    "default": {"controls": CONTROLS, "groups": GROUPS | {"job": ["worker", {"from_sample": "firm_size"}]}},
    "weights": {"data": {"weight": "hours"}, "errors": {"center": "kss"}, "moments": ["outcome_shares"], **SECTIONS},
    "formulas": {"data": {"derive": {"y": "ln(exp(y) + 1)"}, "where": "inrange(age, 25, 50) & !missing(y)"}},
    "rows": {"data": {"weight": "hours"}, "errors": {"cluster": "observation"}, "sample": {"stayers": "drop"}},
    "workers": {"errors": {"cluster": "worker"}, "groups": {"mover": {"from_sample": "mover"}}},
    "columns": {
        "errors": {"cluster": ["firm", "occupation"]},
        "controls": {"categorical": ["year"], "numeric": ["age"]},
    },
    "homoscedastic": {"errors": {"estimator": "homoscedastic"}, "controls": {"numeric": ["hours"]}},
}
IN_MEMORY = {
    "joint": {"controls": {**CONTROLS, "treatment": "joint"}, "groups": GROUPS},
    "coworkers": {"data": {"period": "year"}, "moments": ["coworker", "between_firm"], "groups": GROUPS},
    "windows": {"data": {"derive": {"y": "y - avg(y) over (partition by zone)"}, "drop_workers_where": "age > 55"}},
    "pooled": {"sample": {"pool_firms_below": 8}, "disclosure": {"min_workers": 10}, "groups": GROUPS},
    "inference": {"inference": {"draws": 16, "f_tests": True}, **SECTIONS},
}
FEW = {"correction": {"draws": 32, "leverage_draws": 32}}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(frames, "PART_ROWS", 100)


@pytest.mark.parametrize("name", [*BY_SHARD, *IN_MEMORY])
def test_shards_change_only_the_rounding_and_scratch_and_threads_change_nothing(panel, name, monkeypatch):
    """The run on one shard is the one that the other tests hold against the dense oracle."""
    sections = (BY_SHARD | IN_MEMORY)[name] | FEW
    whole = run(panel, **sections)
    monkeypatch.setattr(frames, "PART_ROWS", 100)
    sharded = run(panel, **sections)
    np.testing.assert_allclose(all_moments(sharded)[:, 0], all_moments(whole)[:, 0], rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(all_moments(sharded), all_moments(whole), rtol=1e-3, atol=1e-7)  # Draws are float32.
    for table, expected in zip(sharded.groups.values(), whole.groups.values(), strict=True):
        assert table.select(pl.exclude(pl.Float64)).equals(expected.select(pl.exclude(pl.Float64)))
    assert sharded.sample.equals(whole.sample) and sharded.info["warnings"] == whole.info["warnings"]
    shrink(monkeypatch.setattr, 100)
    assert_identical(run(panel, **sections, compute={"threads": 3}), sharded)


def test_moments_that_need_all_rows_change_no_bit_of_the_others(panel, small_parts):
    plain, more = (run(panel, **SECTIONS, data={"period": "year"}, moments=own) for own in ([], ["coworker"]))
    assert plain.groups["gender"].equals(more.groups["gender"].filter(~pl.col("moment").str.contains("coworker")))


@pytest.mark.parametrize("name", BY_SHARD)
def test_these_runs_never_hold_all_rows_at_once(panel, name, small_parts, monkeypatch):
    monkeypatch.setattr(frames, "MAX_AT_ONCE", 400)
    assert run(panel, **BY_SHARD[name], **FEW).sample["rows"][0] > 400


def test_a_step_that_needs_all_rows_refuses_more_than_it_can_count(panel, small_parts, monkeypatch):
    monkeypatch.setattr(frames, "MAX_AT_ONCE", 400)
    with pytest.raises(DataError, match="rows in a step that needs all at once"):
        run(panel, **IN_MEMORY["coworkers"])


def test_shards_hold_whole_workers_and_each_row_once(panel, small_parts):
    sample = fitted(panel)[1]
    rows = panel[sample.input_row].with_columns(shard=np.repeat(range(len(sample.shards)), sample.frame.lengths))
    assert len(sample.shards) == 8 and rows["y"].to_list() == sample.all_rows.outcome.tolist()
    assert rows.n_unique(["worker", "shard"]) == rows["worker"].n_unique() == sample.cells.n_workers


def test_the_order_of_the_rows_and_the_files_change_no_draw(panel, small_parts, tmp_path):
    panel.sort("year").write_parquet(tmp_path / "years", partition_by="year")
    from_files = run(None, data={"path": tmp_path / "years"}, **SECTIONS)
    np.testing.assert_allclose(all_moments(from_files), all_moments(run(panel, **SECTIONS)), rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("x ^ 2", [2**40, 3]),  # Its first part alone would be in floats.
        ("x * x * x", [2**25 + 1, 3]),
        ("age > 30 & x", [0, 1]),
        ("ln(x)", [2.0, None]),
        ("x > 2", [5, None]),
        ("round(x)", [2.5, 1.2]),
        ("x - avg(x)", [1, 5]),
        ("max(x)", [1, 5]),
        ("x == 7", ["07", "a"]),
    ],
)
def test_a_formula_means_in_parts_what_it_means_on_whole_columns(panel, formula, column, monkeypatch):
    panel = panel.with_columns(x=pl.Series([column[0]] * 100 + [column[1]] * (len(panel) - 100)))

    def outcome():
        try:
            result = run(panel, data={"derive": {"z": formula}}, groups={"z": "z"}, **FEW)
        except (ConfigError, DataError) as error:
            return str(error)
        return (
            result.groups["z"]["z", "rows"].to_dict(as_series=False),
            result.groups["z"].schema,
            result.info["warnings"],
        )

    whole = outcome()
    monkeypatch.setattr(frames, "PART_ROWS", 100)
    assert outcome() == whole


def test_rows_go_to_scratch_only_if_memory_is_short_and_leave_nothing_there(panel, clean, tmp_path, monkeypatch):
    folder, written, write = tmp_path / "scratch", [], scratch.Scratch.write
    monkeypatch.setattr(scratch.Scratch, "write", lambda *given: written.append(1) or write(*given))
    assert_identical(run(panel, **SECTIONS, compute={"scratch": folder, "memory_gb": 8}), clean)
    assert not written
    monkeypatch.setattr(pipeline, "_STORED_SHARE", 1e-6)
    assert_identical(result := run(panel, **SECTIONS, compute={"scratch": folder, "memory_gb": 8}), clean)
    assert result.info["scratch_mb"] == 0 and clean.info["scratch_mb"] is None
    gc.collect()
    assert written and not list(folder.iterdir())


def test_a_store_keeps_to_its_room_and_takes_it_back(tmp_path):
    store = Store(scratch.Scratch(tmp_path), 2000)
    values = [np.arange(100.0), pl.Series("a", ["x", None] * 50), np.arange(200.0), pl.Series([1.5] * 100)]
    parts = store.keep(values)
    assert 800 < store.held <= 2000 and all(map(np.array_equal, parts, values))
    store.make_room()
    assert store.held == 0 and all(map(np.array_equal, parts, values))
    store.room, parts = 2000, store.keep(values[:1])
    parts = store.keep(values[:1])
    assert store.held == 800
    del parts
    assert store.held == 0


@pytest.mark.parametrize("fault", ["full", "changed"])
def test_a_failing_scratch_disk_is_a_clear_error(panel, fault, tmp_path, monkeypatch):
    def transfer(file, offset, pieces, writing, sound=scratch._File.transfer):
        if fault == "full" and offset > 20_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        sound(file, offset, pieces, writing=writing)
        if not writing and offset > 20_000:
            pieces[0][-1] ^= 1

    shrink(monkeypatch.setattr)
    monkeypatch.setattr(scratch._File, "transfer", transfer)
    with pytest.raises(DataError, match="No space left" if fault == "full" else "did not give back") as error:
        run(panel, **SECTIONS, output={"dir": tmp_path / "results"})
    assert "compute.scratch" in str(error.value) and not (tmp_path / "results").exists()


def test_scratch_must_be_a_folder_outside_the_results(panel, tmp_path):
    (tmp_path / "file").touch()
    for place, message in (("file", "cannot be written"), ("results/scratch", "microdata")):
        with pytest.raises(ConfigError, match=message):
            run(panel, compute={"scratch": tmp_path / place}, output={"dir": tmp_path / "results"})


def test_a_run_that_fits_only_without_its_rows_sends_them_all_to_scratch(tmp_path, monkeypatch):
    frame = from_careers([[worker % 7] * 1500 + [worker % 5] * 1500 for worker in range(200)])
    monkeypatch.setattr(frames, "PART_ROWS", 20_000)
    monkeypatch.setattr(pipeline, "_STORED_SHARE", 1.0)
    roomy = run(frame, **FEW)
    tight = {"threads": 1, "memory_gb": (roomy.info["diagnostics"]["expected_memory_mb"] - 5) / 1e3}
    with pytest.raises(DataError, match=r"set compute\.scratch"):
        run(frame, **FEW, compute=tight)
    assert_identical(result := run(frame, **FEW, compute=tight | {"scratch": tmp_path}), roomy)
    assert result.info["scratch_mb"] >= 4
