import pytest

from akmboot.results.conditions import Conditions
from akmboot.spec.labels import Labels

WORDS = Conditions(Labels(columns={"alter": "age"}, values={"ost": {"1": "yes"}}), "year", {"frau": {0: "Men"}})


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("frau == 0 & year >= 2007", "Men, from 2007"),
        ("inrange(year, 2002, 2009)", "2002–2009"),
        ("alter between 20 and 60 and ost = 1", "age 20–60, ost is yes"),
        ("(alter < 30 | alter > 50) & !missing(pay)", "(age < 30 or age > 50), pay known"),
        ("inlist(zone, 1, 2, 3)", "zone is 1, 2 or 3"),
        ("frau != 0", "frau other than Men"),
        ("mod(id,  2) == 0", "mod(id, 2) == 0"),
    ],
)
def test_a_condition_is_put_in_words_if_it_has_any(formula, words):
    assert WORDS.in_words(formula) == words
