"""The files are written by other libraries than those that read them."""

from pathlib import Path

import numpy as np
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from pyarrow import feather

from akmboot import ConfigError, DataError
from akmboot.execution.runtime import Runtime
from tests.panels import SECTIONS, all_moments, assert_same, read_file, run, run_file

NAMES = ["worker", "firm", "y", "label"]


def write_sheets(path, **sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


WRITERS = {
    "parquet": lambda frame, path: frame.to_pandas().to_parquet(path),
    "feather": lambda frame, path: feather.write_feather(frame.to_pandas(), path),
    "dta": lambda frame, path: frame.to_pandas().to_stata(path, write_index=False, version=118),
    "DTA": lambda frame, path: frame.to_pandas().to_stata(path, write_index=False, version=114),
    "sav": lambda frame, path: pyreadstat.write_sav(frame.to_pandas(), str(path), row_compress=True),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame.to_pandas(), str(path), compress=True),
    "xlsx": lambda frame, path: write_sheets(
        path, notes=[["Made up"]], data=[["Title"], [], frame.columns, *frame.rows()]
    ),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_clean_result_unless_it_is_cut_short(panel, clean, tmp_path, ending):
    WRITERS[ending](panel, path := tmp_path / f"panel.{ending}")
    # A workbook keeps 16 digits.
    np.testing.assert_allclose(all_moments(run_file(path)), all_moments(clean), rtol=1e-6 * (ending == "xlsx"))
    whole = path.read_bytes()
    for size in (3, 200, len(whole) // 2, len(whole) * 9 // 10):
        path.write_bytes(whole[:size])
        with pytest.raises(DataError, match="Write or copy it again"):
            run_file(path)


@pytest.mark.parametrize("kind", ["parquet", "dta", "sav", "xlsx"])
def test_the_format_can_be_set(panel, clean, tmp_path, kind):
    WRITERS[kind](panel, path := tmp_path / "panel.dat")
    with pytest.raises(DataError, match=r"set data\.format"):
        run_file(path)
    assert run_file(path, {"format": kind}).sample["rows"].equals(clean.sample["rows"])


def test_sas(tmp_path):
    """No Python library writes the format. The file is these rows, converted from Stata's by ReadStat."""
    rows = [("007", 1.0, 2.5, "é"), ("7", 2.0, None, None), ("A1", 9007199254740991.0, -0.25, "b")]
    path = Path(__file__).with_name("three_rows.sas7bdat")
    assert read_file(path, NAMES).rows() == rows
    (tmp_path / path.name).write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(DataError, match="Write or copy it again"):
        read_file(tmp_path / path.name, NAMES)


@pytest.mark.parametrize(
    ("ending", "write", "code", "declared"),
    [
        ("dta", pyreadstat.write_dta, "a", {"missing_user_values": {"y": ["a"]}}),
        ("sav", pyreadstat.write_sav, -99.0, {"missing_ranges": {"y": [-99.0]}}),
    ],
)
def test_missing_values_are_missing_and_labels_name_the_groups(panel, tmp_path, ending, write, code, declared):
    table = panel.to_pandas().astype({"y": object if ending == "dta" else float})
    table.loc[1, "y"], table.loc[2, "y"] = code, np.nan
    labels = {"female": {0: "men", 1: "femmes âgées"}, "zone": {0: "twin", 1: "twin"}, "firm": {0: "A", 1: "A"}}
    write(table, str(path := tmp_path / f"panel.{ending}"), variable_value_labels=labels, **declared)
    groups = {"gender": "female", "zone": "zone"}
    result = run_file(path, {"where": "female in (0, 1)"}, groups=groups)
    holes = panel.with_columns(panel["y"].scatter([1, 2], None))
    assert_same(result, run(holes, data={"where": "female >= 0"}, **{**SECTIONS, "groups": groups}))
    assert result.groups["gender"]["female"].unique(maintain_order=True).to_list() == ["men", "femmes âgées"]
    assert result.groups["zone"]["zone"].unique(maintain_order=True).to_list() == ["twin (0)", "twin (1)", "2"]


def test_labels_must_agree_across_files(panel, tmp_path):
    for name in ("men", "women"):
        pyreadstat.write_dta(
            panel.to_pandas(), str(tmp_path / f"{name}.dta"), variable_value_labels={"female": {0: name}}
        )
    with pytest.raises(DataError, match="'female' has different labels"):
        run_file(tmp_path / "*.dta")


@pytest.mark.parametrize(("offset", "warned"), [(2**23, False), (2**25, True)])
def test_a_float32_identifier_that_cannot_be_exact_gets_a_warning(panel, tmp_path, offset, warned):
    WRITERS["dta"](panel.with_columns((pl.col("worker") + offset).cast(pl.Float32)), path := tmp_path / "panel.dta")
    read_file(path, NAMES[:3], runtime := Runtime.silent())
    assert ["'worker' is a Float32" in warning for warning in runtime.warnings] == [True] * warned


def test_a_sheet_s_cells_are_not_altered(tmp_path):
    rows = [("007", 123456789012345, 1e-12, "a"), (7, 123456789012346, "NA", None), ("9007199254740993", 1, "2.5", 3)]
    path = write_sheets(tmp_path / "panel.xlsx", data=[[None, *NAMES], *([None, *row] for row in rows)])
    assert read_file(path, NAMES).rows() == [
        ("007", 123456789012345, 1e-12, "a"),
        ("7", 123456789012346, None, None),
        ("9007199254740993", 1, 2.5, "3"),
    ]


def test_text_in_a_sheet_is_found_by_its_row(tmp_path):
    path = write_sheets(tmp_path / "panel.xlsx", data=[[], [], NAMES, (1, 2, 3.5), [], (1, 2, "secret")])
    with pytest.raises(DataError, match="first in row 6 of"):
        run_file(path, controls={}, groups={})


def test_two_likely_sheets_need_a_choice(tmp_path):
    path = write_sheets(tmp_path / "panel.xlsx", old=[NAMES, (1, 2, 3, 4)], new=[NAMES, (5, 6, 7, 8)])
    with pytest.raises(DataError, match=r"Set data\.sheet to old or new"):
        read_file(path, NAMES)
    with pytest.raises(ConfigError, match="Did you mean 'new'"):
        read_file(path, NAMES, sheet="neww")
    assert read_file(path, NAMES, sheet="new").rows() == [(5, 6, 7, 8)]
