"""Identifiers that stand for "unknown". All their rows would count as one worker or firm, which links strangers."""

import re
from collections.abc import Mapping, Sequence
from string import ascii_letters
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import StoredCodes
from akmboot.columns.table import TEXT
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import elementwise, read_only, take
from akmboot.runtime.parts import Computed, Parts
from akmboot.runtime.threads import fetched, for_each

UNKNOWN = (
    r"(?i)^\W*(n/?a|nan|null|none|missing( \w+)?|unknown( \w+)?|not (known|available|applicable|stated|reported)"
    r"|no (answer|information|data)|refused|don.?t know|unbekannt|keine angabe|k\.? ?a|fehlend\w*|inconnue?"
    r"|non renseign\w+|ignorado|desconocid[oa]|desconhecid[oa]|sconosciut[oa]|non disponibile|onbekend|ukjent|ukendt"
    r"|uoplyst|okänd|tuntematon)\W*$"
)
"""Matches the labels that registers give to a value that they do not know."""
_ZERO_AND_NINES = [float(10**digits - 1) for digits in range(19)]
_FEW_NEGATIVES, _FEWEST_ROWS, _FEWEST_OTHERS, _FAR_MORE = 10, 5, 10, 3
_SLIVER, _GLANCE = 0.02, 200_000


class Suspects(NamedTuple):
    """Holds the codes of those values of an identifier that could be placeholders."""

    column: str
    by_label: Ints
    """Their value label, or their text, says so."""
    by_value: Ints
    """They are 0, negative or all nines."""
    in_line: Ints
    """Those of `by_value` that counting the real ones would reach too, as it reaches 0 and 99."""


def _numbers_in(text: pl.Series) -> Floats:
    """Returns the number in each identifier, after any letters, as in B9999999. A filler such as XXXX or ? gives −1."""
    cells = pl.lit(text).str.strip_chars()
    after_letters = cells.str.strip_chars_start(ascii_letters).cast(pl.Float64, strict=False).abs()
    filler = pl.when(cells.str.contains(r"^([-?*_#]+|[xX]{2,}|[zZ]{2,})$")).then(-1.0)
    return pl.select(pl.coalesce(cells.cast(pl.Float64, strict=False), filler, after_letters)).to_series().to_numpy()


def find_suspects(levels: Sequence[pl.Series], value_labels: Mapping[str, Mapping[Any, str]]) -> Suspects:
    """`levels` has each column's value for each code. Of several columns, the one with most values is examined."""
    values = max(levels, key=pl.Series.n_unique) if len(levels) > 1 else levels[0]
    labelled = [code for code, label in value_labels.get(values.name, {}).items() if re.match(UNKNOWN, label)]
    if values.dtype in TEXT:
        text = values.cast(pl.String)
        is_labelled = (text.is_in(list(map(str, labelled))) | text.str.contains(UNKNOWN)).fill_null(False).to_numpy()
        numbers = _numbers_in(text)
    elif values.dtype.is_numeric():
        numbers = (values if values.dtype in (pl.Int32, pl.Int64) else values.cast(pl.Float64)).to_numpy()
        is_labelled = elementwise(lambda own: np.isin(own.astype(float), labelled), numbers)
    else:
        return Suspects(values.name, *np.zeros((3, 0), np.int32))
    by_value = np.flatnonzero(elementwise(lambda own: np.isin(own.astype(float), _ZERO_AND_NINES), numbers))
    negative = np.flatnonzero(numbers < 0)
    if len(np.unique(numbers[negative])) <= _FEW_NEGATIVES:
        by_value = np.r_[by_value, negative]
    (is_ordinary := numbers > 0)[by_value] = False
    highest = float(numbers.max(where=is_ordinary, initial=0))
    in_line = by_value[(numbers[by_value] >= 0) & (numbers[by_value] <= 2 * highest)]
    return Suspects(
        values.name, *(codes.astype(np.int32) for codes in (np.flatnonzero(is_labelled), by_value, in_line))
    )


def _rows_of(
    chosen: Ints, codes: StoredCodes, usable: Parts[Flags], period: Parts[pl.Series] | None = None
) -> pl.DataFrame:
    """Returns the code and the period of each usable row that has one of these codes."""
    is_chosen = np.zeros(codes.count + 1, np.bool_)
    is_chosen[chosen] = True

    def of_part(index: int) -> pl.DataFrame:
        rows = np.flatnonzero(take(is_chosen, codes.parts[index]) & usable[index])
        when = period[index].gather(rows) if period else np.zeros(len(rows), np.int8)
        return pl.DataFrame({"code": codes.parts[index][rows], "period": when})

    return pl.concat(for_each(of_part, range(len(usable))))


def _rows_by_code(codes: StoredCodes, chosen: Sequence[Flags]) -> Ints:
    """Returns how many of the chosen rows each code has."""
    counts = np.zeros(codes.count + 1, np.int32)
    for part, rows in zip(codes.parts, fetched(chosen), strict=True):
        _count_rows(read_only(part), read_only(rows), counts)
    return counts[:-1]


def _in_period(usable: Parts[Flags], period: Parts[pl.Series] | None, when: pl.Series) -> Sequence[Flags]:
    """Returns the usable rows of the one period that `when` holds."""
    if period is None:
        return usable
    return Computed(lambda rows, part: rows & part.eq_missing(when).to_numpy(), usable, period)


def _most_rows(others: Ints, role: str, *, is_in_line: bool) -> float:
    """Returns the number of rows above which one value has far more than the others, whose rows these are."""
    some = others[:: len(others) // _GLANCE + 1]
    if not is_in_line:
        return _FAR_MORE * float(np.quantile(some, 0.99))
    # Sizes differ greatly, and the largest firm may well have the number 0 or 99. It must stand out by their spread.
    large = float(others.max() if role == "firm" else np.quantile(some, 0.99))
    logs = np.log(some)
    by_spread = np.exp(logs.mean() + 6 * logs.std())
    return float(np.clip(by_spread, 2 * large, 10 * large))


def _has_far_more_rows(
    role: str, suspects: Suspects, left: Ints, codes: StoredCodes, usable: Parts[Flags], period: Parts[pl.Series] | None
) -> bool:
    """Says whether one of the suspects that are `left` has far more rows in its busiest period than others have."""
    rows = _rows_of(left, codes, usable, period).group_by("code", "period").len()
    busiest = rows.filter(pl.col("len") >= _FEWEST_ROWS).sort("len", "code", "period").unique("code", keep="last")
    for in_period in busiest.partition_by("period"):
        others = _rows_by_code(codes, _in_period(usable, period, in_period["period"][:1]))
        others[suspects.by_value] = 0
        others = others[others > 0]
        largest = in_period.group_by(pl.col("code").is_in(suspects.in_line)).agg(pl.max("len"))
        for is_in_line, count in largest.iter_rows() if len(others) >= _FEWEST_OTHERS else ():
            if count > _most_rows(others, role, is_in_line=is_in_line):
                return True
    return False


def doubt_placeholders(
    role: str,
    suspects: Suspects,
    codes: StoredCodes,
    *,
    counted: Parts[Flags],
    used: Parts[Flags],
    period: Parts[pl.Series] | None,
    doubts: Doubts,
) -> None:
    """Stops if a placeholder for the worker or the firm is among the rows that are `used`.

    The rows are `counted` before `data.main_job` has left each worker one a period.
    """
    if not len(suspects.by_label) and not len(suspects.by_value):
        return
    rows = _rows_by_code(codes, used)
    # An ordinary number with a sliver of the largest one's rows cannot stand out, which spares most runs the search.
    is_small = np.isin(suspects.by_value, suspects.in_line) & (rows[suspects.by_value] < _SLIVER * rows.max())
    left = suspects.by_value[(rows[suspects.by_value] > 0) & ~is_small]
    if rows[suspects.by_label].any():
        sign = "a value that is called unknown or missing"
    elif len(left) and _has_far_more_rows(role, suspects, left, codes, counted, period):
        sign = f"a value like 0, -1, 999 or XXX, with far more rows{' a period' if period else ''} than others have"
    else:
        return
    doubts.stop(
        "placeholder_identifier",
        f"The identifier '{suspects.column}' has {sign}. If it stands for an unknown {role}, all such rows would count "
        f"as one {role}.",
        "Leave them out with data.where, as in x != 0 or x != 'unknown', or with nullif() in data.derive.",
    )


@kernel
def _count_rows(codes: Ints, chosen: Flags, counts: Ints) -> None:
    """The last count is for the code −1."""
    for row in range(len(codes)):
        counts[codes[row]] += chosen[row]
