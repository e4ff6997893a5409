import csv
import gzip
import io
import re
from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from akmboot import AkmbootError, DataError
from akmboot.read.formats import text
from akmboot.runtime.messages import Messages
from tests.panels import assert_same, read_file, run_file, stops_for

NAMES = ["worker", "firm", "y", "label"]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    def write(content, name="panel.csv"):
        (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    folder = tmp_path_factory.mktemp("text")
    return write


@st.composite
def saved_tables(draw):
    """Rows, and one of the ways in which people save them."""
    label = st.text('abéß€ ,;|\t"\n=', max_size=6).map(lambda middle: f"x{middle}y")
    worker = st.text("0123456789", min_size=1, max_size=20)
    cents = st.none() | st.integers(-(10**9), 10**9)
    rows = [("007", "f", 150, "é"), *draw(st.lists(st.tuples(worker, label, cents, label), min_size=1, max_size=8))]
    separator, newline = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    thousands, decimal = draw(st.sampled_from([("", "."), (",", "."), ("'", "."), ("", ","), (".", ","), (" ", ",")]))
    missing, trailing = draw(st.sampled_from(["", "NA", "."])), [""] * draw(st.integers(0, 2))
    out = io.StringIO()
    out.write(draw(st.sampled_from(["", "Wages, 2019\0", "Wages\0\0Source: own\0"])))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(out, delimiter=separator, lineterminator="\r\n", quoting=quoting)
    writer.writerow([*map(draw(st.sampled_from([str, str.upper, " {} ".format])), NAMES), *trailing])
    for who, where, amount, name in rows:
        pay = missing if amount is None else f"{amount / 100:,.2f}".translate({44: thousands, 46: decimal})
        writer.writerow([who, where, pay, name, *trailing])
        out.write(draw(st.sampled_from(["", "", "\0", separator * (3 + len(trailing)) + "\0"])))
    content = re.sub("\r\n|\0", newline, out.getvalue())
    content = content.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])))
    expected = [(who, where, None if amount is None else amount / 100, name) for who, where, amount, name in rows]
    return expected, gzip.compress(content, mtime=0) if draw(st.booleans()) else content, separator


@given(saved_tables(), st.sampled_from([23, 1 << 24]))
@settings(max_examples=200)
def test_any_way_of_saving_gives_the_same_table(file, table, piece):
    rows, content, _ = table
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_PIECE_BYTES", piece)
        assert read_file(file(content), NAMES).rows() == rows


@given(saved_tables(), st.data())
@settings(max_examples=200)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(file, table, data):
    content = bytearray(table[1])
    place = data.draw(st.integers(0, len(content)))
    content[place : data.draw(st.sampled_from([place, place + 1, None]))] = data.draw(st.binary(max_size=3))
    try:
        assert read_file(file(content), NAMES).columns == NAMES
    except AkmbootError as error:
        assert error.status in (2, 3)


def test_what_was_detected_is_recorded(panel, clean, file):
    content = "Payroll, année 2019\n\n" + panel.write_csv(separator=";", decimal_comma=True)
    result = run_file(file(gzip.compress(content.encode("cp1252")), "panel.csv.gz"))
    assert_same(result, clean)
    detected = {"separator": ";", "skip_rows": 2, "encoding": "cp1252", "compression": "gzip"}
    assert detected.items() <= result.info["input"]["files"][0].items()
    assert result.info["input"]["columns"] == {"y": {"decimal": ","}}


@pytest.mark.parametrize(
    ("content", "key", "value", "row"),
    [
        ("worker;firm;y;label\n1;2;1.234;a\n", "decimal", "comma", (1, 2, 1234, "a")),
        ("worker;firm;y;label\n1;2;1,234;a\n", "decimal", "comma", (1, 2, 1.234, "a")),
        ('worker,firm,y,label\n1,2,"1,234",a\n', "decimal", "point", (1, 2, 1234, "a")),
        ("worker,firm,y,label\n1,2,17.000,a\n1,2,950,a\n", "decimal", "comma", (1, 2, 17000, "a")),
        ("worker,firm,y,label\n1,2,3,01/02/2020\n", "date_format", "%d/%m/%Y", (1, 2, 3, date(2020, 2, 1))),
        ("worker:firm:y:label\n1:2:3:a\n", "separator", ":", (1, 2, 3, "a")),
        (b"worker,firm,y,label\n1,2,3,\x81\n", "encoding", "cp850", (1, 2, 3, "ü")),
        ("1,2,3,a\n1,2,3,b\nworker,firm,y,label\n4,5,6,c\n", "skip_rows", 2, (4, 5, 6, "c")),
    ],
)
def test_what_is_ambiguous_names_the_key_that_settles_it(file, content, key, value, row):
    with pytest.raises(DataError, match=rf"data\.{key}"):
        read_file(file(content), NAMES)
    assert read_file(file(content), NAMES, **{key: value}).row(0) == row


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y", "%Y-%m-%d 00:00:00"])
def test_dates_as_periods(panel, file, form):
    dated = panel.with_columns(year=pl.date("year", 12, 31).dt.strftime(form.split()[0]) + form[8:] * (" " in form))
    result = run_file(file(dated.write_csv()), {"period": "year"})
    assert_same(result, run_file(file(panel.write_csv()), {"period": "year"}))
    assert result.controls["term"][0] == "year=2016-12-31"


@pytest.mark.parametrize(
    ("cell", "keys", "meant"),
    [
        ("31jan2013 08:30:00", {}, datetime(2013, 1, 31, 8, 30)),
        ("31JAN2013:20:30:05.250", {}, datetime(2013, 1, 31, 20, 30, 5, 250_000)),
        ("31JAN13:00:00:00", {"century": 2000}, date(2013, 1, 31)),
        ("1/31/2013 12:05 AM", {}, datetime(2013, 1, 31, 0, 5)),
        ("2013-01-31T23:30:00-05:00", {}, datetime(2013, 1, 31, 23, 30)),
        ("20150131", {"date_format": "%Y%m%d"}, date(2015, 1, 31)),
        ("1022015", {"date_format": "%d%m%Y"}, date(2015, 2, 1)),
        ("01022015", {"date_format": "%d%m%Y"}, date(2015, 2, 1)),
        ("201502", {"date_format": "%Y%m"}, date(2015, 2, 1)),
        ("15JUN55", {"century": 1930}, date(1955, 6, 15)),
        ("15.06.29", {"century": 1930, "date_format": "%d.%m.%y"}, date(2029, 6, 15)),
        ("20150131", {}, 20150131),
    ],
)
def test_dates_and_times_as_programs_export_them(file, cell, keys, meant):
    path = file(f"worker,firm,y,label\n1,2,3,{cell}\n1,2,3,\n")
    assert read_file(path, NAMES, **keys)["label"].to_list() == [meant, None]


@pytest.mark.parametrize("bad", ["00.00.0000", "31.02.2013", "unknown", "13.01.13"])
@pytest.mark.parametrize("line", [2, 40])
def test_a_few_bad_dates_are_named_unless_they_are_listed_as_missing(file, bad, line):
    days = [bad if number == line else "13.01.2013" for number in range(2, 50)]
    path = file("worker,firm,y,label\n" + "".join(f"1,2,3,{day}\n" for day in days))
    with pytest.raises(DataError, match=f"not a date like %d.%m.%Y in 1 of its rows, first in line {line} of"):
        read_file(path, NAMES)
    assert read_file(path, NAMES, missing=[bad])["label"].to_list() == [
        None if day == bad else date(2013, 1, 13) for day in days
    ]


def test_a_year_of_two_digits_needs_its_century(file):
    with pytest.raises(DataError, match=r"data\.century"):
        read_file(file("worker,firm,y,label\n1,2,3,15JUN55\n"), NAMES)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be"])
def test_the_first_accent_may_come_late(file, monkeypatch, encoding):
    monkeypatch.setattr(text, "_HEAD_BYTES", 301)
    monkeypatch.setattr(text, "_PIECE_BYTES", 301)
    path = file(("worker,firm,y,label\n" + "1,2,3,a\n" * 200 + "1,2,3,café").encode(encoding))
    assert read_file(path, NAMES)["label"][-1] == "café"


def test_over_a_thousand_columns(file):
    names = [*NAMES, *(f"x{number}" for number in range(1001))]
    assert read_file(file(f"{','.join(names)}\n{'7,' * 1004}8\n"), names).row(0) == (*[7] * 1004, 8)


@pytest.mark.parametrize("ending", ["", "\r\n"])
def test_what_a_spreadsheet_has_cut_off_stops_the_run(file, monkeypatch, ending):
    with stops_for("lost_digits"):
        read_file(file("worker,firm,y\n1.23457E+15,2,3\n"), NAMES[:3])
    # R writes a round number so, and its neighbours in full.
    path = file(f"worker,firm,y\r\n1.23e+08,2,3\r\n123000001,2,3{ending}")
    assert read_file(path, NAMES[:3]).height == 2
    monkeypatch.setattr(text, "ROWS_OF_A_SHEET", 3)
    with stops_for("full_sheet"):
        read_file(path, NAMES[:3])


def test_missing_markers_can_be_set(file):
    path = file("worker,firm,y,label\n1,2,-99.0,NA\n1,2,3.5,\n")
    assert read_file(path, NAMES).rows() == [(1, 2, -99, None), (1, 2, 3.5, None)]
    assert read_file(path, NAMES, missing=[-99]).rows() == [(1, 2, None, "NA"), (1, 2, 3.5, None)]


def test_a_stray_quote_swallows_no_line(file):
    path = file('worker,firm,y,label\n1,2,3,5" disk\n1,2,3,b\n1,2,3,3" disk\n')
    assert read_file(path, NAMES)["label"].to_list() == ['5" disk', "b", '3" disk']


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("worker,firm,y\n", "no rows"),
        ("worker,firm,y,y\n1,2,3,4\n", "two columns named 'y'"),
        ("worker,firm,y,z\n1,2,3,4\n1,2,3,4\nsecret,2,3,5,4\n", "Line 4 of .* has 5 cells"),
        ("worker,firm,y,z\n1,2,3,4\nsecret,2,3", "Line 3 of .* has 3 cells .* cut short"),
        ("worker,firm,y\n1,2,3,5\nsecret,2,3,5\n", "more cells than the header"),
        ('worker,firm,y\n1,2,3\n"secret,2,3\n1,2,3\n', "Line 3 of .* quote that is not closed"),
        (
            'Title\nworker,firm,y\n\n"a\nb",2,3\n1,2,secret\n',
            "'y' is not a number in 1 of its rows, first in line 6 of",
        ),
        ("worker;firm;y\n1;2;3,5\n1;2;secret\n", "first in line 3 of"),
        ("worker,firm,y\né,1,2\n".encode() + b"\xe9,1,2\n", "partly UTF-8"),
        (gzip.compress(b"worker,firm,y\n" + b"1,2,3\n" * 99, mtime=0)[:-9], "not a whole gzip"),
        ("worker,firm,y\n1,2,3\n".encode("utf-16")[:-1], "cut short"),
        (b"PK\3\4\0\0" + bytes(range(1, 99)), "not a text file"),
    ],
)
def test_faults_are_named_and_values_are_not(file, content, message):
    with pytest.raises(DataError, match=message) as caught:
        run_file(file(content), controls={}, groups={})
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (b"worker,firm,y,label\n1,2,3,\xe9\n", "read as Windows-1252"),
        ("worker,firm,y,label\n1,2,3,a", "no line break"),
    ],
)
def test_notes_are_made(file, content, warning):
    read_file(file(content), NAMES, messages := Messages.silent())
    assert [warning in message for message in messages.notes] == [True]


@pytest.mark.parametrize("separator", " \t,")
@pytest.mark.parametrize("quote", ['"', ""])
def test_r_s_write_table_with_its_row_names(file, separator, quote):
    def line(*cells):
        return separator.join(f"{quote}{cell}{quote}" if isinstance(cell, str) else str(cell) for cell in cells) + "\n"

    label = "a, b; c" if quote else "a"
    rows = [(7, 2, 3.5, label), (7, 3, 4.5, "b")]
    path = file(line(*NAMES) + line("12", *rows[0]) + line("5", *rows[1]), "panel.txt")
    assert read_file(path, NAMES).rows() == rows


@pytest.mark.parametrize("pay", ["0000003326,25", "0000003326.25", "+0003326,25"])
def test_padded_numbers_are_numbers_in_formulas(file, pay):
    def rows(worker):
        return "".join(f"{worker};{firm};{pay.replace('33', f'{worker}{firm}')}\n" for firm in (1, 2))

    path = file("worker;firm;pay\n" + "".join(map(rows, range(1, 5))))
    data = {
        "derive": {"w": "coalesce(pay, 1)", "y": "ln(w)"},
        "weight": "w",
        "where": "pay < 4200",
        "drop_workers_where": "pay / 2 > 2000",
    }
    result = run_file(path, data, controls={}, groups={})
    expected = np.log([1000 * worker + 100 * firm + 26.25 for worker in (1, 2, 3) for firm in (1, 2)])
    assert result.sample["outcome_mean"][-1] == pytest.approx(expected.mean(), rel=1e-12)


@pytest.mark.parametrize("sample", [5, 100_000])
@pytest.mark.parametrize("spelling", ["1e+05", "1E+05", "1.2e+07"])
def test_r_s_scientific_identifiers_beside_plain_ones(panel, clean, file, monkeypatch, spelling, sample):
    monkeypatch.setattr("akmboot.columns.spellings._SAMPLE", sample)
    firm = (pl.col("firm") + int(float(spelling))).cast(pl.String)
    firm = pl.when(pl.col("firm") == 0, pl.col("year") > 2016).then(pl.lit(spelling)).otherwise(firm)
    path = file(panel.with_columns(firm=firm).write_csv())
    with stops_for("spellings"):
        run_file(path)
    assert_same(run_file(path, {"derive": {"firm": "real(firm)"}}), clean)


@pytest.mark.parametrize("keys", [{}, {"decimal": "comma"}])
def test_a_formula_names_the_cell_that_is_no_number_in_the_file_s_notation(file, keys):
    path = file("worker;firm;pay\n1;2;3,5\n1;2;4,5\n1;2;k.A.\n")
    with pytest.raises(DataError, match="in 1 of its rows, first in line 4 of"):
        run_file(path, {"derive": {"y": "ln(pay)"}, **keys}, controls={}, groups={})
