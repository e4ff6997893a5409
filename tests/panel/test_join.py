"""`data.join`, against pandas' merge."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest

from akmboot import ConfigError, DataError
from akmboot.columns import frame as frames
from akmboot.panel.prepare import load_panels
from akmboot.results.stata import About, write_stata
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.spec.load import load_plan
from tests.panels import assert_same, config, noted, run

WRITERS = {
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "csv": pl.DataFrame.write_csv,
    "dta": lambda frame, path: write_stata(frame, {}, path),
}


def joined(panel, joins, names, **data):
    plan = load_plan(config({"join": joins, **data}, groups={"g": names}))
    (found,) = load_panels(plan, panel, Work(Messages.silent()), Memory()).of_model.values()
    return found.frame.whole(names), found.origin


def entry(folder, frame, by, name="other.parquet", **keys):
    WRITERS[name.partition(".")[2]](frame, folder / name)
    return {"path": str(folder / name), "by": by, **keys}


@pytest.mark.parametrize("seed", range(40))
def test_a_join_equals_a_merge_in_pandas(tmp_path, monkeypatch, seed):
    """The keys have missing values and types of their own on both sides, and the panel is in several parts."""
    rng, n_rows = np.random.default_rng(seed), 200
    monkeypatch.setattr(frames, "PART_ROWS", int(rng.choice([17, 64, 1000])))
    keys = ["a", "b"][: 1 + seed % 2]
    panel = pl.DataFrame({"worker": rng.integers(50, size=n_rows), "firm": 1, "y": rng.normal(size=n_rows)})
    panel = panel.with_columns(
        pl.Series(key, rng.integers(1, 9, n_rows)).scatter(rng.integers(n_rows, size=9), None) for key in keys
    )
    other = pl.DataFrame({f"its_{key}": rng.integers(1, 12, 40) for key in keys}).unique(maintain_order=True)
    other = pl.concat([other, other.clear(2)])
    other = other.with_columns(number=rng.normal(size=len(other)), text=rng.choice(["p", "q", "r"], len(other)))
    by = {key: f"its_{key}" for key in keys}
    expected = panel.to_pandas().merge(other.drop_nulls().to_pandas(), "left", left_on=keys, right_on=[*by.values()])

    def retyped(frame, names):
        kinds = pl.Int8, pl.Int64, pl.Float32, pl.Float64, pl.String
        return frame.cast({name: kinds[rng.integers(len(kinds))] for name in names})

    join = entry(tmp_path, retyped(other, by.values()), by, f"other.{list(WRITERS)[seed // 2 % 4]}")
    found, origin = joined(retyped(panel, keys), [join], ["number", "text"])
    assert found.equals(pl.from_pandas(expected[["number", "text"]]))
    assert origin.fingerprint["joins"][0]["rows_without_match"] == expected["number"].isna().sum()


def test_a_run_with_joins_gives_what_the_merged_file_gives(panel, tmp_path):
    """One file has labels and settings of its own, and the next is joined on a column that the first gave."""
    firms = panel.select(id="firm", region="zone").unique()
    write_stata(firms, {"region": About("Region of the firm", {0: "North", 1: "East", 2: "West"})}, tmp_path / "f.dta")
    (tmp_path / "cpi.csv").write_text(
        "Price index\nzone;year;CPI\n"
        + "".join(f"{zone};{year};1,{zone}{year % 10}\n" for zone in range(3) for year in range(2016, 2021))
    )
    joins = [{"path": str(tmp_path / "f.dta"), "by": {"firm": "id"}}]
    joins.append(
        {"path": str(tmp_path / "cpi.csv"), "by": {"region": "zone", "year": "year"}, "rename": {"cpi": "prices"}}
    )
    data, sections = {"derive": {"real": "y / prices"}, "outcome": "real"}, {"groups": {"g": "region"}}
    result = run(panel, data=data | {"join": joins}, **sections, output={"dir": tmp_path / "results"})
    prices = pl.when(pl.col("year") > 2015).then((100 + 10 * pl.col("zone") + pl.col("year") % 10) / 100).round(2)
    assert_same(result, run(panel.with_columns(region="zone", prices=prices), data=data, **sections))
    assert result.groups["g"]["region"].unique(maintain_order=True).to_list() == ["North", "East", "West"]
    unmatched, info = (panel["year"] == 2015).sum(), json.loads((tmp_path / "results" / "run.json").read_text())
    assert [own["rows_without_match"] for own in info["input"]["joins"]] == [0, unmatched]
    assert noted(result, f"without a match in cpi.csv: {unmatched} of") and noted(result, "in f.dta: none")
    assert info["config"]["labels"]["columns"]["region"] == "Region of the firm"
    assert_same(run(panel, **info["config"] | {"output": {}}), result)


def test_a_join_can_use_the_year_that_spells_make(tmp_path):
    spell = pl.DataFrame({"worker": 1, "firm": 1, "y": 1.0, "first": date(2015, 12, 1), "last": date(2016, 1, 9)})
    join = entry(tmp_path, pl.DataFrame({"year": [2016, 2015], "cpi": [2, 1]}), "year")
    found, _ = joined(spell, join, ["cpi"], spells={"start": "first", "end": "last"}, period="month")
    assert found["cpi"].to_list() == [1, 2]


@pytest.mark.parametrize(
    ("other", "error", "message"),
    [
        ({"firm": [1, 2, 1], "x": 1}, DataError, "must identify its rows, but 1 repeat .* row 3 of"),
        ({"firm": [1, 2], "x": 1, "y": 2}, ConfigError, "'y' is in use, and the panel .* has it too"),
        ({"firm": [-1, -2], "x": 1}, DataError, "No row of the panel finds its firm"),
        ({"firm": ["01", "10"], "x": 1}, DataError, "spelled in another way"),
        ({"firm": [date(2015, 1, 1)], "x": 1}, DataError, "Give both one type"),
        ({"firm": pl.Series([1, 2**25], dtype=pl.Float32), "x": 1}, DataError, "lost_digits"),
        ({"plant": [1], "x": 1}, ConfigError, "In the join of other.parquet: data.join.by names the column 'firm'"),
    ],
)
def test_a_join_that_cannot_be_meant_stops(panel, tmp_path, other, error, message):
    with pytest.raises(error, match=message):
        joined(panel, [entry(tmp_path, pl.DataFrame(other), "firm")], ["x"])


def test_a_joined_file_that_changes_is_read_again(panel, tmp_path):
    found = []
    for scale in (1.0, 2.0):
        join = entry(tmp_path, panel.select("year", scale=scale).unique(), "year")
        panel.write_parquet(tmp_path / "panel.parquet")
        data = {"path": str(tmp_path / "panel.parquet"), "join": join, "derive": {"z": "y * scale"}, "outcome": "z"}
        found.append(run(None, data=data, compute={"checkpoint": str(tmp_path / "saved")}).decomposition["plugin"][0])
    assert found[1] == pytest.approx(4 * found[0])


YEAR, MONTH = pl.col("year"), pl.col("month")


@pytest.mark.parametrize(
    ("month", "by"),
    [
        (MONTH, ["year", "month"]),
        (pl.format("{}m{}", YEAR, MONTH), ["month"]),
        (pl.date(YEAR, MONTH, 1).dt.strftime("%Y-%m"), ["month"]),
        (YEAR * 100 + MONTH, ["month"]),
        (pl.date(YEAR, MONTH, 1), ["month"]),
        ((YEAR - 1960) * 12 + MONTH - 1, ["month"]),
    ],
)
def test_monthly_spells_find_their_month_however_it_is_written(tmp_path, month, by):
    spells = pl.select(worker=1, firm=1, y=2.0, start=pl.date(2015, 11, 3), end=pl.date(2016, 2, 1))
    index = pl.DataFrame({"year": np.repeat([2015, 2016], 12), "month": np.tile(range(1, 13), 2), "cpi": range(24)})
    join = entry(tmp_path, index.with_columns(month=month).select(*by, "cpi"), by, "cpi.csv")
    found, _ = joined(spells, [join], ["cpi"], period="month", spells={"start": "start", "end": "end"})
    assert found["cpi"].to_list() == [10, 11, 12, 13]


def test_a_cell_that_is_no_number_is_sought_in_the_joined_file(panel, tmp_path):
    join = entry(tmp_path, pl.DataFrame({"zone": [0, 1, 2], "cpi": ["1", "n.v.", "2"]}), ["zone"], "cpi.csv")
    with pytest.raises(DataError, match=r"the row of cpi\.csv that is joined to"):
        joined(panel, [join], ["real"], derive={"real": "y - ln(cpi)"})
