import sys
from pathlib import Path

import polars as pl
import pytest

from akmboot import AkmbootError, DataError
from tests.panels import assert_same, read_file, run_file


def test_a_hive_partitioned_folder(panel, clean, tmp_path):
    panel.write_parquet(tmp_path / "whole.parquet")
    for (year, female), part in panel.group_by("year", "female"):
        (folder := tmp_path / "hive" / f"year={year}" / f"female={female}").mkdir(parents=True)
        part.drop("year", "female").write_parquet(folder / "part-0.parquet")
        (folder / "_SUCCESS").touch()
    result = run_file(tmp_path / "hive")
    assert result.groups["gender"].schema == clean.groups["gender"].schema
    assert result.decomposition["corrected"].to_list() == pytest.approx(clean.decomposition["corrected"].to_list())


def test_files_may_differ_in_order_and_width_of_columns(panel, clean, tmp_path):
    panel[:200].write_parquet(tmp_path / "a.parquet")
    panel[200:].cast({"worker": pl.Float64, "age": pl.Int8})[:, ::-1].write_parquet(tmp_path / "b.parquet")
    assert_same(run_file(tmp_path), clean)


def test_a_code_that_is_a_number_in_one_text_file_only(tmp_path):
    (tmp_path / "a.csv").write_text("worker,firm,y\n7,1,2\n")
    (tmp_path / "b.csv").write_text("worker,firm,y\n007,1,2.5\n")
    assert read_file(tmp_path / "*.csv", ["worker", "firm", "y"]).rows() == [("7", 1, 2.0), ("007", 1, 2.5)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop("age"), r"'age', which is not in .*b\.parquet"),
        (lambda frame: frame.cast({"firm": pl.Date}), "'firm' is Date and Int64 in different files"),
        (lambda frame: frame.cast({"worker": pl.Float64}), "'worker' is Float64 and Int64"),
    ],
)
def test_files_that_disagree(panel, tmp_path, change, message):
    panel = panel.with_columns(pl.col("worker") + 2**60)
    panel.write_parquet(tmp_path / "a.parquet")
    change(panel).write_parquet(tmp_path / "b.parquet")
    with pytest.raises(AkmbootError, match=message):
        run_file(tmp_path / "*.parquet")


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("pannel.csv", "No data file was found .* Did you mean 'panel.csv'"),
        ("*.dta", "No data file was found"),
        (".", "has no Parquet files"),
        ("panel.rds", "format of .* is not known"),
    ],
)
def test_files_that_are_not_found(tmp_path, path, message):
    for name in ("panel.csv", "panel.rds"):
        (tmp_path / name).write_text("?")
    with pytest.raises(DataError, match=message):
        run_file(tmp_path / path)


@pytest.fixture
def hive(panel, tmp_path):
    for (year,), part in panel.group_by("year"):
        (tmp_path / "hive" / f"year={year}").mkdir(parents=True)
        part.drop("year").write_parquet(tmp_path / "hive" / f"year={year}" / "part.parquet")
    for name in ("_SUCCESS", ".part.parquet.crc", "README", "notes.txt", "config.yaml"):
        (tmp_path / "hive" / name).write_text("no rows")
    return tmp_path / "hive"


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
@pytest.mark.parametrize("pattern", ["", "**/*.parquet", "*/part.parquet"])
def test_links_are_followed_and_a_broken_one_stops_the_run(panel, hive, pattern):
    (hive / "year=2016").rename(elsewhere := hive.with_name("elsewhere"))
    (hive / "year=2016").symlink_to(elsewhere)
    assert read_file(hive / pattern, ["worker", "firm", "y", "year"]).height == panel.height
    elsewhere.rename(hive.with_name("unmounted"))
    with pytest.raises(DataError, match="year=2016 is a link to something that does not exist"):
        run_file(hive / pattern)


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("", "year=2016/000000_0"),
        ("", "2016"),
        ("", "2016.parquet.tmp"),
        ("", "2016.dta"),
        ("", "_2016.parquet"),
        ("*/*.parquet", "year=2016/part.parquet.gz"),
    ],
)
def test_no_part_is_passed_over(hive, pattern, name):
    (hive / "year=2016" / "part.parquet").rename(hive / name)
    with pytest.raises(DataError, match="may be a part of the data, and would be left out"):
        run_file(hive / pattern)


def test_parts_without_an_ending_are_read_if_the_format_is_given(panel, tmp_path):
    panel[:100].write_parquet(tmp_path / "000000_0")
    panel[100:].write_parquet(tmp_path / "000001_0")
    assert read_file(tmp_path, ["worker", "firm", "y"], format="parquet").equals(panel["worker", "firm", "y"])


def test_a_folder_that_cannot_be_listed_stops_the_run(hive, monkeypatch):
    def list_unless_closed(folder, listed=Path.iterdir):
        if folder.name == "year=2016":
            raise PermissionError(13, "Permission denied", str(folder))
        return listed(folder)

    monkeypatch.setattr(Path, "iterdir", list_unless_closed)
    with pytest.raises(DataError, match=r"Permission denied.*year=2016"):
        run_file(hive)


def test_a_copy_of_a_file_does_not_count_twice(panel, tmp_path):
    for name in ("2015.csv", "2015 - Copy.csv"):
        panel.write_csv(tmp_path / name)
    with pytest.raises(DataError, match="is a copy of"):
        run_file(tmp_path / "*.csv")


def test_results_inside_the_data_s_folder_are_no_data(hive):
    first, second = (run_file(hive, output={"dir": hive / "results"}) for _ in range(2))
    assert_same(second, first)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_the_input_s_rows_are_counted_with_the_empty_ones(panel, tmp_path, ending):
    places = pl.Series(range(panel.height)).scatter([0, 7, 8, 150], None)
    frame = panel.select(pl.all().gather(places))
    for number, part in enumerate((frame[:100], frame[100:])):
        (part.write_csv if ending == "csv" else part.write_excel)(tmp_path / f"{number}.{ending}")
    run_file(tmp_path / f"*.{ending}", output={"effects": tmp_path / "effects"})
    rows = pl.read_parquet(tmp_path / "effects" / "rows.parquet")
    assert frame[rows["input_row"] - 1]["worker", "firm"].equals(rows["worker", "firm"])
