from collections import Counter
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import akmboot
from akmboot import ConfigError, DataError
from akmboot.cli import main
from akmboot.panel.prepare import load_panels
from akmboot.panel.roles import guess_roles
from akmboot.runtime.memory import Memory
from akmboot.runtime.work import Work
from akmboot.spec.load import load_plan
from tests.panels import EXACT, ROOT, config, run, stops_for, values
from tests.tiny_shards import shrink

DATA = {"spells": {"start": "began", "end": "ended"}, "period": "year"}


@pytest.fixture(scope="module")
def spells():
    """Each worker's jobs follow one another, and last from a day to three years."""
    rng, rows = np.random.default_rng(0), []
    for worker in range(120):
        day = date(2011, 12, 20) + timedelta(int(rng.integers(30)))
        for length in rng.choice([1, 12, 366, 700, 1100], 3).tolist():
            rows.append(
                (worker, int(rng.integers(9)), day, day + timedelta(length - 1), length * rng.lognormal(4, 0.3))
            )
            day += timedelta(length)
    return pl.DataFrame(rows, ["worker", "firm", "began", "ended", "pay"], orient="row")


def by_year(spells, until=date.max):
    """Counts the days one by one."""
    rows = []
    for number, (worker, firm, began, ended, pay) in enumerate(spells.iter_rows(), 1):
        days = [began + timedelta(step) for step in range((ended - began).days + 1)]
        years = Counter(day.year for day in days if day <= until)
        rows += [(number, worker, firm, year, count, np.log(pay / len(days))) for year, count in years.items()]
    return pl.DataFrame(rows, ["spell", "worker", "firm", "year", "days", "y"], orient="row")


@pytest.mark.parametrize("kind", ["table", "text", "small parts"])
def test_spells_give_the_results_of_their_years(spells, tmp_path, monkeypatch, kind):
    data, frame = DATA | {"derive": {"y": "ln(pay / spell_days)"}, "weight": "days"}, spells
    until = date(2015, 6, 30) if kind == "text" else date.max
    if kind == "text":
        spells.write_csv(tmp_path / "spells.csv", date_format="%d%b%Y")
        data, frame = data | {"path": tmp_path / "spells.csv", "spells": DATA["spells"] | {"until": until}}, None
    if kind == "small parts":
        shrink(monkeypatch.setattr)
    sections = {"controls": {"categorical": ["year"]}, "correction": EXACT}
    result, expected = (
        run(frame, data=data, **sections, output={"effects": tmp_path / "effects"}),
        by_year(spells, until),
    )
    assert values(result) == pytest.approx(values(run(expected, data={"weight": "days", "period": "year"}, **sections)))
    rows = pl.read_parquet(tmp_path / "effects" / "rows.parquet")
    assert result.sample["rows"][0] == expected.height and not any("overlap" in each for each in result.info["notes"])
    assert set(rows["input_row", "worker", "year"].rows()) <= set(expected["spell", "worker", "year"].rows())


def test_faulty_spells_are_dropped_or_named(spells):
    faulty = [
        (0, 1, None, date(2012, 1, 1)),
        (0, 1, date(1900, 1, 1), None),
        (1, 1, date(2013, 1, 2), date(2013, 1, 1)),
        (200, 1, date(2019, 12, 31), None),
        (200, 2, date(2020, 2, 1), date(9999, 12, 31)),
        (200, 2, date(2020, 3, 1), date(2020, 3, 9)),
        (201, 2, date(2021, 1, 1), None),
    ]
    more = pl.DataFrame(faulty, spells[:, :4].schema, orient="row").with_columns(pay=50.0)
    frame, data = pl.concat([spells, more]).with_columns(Days=1), DATA | {"derive": {"y": "ln(pay)"}}
    with pytest.raises(DataError, match=r"end is missing.*: 3.*data.spells.until"):
        run(frame, data=data)
    result = run(frame, data=data | {"spells": DATA["spells"] | {"until": "2020-12-31"}})
    said = " ".join(result.info["notes"])
    assert "dropped: 4 (no start: 2, an end before the start: 1, a start after data.spells.until: 1)" in said
    assert "at the same firm: 1." in said and "makes the column 'days'" in said
    assert result.sample["rows"][0] == by_year(spells, date(2020, 12, 31)).height + 4


def test_an_end_that_is_the_next_start_is_pointed_out_and_a_formula_mends_it(spells):
    frame, data = spells.with_columns(pl.col("ended") + timedelta(1)), DATA | {"derive": {"y": "ln(pay)"}}
    with pytest.raises(DataError, match=r"subtract 1.*accept: \[shared_days\]"):
        run(frame, data=data)
    mended = run(frame, data=data | {"spells": {"start": "began", "end": "ended - 1"}})
    assert mended.decomposition.equals(run(spells, data=data).decomposition)


def test_the_remedies_for_numbers_in_place_of_dates_work(spells):
    data, packed = DATA | {"derive": {"y": "ln(pay)"}}, pl.col("ended").dt.to_string("%Y%m%d").cast(int)
    frame = spells.with_columns(began=(pl.col("began") - date(1960, 1, 1)).dt.total_days(), ended=packed)
    with pytest.raises(DataError, match="start does not give dates") as error:
        run(frame, data=data)
    start = str(error.value).split("write ")[1].split(". ")[0].replace("x", "began")
    assert "data.date_format: '%Y%m%d'" in str(error.value)
    mended = data | {"spells": {"start": start, "end": "ended"}, "date_format": "%Y%m%d"}
    with pytest.raises(DataError, match=r"first in row 1 of.*data\.missing"):
        run(frame.with_columns(frame["ended"].clone().scatter(range(100), 99_999_999)), data=mended)
    result = run(frame, data=mended)
    assert result.decomposition.equals(run(spells, data=data).decomposition)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"spells": DATA["spells"]}, "Add period: year"),
        (DATA | {"spells": DATA["spells"] | {"until": 2019}}, "like 2019-12-31"),
        (DATA | {"spells": {"start": "begun", "end": "ended"}}, "spells.start names the column 'begun'.*'began'"),
    ],
)
def test_mistakes_in_the_config(spells, data, message):
    with pytest.raises(ConfigError, match=message):
        run(spells, data=data | {"outcome": "pay"})


@pytest.mark.parametrize(
    ("data", "periods", "days"),
    [
        ({"period": "month"}, ["2015m11", "2015m12", "2016m1", "2016m2", "2016m3"], [11, 31, 31, 29, 1]),
        ({"period": "quarter"}, ["2015q4", "2016q1"], [42, 61]),
        ({"period": "t", "by": "quarter"}, ["2015q4", "2016q1"], [42, 61]),
        ({"period": "month", "by": "year"}, ["2015", "2016"], [42, 61]),
    ],
    ids=str,
)
def test_spells_are_split_at_the_periods_that_are_named(data, periods, days):
    spell = pl.DataFrame({"worker": 1, "firm": 1, "y": 1.0, "first": date(2015, 11, 20), "last": date(2016, 3, 1)})
    keys = {"spells": {"start": "first", "end": "last", "by": data.get("by")}, "period": data["period"]}
    used = [data["period"], "days", *["year"] * (data.get("by") != "year")]
    (panel,) = load_panels(load_plan(config(keys, groups={"g": used})), spell, Work.aside(), Memory()).of_model.values()
    labels = panel.origin.value_labels.get(data["period"], {})
    assert [labels.get(own, str(own)) for own in panel.frame[data["period"]]] == periods
    assert panel.frame["days"].to_list() == days
    assert "year" not in used or panel.frame["year"].to_list() == [int(own[:4]) for own in periods]


def test_spells_are_not_silently_split_at_years_for_weeks():
    with pytest.raises(ConfigError, match="by year, quarter or month"):
        load_plan(config({"spells": {"start": "first", "end": "last"}, "period": "week"}))


@pytest.mark.parametrize(
    "columns",
    [
        "persnr_siab betnr_siab jahr tentgelt frau",
        "nninouv siren an s_brut sx",
        "cod_pgr matr_az anno retrib03 sesso",
        "ntrab nuemp ano rganho sexo",
        "PIS cnpj_raiz ano rem_med_r genero",
        "LopNr LopNr_PeOrgNr År LonFInk Kön",
        "pik sein qtime earn sex",
    ],
)
def test_the_registers_names_are_known(columns):
    found = guess_roles(["idade", *reversed(columns.split())], {})
    assert [found[role] for role in ("worker", "firm", "period", "outcome", "gender", "age")] == [
        *columns.split(),
        "idade",
    ]


def test_init_reads_labels_and_finds_spells(spells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = {
        "v0": "Mean wage in the year of birth",
        "v1": "Persönliche Identifikationsnummer der Person",
        "v2": "Betriebsnummer",
        "v3": "Start date of the spell",
        "v4": "End date of the spell",
        "v5": "Tagesentgelt",
    }
    table = pl.DataFrame([pl.Series([1980] * spells.height), *spells]).to_pandas().set_axis(list(labels), axis=1)
    table.to_stata("s.dta", write_index=False, convert_dates={"v3": "td", "v4": "td"}, variable_labels=labels)
    written = CliRunner().invoke(main, ["init", "s.dta"]).stdout_bytes
    (config := tmp_path / "config.yaml").write_bytes(written.replace(b"report: true", b"report: false"))
    data = (result := akmboot.run(config)).info["config"]["data"]
    assert (data["worker"], data["firm"], data["derive"]) == (["v1"], ["v2"], {"log_wage": "ln(v5)"})
    assert result.sample["rows"][0] == by_year(spells).height


def test_the_manual_s_config_sums_each_job_and_keeps_the_best(spells, tmp_path):
    twice = (
        pl.concat([spells, spells.with_columns(pl.col("firm") // 2)])
        .with_row_index()
        .with_columns(pay=pl.col("pay") + pl.col("index"))
    )
    unpaid = [twice[::5].with_columns(pay=pl.lit(pay, pl.Float64)) for pay in (0, None)]
    frame = pl.concat([twice, *unpaid]).select(
        persnr="worker", betnr="firm", begepi="began", endepi="ended", tentgelt="pay"
    )
    page = (ROOT / "docs" / "how-to" / "prepare.md").read_text("utf-8")
    (file := tmp_path / "config.yaml").write_text(
        page.split("```yaml")[1].split("```")[0] + "correction: {method: exact}"
    )
    rows = by_year(twice.drop("index"), date(2019, 12, 31))
    rows = rows.with_columns(pay=rows["days"] * twice["pay"].gather(rows["spell"] - 1))
    jobs = rows.group_by("worker", "firm", "year").agg(pl.sum("pay"), y=(pl.sum("pay") / pl.sum("days")).log())
    best = jobs.sort("pay").unique(["worker", "year"], keep="last")
    assert values(akmboot.run(file, frame)) == pytest.approx(
        values(run(best, data={"period": "year"}, correction=EXACT))
    )


def test_init_does_not_guess_whether_a_spell_s_pay_is_a_rate(spells, tmp_path):
    names = {"began": "begepi", "ended": "endepi"}
    spells.select(begorig="began", endorig="ended").hstack(spells.rename(names)).write_parquet(tmp_path / "s.parquet")
    (config := tmp_path / "config.yaml").write_bytes(
        CliRunner().invoke(main, ["init", str(tmp_path / "s.parquet")]).stdout_bytes
    )
    assert "{start: begepi, end: endepi}" in config.read_text("utf-8") and "pay / spell_days" in config.read_text(
        "utf-8"
    )
    with pytest.raises(ConfigError, match="log_wage is empty"):
        akmboot.run(config)


def test_a_condition_on_spells_keeps_them_out_of_sums(spells):
    frame = pl.concat([spells.with_columns(bonus=0), spells[::3].with_columns(bonus=1, ended=pl.lit(None, pl.Date))])
    data = DATA | {"derive": {"y": "ln(sum(pay) over (partition by worker, firm, year))"}}
    result = run(frame, data=data | {"spells": DATA["spells"] | {"where": "bonus == 0"}})
    assert result.decomposition.equals(run(spells, data=data).decomposition)


def test_months_and_text_get_remedies_of_their_own(spells):
    months = {"start": "mofd(began)", "end": "mofd(ended)"}
    with pytest.raises(DataError, match="It counts months"):
        run(spells, data=DATA | {"outcome": "pay", "spells": months})
    whole = {"start": f"dofm({months['start']})", "end": f"dofm({months['end']} + 1) - 1"}
    rounded = spells.with_columns(pl.col("began").dt.month_start(), pl.col("ended").dt.month_end())
    data, frame = (
        DATA | {"derive": {"y": "ln(pay / days)"}},
        rounded.with_columns(pl.col("ended").dt.to_string("%d.%m.%Y")),
    )
    with pytest.raises(DataError, match=r"'ended' is not a date .* first in row 8 of"):
        run(frame.with_columns(frame["ended"].scatter(7, "31.02.2017")), data=data)
    mended = run(frame, data=data | {"spells": {"start": "began", "end": "as.Date(ended, '%d.%m.%Y')"}})
    assert mended.decomposition.equals(run(spells, data=data | {"spells": whole}).decomposition)
    assert mended.decomposition.equals(run(frame, data=data).decomposition)


def test_a_spell_in_a_time_zone_has_its_local_days(spells):
    data = DATA | {"derive": {"y": "ln(pay / days)"}}
    zoned = spells.with_columns(pl.col("began", "ended").cast(pl.Datetime).dt.replace_time_zone("Europe/Berlin"))
    assert run(zoned, data=data).decomposition.equals(run(spells, data=data).decomposition)


@pytest.mark.parametrize(
    ("column", "day", "key", "bound"),
    [
        ("began", date(1960, 1, 1), "since", date(2011, 12, 20)),
        ("began", date(1970, 1, 1), "since", date(2011, 12, 20)),
        ("ended", date(2079, 6, 6), "until", date(2021, 12, 31)),
    ],
)
def test_spells_that_pile_up_on_a_placeholder_day(spells, column, day, key, bound):
    rows, data = np.arange(0 if key == "since" else 2, 60, 3), DATA | {"derive": {"y": "ln(pay)"}, "weight": "days"}
    piled, meant = (spells.with_columns(spells[column].clone().scatter(rows, value)) for value in (day, bound))
    with stops_for("placeholder_day"):
        run(piled, data=data)
    data["spells"] = DATA["spells"] | {key: bound}
    assert run(piled, data=data).decomposition.equals(run(meant, data=data).decomposition)
    # Their length is not known, so their pay gives no daily wage.
    daily = run(piled, data=data | {"derive": {"y": "ln(pay / spell_days)"}})
    assert daily.sample.filter(step="missing")["rows"].item() == by_year(spells[np.setdiff1d(range(360), rows)]).height


def test_since_cuts_off_earlier_days_and_old_jobs_are_no_pile(spells):
    old = spells.with_columns(spells["began"].clone().scatter([0, 3], [date(1968, 3, 4), date(1981, 1, 1)]))
    data = DATA | {"derive": {"y": "ln(pay)"}}
    assert run(old, data=data).sample["rows"][0] == by_year(old).height
    result = run(old, data=data | {"spells": DATA["spells"] | {"since": "2013-01-01"}})
    assert result.sample["rows"][0] == by_year(old).filter(pl.col("year") >= 2013).height
