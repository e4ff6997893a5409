"""The files are written by other libraries than those that read them."""

import struct
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter
from pyarrow import feather, parquet

from akmboot import ConfigError, DataError
from akmboot.read.formats import statistical
from akmboot.spec.files import FileOptions
from tests.panels import SECTIONS, all_moments, assert_same, read_file, run, run_file, stops_for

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


def test_a_float32_identifier_that_cannot_be_exact_stops_the_run(panel, clean, tmp_path):
    WRITERS["dta"](panel.with_columns((pl.col("worker") + 2**23).cast(pl.Float32)), path := tmp_path / "panel.dta")
    assert_same(run_file(path), clean)
    WRITERS["dta"](panel.with_columns((pl.col("worker") + 2**25).cast(pl.Float32)), path)
    with stops_for("lost_digits"):
        run_file(path)


@pytest.mark.parametrize(
    ("keys", "text", "meant"),
    [
        ({"decimal": "comma"}, "1.250,5", 1250.5),
        ({"thousands": "point"}, "1.250", 1250),
        ({}, "2,5", 2.5),
        ({"decimal": "comma", "missing": [-99]}, -99, None),
    ],
)
def test_a_sheet_s_numbers_are_not_read_again_as_text(tmp_path, keys, text, meant):
    path = write_sheets(tmp_path / "panel.xlsx", data=[NAMES[:3], (1, 2, 19.125), (1, 2, text), (1, 2, 1234.5)])
    assert read_file(path, NAMES[:3], **keys)["y"].to_list() == [19.125, meant, 1234.5]


def test_a_sheet_s_dates_beside_some_that_were_typed_as_text(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "panel.xlsx", {"default_date_format": "dd.mm.yyyy"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([NAMES, *[(1, 2, 3.5, datetime(2010, 2, 1))] * 20, (1, 2, 3.5, "01.02.2010")]):
            sheet.write_row(number, 0, row)
    with pytest.raises(DataError, match=r"first in row 22 .*data\.date_format"):
        read_file(path, NAMES)
    assert read_file(path, NAMES, date_format="%d.%m.%Y")["label"].dt.to_string("%F").to_list() == ["2010-02-01"] * 21


def test_what_excel_has_cut_off_stops_the_run(tmp_path, monkeypatch):
    path = write_sheets(tmp_path / "panel.xlsx", data=[NAMES[:3], (1234567890123450, 2, 3.5), (1, 2, 3.5)])
    with stops_for("lost_digits"):
        read_file(path, NAMES[:3])
    monkeypatch.setattr("akmboot.read.formats.excel.ROWS_OF_A_SHEET", 3)
    with stops_for("full_sheet"):
        read_file(path, NAMES[:3], accept="lost_digits")
    assert read_file(path, NAMES[:3], accept=["lost_digits", "full_sheet"]).height == 2


@pytest.mark.parametrize(("encoding", "word"), [("euc-kr", "서울"), ("shift-jis", "東京"), ("koi8-r", "Омск")])
def test_an_spss_file_in_the_encoding_that_the_config_names(tmp_path, encoding, word):
    stand_in = "x" * len(word.encode(encoding))
    table = pl.DataFrame([(1, 2, 3.5, stand_in)], NAMES, orient="row")
    pyreadstat.write_sav(table.to_pandas(), str(path := tmp_path / "panel.sav"))
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), word.encode(encoding)))
    assert read_file(path, NAMES, encoding=encoding)[NAMES[3]].to_list() == [word]


@pytest.mark.parametrize("kind", ["parquet", "arrow", "stream"])
@pytest.mark.parametrize("zone", ["+05:30", "-03:30", "Asia/Kolkata"])
def test_a_time_with_a_zone_is_the_local_time(tmp_path, kind, zone):
    hours = -3.5 if zone.startswith("-") else 5.5
    stamps = pa.array([datetime(2020, 1, 1) - timedelta(hours=hours)], pa.timestamp("us")).cast(
        pa.timestamp("us", zone)
    )
    table, path = pa.table([[1], [2], [3.5], stamps], NAMES), tmp_path / f"panel.{kind.replace('stream', 'arrow')}"
    opener = {"parquet": parquet.ParquetWriter, "arrow": pa.ipc.new_file, "stream": pa.ipc.new_stream}[kind]
    with opener(str(path), table.schema) as file:
        file.write_table(table)
    assert read_file(path, NAMES[:3]).rows() == [(1, 2, 3.5)]
    assert read_file(path, NAMES).rows() == [(1, 2, 3.5, datetime(2020, 1, 1))]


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


@pytest.mark.parametrize("header", [NAMES, [*NAMES[:3], "renamed"]])
def test_two_likely_sheets_need_a_choice(tmp_path, header):
    path = write_sheets(tmp_path / "panel.xlsx", old=[header, (1, 2, 3, 4)], new=[NAMES, (5, 6, 7, 8)])
    with pytest.raises(DataError, match=r"Set data\.sheet to old or new"):
        read_file(path, NAMES)
    with pytest.raises(ConfigError, match="Did you mean 'new'"):
        read_file(path, NAMES, sheet="neww")
    assert read_file(path, NAMES, sheet="new").rows() == [(5, 6, 7, 8)]


@pytest.mark.parametrize("settings", [{}, {"row_compress": True}, {"compress": True}], ids=str)
def test_an_spss_file_that_does_not_count_its_rows(panel, clean, tmp_path, monkeypatch, settings):
    monkeypatch.setattr(statistical, "_CELLS_AT_ONCE", panel.height + 1)
    pyreadstat.write_sav(panel.to_pandas(), str(path := tmp_path / "panel.sav"), **settings)
    content = bytearray(path.read_bytes())
    second_count = content.find(struct.pack("<4i", 7, 16, 8, 2)) + 24
    content[80:84], content[second_count : second_count + 8] = b"\xff" * 4, b"\xff" * 8
    path.write_bytes(content)
    assert_same(result := run_file(path), clean)
    assert "does not say how many rows" in result.info["notes"][0]


def test_spss_dates_are_those_that_pyreadstat_finds(tmp_path):
    rng = np.random.default_rng(0)
    days = rng.integers(100_000, 170_000, 30) * 86_400.0
    formats = ["DATE11", "ADATE10", "EDATE10", "SDATE10", "JDATE7", "DATETIME20", "YMDHMS20", "TIME8", "F8.2"]
    cells = {f"c{place}": days + rng.integers(86_400, size=30) * (place > 4) for place in range(len(formats))}
    cells["c7"] %= 86_400
    path = tmp_path / "dates.sav"
    pyreadstat.write_sav(pd.DataFrame(cells), str(path), variable_format=dict(zip(cells, formats, strict=True)))
    expected = pyreadstat.read_sav(str(path), output_format="dict")[0]
    found = next(statistical.Spss(path, FileOptions(), []).read(list(range(len(formats)))))
    assert found.to_dict(as_series=False) == {name: list(values) for name, values in expected.items()}


@pytest.mark.parametrize(("encoding", "label"), [("cp1250", "Łódź"), ("iso8859-2", "Łódź"), ("cp1251", "Омск")])
def test_the_encoding_of_an_spss_file_can_be_set(tmp_path, encoding, label):
    table = pd.DataFrame([[1, 2, 3, "XXXX"]], columns=NAMES)
    pyreadstat.write_sav(table, str(path := tmp_path / "panel.sav"))
    path.write_bytes(path.read_bytes().replace(b"XXXX", label.encode(encoding)))
    with pytest.raises(DataError, match=r"Set data\.encoding"):
        read_file(path, NAMES)
    assert read_file(path, NAMES, encoding=encoding)["label"][0] == label


def test_spark_s_last_day_is_not_cut_to_nanoseconds(tmp_path):
    ends = [datetime(9999, 12, 31), datetime(1, 1, 1), datetime(2010, 6, 30, 12), None]
    table = pa.table([[1] * 4, [2] * 4, [3] * 4, pa.array(ends, pa.timestamp("us"))], names=NAMES)
    parquet.write_table(table, path := tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert read_file(path, NAMES)["label"].to_list() == ends


def in_each_container(table, tmp_path):
    """An Arrow table as the `data` section and the table in memory that stand for it."""
    parquet.write_table(table, tmp_path / "a.parquet", row_group_size=100)
    feather.write_feather(table, tmp_path / "a.feather", chunksize=100)
    return [({"path": tmp_path / "a.parquet"}, None), ({"path": tmp_path / "a.feather"}, None), ({}, table)]


def test_r_s_labelled_columns_are_their_numbers(panel, clean, tmp_path):
    table, kind = panel.to_arrow(), {"ARROW:extension:name": "arrow.r.vctrs", "ARROW:extension:metadata": "x"}
    fields = [field.with_metadata(kind) if field.name in ("worker", "female", "y") else field for field in table.schema]
    for data, given in in_each_container(pa.table(table.columns, pa.schema(fields)), tmp_path):
        assert_same(result := run(given, data=data, output={"dir": tmp_path / "out"}, **SECTIONS), clean)
        assert result.groups["gender"]["female"].dtype == pl.Int64


def test_pandas_index_periods_and_ordered_categories(panel, tmp_path):
    table, levels = panel.to_pandas(), ["low", "mid", "unused", "high"]
    table["zone"] = pd.Categorical([("low", "mid", "high")[zone] for zone in table["zone"]], levels, ordered=True)
    table["quarter"] = pd.PeriodIndex([f"{year}Q3" for year in table["year"]], freq="Q")
    table["year"] = table["quarter"].dt.asfreq("Y")
    table = table.set_index(["worker", "year"])
    expected = run(panel, data={"where": "year <= 2018 and zone >= 1"}, groups={"zone": "zone", "quarter": "year"})
    for data, given in [*in_each_container(pa.table(table), tmp_path), ({}, table)]:
        data |= {"where": "year <= 2018 & zone >= 'mid'"}
        assert_same(result := run(given, data=data, groups={"zone": "zone", "quarter": "quarter"}), expected)
        assert result.groups["zone"]["zone"].unique(maintain_order=True).to_list() == ["mid", "high"]
        assert result.groups["quarter"]["quarter"][0] == "2015q3"
    with pytest.raises(DataError, match="frequency W"):
        run(table.assign(week=table["quarter"].dt.asfreq("W")), groups={"g": "week"})


def test_ordered_categories_of_several_files(tmp_path):
    def write(name, levels):
        pd.DataFrame({"worker": 1, "firm": 1, "y": 1, "label": pd.Categorical(levels, levels, True)}).to_parquet(
            tmp_path / f"{name}.parquet"
        )

    write("a", ["low", "high"])
    write("b", ["low", "mid", "high"])
    assert read_file(tmp_path, NAMES)["label"].sort().to_list() == ["low", "low", "mid", "high", "high"]
    write("c", ["high", "low"])
    with pytest.raises(DataError, match="different orders"):
        read_file(tmp_path, NAMES)


@pytest.mark.parametrize(
    ("log", "kind"),
    [("_delta_log/0.json", "Delta Lake"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi")],
)
def test_a_table_with_a_log_is_refused_by_name(panel, tmp_path, log, kind):
    for folder in ((tmp_path / "table" / log).parent, data := tmp_path / "table" / "data"):
        folder.mkdir(parents=True)
    (tmp_path / "table" / log).touch()
    panel.write_parquet(data / "old.parquet")
    for path in (tmp_path, data.parent, data, data / "*.parquet"):
        with pytest.raises(DataError, match=f"is a table of {kind}"):
            run_file(path)


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#BUSY!", "#N/A", "#DIV/0!"])
def test_any_error_in_a_sheet_is_a_missing_value(tmp_path, error):
    path = write_sheets(tmp_path / "plain.xlsx", data=[NAMES, (1, 2, 3.5, "a"), (1, 2, 777, "b")])
    with zipfile.ZipFile(path) as plain, zipfile.ZipFile(path := tmp_path / "panel.xlsx", "w") as book:
        for name in plain.namelist():
            book.writestr(name, plain.read(name).replace(b"><v>777", f' t="e"><f>A1:A9</f><v>{error}'.encode()))
    assert read_file(path, NAMES).rows() == [(1, 2, 3.5, "a"), (1, 2, None, "b")]


@pytest.mark.parametrize("cells", [["XFD1048576"], ["XFD1", "A1048576"], ["ZZ900000"]], ids=str)
def test_stray_cells_in_a_sheet_s_corners_cost_nothing(tmp_path, cells):
    with xlsxwriter.Workbook(path := tmp_path / "panel.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([NAMES, (1, 2, 3.5, "a")]):
            sheet.write_row(number, 1, row)
        for cell in cells:
            sheet.write(cell, "x")
    assert read_file(path, NAMES).rows() == [(1, 2, 3.5, "a")]
