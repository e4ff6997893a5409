import hashlib
import re
from datetime import date

import numpy as np
import polars as pl
import pytest

from akmboot import ConfigError, DataError
from akmboot.columns.encode import encode
from tests.panels import SECTIONS, all_moments, assert_same, noted, run, run_file


@pytest.mark.parametrize("convert", [pl.DataFrame.lazy, pl.DataFrame.to_arrow, pl.DataFrame.to_pandas])
def test_tables_in_memory(panel, clean, convert):
    assert_same(run(convert(panel), **SECTIONS), clean)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_lists_globs_and_folders(panel, clean, tmp_path, kind):
    folder = tmp_path / "data [2019]"
    folder.mkdir()
    parts = [folder / f"part{number}.{kind}" for number in range(2)]
    for frame, path in zip((panel, panel[:100], panel[100:]), (tmp_path / f"whole.{kind}", *parts), strict=True):
        getattr(frame, f"write_{kind}")(path)
    for path in (parts, folder / f"part*.{kind}", *[folder] * (kind == "parquet"), tmp_path / f"whole.{kind}"):
        assert_same(result := run_file(path), clean)
    assert result.info["input"]["files"][0]["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()


def test_a_csv_without_a_header(panel, clean, tmp_path):
    panel.write_csv(tmp_path / "panel.csv", include_header=False)
    assert_same(run_file(tmp_path / "panel.csv", {"column_names": panel.columns[:-1]}), clean)
    with pytest.raises(ConfigError, match=r"set data\.column_names"):
        run_file(tmp_path / "panel.csv")
    panel.select(pl.format("worker{}", "worker"), "firm", "y").write_csv(tmp_path / "panel.csv", include_header=False)
    with pytest.raises(ConfigError) as caught:
        run_file(tmp_path / "panel.csv")
    assert not re.search(r"worker\d", str(caught.value))


@pytest.mark.parametrize(
    "recode",
    [
        lambda column: column.cast(pl.String),
        lambda column: column.cast(pl.String).str.zfill(6).cast(pl.Categorical),
        lambda column: "id " + column.cast(pl.String).str.zfill(6),
        lambda column: column.cast(pl.Float32),
        lambda column: column + 2**62,
        lambda column: column.cast(pl.UInt64) + 2**63,
        lambda column: column * 10**15 - 5 * 10**17,
        lambda column: column.cast(pl.Date),
        lambda column: column.cast(pl.Decimal(20, 0)),
    ],
)
def test_identifiers_of_any_type(panel, clean, recode):
    assert_same(run(panel.with_columns(recode(pl.col("worker", "firm")).name.keep()), **SECTIONS), clean)


def test_identifiers_of_several_columns(panel, clean):
    split = panel.with_columns(siren=pl.col("firm") // 4, site=(pl.col("firm") % 4).cast(pl.String))
    assert_same(run(split, data={"firm": ["siren", "site"]}, **SECTIONS), clean)


@pytest.mark.parametrize(
    "label", [lambda firm: "0" * firm + "7", lambda firm: str(10**22 + firm), lambda firm: "1." + "1" + "0" * firm]
)
@pytest.mark.parametrize("data", [{}, {"derive": {"copy": "firm"}, "firm": "copy"}])
def test_a_csv_s_identifiers_are_never_merged(panel, clean, tmp_path, label, data):
    panel.with_columns(firm=pl.Series([label(firm) for firm in panel["firm"]])).write_csv(tmp_path / "panel.csv")
    assert run_file(tmp_path / "panel.csv", data | {"accept": "spellings"}).sample.equals(clean.sample)


def test_missing_markers_and_spaces_in_a_csv(panel, tmp_path):
    holes = panel.with_columns(y=panel["y"].scatter([1, 2, 3], None), worker=panel["worker"].scatter([4, 5], None))
    text = holes.cast(pl.String).with_columns(pl.all() + " ")
    text = text.with_columns(text["y"].scatter([1, 2], ["NA", "."]), text["worker"].scatter([4, 5], "NA"))
    text.rename({"age": " age"}).write_csv(tmp_path / "panel.csv", include_bom=True, line_terminator="\r\n")
    result = run_file(tmp_path / "panel.csv")
    assert_same(result, run(holes, **SECTIONS))
    assert noted(result, "5 (worker: 2, y: 3)")


def test_levels_sort_as_numbers_if_all_are_and_otherwise_by_code_point():
    assert encode([pl.Series(["10", "9", "-1.5", None])]).codes.tolist() == [2, 1, 0, -1]
    assert encode([pl.Series(["10", "9", "b", "Z", "é"])]).codes.tolist() == [0, 1, 3, 2, 4]
    assert encode([pl.Series([2.0, np.nan, 1.0, np.inf])], missing_last=True).codes.tolist() == [1, 2, 0, 2]


def test_hashed_codes_equal_sorted_ranks(monkeypatch):
    monkeypatch.setattr("akmboot.columns.frame.PART_ROWS", 777)
    numbers = pl.Series(np.random.default_rng(0).integers(-3000, 3000, 10_000)).scatter([0, 5000], None)
    for column in (numbers * 10**12, numbers / 7, "id" + numbers.cast(pl.String), pl.Series([0.0, -0.0, None, 1.0])):
        assert encode([column]).codes.tolist() == (column.rank("dense").cast(pl.Int64) - 1).fill_null(-1).to_list()


def test_groups_keep_their_types(panel):
    panel = panel.with_columns(
        day=pl.date("year", 1, 1), woman=pl.col("female") == 1, kind=pl.col("zone").cast(pl.Int8)
    )
    table = run(panel, groups={"all": ["day", "woman", "kind"]}).groups["all"]
    assert table.dtypes[:3] == [pl.Date, pl.Boolean, pl.Int8]
    assert table.row(0)[:4] == (date(2015, 1, 1), False, 0, "var_y")


def test_derived_columns_come_in_order_and_lose_nothing(panel):
    panel = panel.with_columns(
        pl.col("age").cast(pl.Int8), pay=(pl.col("y").exp() * 1000).cast(pl.Int32), days=pl.lit(7, pl.UInt8)
    )
    derive = {"daily": "pay / days / 3000000.0", "y": "ln(daily)", "square": "age * age", "label": "'1.5'"}
    derived = run(
        panel, data={"derive": derive, "where": "days - 8 < 0"}, controls={"numeric": "square"}, groups={"g": "label"}
    )
    direct = panel.with_columns(y=(pl.col("pay") / 21e6).log(), square=pl.col("age").cast(pl.Int64) ** 2)
    np.testing.assert_allclose(
        all_moments(derived)[:10], all_moments(run(direct, controls={"numeric": "square"})), rtol=1e-5
    )
    assert derived.groups["g"]["label"][0] == "1.5"


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"outcome": "hour"}, ConfigError, "data.outcome names the column 'hour'.* Did you mean 'hours'"),
        ({"where": "agee > 20"}, ConfigError, "data.where names the column 'agee'.* Did you mean 'age'"),
        ({"where": "age >"}, ConfigError, "data.where cannot be read"),
        ({"where": "age > 20 and60"}, ConfigError, "data.where cannot be read"),
        ({"where": "age"}, ConfigError, "true or false"),
        ({"where": "name > 3"}, DataError, "data.where needs numbers, but the column 'name' .* first in row 1 of"),
        ({"where": "age = '40'"}, ConfigError, "has the text '40'. Convert with real"),
        ({"where": "y" + " + y" * 5000 + " > 0"}, ConfigError, "more than 500 operators"),
        ({"derive": {"y": "cast(name as double)"}}, DataError, "needs numbers"),
        ({"where": "age > 200"}, DataError, "No row meets"),
        ({"derive": {"y": "ln(0 * y)"}}, DataError, "Every row has a missing"),
        ({"derive": {"y": "3"}}, DataError, "is constant"),
        ({"derive": {"y": "y * 1e200"}}, DataError, "too large"),
        ({"outcome": "name"}, DataError, "'name' is not a number in .* first in row 1 of the table"),
        ({"weight": "female"}, DataError, "zero or negative"),
        ({"weight": "w", "derive": {"w": "-hours"}}, DataError, "zero or negative"),
    ],
)
def test_bad_columns_are_named_and_their_values_are_not(panel, data, error, message):
    with pytest.raises(error, match=message) as caught:
        run(panel.with_columns(name=pl.lit("secret")), data=data)
    assert "secret" not in str(caught.value)


def test_formulas_take_codes_as_numbers_or_as_text_and_nan_as_missing(panel):
    coded = panel.with_columns(
        code=pl.col("zone").cast(pl.String).str.zfill(2), gap=pl.when(pl.col("zone") == 0).then(np.nan).otherwise(1.0)
    )
    expected = (panel["zone"] > 0).sum()
    for where in ("code > 0", "code <> '00'", "code * 2 >= 2", "code || code <> '0000'", "gap > 0"):
        assert run(coded, data={"where": where}).sample["rows"][1] == expected
    padded = panel.with_columns(firm=pl.Series(["0" * firm + "7" for firm in panel["firm"]]))
    result = run(padded, data={"where": "count(*) over (partition by firm) > 20", "accept": "spellings"})
    assert result.sample["rows"][1] == panel.filter(pl.len().over("firm") > 20).height < panel.height
