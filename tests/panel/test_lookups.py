"""The last firm is stored otherwise than the firm, and `at` must find the same one, or say that it cannot."""

import polars as pl
import pytest

from akmboot import ConfigError, DataError
from tests.panels import EXACT, make_panel, noted, run, run_file, stops_for
from tests.stata_files import Column, write_stata

FIRM, LAST = pl.col("firm"), pl.col("last")
LAG = "lag(firm) over (partition by worker order by year)"
FRAME = make_panel(1).with_columns(last=FIRM.shift().over("worker", order_by="year"))


def sections(at="last"):
    variables = {"origin": {"effect": "firm", "at": {"firm": at}}}
    return {"variables": variables, "relations": {"r": {"of": ["firm", "origin"]}}, "correction": EXACT, "controls": {}}


def assert_finds(result):
    found, expected = (each.relations["r"].drop("moment").to_numpy() for each in (result, run(FRAME, **sections())))
    assert found == pytest.approx(expected)


def padded(column):
    return column.cast(pl.String).str.zfill(3)


@pytest.mark.parametrize(
    ("firm", "last"),
    [
        (FIRM.cast(pl.Int8), LAST.cast(pl.Float32)),
        (FIRM.cast(pl.UInt8), LAST.fill_null(-1)),
        ((FIRM / 10).cast(pl.Float32), LAST / 10),
        (FIRM + 2**60, (LAST + 2**60).cast(pl.String)),
        (FIRM, LAST.cast(pl.Float64).cast(pl.String).fill_null("none")),
        (padded(FIRM), LAST),
        (padded(FIRM), LAST.cast(pl.Float64)),
        (padded(FIRM).cast(pl.Categorical), padded(LAST)),
        (pl.format("F{}", FIRM), pl.format("F{}", LAST).cast(pl.Categorical)),
    ],
    ids=str,
)
def test_other_types(firm, last, tmp_path):
    frame = FRAME.with_columns(firm=firm, last=last)
    assert_finds(run(frame, **sections()))
    assert_finds(run(frame, **sections(LAG)))
    assert_finds(run(frame, data={"derive": {"earlier": LAG}}, **sections("earlier")))
    if frame["firm"].dtype != pl.Float32:
        frame.write_csv(tmp_path / "panel.csv")
        assert_finds(run_file(tmp_path / "panel.csv", **sections()))


def test_columns_that_stata_encoded_one_by_one_are_matched_by_their_labels(tmp_path):
    def encoded(name, step):
        labels = {step * code + 1: f"{100 - code}".encode() for code in range(14)}
        return Column(name, "long", (step * FRAME[name] + 1).to_list(), labels=labels)

    def text(name):
        return Column(name, "str", [b"" if code is None else f"{100 - code}".encode() for code in FRAME[name]])

    same = Column("last", "float", (FRAME["last"] + 1).to_list())
    apart, raw = encoded("last", 2), Column("last", "float", (100 - FRAME["last"]).to_list())
    pairs = [*((encoded("firm", 1), each) for each in (text("last"), same, raw, apart)), (text("firm"), apart)]
    for firm, last in pairs:
        assert_finds(run_file(path := write_stata(tmp_path / "panel.dta", FRAME, firm=firm, last=last), **sections()))
        for at in ("earlier", "cond(year > 2016, last, .)") if last is apart else ():
            with pytest.raises(DataError, match="computes with the codes of 'last'"):
                run_file(path, {"derive": {"earlier": "last"}}, **sections(at))
    write_stata(path, FRAME, firm=encoded("firm", 1), last=apart)
    with pytest.raises(ConfigError, match="give one value label different codes"):
        run_file(path, {"where": "firm != last"})


def test_what_may_not_match_is_named():
    large = FRAME.with_columns(firm=FIRM + 123_456_780, last=(LAST + 123_456_780).cast(pl.Float32))
    for at in ("last", "last + 0"):
        with stops_for("lost_digits"):
            run(large, **sections(at))
    spelled = FRAME.with_columns(firm=pl.format("f{}", FIRM), last=pl.format("f{}", LAST).str.replace("f1", "F1"))
    with stops_for("spellings"):
        run(spelled, **sections())
    with pytest.raises(DataError, match="differ only in spelling"):
        run(
            FRAME.with_columns(firm=FIRM.cast(pl.String).replace("2", "01")), data={"accept": "spellings"}, **sections()
        )
    with pytest.raises(ConfigError, match="a number for a number"):
        run(FRAME.with_columns(LAST.cast(pl.Date)), **sections())


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"data": {"where": "text != spaced"}}, "differ where only their spelling does"),
        ({"data": {"derive": {"x": "lag(y) over (partition by worker order by zone)"}}}, "rows that tie in its order"),
        ({"controls": {"numeric": "coded"}}, "has the label 'not known'"),
        ({"controls": {"numeric": "coded"}, "data": {"missing": -99}}, None),
        ({"controls": {"numeric": "coded"}, "data": {"where": "coded > 0"}}, None),
        ({"data": {"derive": {"x": LAG}, "where": "text != dotted"}}, None),
    ],
)
def test_habits_that_give_other_numbers_than_meant(tmp_path, sections, message):
    def text(name, spelling):
        return Column(name, "str", [spelling(firm).encode() for firm in FRAME["firm"]])

    path = write_stata(
        tmp_path / "panel.dta",
        FRAME,
        text=text("text", "f{}".format),
        spaced=text("spaced", lambda firm: f"f{firm}" if firm == 13 else f" f{firm}"),
        dotted=text("dotted", lambda firm: f"f{firm}" if firm == 13 else "."),
        coded=Column("coded", "int", FRAME["age"].replace(30, -99).to_list(), labels={-99: b"not known"}),
    )
    sections = {"groups": {"g": "dotted"}, "controls": {}} | sections
    if message:
        with pytest.raises(DataError, match=message):
            run_file(path, **sections)
    else:
        assert noted(run_file(path, **sections), "'dotted' is a lone point")
