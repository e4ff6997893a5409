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
        (lambda frame: frame.cast({"firm": pl.String}), "'firm' is Int64 and String in different files"),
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
