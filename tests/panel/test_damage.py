"""Input that would give wrong numbers stops the run, its remedy gives the clean result, and sound input runs."""

import numpy as np
import polars as pl
import pytest

from akmboot import ConfigError, DataError
from akmboot.panel.prepare import load_panels
from akmboot.runtime.memory import Memory
from akmboot.runtime.work import Work
from akmboot.spec.load import load_plan
from tests.panels import config, from_careers, make_panel, noted, run, run_file, stops_for, values
from tests.stata_files import Column, write_stata

PANEL = make_panel(5, workers=600, firms=30, years=6).with_columns(pl.col("worker", "firm") + 1)
WORKER, FIRM, YEAR, Y = map(pl.col, ("worker", "firm", "year", "y"))
YEARLY = {"period": "year"}


def load(frame, data=None, **sections):
    """Returns the number of usable rows."""
    (panel,) = load_panels(load_plan(config(data, **sections)), frame, Work.aside(), Memory()).of_model.values()
    return panel.steps[-1].rows


def with_code(name, code, where):
    return PANEL.with_columns(pl.when(where).then(pl.lit(code)).otherwise(name).alias(name))


@pytest.mark.parametrize("kind", [pl.Float32, pl.Float64, pl.Int64])
def test_identifiers_that_a_float_has_merged_whatever_they_are_stored_in_now(kind):
    frame = PANEL.with_columns(household=(WORKER + 30_000_000).cast(pl.Float32).cast(kind))
    for data in ({"worker": "household"}, {"derive": {"n": "count(*) over (partition by household)"}}):
        with stops_for("lost_digits"):
            load(frame, data)
    with stops_for("lost_digits"):
        load(frame, errors={"cluster": ["household"]})
    with stops_for("lost_digits"):
        load(PANEL, {"derive": {"worker": "1e17 + worker"}})
    assert load(PANEL.with_columns((WORKER + 30_000_000).cast(pl.Float64))) == PANEL.height


@pytest.mark.parametrize("sample", [10, 100_000])
@pytest.mark.parametrize("second", ["0{}", "{} ", "{}.0"])
def test_two_spellings_of_one_value(monkeypatch, sample, second):
    monkeypatch.setattr("akmboot.columns.spellings._SAMPLE", sample)
    frame = PANEL.with_columns(code=pl.when(YEAR == 2016).then(pl.format(second, FIRM)).otherwise(FIRM.cast(pl.String)))
    for data, sections in (
        ({"firm": "code"}, {}),
        ({}, {"groups": {"g": "code"}}),
        ({"period": "code", "main_job": "hours"}, {}),
        ({"where": "code != '7'"}, {}),
        ({"derive": {"size": "count(*) over (partition by code)"}}, {}),
    ):
        with stops_for("spellings"):
            load(frame, data, **sections)
    assert load(frame, {"where": "real(code) != 7"}) == PANEL.filter(FIRM != 7).height


def test_a_code_that_has_lost_its_zero_stops_a_look_at_its_first_digits():
    frame = PANEL.with_columns(nace=pl.when(YEAR < 2018).then(pl.lit("0111")).otherwise(pl.lit("111")))
    with stops_for("spellings"):
        load(frame, {"where": "substr(nace, 1, 2) == '01'"})
    assert load(frame, {"where": "substr(lpad(nace, 4, '0'), 1, 2) == '01'"}) == PANEL.height


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
@pytest.mark.parametrize("blank", [".", "", " . "])
def test_a_lone_point_or_empty_text_is_a_missing_identifier(kind, blank):
    frame = with_code("firm", blank, WORKER % 19 == 0).with_columns(FIRM.cast(kind))
    assert values(run(frame)) == pytest.approx(values(run(PANEL.filter(WORKER % 19 > 0))))


@pytest.mark.parametrize("data", [{}, YEARLY, YEARLY | {"main_job": "hours"}], ids=str)
@pytest.mark.parametrize("code", [0, -1, 999_999, "0000", "9999999", "unknown", "B9999999", "XXXX", "?"])
def test_a_placeholder_for_the_worker(code, data):
    frame = with_code("worker", code, WORKER % 20 == 0)
    with stops_for("placeholder_identifier"):
        load(frame, data)
    assert load(frame, data | {"where": f"worker != {code!r}"}) == PANEL.filter(WORKER % 20 > 0).height


def test_a_placeholder_for_the_firm_and_how_to_accept_it(tmp_path):
    frame = with_code("firm", -9, WORKER % 2 == 0)
    for data in ({}, {"firm": ["firm", "zone"]}, YEARLY):
        with stops_for("placeholder_identifier"):
            load(frame if "firm" not in data else frame.with_columns(zone=0), data)
    assert noted(run(frame, data={"accept": "placeholder_identifier"}), "This is accepted")
    with pytest.raises(ConfigError, match="placeholder_identifier"):
        run(frame, data={"accept": "placeholder"})
    # Rows with no wage, such as those of the unemployed, are dropped anyway.
    assert load(frame.with_columns(pl.when(FIRM > 0).then(Y))) == PANEL.filter(WORKER % 2 == 1).height
    labelled = Column("firm", "long", PANEL["firm"].to_list(), labels={7: b"Not known"})
    with stops_for("placeholder_identifier"):
        run_file(write_stata(tmp_path / "panel.dta", PANEL, firm=labelled))


@pytest.mark.parametrize("every", [300, 3])
@pytest.mark.parametrize("code", [-99.0, -9.0, 99.99, 1234.0])
def test_a_code_for_a_missing_outcome(code, every):
    frame = with_code("y", code, pl.int_range(pl.len()) % every == 1)
    with stops_for("missing_code") as caught:
        load(frame)
    assert "first in row 2 of the table" in str(caught.value)
    assert load(frame, {"missing": [code]}) == frame.filter(code != Y).height


def test_a_code_in_what_the_outcome_is_derived_from_or_in_a_control():
    frame, data = with_code("age", 999, WORKER % 50 == 0), {"derive": {"y": "ln(pay / hours)"}}
    with stops_for("missing_code"):
        load(frame, controls={"numeric": "age"})
    assert (
        load(frame, {"derive": {"older": "cond(age == 999, 40, age)"}}, controls={"numeric": "older"}) == PANEL.height
    )
    with stops_for("missing_code"):
        load(PANEL.with_columns(pay=pl.when(WORKER == 7).then(99_999).otherwise(Y.exp().round(2))), data)


@pytest.mark.parametrize("seed", range(5))
def test_sound_outcomes_and_identifiers_raise_no_alarm(seed):
    rng, rows = np.random.default_rng(seed), PANEL.height
    of_worker = rng.pareto(1.5, 601)[PANEL["worker"]]
    outcomes = [
        (500 + 100 * rng.normal(size=rows)).round().clip(200, 800),
        np.exp(rng.normal(10, 1.2, rows)).round(-2),
        (30_000 * (1 + of_worker)).round(-3),
        np.exp(rng.normal(10, 0.8, rows)) * (rng.random(rows) < 0.7),
        rng.random(rows) < 0.02,
        rng.poisson(0.7, rows),
        rng.standard_t(3, rows).round(2),
    ]
    numberings = [WORKER - 1, WORKER - 300, WORKER.hash(seed).reinterpret(signed=True), WORKER + 9_700, WORKER * 2]
    for outcome in outcomes:
        frame = PANEL.with_columns(FIRM - 1, y=outcome, worker=numberings[seed])
        assert load(frame, YEARLY) == rows


def in_files(folder, frame, key):
    for (value,), part in frame.group_by(key):
        part.write_parquet(folder / f"{value}.parquet")
    return {"path": folder}


def test_workers_who_were_numbered_afresh(tmp_path):
    afresh = PANEL.with_columns(worker=pl.when(YEAR >= 2018).then(WORKER * 7 % 600 + 1).otherwise(WORKER))
    with stops_for("renumbered_workers") as caught:
        load(afresh, YEARLY)
    assert "between 2017 and 2018" in str(caught.value)
    files = in_files(tmp_path, afresh, (YEAR >= 2018).alias("late"))
    with stops_for("renumbered_workers"):
        load(None, files)
    assert load(None, files | {"derive": {"late": "year >= 2018"}, "worker": ["worker", "late"]}) == PANEL.height


def test_workers_who_were_numbered_afresh_in_each_yearly_file(tmp_path):
    with stops_for("renumbered_workers"):
        load(None, in_files(tmp_path, PANEL.with_columns(worker=pl.int_range(pl.len()).over(YEAR)), "year"))


@pytest.mark.parametrize("key", ["year", "zone", "occupation", "female"])
@pytest.mark.parametrize("move", [0.25, 0.7])
def test_files_that_split_a_sound_panel_raise_no_alarm(tmp_path, key, move):
    frame = make_panel(6, workers=900, firms=30, move=move)
    assert load(None, in_files(tmp_path, frame, key) | YEARLY) == frame.height


@pytest.mark.parametrize(
    ("period", "is_in_order"),
    [
        (pl.format("wave{}", YEAR - 2008), False),
        (pl.date(2015, YEAR - 2014, 1).dt.strftime("%b %Y"), False),
        (pl.date(YEAR, 2021 - YEAR, 1).dt.strftime("%m/%Y"), False),
        (pl.format("{}q1", YEAR), True),
        (pl.format("wave {}", YEAR), True),
    ],
)
def test_periods_whose_order_is_only_alphabetical(period, is_in_order):
    frame, lag = (
        PANEL.with_columns(year=period),
        {"derive": {"last": "lag(y) over (partition by worker order by year)"}},
    )
    apart = {"errors": {"stayers": "independent"}}
    assert load(frame, YEARLY, controls={"categorical": "year"}, **apart) == PANEL.height
    for data, sections in ((YEARLY, {"checks": ["event_study"], **apart}), (YEARLY, {}), (lag, {})):
        if is_in_order:
            assert load(frame, data, **sections) == PANEL.height
        else:
            with stops_for("alphabetical_order"):
                load(frame, data, **sections)


def test_a_message_is_given_once_for_all_models(tmp_path):
    frame, models = with_code("y", None, WORKER == 7), {"a": {}, "b": {"controls": {"categorical": "year"}}}
    for _ in range(2):  # The second run takes it from a checkpoint.
        frame.write_parquet(path := tmp_path / "panel.parquet")
        result = run(None, data={"path": path}, models=models, compute={"threads": 1, "checkpoint": tmp_path / "kept"})
        assert [note.partition(":")[0] for note in result.info["notes"] if "Rows dropped" in note] == ["Models a, b"]


def test_a_long_identifier_with_and_without_its_marks():
    marked, plain = (pl.format(form, WORKER + 1000) for form in ("700.001-{}", "700001{}"))
    with stops_for("spellings"):
        load(PANEL.with_columns(worker=pl.when(YEAR < 2018).then(marked).otherwise(plain)))
    assert load(PANEL.with_columns(worker=pl.format("{}-{}", WORKER // 25, WORKER % 25))) == PANEL.height


def test_codes_in_letters_of_both_cases_may_differ_in_case_alone():
    letters = np.random.default_rng(0).choice(list("abcdABCD"), (601, 5))
    codes = pl.Series(["".join(code) for code in letters])
    assert codes.str.to_lowercase().n_unique() < codes.n_unique()
    assert load(PANEL.with_columns(worker=codes.gather(PANEL["worker"]))) == PANEL.height


def test_firms_that_were_numbered_afresh():
    with stops_for("renumbered_workers"):
        load(PANEL.with_columns(FIRM + 5000 * (YEAR >= 2018)), YEARLY)
    derive = {"window": "year >= 2018", "both": "2 * firm + window"}
    for firm in (["firm", "year"], ["firm", "window"], "both"):
        assert load(PANEL, YEARLY | {"firm": firm, "derive": derive}) == PANEL.height


@pytest.mark.parametrize(
    "extra", [PANEL, PANEL.filter(year=2017).with_columns(Y + 0.01)], ids=["pooled", "old version"]
)
def test_a_file_that_repeats_the_rows_of_another(tmp_path, extra):
    extra.write_parquet(tmp_path / "other.parquet")
    with stops_for("repeated_rows"):
        load(None, in_files(tmp_path, PANEL, "year") | YEARLY)


def test_numbers_that_stata_s_encode_has_made_into_codes(tmp_path):
    labels = {code: str(2014 + code).encode() for code in range(1, 7)}
    path = write_stata(
        tmp_path / "a.dta", PANEL, year=Column("year", "byte", (PANEL["year"] - 2014).to_list(), labels=labels)
    )
    for data, sections in (({"where": "year != 2017"}, {}), ({}, {"controls": {"numeric": "year"}})):
        with stops_for("value_labels"):
            load(None, data | {"path": path}, **sections)
    for where in ("year != '2017'", "year != 3"):
        rows = load(None, {"path": path, "where": where}, controls={"categorical": "year"})
        assert rows == PANEL.filter(YEAR != 2017).height


def test_a_letter_that_the_assumed_encoding_lacks(tmp_path):
    frame = PANEL.with_columns(town=pl.when(FIRM < 9).then(pl.lit("Łódź")).otherwise(pl.lit("Kraków")))
    (path := tmp_path / "panel.csv").write_bytes(frame.write_csv().encode("cp1250"))
    data = {"path": path, "where": "town != 'Łódź'"}
    with pytest.raises(DataError, match=r"data\.encoding"):
        load(None, data)
    assert load(None, data | {"encoding": "cp1250"}) == PANEL.filter(FIRM >= 9).height


def test_the_months_of_a_year_in_files_of_their_own_are_no_repeats(tmp_path):
    months = pl.concat([PANEL.with_columns(Y + month / 100, month=month) for month in range(3)])
    assert load(None, in_files(tmp_path, months, "month") | YEARLY) == months.height


@pytest.mark.parametrize("later", [WORKER + 19_000, WORKER + (WORKER > 250)], ids=["a new prefix", "a shift of some"])
def test_workers_whose_numbers_change_in_part_or_to_new_ones(tmp_path, later):
    rng = np.random.default_rng(0)
    frame = from_careers(np.cumsum(rng.random((500, 6)) < 0.2, axis=1) * 7 % 30 + rng.integers(30, size=(500, 1)))
    frame = frame.with_columns(year=2015 + pl.int_range(pl.len()) % 6)
    assert load(None, in_files(tmp_path, frame, "year") | YEARLY) == frame.height
    files = in_files(tmp_path, frame.with_columns(worker=pl.when(YEAR > 2017).then(later).otherwise(WORKER)), "year")
    with stops_for("renumbered_workers"):
        load(None, files | YEARLY)
    assert (
        load(None, files | YEARLY | {"derive": {"late": "year > 2017"}, "worker": ["worker", "late"]}) == frame.height
    )
