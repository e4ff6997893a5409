"""Deliveries whose files differ from year to year give what one clean file gives."""

import polars as pl
import pytest

from akmboot import ConfigError, DataError
from akmboot.panel.starter import starter_config
from akmboot.results.stata import About, write_stata
from tests.panels import SECTIONS, assert_same, noted, run, run_file, stops_for


def deliver(panel, folder, write):
    """Calls write(rows without their year, year, path without an ending) for each year."""
    for (year,), rows in panel.sort("year", maintain_order=True).group_by("year", maintain_order=True):
        write(rows.drop("year"), year, folder / f"pay_{year}")
    return run(panel.sort("year", maintain_order=True), **SECTIONS)


def as_stata(change=lambda rows, year: rows, labels=lambda year: {}):
    return lambda rows, year, path: write_stata(change(rows, year), labels(year), path.with_suffix(".dta"))


def test_the_year_can_be_only_in_the_name(panel, tmp_path):
    clean = deliver(panel, tmp_path, as_stata())
    (tmp_path / "pay_labels.dta").write_text("no data")
    assert_same(run_file(tmp_path / "pay_{year}.dta"), clean)
    assert "path: '" + (tmp_path / "pay_{year}.dta").as_posix() in starter_config(str(tmp_path / "pay_2016.dta"))
    (tmp_path / "pay_2016.dta").rename(tmp_path / "pay_2016_new.dta")
    with pytest.raises(DataError, match=r"pay_2016_new\.dta may be a part of the data"):
        run_file(tmp_path / "pay_{year}.dta")


def test_placeholders_can_be_text_and_stand_in_folders(panel, tmp_path):
    for (year, zone), rows in panel.group_by("year", "zone"):
        (folder := tmp_path / f"zone {'ABC'[zone]}").mkdir(exist_ok=True)
        rows.drop("year", "zone").write_parquet(folder / f"{year}_pay.parquet")
    result = run_file(tmp_path / "zone {zone}" / "{year}_*.parquet", groups={"g": ["zone", "year"]})
    assert result.groups["g"]["zone", "year"].unique(maintain_order=True).rows()[4:6] == [("A", 2019), ("B", 2015)]


def test_a_column_can_be_renamed_for_some_files_or_wherever_it_is(panel, tmp_path):
    clean = deliver(panel, tmp_path, as_stata(lambda rows, year: rows.rename({"y": "Lohn"}) if year == 2019 else rows))
    for name in ("pay_2015.dta", "pay_2016.dta", "pay_2017.dta", "pay_2018.dta"):
        (tmp_path / name).rename(tmp_path / f"old_{name}")
    entries = [
        str(tmp_path / "old_pay_{year}.dta"),
        {"path": str(tmp_path / "pay_{year}.dta"), "rename": {"lohn": "y"}},
    ]
    assert_same(run_file(entries), clean)
    assert run_file(tmp_path / "*pay_{year}.dta", {"rename": {"Lohn": "y"}}).sample.equals(clean.sample)
    with pytest.raises(ConfigError, match=r"'Lonh', which is in none of its files.*Lohn"):
        run_file(tmp_path / "*pay_{year}.dta", {"rename": {"Lonh": "y"}})


@pytest.mark.parametrize("separators", [",;;\t,", ";;;;;"])
def test_separators_and_decimal_marks_can_change(panel, tmp_path, separators):
    def write(rows, year, path):
        rows.write_csv(path.with_suffix(".csv"), separator=separators[year - 2015], decimal_comma=year in (2016, 2017))

    clean = deliver(panel, tmp_path, write)
    assert_same(run_file(tmp_path / "pay_{year}.csv"), clean)


def test_a_file_whose_marks_could_be_either_needs_its_own_setting(panel, tmp_path):
    def write(rows, year, path):
        rows.write_csv(
            path.with_suffix(".csv"), separator=";", decimal_comma=year > 2016, float_precision=3 + (year < 2019)
        )

    clean = deliver(panel.with_columns(pl.col("y").round(3)), tmp_path, write)
    with pytest.raises(DataError, match="could be decimal or for thousands"):
        run_file(tmp_path / "pay_{year}.csv")
    assert_same(run_file(tmp_path / "pay_{year}.csv", {"thousands": "none"}), clean)


def test_formats_and_the_types_of_identifiers_can_change(panel, tmp_path):
    def write(rows, year, path):
        rows = rows.cast(
            {"firm": [pl.String, pl.Float64, pl.Int16][year % 3], "worker": [pl.Int32, pl.String][year % 2]}
        )
        rows.write_csv(path.with_suffix(".csv")) if year == 2019 else write_stata(rows, {}, path.with_suffix(".dta"))

    clean = deliver(panel, tmp_path, write)
    assert_same(run_file([str(tmp_path / "pay_{year}.dta"), str(tmp_path / "pay_{year}.csv")]), clean)


def test_an_identifier_whose_text_is_padded_stops_beside_its_numbers(panel, tmp_path):
    padded = pl.col("firm").cast(pl.String).str.zfill(3)
    deliver(panel, tmp_path, as_stata(lambda rows, year: rows.with_columns(padded) if year == 2017 else rows))
    with stops_for("spellings"):
        run_file(tmp_path / "pay_{year}.dta")


@pytest.mark.parametrize(
    ("old", "new", "outcome"),
    [
        ({1: "Male", 2: "Female"}, {1: "Men", 2: "Women"}, None),
        ({1: "East", 2: "West"}, {1: "East Germany", 2: "West Germany"}, None),
        ({1: "Men", 2: "Women"}, {1: "Women", 2: "Men"}, "decode it"),
        ({1: "Mann", 2: "Frau"}, {2: "Men", 3: "Women"}, "value_labels"),
        ({1: "Skilled"}, {1: "Unskilled"}, "value_labels"),
        ({1: "Berlin", 2: "Bonn"}, {1: "Berlin", 2: "Munich"}, "value_labels"),
    ],
)
def test_a_label_can_be_reworded_but_not_recoded(panel, tmp_path, old, new, outcome):
    def labels(year):
        return {"female": About("Kind", old if year < 2018 else new)}

    clean = deliver(panel, tmp_path, as_stata(lambda rows, _: rows.with_columns(pl.col("female") + 1), labels))
    if outcome:
        with pytest.raises(DataError, match=outcome):
            run_file(tmp_path / "pay_{year}.dta")
        return
    assert_same(result := run_file(tmp_path / "pay_{year}.dta"), clean)
    assert set(result.groups["gender"]["female"]) == set(new.values()) and noted(result, "the last file's labels")


def test_text_in_some_years_gets_the_codes_of_its_labels_in_others(panel, tmp_path):
    def write(rows, year, path):
        if year < 2018:
            rows.with_columns(pl.col("female").replace_strict({0: "Mann", 1: word})).write_csv(path.with_suffix(".csv"))
        else:
            write_stata(rows, {"female": About("", {0: "Mann", 1: "Frau"})}, path.with_suffix(".dta"))

    word = "Frau"
    clean = deliver(panel, tmp_path, write)
    assert_same(run_file(tmp_path / "pay_{year}.*"), clean)
    with pytest.raises(DataError, match=r"pay_2015\.csv may be a part of the data"):
        run_file(tmp_path / "pay_{year}.dta")
    word = "weiblich"
    deliver(panel, tmp_path, write)
    with stops_for("value_labels"):
        run_file(tmp_path / "pay_{year}.*")


def test_a_renamed_column_is_found_by_init_and_named_by_the_error(panel, tmp_path):
    deliver(panel, tmp_path, as_stata(lambda rows, year: rows.rename({"y": "lnwage"}) if year > 2017 else rows))
    assert "rename: {lnwage: y}" in starter_config(str(tmp_path / "pay_2016.dta"))
    with pytest.raises(ConfigError, match=r"set rename: \{that_name: y\}"):
        run_file(tmp_path / "pay_{year}.dta")


def test_a_year_that_is_lost_whole_gets_a_warning(panel):
    result = run(panel.with_columns(y=pl.when(pl.col("year") != 2017).then("y")), data={"period": "year"})
    assert any("every row of 1 of the periods" in warning for warning in result.info["warnings"])
