import errno
import json
import os
import sys

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from akmboot.cli import main
from akmboot.errors import ConfigError, DataError
from akmboot.panel import prepare
from akmboot.runtime import checkpoints
from akmboot.runtime.checkpoints import SUBFOLDER, Checkpoints, Tally
from akmboot.runtime.runtime import STAGES
from akmboot.solver.regression import Regression
from tests.panels import CONTROLS, assert_identical, config, run

BASE = {
    "controls": CONTROLS,
    "groups": {"gender": "female"},
    "correction": {"draws": 48, "leverage_draws": 48},
    "data": {"period": "year"},
}
ESTIMATION = ["read", "sample", "fit", "leverages", "covariance", "correction"]
JOINT = {"controls": {"treatment": "joint"}}


@pytest.fixture
def path(panel, tmp_path):
    other = pl.col("y") ** 2
    gaps = pl.when(pl.int_range(pl.len()) % 50 > 0).then(other)
    panel.with_columns(other=other, gaps=gaps).write_parquet(path := tmp_path / "panel.parquet")
    return path


def sections(path, *changes):
    merged = {}
    for change in (BASE, {"data": {"path": str(path)}}, *changes):
        merged |= {
            name: {**merged.get(name, {}), **keys} if isinstance(keys, dict) else keys for name, keys in change.items()
        }
    return merged


def fresh(path, *changes):
    return run(None, **sections(path, *changes))


def saved(path, *changes, truth=None):
    """What a run with checkpoints reused. Its results must be those of a run without them."""
    result = fresh(path, {"compute": {"threads": 1, "checkpoint": path.parent / "saved"}}, *changes)
    assert_identical(result, truth or fresh(path, *changes))
    return result.info["reused"]["stages"], result.info["reused"]["blocks"]


def files(path):
    return sorted((path.parent / "saved" / SUBFOLDER).glob("*.checkpoint"))


@pytest.mark.parametrize(
    ("change", "stages", "blocks"),
    [
        (
            {"compute": {"threads": 2}, "disclosure": {"significant_digits": 3}},
            "read sample fit leverages covariance correction",
            {},
        ),
        ({"groups": {"place": ["zone", "occupation"]}}, "sample fit leverages covariance", {}),
        ({"data": {"outcome": "other"}}, "sample leverages", {}),
        ({"data": {"outcome": "gaps"}}, "", {}),
        ({"correction": {"draws": 80}}, "read sample fit leverages covariance", {"bootstrap": 3}),
        ({"correction": {"draws": 16}}, "read sample fit leverages covariance", {}),
        ({"correction": {"leverage_draws": 80}}, "read sample fit", {"leverages": 3}),
        ({"correction": {"seed": 1}}, "read sample fit", {}),
        ({"errors": {"center": "none"}}, "read sample fit leverages", {}),
    ],
    ids=str,
)
def test_a_change_redoes_what_depends_on_it_and_no_more(path, change, stages, blocks):
    assert saved(path) == ([], {})
    assert saved(path, change) == (stages.split(), blocks)


def test_another_outcome_reuses_the_leverages_under_joint_and_exact(path):
    for change in (JOINT, {"correction": {"method": "exact"}}):
        saved(path, change)
        assert "leverages" in saved(path, change, {"data": {"outcome": "other"}})[0]


@pytest.mark.slow
def test_no_setting_is_missed(path):
    """All in one folder, so each run meets the checkpoints of every other."""
    changes = [
        {},
        *({"data": keys} for keys in ({"weight": "hours"}, {"where": "age > 25"}, {"firm": ["firm", "female"]})),
        {"data": {"drop_workers_where": "age > 55"}},
        *(
            {"data": {"effects": own}}
            for own in ({"a": "occupation"}, {"b": "occupation"}, {"a": ["zone", "occupation"]})
        ),
        {"data": {"firm": []}},
        {"data": {"period": "age", "main_job": "hours"}},
        *({"data": {"derive": {"y": f"y * {factor}"}}} for factor in (2, 3)),
        *({"data": {"outcome": "gaps"}, "disclosure": {"round_counts": step}} for step in (1, 100)),
        *({"controls": keys} for keys in ({"numeric": ["hours"]}, {"categorical": ["firm"]}, {"polynomial": []})),
        {"controls": {"polynomial": [{"column": "age", "degree": 3, "flat_at": 30}]}},
        *({"controls": {"categorical": ["female"]}, "disclosure": {"min_rows": least}} for least in (None, 5)),
        *({"controls": {"numeric": ["age"], "normalization": rule}} for rule in ("least_variance", "order")),
        {"controls": {"polynomial": [{"column": "age", "degree": 3, "flat_at": 30, "by": "female"}]}},
        JOINT,
        JOINT | {"moments": ["controls"]},
        *({"sample": keys} for keys in ({"selection": "worker"}, {"stayers": "drop"}, {"pool_firms_below": 6})),
        *({"errors": {"estimator": name}} for name in ("hc0", "hc1", "hc2", "homoscedastic", "wild_block")),
        *(
            {"errors": {"cluster": unit}}
            for unit in ("observation", "worker", ["worker", "occupation"], ["firm", "year"])
        ),
        {"errors": {"stayers": "like_movers"}},
        {"correction": {"precision": 5e-4}},
        *({"checks": {"event_study": False, "thinning": {"shares": share, "repeats": 1}}} for share in (0.7, 0.8)),
        *({"moments": ["coworker", "between_firm"], "data": {"period": name}} for name in ("year", "occupation")),
        *({"groups": {"gender": {"column": "age", "bins": [edge]}}} for edge in (30, 40)),
        *(
            {"inference": {"draws": 16} | keys}
            for keys in (
                {},
                {"level": 0.9},
                {"differences": {"d": {"grouping": "gender", "between": [0, 1]}}},
                {"equal_firm_effects": "female", "f_tests": True},
            )
        ),
        *(
            {"inference": {"draws": 16, "projections": {"p": {"numeric": "z"}}}, "data": {"derive": {"z": name}}}
            for name in ("age", "zone")
        ),
        *(
            {"variables": {"v": variable}, "relations": {"r": {"of": ["v", "firm"]} | keys}}
            for variable, keys in (
                *(({"effect": name, "mean_by": "zone"}, {}) for name in ("worker", "firm")),
                *(({"effect": "firm", "at": {"firm": f"firm + {step}"}}, {}) for step in (1, 2)),
                *(({"column": "age"}, {"where": f"age > {age}"}) for age in (30, 40)),
                *(({"column": "age"}, keys) for keys in ({"per": "zone"}, {"regress": "v"}, {"weight": "age"})),
            )
        ),
        {"groups": {"again": "female"}},
    ]
    truths = [fresh(path, change) for change in changes]
    for _ in ("among the others' checkpoints", "from its own"):
        for change, truth in zip(changes, truths, strict=True):
            reused = saved(path, change, truth=truth)[0]
    assert reused == ESTIMATION


def test_everything_but_the_last_stage_can_come_from_disk(path, monkeypatch):
    """Large categoricals and a border have solvers of their own, which must give the same bits once saved."""
    monkeypatch.setattr("akmboot.model.fit.MAX_DENSE_LEVELS", 3)
    change = {"controls": {"categorical": ["year", "occupation"], "treatment": "joint"}, "compute": {"threads": 2}}
    saved(path, change)
    assert saved(path, change, {"correction": {"seed": 1}})[0] == ["read", "sample", "fit"]


def test_a_changed_input_is_noticed_even_with_the_same_size_and_time(panel, tmp_path):
    panel.write_csv(path := tmp_path / "panel.csv")
    saved(path)
    before, digits = path.stat(), str(panel.filter(pl.len().over("worker") > 1)["y"][0]).encode()
    path.write_bytes(path.read_bytes().replace(digits, b"9" + digits[1:]))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert saved(path) == (["sample", "leverages"], {})


def test_an_input_that_changes_while_it_is_read_is_not_saved(path, monkeypatch):
    def then_changed(data, digests=prepare.file_digests):
        found = digests(data)
        pl.read_parquet(path.read_bytes())[1:].write_parquet(path)
        return found

    monkeypatch.setattr(prepare, "file_digests", then_changed)
    with pytest.raises(DataError, match="changed while"):
        saved(path)
    assert not files(path)


def test_a_table_in_memory_is_known_by_its_content(panel, tmp_path):
    compute = {"threads": 1, "checkpoint": tmp_path}
    run(panel, compute=compute)
    assert run(panel.clone(), compute=compute).info["reused"]["stages"] == ESTIMATION[1:]
    assert_identical(run(panel[1:], compute=compute), run(panel[1:]))


def test_any_damage_is_noticed(tmp_path):
    said, value = [], (np.arange(5.0), pl.DataFrame({"a": [1]}))
    store = Checkpoints(tmp_path, said.append)
    store.save("one", value)
    whole = (file := store.folder / "one.checkpoint").read_bytes()
    flipped = (whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :] for place in range(len(whole)))
    store.save("another", value)
    others = [b"", whole + b"\0", bytes(len(whole)), (store.folder / "another.checkpoint").read_bytes()]
    for count, content in enumerate([*flipped, *(whole[:end] for end in range(1, len(whole), 7)), *others], 1):
        file.write_bytes(content)
        assert store.load("one") is None and len(said) == count
    file.write_bytes(whole)
    assert np.array_equal(store.load("one")[0], value[0])


@pytest.mark.parametrize("fault", ["is damaged", "FORMAT_VERSION", "this_build"])
def test_what_cannot_be_trusted_is_done_again_with_a_notice(path, monkeypatch, caplog, fault):
    saved(path)
    if fault == "is damaged":
        for file in files(path):
            file.write_bytes(file.read_bytes()[:-30] + bytes(30))
    else:
        monkeypatch.setattr(checkpoints, fault, 2 if fault == "FORMAT_VERSION" else lambda: "0.0.1")
    assert saved(path) == ([], {})
    assert caplog.text.count(fault if " " in fault else "is from another version") == len(files(path)) == 8
    assert saved(path)[0] == ESTIMATION


def test_finished_blocks_are_not_done_again(path, monkeypatch):
    monkeypatch.setattr(Tally, "WORK_PER_SAVE", 0)
    calls, regress, more = [], Regression.solve_eliminated, {"correction": {"draws": 160}}

    def failing_once(*arguments):
        calls.append(1)
        if len(calls) == 15:
            raise KeyboardInterrupt
        return regress(*arguments)

    monkeypatch.setattr(Regression, "solve_eliminated", failing_once)
    with pytest.raises(KeyboardInterrupt):
        saved(path, more)
    assert saved(path, more)[1] == {"bootstrap": 7}
    assert len(calls) == 15 + 2 * (3 + 1) + 2 * (10 + 1)  # The last are those of the run without checkpoints.
    assert len([file for file in files(path) if file.name.startswith("bootstrap")]) == 1


def test_a_damaged_total_gives_way_to_a_shorter_one(tmp_path):
    warnings = []
    checkpoints = Checkpoints(tmp_path, warnings.append)
    for count in (2, 5):
        checkpoints.tally("sum", "task", count).record(count, count * 10)
    next(checkpoints.folder.glob("sum-*-5-*")).write_bytes(b"?")
    assert checkpoints.tally("sum", "task", 9).resume() == (2, 20)
    assert len(warnings) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes")
def test_checkpoints_are_private_and_abandoned_writes_are_cleared(path):
    (folder := path.parent / "saved" / SUBFOLDER).mkdir(0o777, parents=True)
    for name in ("old", "recent"):
        (folder / f"{name}.partial").touch(0o600)
    os.utime(folder / "old.partial", (0, 0))
    saved(path)
    assert [file.name for file in folder.glob("*.partial")] == ["recent.partial"]
    assert not any(entry.stat().st_mode & 0o077 for entry in (folder, *folder.iterdir()))


def invoke(path, *options, checkpoint="saved"):
    (file := path.parent / "config.yaml").write_text(
        json.dumps(config(**sections(path, {"compute": {"checkpoint": checkpoint}})))
    )
    return CliRunner().invoke(main, ["run", str(file), *options])


def test_a_full_disk_costs_the_checkpoints_but_not_the_run(path, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoints, "_write", full)
    assert saved(path) == ([], {})
    assert caplog.text.count("No space left") == 1
    stopped = invoke(path, "--until", "fit")
    assert stopped.exit_code == 2 and "No space left" in stopped.stderr
    assert [file.name for file in (path.parent / "saved" / SUBFOLDER).iterdir()] == [".gitignore"]


def test_a_folder_that_cannot_be_made_is_refused(path):
    with pytest.raises(ConfigError, match=r"compute\.checkpoint"):
        fresh(path, {"compute": {"checkpoint": path / "saved"}})


def test_a_run_can_go_stage_by_stage(path):
    for place, stage in enumerate(STAGES):
        assert not (path.parent / "results").exists()
        result = invoke(path, "--until", stage, "--set", "inference.draws=16")
        assert result.exit_code == 0 and bool(result.stdout) == (stage == "results")
        assert result.stderr.count("taken from its checkpoint") == place + (
            place > STAGES.index("covariance")
        )  # Leverages.
        assert result.stderr.count(": started") == place + 1
    assert pl.read_parquet(path.parent / "results" / "decomposition.parquet").equals(
        fresh(path, {"inference": {"draws": 16}}).decomposition
    )
    refused = invoke(path, "--until", "fit", checkpoint=None)
    assert refused.exit_code == 2 and "compute.checkpoint" in refused.stderr


def test_the_effects_files_are_the_same_from_checkpoints(path):
    pl.read_parquet(path).with_columns(pl.format("F{}", "firm").cast(pl.Categorical).alias("firm")).write_parquet(path)
    for name in ("first", "again"):
        reused = saved(path, {"output": {"effects": path.parent / name}}, truth=fresh(path))[0]
    fresh(path, {"output": {"effects": path.parent / "plain"}})
    assert reused == ESTIMATION
    for name in ("workers", "firms", "rows"):
        again, plain = (pl.read_parquet(path.parent / folder / f"{name}.parquet") for folder in ("again", "plain"))
        assert again.equals(plain) and again.schema == plain.schema
