"""Values that are the same to a reader and differ to a program, and identifiers that a float has merged."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.runtime.threads import for_each

EXACT_BELOW: dict[pl.DataType, int] = {pl.Float32(): 2**24, pl.Float64(): 2**53}
"""Above these, a float does not hold every whole number."""
RESPELL = (
    "Give each one spelling in data.derive, with real(x), lower(x), trim(x), replace(x, '-', '') or lpad(x, 4, '0')."
)
_ROUNDED = r"^\s*\d[.,]\d{2,}[eE]\+(\d\d)\s*$"
_SCIENTIFIC = r"^\d(\.\d+)?[eE]\+\d+$"
_SAMPLE, _ENOUGH_TO_TELL, _LONG_NUMBER = 100_000, 30, 7


def _is_rounded_by_a_spreadsheet(pieces: Sequence[pl.Series]) -> bool:
    """A spreadsheet writes all long numbers like 1.23457E+15. R does so only with round ones, and loses nothing."""
    some = pl.concat(for_each(lambda text: text.gather_every(len(text) * len(pieces) // _SAMPLE + 1), pieces))
    exponents = some.str.extract(_ROUNDED).drop_nulls().cast(pl.Int64)
    return len(exponents) > 0 and not some.str.contains(rf"^\s*\d{{{max(exponents) + 1},}}\s*$").any()


def _has_been_a_float(numbers: pl.Series) -> bool:
    """Says whether all large numbers are ones that a float holds, and many are as close as those can be."""
    large = numbers.head(_SAMPLE).cast(pl.Float64)
    large = large.filter(large > EXACT_BELOW[pl.Float32()])
    if len(large) < _ENOUGH_TO_TELL or not large.equals(large.cast(pl.Float32).cast(pl.Float64)):
        return False
    steps = large.cast(pl.Float32).unique().sort().to_numpy().view("int32")
    return bool((steps[1:] - steps[:-1] == 1).sum() >= _ENOUGH_TO_TELL)


def _how_digits_were_lost(pieces: Sequence[pl.Series]) -> str | None:
    kind = pieces[0].dtype
    limit = EXACT_BELOW.get(kind)
    if limit and any(for_each(lambda piece: (piece.is_finite() & (piece.abs() > limit)).any(), pieces)):
        return f"is a {kind} with values above {limit:,}, which that type cannot hold exactly"
    if kind == pl.String and _is_rounded_by_a_spreadsheet(pieces):
        return "has values in scientific notation, as a spreadsheet rounds long numbers"
    if kind.is_numeric() and any(for_each(_has_been_a_float, pieces)):
        return f"has been stored in a float, which has rounded its values above {EXACT_BELOW[pl.Float32()]:,}"
    return None


def doubt_digits(pieces: Sequence[pl.Series], doubts: Doubts) -> None:
    """Stops if a column that tells workers, firms or other units apart has lost its last digits."""
    if how := _how_digits_were_lost(pieces):
        doubts.stop(
            "lost_digits",
            f"The identifier '{pieces[0].name}' {how}, so different identifiers may have merged.",
            "Make it again from the source, as text or as a long integer.",
        )


def doubt_precisions(values: pl.Series, doubts: Doubts) -> None:
    """Stops if a column of levels holds one fraction both as a float and as a double, as appended files can."""
    fractions = values.filter(values != values.round()).unique()
    if len(fractions) < _SAMPLE and (extra := len(fractions) - fractions.cast(pl.Float32).n_unique()):
        singles = fractions.filter(fractions == fractions.cast(pl.Float32).cast(pl.Float64))
        if fractions.cast(pl.Float32).is_in(singles.cast(pl.Float32).implode()).sum() > len(singles):
            doubts.stop(
                "spellings",
                f"The column '{values.name}' holds {extra:,} values in two precisions, such as 0.3 and 0.30000001, "
                "and each would count on its own.",
                f"Use float({values.name}) in data.derive.",
            )


def _in_digits(numbers: pl.Series) -> pl.Series:
    """Returns whole numbers in scientific notation, such as R's 1e+05, as digits, and other text as it is."""
    if not (is_scientific := numbers.str.contains(_SCIENTIFIC)).any():
        return numbers
    values = numbers.cast(pl.Float64, strict=False)
    digits = values.cast(pl.Int128, strict=False).cast(pl.String)
    is_whole = is_scientific & (values == values.round()) & digits.is_not_null()
    return digits.zip_with(is_whole.fill_null(False), numbers)


def plain_code(text: pl.Series) -> pl.Series:
    """Returns text without what a reader would overlook: its case, outer spaces and Unicode form, and a whole
    number's leading zeros, exponent or point."""
    plain = text.str.normalize("NFKC").str.to_lowercase().str.strip_chars()
    return _in_digits(plain.str.strip_suffix(".")).str.replace(r"^\+?0*(\d+)(\.0*)?$", "$1")


def _count_second_spellings(values: pl.Series) -> int:
    # Among very many codes, or codes in letters of both cases, some differ in case alone by chance.
    some = values.gather_every(len(values) // 1000 + 1)
    if len(values) > _SAMPLE or some.str.contains(r"^\w*[a-z]\w*[A-Z]\w*$").sum() > max(len(some) / 5, _ENOUGH_TO_TELL):
        is_number = values.str.contains(r"^\s*[+\d.eE]+\s*$")
        plain = _in_digits(values.str.strip_chars())
        plain = plain.str.strip_suffix(".0").str.strip_chars_start("+0").zip_with(is_number, plain)
    else:
        plain = plain_code(values)
    extra = 0 if plain.equals(values) else values.n_unique() - plain.n_unique()
    # A long number may have marks between its digits in some years only. 1-11 and 11-1 are two codes, though.
    digits = values.filter(values.str.contains(r"^\d+([-./ ]\d+)+$")).str.replace_all(r"\D", "")
    digits = digits.filter(digits.str.len_bytes() >= _LONG_NUMBER).str.strip_chars_start("0").unique()
    return extra + (int(digits.is_in(plain.implode()).sum()) if len(digits) else 0)


def doubt_spellings(values: pl.Series, doubts: Doubts) -> None:
    """Stops if a column has one value in two spellings. `values` are the column's, with few repeats."""
    values = values.drop_nulls().cast(pl.String)
    # Identifiers of one length in digits or capitals are quick to clear, and so are many with no padding or marks.
    if values.str.len_bytes().n_unique() == 1 and not values.str.contains(r"[^0-9A-Z_-]").any():
        return
    if len(values) > _SAMPLE and not values.str.contains(r"^[ \t0+]|[ \t]$|^[0-9]+[-./ eE]").any():
        return
    if extra := _count_second_spellings(values):
        doubts.stop(
            "spellings",
            f"The column '{values.name}' spells {extra:,} values in a second way, such as 007 and 7, 1e+05 and "
            "100000, 123-4567 and 1234567, or East and EAST, and each spelling would count on its own.",
            RESPELL,
        )


def numbers_in_labels(labels: Mapping[Any, str]) -> dict[float, Any]:
    """Returns the codes by the numbers that label them, if Stata's encode has made a column of numbers into codes."""
    numbers = pl.Series(list(labels.values()), dtype=pl.String).str.strip_chars().cast(pl.Float64, strict=False)
    codes = dict(zip(numbers, labels, strict=True))
    return {} if numbers.has_nulls() or all(number == code for number, code in codes.items()) else codes


def are_coded_apart(first: Mapping[Any, str], second: Mapping[Any, str]) -> bool:
    """Says whether a value label has other codes in two columns, as after separate calls of Stata's encode."""
    shared = {*first.values()} & {*second.values()}
    return any(
        label in shared and one.get(code) != label
        for one, two in ((first, second), (second, first))
        for code, label in two.items()
    )
