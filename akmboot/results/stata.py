"""Tables as Stata files of format 118, which Stata 14 and later read, as StataCorp documents it under `help dta`.

The libraries that write this format either take a Python call for each cell or need pandas. This one streams arrays.
"""

import re
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.periods import MILLISECONDS_A_DAY, STATA_ORIGIN, Period
from akmboot.results.labels import for_spreadsheets, value_names
from akmboot.results.names import free_name

_HEADER_BYTES = 200
_ROWS_AT_ONCE, _LONGEST_TEXT, _MOST_LABELS = 1 << 18, 2045, 65_536
_DAYS_TO_1970 = (np.datetime64("1970-01-01") - np.datetime64(STATA_ORIGIN)).astype(int).item()
_RESERVED = re.compile(
    r"\d.*|str\d+|_(all|b|coef|cons|n|N|pi|pred|rc|se|skip)|byte|double|float|if|in|int|long|strL|using|with"
)


class _Storage(NamedTuple):
    dtype: str
    code: int
    missing: Any
    display: str


# Each type of integer, with the smallest and the largest value that it holds.
_INTEGERS = (
    (_Storage("i1", 65530, 101, "%8.0g"), -127, 100),
    (_Storage("<i2", 65529, 32_741, "%8.0g"), -32_767, 32_740),
    (_Storage("<i4", 65528, 2_147_483_621, "%12.0g"), -2_147_483_647, 2_147_483_620),
    (_Storage("<f8", 65526, 2.0**1023, "%17.0f"), -(2**53), 2**53),
)
_FLOAT, _DOUBLE = _Storage("<f4", 65527, 2.0**127, "%9.0g"), _Storage("<f8", 65526, 2.0**1023, "%10.0g")


@dataclass(frozen=True)
class About:
    """Holds what Stata can be told about a column."""

    label: str = ""
    values: Mapping[Any, str] = field(default_factory=dict)
    period: Period | None = None


def _as_codes(column: pl.Series, labels: Mapping[Any, str]) -> pl.Series:
    """Returns the codes of a column that shows their labels, so that it merges with the user's data."""
    names = column.drop_nulls().unique().to_list()
    code_of = {name: code for code, name in value_names(labels, labels).items()}
    with suppress(ValueError):
        codes = [float(code_of.get(name, name)) for name in names]
        if all(not isinstance(code, str) for code in labels) and all(code.is_integer() for code in codes):
            return column.replace_strict(names, list(map(int, codes)), default=None, return_dtype=pl.Int64)
    return column


def _stored(column: pl.Series, about: About) -> tuple[pl.Series, _Storage]:
    """Returns a column as the numbers or the bytes that Stata keeps. No value changes, but for very long text."""
    if column.dtype == pl.Date:
        return column.to_physical() + _DAYS_TO_1970, _INTEGERS[2][0]._replace(display="%td")
    if isinstance(column.dtype, pl.Datetime):
        since = column.dt.epoch("ms") + _DAYS_TO_1970 * MILLISECONDS_A_DAY
        return since, _DOUBLE._replace(display="%tc")
    if column.dtype.is_float():
        return column.fill_nan(None), _FLOAT if column.dtype == pl.Float32 else _DOUBLE
    column = _as_codes(column, about.values) if about.values and column.dtype == pl.String else column
    column = column.cast(pl.Int8) if column.dtype in (pl.Boolean, pl.Null) else column
    if column.dtype.is_integer():
        ends: list[Any] = [column.min() or 0, column.max() or 0]
        for storage, low, high in _INTEGERS:
            if low <= ends[0] and ends[1] <= high:
                return column.cast(pl.Int64) if column.dtype == pl.Int128 else column, storage
    text = for_spreadsheets(column.to_frame(), escape=False).to_series().cast(pl.String).fill_null("")
    if (text.str.len_bytes() > _LONGEST_TEXT).any():
        text = text.str.head(_LONGEST_TEXT // 4)
    width = int(np.max(text.str.len_bytes().to_numpy(), initial=1))
    return text.cast(pl.Binary), _Storage(f"S{width}", width, b"", f"%{min(width, 40)}s")


def _variable_names(columns: Sequence[str]) -> list[str]:
    """Returns names that Stata allows. Those that it allows already stay as they are."""
    found: list[str] = []
    for column in columns:
        name = re.sub(r"\W", "_", column)
        name = f"_{name}" if _RESERVED.fullmatch(name) else name
        found.append(name if name == column and len(name) <= 32 else free_name(name[:28], [*columns, *found]))
    return found


def _fields(texts: Sequence[str], width: int) -> bytes:
    return b"".join(text[: (width - 1) // 4 if width > 100 else None].encode().ljust(width, b"\0") for text in texts)


def _tagged(tag: str, content: bytes) -> bytes:
    return b"<%b>%b</%b>" % (tag.encode(), content, tag.encode())


def _label_set(name: str, column: pl.Series, about: About) -> bytes:
    """Returns the labels of the values that the column has, and of no others."""
    if about.period or not about.values or not column.dtype.is_numeric():
        return b""
    values = (value for value in column.drop_nulls().unique().sort() if value in about.values)
    texts = {int(value): about.values[value].encode() + b"\0" for value in values if value % 1 == 0}
    if not 0 < len(texts) <= _MOST_LABELS or max(map(abs, texts)) > _INTEGERS[2][2]:
        return b""
    starts = np.cumsum([0, *map(len, texts.values())])
    table = np.array([len(texts), starts[-1], *starts[:-1], *texts], "<i4").tobytes() + b"".join(texts.values())
    return _tagged("lbl", struct.pack("<i", len(table)) + _fields([name], 129) + bytes(3) + table)


def is_saved_again(path: Path) -> bool:
    """Says whether another program has saved over a file of `write_stata`, which leaves the time of saving empty."""
    with path.open("rb") as file:
        return _tagged("timestamp", bytes(1)) not in file.read(_HEADER_BYTES)


def write_stata(table: pl.DataFrame, about: Mapping[str, About], path: Path) -> None:
    facts, names = [about.get(name, About()) for name in table.columns], _variable_names(table.columns)
    columns, storages = zip(*map(_stored, table.get_columns(), facts), strict=True)
    label_sets = list(map(_label_set, names, columns, facts))
    displays = [
        f"%t{own.period}" if own.period and column.dtype.is_numeric() else storage.display
        for own, column, storage in zip(facts, columns, storages, strict=True)
    ]
    labels = [
        own.label or column * (column != name) for own, column, name in zip(facts, table.columns, names, strict=True)
    ]
    header = {"release": b"118", "byteorder": b"LSF", "K": struct.pack("<H", table.width)}
    header |= {"N": struct.pack("<Q", table.height), "label": bytes(2), "timestamp": bytes(1)}
    before_data = {
        "variable_types": np.array([own.code for own in storages], "<u2").tobytes(),
        "varnames": _fields(names, 129),
        "sortlist": bytes(2 * table.width + 2),
        "formats": _fields(displays, 57),
        "value_label_names": _fields([name * bool(own) for name, own in zip(names, label_sets, strict=True)], 129),
        "variable_labels": _fields(labels, 321),
        "characteristics": b"",
    }
    row = np.dtype([(name, own.dtype) for name, own in zip(names, storages, strict=True)])
    start = b"<stata_dta>" + _tagged("header", b"".join(map(_tagged, header, header.values())))
    middle = list(map(_tagged, before_data, before_data.values()))
    end = [_tagged("strls", b""), _tagged("value_labels", b"".join(label_sets)), b"</stata_dta>"]
    data = len(_tagged("data", b"")) + table.height * row.itemsize
    places = np.cumsum([0, len(start), len(_tagged("map", bytes(14 * 8))), *map(len, middle), data, *map(len, end)])
    with path.open("wb") as file:
        file.write(b"".join([start, _tagged("map", places.astype("<u8").tobytes()), *middle, b"<data>"]))
        for first in range(0, table.height, _ROWS_AT_ONCE):
            rows = np.empty(min(_ROWS_AT_ONCE, table.height - first), row)
            for name, column, storage in zip(names, columns, storages, strict=True):
                part = column.slice(first, len(rows))
                rows[name] = part.fill_null(0).to_numpy() if part.has_nulls() else part.to_numpy()
                rows[name][part.is_null().to_numpy()] = storage.missing
            file.write(rows.tobytes())
        file.write(b"".join([b"</data>", *end]))
