"""The SQL expressions of `derive` and `where`."""

import re
from dataclasses import dataclass

import polars as pl

from akmboot.errors import ConfigError
from akmboot.panel.encode import unread_rows

_QUOTED_OR_DECIMAL = re.compile(r"""('[^']*'|"[^"]*")|(?<![\w.])(\d+\.\d*|\.\d+)(?![\w.])""")
_REMEDY = "Write it in polars SQL, as in ln(pay / hours) or sector = 'private'."


def _reason(error: Exception) -> str:
    """Polars' first line, up to the place where it lists values from the data."""
    return re.split(r"\n| in column | for \d+ out of |: \[", str(error))[0].rstrip(".: ")


def _describe(column: pl.Series) -> str:
    unread = unread_rows(column).head(1).to_list() if column.dtype == pl.String else []
    return f"{column.name} is {column.dtype}" + (f", with no number in data row {unread[0]:,}" if unread else "")


def _widened(column: pl.Series) -> pl.Series:
    """Arithmetic in a narrow type wraps around without a word: 100 * 100 is 16 in Int8."""
    if column.dtype.is_integer() and column.dtype not in (pl.UInt64, pl.Int128):
        return column.cast(pl.Int64)
    if column.dtype.is_float() or column.dtype.is_decimal():
        return column.cast(pl.Float64)
    return column


@dataclass(frozen=True)
class Formula:
    key: str
    expression: pl.Expr

    @classmethod
    def parse(cls, key: str, source: str) -> "Formula":
        # Polars reads 52.0 as a decimal, and keeps only seven digits when it divides by one; 52.0e0 is a float.
        floats = _QUOTED_OR_DECIMAL.sub(lambda found: found[1] or f"{found[2]}e0", source)
        try:
            # Without the brackets a stray last word would pass as an alias.
            return cls(key, pl.sql_expr(f"({floats}\n)"))
        except pl.exceptions.PolarsError as error:
            reason = "it is not one SQL expression" if "unable to parse" in str(error) else _reason(error)
            raise ConfigError(f"{key} cannot be read: {reason}.", _REMEDY) from None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.expression.meta.root_names()))

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        inputs = pl.DataFrame([_widened(frame[name]) for name in self.columns or frame.columns[:1]])
        try:
            return inputs.with_columns(self.expression.alias(self.key))[self.key]
        except pl.exceptions.PolarsError as error:
            types = "; ".join(_describe(frame[name]) for name in self.columns)
            raise ConfigError(
                f"{self.key} cannot be computed: {_reason(error)}.",
                f"Check the columns' types: {types}.",
            ) from None
