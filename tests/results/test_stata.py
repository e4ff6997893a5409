"""The Stata files that a run writes, as two other libraries read them."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from akmboot.results.stata import About, write_stata
from tests.panels import CONTROLS, run_file
from tests.stata_files import Column
from tests.stata_files import write_stata as write_input

TABLE = pl.DataFrame(
    {
        "small": pl.Series([-127, 100, None], dtype=pl.Int8),
        "edge": pl.Series([101, -128, None], dtype=pl.Int8),
        "wide": [2**31 - 27, None, -(2**53)],
        "huge": pl.Series([2**63 + 1, 7, None], dtype=pl.UInt64),
        "single": pl.Series([0.5, None, float("nan")], dtype=pl.Float32),
        "double": [1e-300, None, -1 / 3],
        "flag": [True, None, False],
        "text": ["Køln 東京", None, "007"],
        "day": [date(1959, 12, 31), None, date(2020, 2, 29)],
        "time": [datetime(2001, 2, 3, 4, 5, 6), None, datetime(1960, 1, 1)],
        "two words": [1, 2, 3],
        "two_words": [4, 5, 6],
        "1" + "x" * 40: [7, 8, 9],
    }
)


def test_every_type_comes_back_unchanged(tmp_path):
    write_stata(TABLE, {"small": About("Größe " * 20, {100: "Groß", 5: "unused"})}, file := tmp_path / "t.dta")
    first, (second, about) = pd.read_stata(file, convert_categoricals=False), pyreadstat.read_dta(file)
    names = [*TABLE.columns[:7], "text", "day", "time", "two_words_", "two_words", "_1" + "x" * 26]
    names[5] = "_double"
    for found in (first, second):
        assert list(found.columns) == names
        numbers = found[[*names[:3], *names[4:7], *names[10:]]].astype(float)
        np.testing.assert_array_equal(numbers, TABLE.drop("huge", "text", "day", "time").cast(pl.Float64))
        assert [list(found["huge"]), list(found["text"])] == [[str(2**63 + 1), "7", ""], ["Køln 東京", "", "007"]]
        for name in ("day", "time"):
            assert pd.to_datetime(found[name]).equals(
                pd.to_datetime(pd.Series(TABLE[name].to_list())).astype(pd.to_datetime(found[name]).dtype)
            )
    assert about.variable_value_labels == {"small": {100: "Groß"}}
    assert (about.column_labels[0], about.column_labels[10]) == (("Größe " * 20)[:80], "two words")
    write_stata(TABLE.clear(), {}, file)
    assert pd.read_stata(file).shape == (0, TABLE.width)


@pytest.mark.parametrize("kind", ["float", "long"])
def test_effects_and_groups_merge_back_by_their_codes(panel, tmp_path, kind):
    special = {
        "firm": Column("firm", kind, (panel["firm"] + 16_000_000).to_list()),
        "female": Column("female", kind, panel["female"].to_list(), labels={0: b"Men", 1: b"Women"}),
        "year": Column("year", kind, (panel["year"] - 1800).to_list(), display="%tq"),
        "zone": Column("zone", kind, panel["zone"].to_list()),
    }
    source, output = (
        write_input(tmp_path / "in.dta", panel, **special),
        {"dir": tmp_path / "r", "effects": tmp_path / "e"},
    )
    groups = {"g": ["female", "year"], "zone": "zone", "age": {"column": "age", "bins": [40]}}
    result = run_file(source, {"period": "year"}, groups=groups, controls=CONTROLS, output=output | {"stata": True})
    given, plain = pd.read_stata(source, convert_categoricals=False), {"convert_categoricals": False}
    merged = given.merge(pd.read_stata(output["effects"] / "firms.dta"), on="firm", validate="m:1")
    merged = merged.merge(pd.read_stata(output["effects"] / "rows.dta"), on=["worker", "year"], validate="1:1")
    assert len(merged) == result.sample["rows"][-1] and merged["firm_effect_x"].equals(merged["firm_effect_y"])
    by_group = pd.read_stata(output["dir"] / "by_g.dta", **plain)
    assert len(given.merge(by_group[by_group["moment"] == "var_firm"], on=["female", "year"])) == len(given)
    np.testing.assert_array_equal(by_group["corrected"], result.groups["g"]["corrected"])
    about = pyreadstat.read_dta(output["dir"] / "by_g.dta")[1]
    assert about.variable_value_labels == {"female": {0: "Men", 1: "Women"}}
    assert about.column_names_to_labels["corrected"] == "Corrected estimate"
    assert list(pd.read_stata(output["dir"] / "by_age.dta")["age"].unique()) == ["< 40", ">= 40"]
    assert (output["effects"] / "firms.csv").read_text().splitlines()[1].startswith("16000000,")
    assert (output["dir"] / "by_zone.csv").read_text().splitlines()[1].startswith("0,")
    run_file(source, output=output)
    assert not list(tmp_path.glob("*/*.dta"))
