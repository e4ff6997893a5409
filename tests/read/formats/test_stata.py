"""The reader against the values that were written, and against pandas and pyreadstat on the same bytes."""

import io
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from akmboot import AkmbootError, ConfigError, DataError
from akmboot.read.formats import stata
from akmboot.read.formats.stata import Stata
from akmboot.spec.files import FileOptions
from tests.panels import SECTIONS, assert_same, run, run_file
from tests.stata_files import RELEASES, Column, stata_bytes, write_stata

# No run of a one-byte encoding's syllables is also valid UTF-8, which nothing could tell from it.
SYLLABLES = {
    "utf-8": [*"aé€ßЖ語"],
    "cp1252": [*"aéüß", "a€"],
    "latin1": [*"aéüß"],
    "cp1250": [*"ačř", "ał"],
    "cp1251": [*"aЖя"],
    "gbk": [*"a中文"],
}
ORIGIN = datetime(1960, 1, 1)


def read(path, **options):
    source = Stata(path, FileOptions(**options), [])
    places = list(range(len(source.names)))
    return next(source.read(places)).rename(dict(zip(map(str, places), source.names, strict=True))), source


def random_columns(rng, release, encoding, rows=40):
    def with_holes(values):
        holes = [None, "a", "z"] if release >= 113 else [None]
        return [holes[rng.integers(len(holes))] if rng.random() < 0.2 else value for value in values]

    def texts(longest):
        pool = ["".join(rng.choice(SYLLABLES[encoding], rng.integers(longest))) for _ in range(15)]
        return [pool[place].encode(encoding) for place in rng.integers(15, size=rows)]

    columns = [
        Column("b", "byte", with_holes([-127, 100, *rng.integers(-127, 101, rows - 2).tolist()])),
        Column("i", "int", with_holes([-32767, 32740, *rng.integers(-32767, 32741, rows - 2).tolist()])),
        Column("l", "long", with_holes([2147483620, *rng.integers(1 - 2**31, 2**31 - 27, rows - 1).tolist()])),
        Column("f", "float", with_holes(rng.normal(0, 1e6, rows).astype(np.float32).tolist())),
        Column("d", "double", with_holes((rng.normal(size=rows) * 10.0 ** rng.integers(-90, 90, rows)).tolist())),
        Column("s", "str", texts(8), "%9s"),
        *(Column(name, "strL", texts(900), "%9s") for name in ("t", "u") if release >= 117),
    ]
    columns[0].labels = {-3: "".join(SYLLABLES[encoding][:2]).encode(encoding), 7: b"seven"}
    return [columns[place] for place in rng.permutation(len(columns))]


def plain(value):
    return None if value is None or value == "" or value != value else value


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("release", RELEASES)
def test_every_cell_is_what_was_written_and_what_other_readers_find(tmp_path, monkeypatch, release, order):
    monkeypatch.setattr(stata, "_PIECE_BYTES", 300)
    path, twin = tmp_path / "file.dta", tmp_path / "twin.dta"
    for seed, encoding in enumerate(SYLLABLES):
        columns = random_columns(np.random.default_rng([seed, release]), release, encoding)
        path.write_bytes(stata_bytes(columns, release, order))
        # No other reader opens 120 and 121, which differ from 118 and 119 only in allowing aliases.
        twin.write_bytes(stata_bytes(columns, release - 2 * (release > 119), order))
        frame, source = read(path, encoding=None if encoding in ("utf-8", "cp1252") else encoding)
        others = []
        if encoding == ("utf-8" if release > 117 else "latin1"):
            others.append(pd.read_stata(twin, convert_categoricals=False))
        if release > 105 and (release < 117 or encoding == "utf-8"):
            others.append(pyreadstat.read_dta(twin, encoding=encoding)[0])
        for column in columns:
            is_text = column.kind in ("str", "strL")
            written = [v.decode(encoding) if is_text else None if isinstance(v, str) else v for v in column.values]
            if encoding == "gbk" and release > 117 and is_text:
                continue  # Some of its letters are valid UTF-8, which these formats declare.
            assert frame[column.name].to_list() == list(map(plain, written))
            for other in others:
                assert frame[column.name].to_list() == list(map(plain, other[column.name]))
        labels = source.value_labels(source.names.index("b"))
        assert labels == {-3: "".join(SYLLABLES[encoding][:2]), 7: "seven"}
        assert bool(source.notes) == (encoding == "cp1252")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_files_that_pandas_writes(tmp_path, version, order):
    table = pd.DataFrame({"n": [1.5, np.nan, -2], "s": ["Köln-022", "", "Köln-021"], "t": ["é" * 99, "x", "é" * 99]})
    long = {"convert_strl": ["t"]} if version > 114 else {}
    table.to_stata(path := tmp_path / "file.dta", write_index=False, version=version, byteorder=order, **long)
    assert read(path)[0].rows() == [(1.5, "Köln-022", "é" * 99), (None, None, "x"), (-2, "Köln-021", "é" * 99)]


@pytest.mark.parametrize("release", [114, 117, 118, 121])
@pytest.mark.parametrize("order", "<>")
def test_every_display_format(tmp_path, release, order):
    rng = np.random.default_rng(release)
    days, clock = rng.integers(-20_000, 30_000, 20).tolist(), rng.integers(-(10**12), 2 * 10**12, 20).tolist()
    as_days = ["%td", "%-td", "%tdCCYY-NN-DD", "%tdDD_Mon_CCYY", "%d", "%dD_m_Y", "%-dCY-N-D"]
    as_clock = ["%tc", "%-tc", "%tcCCYY-NN-DD_HH:MM:SS", "%tcDDmonCCYY", "%tcHH:MM"]
    as_numbers = ["%ty", "%th", "%tq", "%tm", "%tw", "%tmCCYY-NN", "%-tq", "%tg", "%tbsimple", "%12.2fc"]
    columns = [
        Column(f"c{place}", "double" if form in as_clock else ("long", "float")[place % 2], values, form)
        for place, (form, values) in enumerate(
            [*((f, days) for f in as_days), *((f, clock) for f in as_clock), *((f, days) for f in as_numbers)]
        )
    ]
    (path := tmp_path / "file.dta").write_bytes(stata_bytes(columns, release, order))
    frame = read(path)[0]
    dated = [column for column in columns if column.display in ("%td", "%tdCCYY-NN-DD", "%tc", "%tcDDmonCCYY")]
    by_pandas = pd.read_stata(io.BytesIO(stata_bytes(dated, min(release, 119), order)))
    for column in columns:
        if column.display in as_days:
            expected = [(ORIGIN + timedelta(days=day)).date() for day in days]
        else:
            expected = [ORIGIN + timedelta(milliseconds=ms) for ms in clock] if column.display in as_clock else days
        assert frame[column.name].to_list() == expected, column.display
        if column.name in by_pandas:
            assert frame[column.name].cast(pl.Datetime).to_list() == by_pandas[column.name].to_list()


def test_times_of_day_leap_seconds_and_what_cannot_be_a_date(tmp_path):
    new_year = (datetime(2017, 1, 1) - ORIGIN).days * 86_400_000
    columns = [
        Column("time", "double", [0, 45_000_000, None], "%tcHH:MM"),
        Column("utc", "double", [0, new_year + 25_000, new_year + 27_000], "%tC"),
        Column("day", "double", [0.5, -0.5, 2_936_549], "%td"),
        Column("id", "double", [1e15, 2, 3], "%td"),
    ]
    (path := tmp_path / "file.dta").write_bytes(stata_bytes(columns))
    frame, source = read(path)
    assert frame.to_dict(as_series=False) == {
        "time": [time(0), time(12, 30), None],
        "utc": [ORIGIN, datetime(2016, 12, 31, 23, 59, 59), datetime(2017, 1, 1)],
        "day": [date(1960, 1, 1), date(1959, 12, 31), date(9999, 12, 31)],
        "id": [1e15, 2, 3],
    }
    assert ["'id' has the format of a date" in warning for warning in source.notes] == [True]


@pytest.mark.parametrize(
    ("letter", "per_year", "first", "bound"),
    [
        ("y", 1, 2015, "2017"),
        *((c, n, f"2015{c}2", f"t{c}(2017{c}2)") for c, n in zip("hqmw", (2, 4, 12, 52), strict=True)),
    ],
)
def test_periods_keep_their_numbers_and_name_their_groups(panel, tmp_path, letter, per_year, first, bound):
    numbers = panel["year"] if letter == "y" else (panel["year"] - 1960) * per_year + 1
    path = write_stata(tmp_path / "a.dta", panel, year=Column("year", "float", numbers.to_list(), f"%t{letter}"))
    sections = {**SECTIONS, "groups": {"when": "year"}}
    result = run_file(path, {"where": f"year <= {bound}"}, **sections)
    assert_same(result, run(panel, data={"where": "year <= 2017"}, **sections))
    assert result.groups["when"]["year"][0] == first
    if letter in "hqm":
        with pytest.raises(ConfigError, match=rf"such as t{letter}\(2010{letter}1\)"):
            run_file(path, {"where": "year <= 2017"})


def test_old_bytes_in_a_new_file_are_neither_merged_nor_split(tmp_path):
    towns = ["Köln".encode("latin-1"), "Käln".encode("latin-1"), "Köln".encode(), b"Bonn  "]
    (path := tmp_path / "file.dta").write_bytes(stata_bytes([Column("town", "str", towns)]))
    frame, source = read(path)
    assert frame["town"].to_list() == ["Köln", "Käln", "Köln", "Bonn"]
    assert "'town' is not UTF-8" in source.notes[0]
    path.write_bytes(stata_bytes([Column("town", "str", ["Köln".encode(), "Düren".encode("cp850")])]))
    with pytest.raises(DataError, match=r"not cp1252. Set data\.encoding"):
        read(path)
    assert read(path, encoding="cp850")[0]["town"].to_list() == ["Köln", "Düren"]


def test_a_label_on_a_missing_value_names_no_group(panel, tmp_path):
    codes = [("a", 1, 2)[zone] for zone in panel["zone"]]
    zone = Column("zone", "byte", codes, labels={1: b"east", 2: b"west", "a": b"refused", "z": b"unknown"})
    path = write_stata(tmp_path / "a.dta", panel, zone=zone)
    result = run_file(path, groups={"zone": "zone"})
    assert result.groups["zone"]["zone"].unique(maintain_order=True).to_list() == ["east", "west", None]
    assert run_file(path, {"where": "zone == 'west'"}).sample["rows"][1] == codes.count(2)
    with pytest.raises(ConfigError, match="Did you mean 'west'"):
        run_file(path, {"where": "zone == 'West'"})


@pytest.mark.parametrize("release", [120, 121])
def test_an_alias_is_passed_over_unless_it_is_used(panel, clean, tmp_path, release):
    path = write_stata(tmp_path / "a.dta", panel, release, theta=Column("theta", "alias", [None] * panel.height))
    assert_same(run_file(path), clean)
    with pytest.raises(DataError, match=r"'theta' is an alias.*frunalias"):
        run_file(path, {"outcome": "theta"})
    path.write_bytes(path.read_bytes().replace(str(release).encode(), b"122", 1))
    with pytest.raises(DataError, match="format 122"):
        run_file(path)


@pytest.mark.parametrize("release", [105, 114, 117, 119])
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path, release):
    rng, path, refused = np.random.default_rng(release), tmp_path / "file.dta", 0
    whole = stata_bytes(random_columns(rng, release, "utf-8", rows=4), release)
    for trial in range(150):
        content, place = bytearray(whole), rng.integers(1, len(whole))
        content[place : place + 1 if trial % 2 else None] = rng.bytes(1)
        path.write_bytes(content)
        try:
            assert read(path)[0].height <= 4
        except AkmbootError:
            refused += 1
    assert refused >= 70
