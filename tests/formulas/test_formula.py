import math
import operator
import random
from datetime import date, datetime

import polars as pl
import pytest

from akmboot import AkmbootError, ConfigError, DataError
from akmboot.columns.accept import Doubts
from akmboot.columns.frame import Frame
from akmboot.columns.table import Table
from akmboot.formulas.formula import Formula
from akmboot.spec.document import parse_yaml
from tests.panels import run

T, F, N = True, False, None
FRAME = pl.DataFrame(
    {
        "age": pl.Series([18, 30, 50, N], dtype=pl.Int8),
        "female": pl.Series([1, 1, 0, 0], dtype=pl.Int8),
        "young": pl.Series([1, 0, 0, N], dtype=pl.Float32),
        "flags": [4, 6, 1, 0],
        "pay": pl.Series([0, 2_000_000_000, 50, 10], dtype=pl.Int32),
        "hours": [0.0, 1.0, 2.0, 0.0],
        "school": pl.Series([9.3, 12.1, 9.3, N], dtype=pl.Float32),
        "sex": ["Sex", "F", "M", N],
        "F": ["a", "b", "c", "d"],
        "code": ["01", "02", "10", "01"],
        "start": [date(2010, 1, 1), date(2010, 3, 1), date(2012, 2, 28), N],
        "end": [date(2010, 3, 31), date(2010, 3, 1), date(2012, 3, 1), date(2013, 1, 1)],
        "hired": [datetime(2010, 1, 1), datetime(2010, 2, 1), datetime(2012, 2, 1), N],
        "year": [2010, 2011, 2012, 2013],
    }
)


def compute(source, frame=FRAME, **earlier):
    """The values and the warnings."""
    table, warnings = Table(Frame.of(frame), str), []
    for name, text in (earlier | {"result": source}).items():
        table = Formula.parse("key", text).add_to(table, name, Doubts((), warnings.append))
    return table.frame["result"].to_list(), warnings


MEANT = {
    "female == 1 & age < 25": [T, F, F, F],
    "female == 0 | age < 25 & pay > 0": [F, F, T, T],
    "female = 1 && age < 25 || year == 2012": [T, F, T, F],
    "female & age > 20": [F, T, F, F],
    "age > 20 & young | female": [T, T, F, N],
    "(age > 20) & flags": [F, T, T, F],
    "age between 20 and 60 & sex is not null": [F, T, T, F],
    "not age > 40 & female == 1": [T, T, F, F],
    "!female & age > 20": [F, F, T, N],
    "!female == 1": [F, F, T, T],
    "~(age > 20) | sex ~= 'F'": [T, F, T, N],
    "!year %in% c(2010, 2013)": [F, T, T, F],
    "year %in% 2011:2012": [F, T, T, F],
    "20 <= age <= 40": [F, T, F, N],
    "60 > age > 20 >= female": [F, T, T, N],
    "age > 20 == 1": [F, T, T, N],
    "bit_and(flags, 4) = 4": [T, T, F, F],
    "code || sex = '02F' | year == 2010": [T, T, F, N],
    "pay / hours > 100000": [N, T, F, T],
    "(pay / hours) is null": [T, F, F, F],
    "missing(pay / hours)": [T, F, F, T],
    "greatest(sqrt(25 - year + 1985), -1)": [0, -1, -1, -1],
    "cast(pay as int) * cast(pay as int) > 0": [F, T, T, T],
    "pay * pay * pay": [0, 8 * 10**27, 125_000, 1000],
    "month(end) * 100 + 2000000000 + 2000000000": [4_000_000_300] * 3 + [4_000_000_100],
    "(age > 20) - (age > 10)": [-1, 0, 0, N],
    "-age^2": [-324, -900, -2500, N],
    "2^-1 * hours ** 2": [0, 0.5, 2, 0],
    "pow(year, 7) > 0": [T] * 4,
    "(year - 2012) %% 3": [1, 2, 0, 1],
    "log(exp(hours))": [0, 1, 2, 0],
    "end - start + 1": [90, 1, 3, N],
    "end - start >= 89": [T, F, F, N],
    "end - hired": [89, 28, 29, N],
    "pay / (end - start + 1)": [0, 2e9, 50 / 3, N],
    "end - start > interval '1 day'": [T, F, T, N],
    "cast(end - start as int)": [89, 0, 2, N],
    "start + 2 > end": [F, T, F, N],
    "start + interval '1 month' > end": [F, T, T, N],
    "start >= '2010-03-01' & hired < td(01jan2011)": [F, T, F, N],
    "inrange(start, mdy(2, 1, 2010), as.Date('2012-01-01'))": [F, T, F, F],
    "qofd(end) == tq(2010q1) & dofm(ym(2010, 3)) == start": [F, T, F, F],
    "school == 9.3": [T, F, T, N],
    "school in (9.3, 8) & school <= 9.3": [T, F, T, N],
    "inrange(age, 20, .)": [F, T, T, F],
    "!inlist(age, 18, 30)": [F, F, T, T],
    "inlist(sex, 'F', 'M')": [F, T, T, F],
    "age not in (18, 30)": [F, F, T, N],
    "age < . & !is.na(sex) & !mi(age, sex)": [T, T, T, F],
    'age == . | sex == ""': [F, F, F, T],
    "sex != ''": [T, T, T, F],
    "cond(age > 20, 1, .)": [N, 1, 1, N],
    "ifelse(young, 1, 2)": [1, 2, 2, N],
    "case female when 1 then end - start else 0 end": [89, 0, 0, 0],
    "max(age, 20) + int(hours / 2) + round(hours, 0.5)": [20, 31, 53, 20],
    "string(female) + substr(code, 1, 1)": ["10", "10", "01", "00"],
    "substr(code || 'ab', -3, 2) + substr(code, 2, .)": ["1a1", "2a2", "0a0", "1a1"],
    "coalesce(school, 1) <= 9.3": [T, F, T, T],
    "total(age) over (partition by year)": [18, 30, 50, 0],
    "pmin(age, 20)": [18, 20, 20, N],
    "real(sex)": [N] * 4,
    "max(year - min(year)) over (partition by female)": [1] * 4,
    "year - lag(year) over (partition by female order by year desc)": [-1, N, -1, N],
    "count(*) filter (where age > 20 & female == 1) over ()": [1] * 4,
    "position('0' in code || 'x')": [1, 1, 2, 1],
    # Text stays text wherever text is valid, whatever else the expression does.
    "age > 0 & coalesce(code, '') != '01'": [F, T, T, F],
    "cond(female, code, '00')": ["01", "02", "00", "00"],
    "case when code > 1 then code else 0 end": ["0", "02", "10", "0"],
    "strpos(code, '0') + code": [2, 3, 12, 2],
    "code + code": ["0101", "0202", "1010", "0101"],
    "nullif(code, 1)": [N, "02", "10", N],
    "max(code) over (partition by female)": ["02", "02", "10", "10"],
    "lag(code, 1, 0) over (order by year)": ["0", "01", "02", "10"],
    # It is a number where only a number can stand.
    "code * 2 + -code + ln(code) * 0": [1, 2, 10, 1],
    "greatest(code, 5)": [5, 5, 10, 5],
    "code in (1, 10)": [T, F, T, T],
    "sum(code) over ()": [14] * 4,
    "cast(code as int) + as.integer(code || '.7')": [2, 4, 20, 2],
    # One language has the spelling.
    "10 * age %/% 10": [10, 30, 50, N],
    "-age %% 7": [3, 5, 6, N],
    "-age % 7 + -age // 7": [-6, -6, -8, N],
    "age - (-1)": [19, 31, 51, N],
    "round(5.26, digits = 1) + round(age, 20.0) + round(age, digits = -1)": [45.3, 75.3, 115.3, N],
    "round(hours / 3)": [0, 0, 1, 0],
    "ym(2010, 99 - 98 * female)": [600, 600, N, N],
    "yq(2010, flags)": [203, N, 200, N],
    "mdy(2, 28 + female, year) == td(28feb2012)": [N, N, T, F],
    "mdy(13, 1, year)": [N] * 4,
    "as.Date('02/01/2010', format = '%d/%m/%Y') - start": [1, -58, -787, N],
    "as.Date(20100000 + 101 * (flags + 1), '%Y%m%d') == '2010-05-05'": [T, F, F, F],
    "string(hours * 1e7)": ["0", "10000000", "20000000", "0"],
    "as.character(school)": ["9.3", "12.1", "9.3", N],
    "paste0(12.0, 'A', young)": ["12A1", "12A0", "12A0", N],
    "hours || '_' || female": ["0_1", "1_1", "2_0", "0_0"],
    "hired + interval '12 hours' - hired": [0.5, 0.5, 0.5, N],
}


@pytest.mark.parametrize("source", MEANT)
def test_an_expression_means_what_its_writer_intends(source):
    values, warnings = compute(source)
    assert values == [pytest.approx(value) if type(value) is float else value for value in MEANT[source]]
    assert not warnings


@pytest.mark.parametrize("source", [source for source in MEANT if "over" not in source])
def test_a_row_s_value_does_not_depend_on_the_other_rows(source):
    assert [compute(source, FRAME[row])[0][0] for row in range(4)] == compute(source)[0]


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        ("flags & year > 0", r"flags != 0. For bits, write bit_and"),
        ("flags | pay", "bit_or"),
        ("!flags == 1", r"!\(flags == 1\)"),
        ("round(age / 20)", r"round\(x, 1.0\) for Stata's"),
        ("mod(year - 2011, 2)", "x %% y for Stata's"),
        ("string(school)", r"as.character"),
        ("real('1,2' || code)", "a mark of thousands"),
        ("sex + code", r"concat\(a, b\) for Stata's"),
        ("sex in ('f', 'M')", r"with 'f', which the data spell otherwise.*accept: \[spellings\]"),
        ("code != '1'", "spell otherwise"),
        ("sex * 2", "'sex' is not a number in 3 of its rows, first in 0"),
        ("code > start", "'code' is not a date"),
        ("code >= '2013-01-01'", "'code' is not a date"),
        ("as.Date('31.02.2010', '%d.%m.%Y')", "not a date"),
        ("as.Date('01.02.10', '%d.%m.%y')", "data.century"),
        ("hired + interval '8 hours' <= '2010-02-01'", "dofc"),
        ("string(flags * 2) < string(year)", r"accept: \[alphabetical_order\]"),
        ("lag(age) over (order by sex)", r"accept: \[alphabetical_order\]"),
        ("lag(age) over (order by female)", r"accept: \[ties\]"),
        ("cast(pay as smallint)", "cannot be computed for some rows"),
    ],
)
def test_values_for_which_the_meaning_is_not_clear_stop_the_run(source, remedy):
    with pytest.raises(DataError, match=remedy):
        compute(source)


def test_an_accent_is_the_same_in_one_character_or_two():
    frame = pl.DataFrame({"town": ["Gen\u00e8ve", "Gene\u0300ve", "Geneve"]})
    assert compute("town == 'Genève'", frame)[0] == compute("town in ('Genève', 'Bern')", frame)[0] == [T, T, F]


def test_ties_that_change_nothing_are_no_fault():
    assert compute("first_value(female) over (order by female)") == ([0] * 4, [])


def test_what_is_derived_keeps_its_type():
    assert compute("days >= 89", days="end - start") == ([T, F, F, N], [])
    with pytest.raises(ConfigError, match="days already"):
        compute("days / 86400000000", days="abs(start - end)")
    with pytest.raises(ConfigError, match=r"real\(a\) \+ real\(b\)"):
        compute("ln(total)", total="code + code")


LONG = [10**17 + 1, 10**17 + 2, 10**17 + 2, None]


@pytest.mark.parametrize("kind", [pl.Int64, pl.UInt64, pl.Int128, pl.Decimal(18, 0), pl.Decimal(38, 10), pl.String])
def test_long_numbers_keep_their_last_digit(kind):
    frame = pl.DataFrame({"id": pl.Series(LONG).cast(kind), "t": [1, 2, 3, 4]})
    for source, expected in {
        "count(*) over (partition by id)": [1, 2, 2, 1],
        "id == lag(id) over (order by t)": [N, F, T, N],
        f"id == {LONG[0]}": [T, F, F, N],
        f"inlist(id, {LONG[1]}, 5)": [F, T, T, F],
        "id %% 10 + id % 10 + mod(id, 10)": [3, 6, 6, N],
        f"real(id) - {10**17}": [1, 2, 2, N],
        "string(coalesce(id, 0))": [*map(str, LONG[:3]), "0"],
        "(sum(id * 50) over ()) %% 1000": [250] * 4,
    }.items():
        if not (source.startswith("(sum") and kind == pl.Decimal(38, 10)):
            assert compute(source, frame)[0] == expected, source
    for source in ("floor(id / 10)", "id == 1e17", "coalesce(real(id), 0.5)", "avg(id) over (partition by t)"):
        with pytest.raises(DataError, match="cannot keep all of its digits"):
            compute(source, frame)


def test_a_long_list_and_deep_nesting_take_time_in_step_with_their_length():
    numbers = ", ".join(map(str, range(-5000, 5000)))
    assert compute(f"inlist(year - 2012, {numbers})")[0] == [T] * 4
    with pytest.raises(AkmbootError) as caught:
        compute(f"inrange(year, {numbers})")
    assert len(str(caught.value)) < 300
    for wrap in ("({} between 0 and 1)", "(0 <= {} <= 1)", "case {} when 0 then 0 when 1 then 1 end"):
        source = "female"
        for _ in range(40):  # With a copy of the subject at each level, this would never end.
            source = wrap.format(source)
        assert compute(f"min({source}) over (partition by year)")[0] == ([1, 1, 0, 0] if "case" in wrap else [T] * 4)


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        ('sex == "F"', "single quotes: 'F'"),
        ('"F" != sex', "single quotes: 'F'"),
        ('sex in ("F", "code")', "single quotes: 'F'"),
        ('sex == "sex"', "single quotes"),
        ("start > 2010", r"year\(start\)"),
        ("hired <= year", r"year\(hired\)"),
        ("20100101 < start", "'2010-01-31'"),
        ("start between 2010-01-01 and 2010-12-31", "'2010-01-31'"),
        ("start > 01/01/2010", "'2010-01-31'"),
        ("start > '01/02/2010'", "'2020-01-31'"),
        ("start > 14610", r"td\(01jan1960\) \+ n"),
        ("cast(end - start as bigint) > 90", "days already"),
        ("end - start > 172800000000", "days already"),
        ("flags == 2 | 4", "x == 1 . x == 2"),
        ("flags == 2 || 4", "x == 1 . x == 2"),
        ("sex == 'F' | 'M'", "x == 1 . x == 2"),
        ("flags & 4", "bit_and"),
        ("year > 2010 and flags & 4 = 4", "bit_and"),
        ("(female = 1) | (year = 2012) and (pay > 0)", "Add brackets"),
        ("round(5.26, 1)", r"round\(x, 1.0\) for multiples, or round\(x, digits = 1\)"),
        ("41 > age--1", r"x - \(-1\)"),
        ("age > 20 -- adults and female == 1", "comment"),
        ("year - 1 %in% c(2010)", r"Write \(year - 1\) %in%"),
        ("as.Date('02/01/2010')", "'2020-01-31'"),
        ("code < '02/01/2010'", "'2020-01-31'"),
        ("date(code, 'DMY')", "%d/%m/%Y"),
        ("coalesce(code, hours)", "mixes the text code with the number hours"),
        ("code + code > 2", r"real\(a\) \+ real\(b\)"),
        ("week(start)", "ISO"),
        ("substr(code, 2, 3) in ('62', '63')", r"For R's, write substr\(x, 2, 2\)"),
        ("last_value(age) over (order by year)", "first_value"),
        ("year(year)", "dofm"),
        ("start / 365.25", r"td\(01jan1960\)"),
        ("real(start)", r"td\(01jan1960\)"),
        ("hired + 1", "interval"),
        ("start - -interval '1 month'", "only be added to a date"),
        ("!age > 40", r"Write !\(age > 40\)"),
        ("age == flags == 1", "a == b & b == c"),
        ("20 < age > 30", "a < b & b < c"),
        ("age >= 20 & <= 60", "age >= 20 & age <= 60"),
        ("2^3^2", r"\(a\^b\)\^c"),
        ("age = null", "is null"),
        ("age > .", r"missing\(x\)"),
        ("age == .a", r"missing\(x\)"),
        ("age + .", "lone point"),
        ("keep if age > 20", "only the condition"),
        ("age > `cutoff'", "macros"),
        ("grepl('a', sex)", "regexm"),
        ("is.null(age)", "no function is.null"),
        ("inrange(age, 20)", "number of arguments"),
        ("age in (select age from read_csv('other.csv'))", "subquery"),
        ("age > (SELECT 1)", "subquery"),
        ("exists (with a as (select 1) select 1)", "own columns"),
        ("age in (table other)", "subquery"),
        ("read_parquet('other.parquet')", "own columns"),
        ("abs(" * 400 + "age" + ")" * 400, "nested too deeply"),
    ],
    ids=lambda text: text[:40],
)
def test_a_slip_is_refused_with_the_spelling_that_works(source, remedy):
    with pytest.raises(ConfigError, match=remedy):
        compute(source)


def test_ordered_categories_and_labelled_text():
    frame = pl.DataFrame(
        [
            pl.Series("educ", ["high", None, "mid"], pl.Enum(["low", "mid", "high"])),
            pl.Series("kind", ["A", "B", "A"]),
        ]
    )
    assert compute("e >= 'mid'", frame, e="coalesce(educ, 'low')") == ([T, F, T], [])
    assert compute("greatest(educ, 'mid') == max(educ)", frame) == ([T, F, F], [])
    assert compute("pmax(educ, 'mid')", frame) == (["high", N, "mid"], [])
    assert compute("first_value(kind) over (order by educ desc nulls last)", frame[1:]) == (["A", "A"], [])
    with pytest.raises(ConfigError, match="mixes ordered categories"):
        compute("coalesce(educ, 'none') > 'low'", frame)
    labelled = Table(Frame.of(frame), str, value_labels={"kind": {"A": "Permanent"}})
    assert Formula.parse("key", "kind == 'Permanent'").judge(labelled, Doubts((), print)).holds.tolist() == [T, F, T]


def test_the_longest_expression_is_computed():
    assert compute("year" + " + female" * 499)[0] == [2509, 2510, 2012, 2013]


@pytest.mark.parametrize(
    ("where", "remedy"),
    [
        ('sex == "Sex"', "single quotes: 'Sex'"),
        ('sex == "Woman"', "single quotes: 'Woman'"),
        ('sex == "female"', "single quotes: 'female'"),
        ("age != NA", r"is\.na"),
        ("_n == 1", "row_number"),
        ("L.y > 3", r"lag\(x\)"),
        ("log.wage > 3", 'double quotes: "log.wage"'),
    ],
)
def test_what_only_looks_like_a_column(panel, where, remedy):
    with pytest.raises(ConfigError, match=remedy):
        run(panel.with_columns(sex=pl.Series(["Sex", "Man"]).gather(panel["female"])), data={"where": where})


@pytest.mark.parametrize("text", ["!missing(age)", "! (age > 40)", "!female & age > 20", "!(age > 40)"])
def test_yaml_keeps_a_leading_negation(text):
    assert parse_yaml(f"where: {text}\nderive: {{a: {text}}}", "config") == {"where": text, "derive": {"a": text}}


def test_conditions_that_deserve_a_second_look(panel):
    def notes(**data):
        result = run(panel.with_columns(panel["age"].scatter([0, 1, 2], None)), data=data)
        return " ".join(note for note in result.info["notes"] if "data." in note)

    assert "Every row meets data.where" in notes(where="year < 3000")
    assert "drops no worker" in notes(drop_workers_where="year > 3000")
    assert "because a value is missing: 3." in notes(where="age != 30")
    assert "because a value is missing: 3." in notes(drop_workers_where="age > 58")
    assert "because a value is missing: 3." in notes(derive={"old": "age > 30", "copy": "2 * old"}, where="copy == 2")
    assert "mean(hours) is over all workers" in notes(drop_workers_where="hours > 1.8 * mean(hours)")
    assert not notes(where="age > 22 & !missing(age)") + notes(where="female | zone == 1 | 0 < hours < 2")


# Random expressions are trees, written out with as few brackets as Stata needs, and computed row by row in Python.
COLUMNS = {
    "a": [0, 1, -3, 7, 100, N],
    "b": [0, 2, 2_000_000_000, N],
    "x": [0.0, 0.5, -2.0, math.nan, N],
    "d": [0, 1, N],
}
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
SIGNS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
RANKS = {"|": 1, "&": 2, **dict.fromkeys([*SIGNS, "chain", "%in%"], 3), "+": 4, "-": 4, "*": 5, "/": 5, "^": 6, "!": 7}


def random_number(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice([*COLUMNS, *COLUMNS, 0, 1, 2, 40])
    kind = rng.choice(["+", "-", "*", "/", "^", "abs", "cond"])
    parts = [random_number(rng, depth - 1) for _ in range(2)]
    if kind == "cond":
        return kind, random_condition(rng, depth - 1), *parts
    return (kind, parts[0]) if kind == "abs" else (kind, parts[0], 2 if kind == "^" else parts[1])


def random_condition(rng, depth):
    kind = rng.choice(["&", "|", "&", "|", "!", "test"]) if depth else "test"
    if kind != "test":
        return kind, *(random_condition(rng, depth - 1) for _ in range(1 + (kind != "!")))
    subject = rng.choice(["+", "-", "*", "/"]), rng.choice([*COLUMNS]), random_number(rng, depth // 2)
    others = [random_number(rng, depth // 2) for _ in range(2)]
    return rng.choice(
        [
            *((sign, subject, others[0]) for sign in SIGNS),
            *((name, subject) for name in ("missing", "is.na")),
            *((name, subject, 0, 2) for name in ("inrange", "inlist", "%in%")),
            ("chain", others[0], subject, others[1]),
            "d",
        ]
    )


def spelled(tree, least=0):
    if not isinstance(tree, tuple):
        return str(tree)
    kind, *parts = tree
    if kind not in RANKS:
        return f"{kind}({', '.join(map(spelled, parts))})"
    rank = RANKS[kind]
    first, *rest = [spelled(part, rank + (place > 0 or rank in (3, 6))) for place, part in enumerate(parts)]
    if kind == "%in%":
        text = f"({first}) %in% c({', '.join(rest)})"
    else:
        text = f"!{first}" if kind == "!" else f" {'<=' if kind == 'chain' else kind} ".join([first, *rest])
    return f"({text})" if rank < least else text


def evaluated(tree, row):
    value = (
        row.get(tree, tree)
        if not isinstance(tree, tuple)
        else operated(tree[0], *(evaluated(p, row) for p in tree[1:]))
    )
    return None if value != value else value


def operated(kind, *values):
    first = values[0]
    if kind in ("&", "|"):
        decisive = kind == "|"
        return (
            decisive
            if decisive in [None if v is None else bool(v) for v in values]
            else None
            if None in values
            else not decisive
        )
    if kind == "chain":
        return operated("&", operated("<=", *values[:2]), operated("<=", *values[1:]))
    if kind in ("missing", "is.na"):
        return first is None or (kind == "missing" and math.isinf(first))
    if kind in ("inrange", "inlist", "%in%"):
        return first is not None and (0 <= first <= 2 if kind == "inrange" else first in (0, 2))
    if kind == "cond":
        return None if first is None else values[1] if first else values[2]
    if None in values:
        return None
    if kind == "/":
        return first / values[1] if values[1] else first * math.copysign(math.inf, values[1])
    return (ARITHMETIC | SIGNS | {"^": operator.pow, "abs": abs, "!": operator.not_})[kind](*values)


@pytest.mark.parametrize("seed", range(4))
def test_random_conditions_against_an_evaluator_in_plain_python(seed):
    rng = random.Random(seed)
    rows = [{name: rng.choice(values) for name, values in COLUMNS.items()} for _ in range(150)]
    frame = pl.DataFrame(rows, schema={"a": pl.Int8, "b": pl.Int32, "x": pl.Float32, "d": pl.Int8})
    for _ in range(100):
        tree = random_condition(rng, 3)
        assert compute(spelled(tree), frame) == ([evaluated(tree, row) for row in rows], []), spelled(tree)


@pytest.mark.parametrize(
    "source",
    [
        "age // 7 + age % 7 * -flags",
        "flags xor year",
        "sex like '%e%' or sex ~* 'f' and not sex ^@ 'M'",
        "sex is distinct from 'F' and age <=> 18",
        "trim(leading '0' from code) || substring(sex from 1 for 2)",
        "extract(year from start) + date_part('month', \"end\") + datediff('day', start, \"end\")",
        "sum(flags) over (order by year rows between unbounded preceding and current row)",
        "count(distinct female) + rank() over (partition by female order by age desc nulls first)",
        "hours::int + try_cast(sex as double precision) /* no number */",
        "case when age > 20 then 'old' when age is null then null else `sex` end",
        "flags = any(array[4, 0]) -- a list",
        "coalesce(nullif(age, 18), hours / 3, log(8, 2))",
        "flags between bit_and(flags, 2) and 5",
    ],
)
def test_plain_sql_gives_what_polars_gives(source):
    assert compute(source) == (FRAME.with_columns(result=pl.sql_expr(source))["result"].to_list(), [])


@pytest.mark.parametrize("shift", ["lag(x)", "lead(x)", "LAG(x, 2)", "lead(text, 3)"])
@pytest.mark.parametrize("partition", ["a", "a, text"])
@pytest.mark.parametrize("order", ["t", "a, t", "x"])
def test_lags_and_leads_are_those_of_polars(shift, partition, order):
    chance = random.Random(1)
    frame = pl.DataFrame(
        {
            "a": [chance.choice([1, 2, 3, 4, N]) for _ in range(200)],
            "text": [chance.choice(["u", "v", N]) for _ in range(200)],
            "t": [chance.randrange(30) for _ in range(200)],
            "x": [chance.choice([chance.random(), chance.random(), N]) for _ in range(200)],
        }
    )
    source = f"{shift} over (partition by {partition} order by {order})"
    table = Formula.parse("key", source).add_to(Table(Frame.of(frame), str), "result", Doubts(["ties"], print))
    assert table.frame["result"].to_list() == frame.select(pl.sql_expr(source)).to_series().to_list()
