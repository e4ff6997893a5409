import csv
import errno
import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from akmboot import AkmbootError, ConfigError, pipeline
from akmboot.results import folder
from akmboot.results.lock import holding
from tests.panels import CONTROLS, run

COLUMNS = ["moment", "plugin", "bias", "corrected", "mc_se", "rows", "workers", "firms", "movers"]


def contents(path):
    return {file.name: file.read_bytes() if file.is_file() else None for file in path.iterdir()}


def test_files_hold_what_python_gets(panel, tmp_path):
    result = run(panel, controls={**CONTROLS, "numeric": "female"}, groups={"firm": "firm"}, output={"dir": tmp_path})
    tables = {name: getattr(result, name) for name in ("decomposition", "sample", "controls", "stayers")} | {
        "by_firm": result.groups["firm"],
        "stayers_by_length": result.stayers_by_length,
    }
    assert set(contents(tmp_path)) == {
        "run.json",
        *(f"paper_{name}.tex" for name in tables if name != "stayers_by_length"),
        *(f"{name}.{kind}" for name in tables for kind in ("csv", "parquet")),
    }
    for name, table in tables.items():
        assert pl.read_parquet(tmp_path / f"{name}.parquet").equals(table)
        assert pl.read_csv(tmp_path / f"{name}.csv").equals(table)
    assert (result.decomposition.columns, result.groups["firm"].columns) == (COLUMNS, ["firm", *COLUMNS])
    assert result.decomposition["bias"].equals(result.decomposition["plugin"] - result.decomposition["corrected"])
    assert json.loads((tmp_path / "run.json").read_text(encoding="utf-8")) == result.info
    assert result.info["format_version"] == 1


def test_the_resolved_config_gives_the_same_run(panel):
    first = run(panel, controls=CONTROLS, errors={"cluster": ["firm", "year"]}, groups={"gender": "female"})
    assert run(panel, **first.info["config"]).decomposition.equals(first.decomposition)


def test_a_new_run_removes_old_tables_and_nothing_else(panel, tmp_path):
    run(panel, groups={"gender": "female"}, output={"dir": tmp_path})
    (tmp_path / "by_hand.csv").write_text("mine")
    run(panel, groups={"zone": "zone"}, output={"dir": tmp_path})
    assert sorted(name for name in contents(tmp_path) if name.startswith("by_")) == [
        "by_hand.csv",
        "by_zone.csv",
        "by_zone.parquet",
    ]


@pytest.mark.parametrize("name", ["sample.csv", "run.json"])
def test_other_people_s_files_are_not_overwritten(panel, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ConfigError, match="in the way"):
        run(panel, output={"dir": tmp_path})
    assert contents(tmp_path) == {name: b"{}"}


def test_an_unusable_folder_is_found_before_the_data_are_read(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ConfigError, match="cannot be written"):
        run(None, data={"path": "nowhere.csv"}, output={"dir": tmp_path / "file" / "results"})


def test_a_second_run_into_one_folder_is_refused(panel, tmp_path):
    with holding(tmp_path), pytest.raises(ConfigError, match="Another run is writing"):
        run(panel, output={"dir": tmp_path})
    run(panel, output={"dir": tmp_path})
    assert not [name for name in contents(tmp_path) if name.startswith(".")]


def test_labels_do_not_run_as_formulas(panel, tmp_path):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "-1.5", "+3", "a=b"]
    frame = panel.with_columns(pl.Series("=x", labels).gather(panel["worker"] % len(labels)))
    run(frame, groups={"g": "=x"}, output={"dir": tmp_path})
    assert set(pl.read_parquet(tmp_path / "by_g.parquet")["=x"]) == set(labels)
    with (tmp_path / "by_g.csv").open(newline="") as file:
        cells = {row[0] for row in csv.reader(file)}
    assert cells == {"'=x", *(f"'{label}" for label in labels[:5]), *labels[5:]}


def fail_at_rename(monkeypatch, number, error, then_all):
    replace, calls = Path.replace, iter(range(1000))

    def failing(source, target):
        if (call := next(calls)) == number or (then_all and call > number):
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)


@pytest.mark.parametrize("number", range(24))
@pytest.mark.parametrize("killed", [False, True])
def test_a_failure_at_any_rename_leaves_the_earlier_results(panel, tmp_path, monkeypatch, number, killed):
    few_files = {"errors": {"estimator": "hc0"}, "output": {"dir": tmp_path}}
    run(panel, groups={"gender": "female"}, **few_files)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        # A killed process cannot tidy up, so there every later rename fails too, and the next run does it.
        fail_at_rename(patch, number, PermissionError(errno.EACCES, "in use"), then_all=killed)
        with pytest.raises(AkmbootError, match="could not be written"):
            run(panel, groups={"zone": "zone"}, correction={"seed": 1}, **few_files)
    if killed:
        assert number == 0 or not (tmp_path / "run.json").exists()
        folder.check_folder(tmp_path, [], [], print)
    assert {name: content for name, content in contents(tmp_path).items() if "finished-" not in name} == before
    assert killed or len(list(tmp_path.glob("finished-*/*"))) == 12


@pytest.fixture
def open_in_excel(monkeypatch):
    """Windows cannot rename a file that is open. Elsewhere that is imitated."""

    def refusing(method):
        def move(source, target):
            if source in held:
                raise PermissionError(errno.EACCES, "in use", str(source))
            return method(source, target)

        return move

    held = []
    for name in () if sys.platform == "win32" else ("rename", "replace"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))
    with ExitStack() as stack:
        yield lambda path: held.append(path) or stack.enter_context(path.open("rb"))


def test_an_open_result_file_is_found_before_the_work(panel, tmp_path, open_in_excel):
    run(panel, output={"dir": tmp_path})
    open_in_excel(tmp_path / "decomposition.csv")
    with pytest.raises(ConfigError, match=r"decomposition\.csv cannot be replaced.*Excel"):
        run("no table", output={"dir": tmp_path})


@pytest.mark.parametrize("opened", ["results/sample.csv", "effects/firms.csv"])
def test_results_are_kept_if_a_file_is_opened_during_the_work(panel, tmp_path, monkeypatch, open_in_excel, opened):
    output = {"dir": tmp_path / "results", "effects": tmp_path / "effects"}
    run(panel, output=output)
    before, expected, fit = contents(output["dir"]), run(panel, correction={"seed": 1}), pipeline.fit_model
    monkeypatch.setattr(
        pipeline, "fit_model", lambda *given, **named: open_in_excel(tmp_path / opened) and fit(*given, **named)
    )
    with pytest.raises(ConfigError, match="They are complete in") as caught:
        run(panel, correction={"seed": 1}, output=output)
    (kept,) = output["dir"].glob("finished-*")
    assert str(kept) in str(caught.value) and contents(output["dir"]) == before | {kept.name: None}
    assert pl.read_parquet(kept / "decomposition.parquet").equals(expected.decomposition)
    assert set(contents(kept)) == set(before)
    assert bool(list(output["effects"].glob("finished-*/firms.csv"))) == opened.startswith("effects")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, 524], ids=["Lustre", "NFS", "Cray"])
def without_flock(request, monkeypatch):
    fcntl = pytest.importorskip("fcntl", reason="Windows has locks on every file system")

    def missing(*_):
        raise OSError(request.param, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", missing)


@pytest.mark.usefixtures("without_flock")
def test_without_locks_a_live_run_blocks_others_and_a_killed_one_does_not(panel, tmp_path):
    with holding(tmp_path):
        (marker,) = tmp_path.iterdir()
        with pytest.raises(ConfigError, match=f"Another run is writing.*{marker.name}.*delete the file"):
            run(panel, output={"dir": tmp_path})
    assert not contents(tmp_path)
    killed = f"import filelock, os; (lock := filelock.SoftFileLock({str(marker)!r})).acquire(); os._exit(0)"
    subprocess.run([sys.executable, "-c", killed], check=True)
    assert marker.exists()
    run(panel, output={"dir": tmp_path})
    assert not [name for name in contents(tmp_path) if name.startswith(".")]


@pytest.mark.parametrize(
    ("key", "name"), [("dir", "sample.parquet"), ("dir", "by_g.parquet"), ("effects", "rows.parquet")]
)
def test_an_input_is_neither_replaced_nor_removed(panel, tmp_path, key, name):
    run(panel, groups={"g": "female"}, output={key: tmp_path})
    panel.write_parquet(tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(ConfigError, match="is an input of this run"):
        run(None, data={"path": tmp_path / ".." / tmp_path.name / name}, output={key: tmp_path})
    assert contents(tmp_path) == before


def test_a_stata_file_that_the_user_has_saved_over_is_not_replaced(panel, tmp_path):
    output = {"effects": tmp_path, "stata": True}
    for _ in range(2):
        run(panel, output=output)
    pd.read_stata(tmp_path / "firms.dta").assign(mine=1).to_stata(tmp_path / "firms.dta", version=118)
    before = contents(tmp_path)
    with pytest.raises(ConfigError, match=r"firms\.dta has been saved again"):
        run(panel, output=output)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("first", "second"), [("dir", "effects"), ("effects", "dir")])
def test_results_and_effects_do_not_replace_each_other(panel, tmp_path, first, second):
    run(panel, output={first: tmp_path})
    before, mode = contents(tmp_path), tmp_path.stat().st_mode
    with pytest.raises(ConfigError, match="of an earlier run, which this run's"):
        run(panel, output={second: tmp_path})
    assert contents(tmp_path) == before and tmp_path.stat().st_mode == mode


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize("state", ["new", "empty", "shared"])
def test_effects_are_their_owner_s_alone_from_the_first_byte(panel, tmp_path, monkeypatch, state):
    effects, seen, write_csv = tmp_path / "effects", [], pl.DataFrame.write_csv
    if state != "new":
        effects.mkdir()
        effects.chmod(0o755)
    if state == "shared":
        (effects / "notes.txt").touch()

    def watched(table, path):
        if effects in path.parents:
            seen.extend(place.stat().st_mode for place in (path, path.parent, path.parent.parent))
        write_csv(table, path)

    monkeypatch.setattr(pl.DataFrame, "write_csv", watched)
    usual = os.umask(0o022)
    try:
        run(panel, output={"dir": tmp_path / "results", "effects": effects, "stata": True})
    finally:
        os.umask(usual)
    written = [file.stat().st_mode for file in effects.iterdir() if file.name != "notes.txt"]
    assert len(written) == 10 and len(seen) == 9 and not any(mode & 0o077 for mode in written + seen)
    assert effects.stat().st_mode & 0o777 == (0o755 if state == "shared" else 0o700)
    assert (tmp_path / "results" / "run.json").stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize("ending", ["dta", "csv"])
def test_effects_merge_on_identifiers_that_the_input_pads(panel, tmp_path, ending):
    firm = pl.format("F{}", "firm")
    frame = panel.with_columns(firm=pl.when(pl.col("year") > 2016).then(firm.str.pad_end(4)).otherwise(firm + " "))
    path = tmp_path / f"panel.{ending}"
    frame.write_csv(path) if ending == "csv" else frame.to_pandas().to_stata(path, write_index=False)
    expected = run(panel.with_columns(firm=firm), data={"where": "firm != 'F3'"})
    result = run(None, data={"path": path, "where": "firm != 'F3'"}, output={"effects": tmp_path / "e", "stata": True})
    assert result.decomposition.equals(expected.decomposition)
    rows, firms = (pl.from_pandas(pd.read_stata(tmp_path / "e" / f"{name}.dta")) for name in ("rows", "firms"))
    used = frame[rows["input_row"].cast(int) - 1]
    assert used["firm"].equals(rows["firm"])
    assert used.join(firms, "firm", maintain_order="left", validate="m:1")["firm_effect"].equals(rows["firm_effect"])


def test_only_a_run_s_own_leftovers_are_removed_from_the_scratch_folder(panel, tmp_path):
    ours, token = tmp_path / f"akmboot-scratch-{'0' * 16}", f"akmboot-{'a' * 16}"
    theirs = [tmp_path / "akmboot-scratch-2019" / token, tmp_path / f"akmboot-scratch-{'1' * 16}" / "thesis.dta"]
    for file in (ours / token, *theirs):
        file.parent.mkdir()
        file.touch()
        os.utime(file.parent, (0, 0))
    run(panel, compute={"scratch": tmp_path})
    assert not ours.exists() and all(file.exists() for file in theirs)


def test_a_full_disk_leaves_the_earlier_results(panel, tmp_path, monkeypatch):
    run(panel, output={"dir": tmp_path})
    before = contents(tmp_path)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pl.DataFrame, "write_csv", full)
    with pytest.raises(ConfigError, match="No space left"):
        run(panel, correction={"seed": 1}, output={"dir": tmp_path})
    assert contents(tmp_path) == before
