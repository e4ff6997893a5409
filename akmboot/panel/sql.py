"""The SQL expressions of `derive`, `where` and `drop_workers_where`."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import polars as pl

from akmboot.errors import ConfigError, DataError
from akmboot.kernels.jit import Flags
from akmboot.panel.notation import NUMBER_REMEDY, cast_all, not_a_number

MAX_OPERATORS = 500
_QUOTED = r"""'[^']*'|"[^"]*\""""
_QUOTED_OR_DECIMAL = re.compile(rf"({_QUOTED})|(?<![\w.])(\d+\.\d*|\.\d+)(?![\w.])")
_OPERATOR = re.compile(r"[-+*/%(<>=|&^:]|\b(?:and|or|when|is)\b", re.IGNORECASE)
_MAKES_TEXT = re.compile(r"\|\||\bconcat|(\bas |::)\s*(text|varchar|char|string)", re.IGNORECASE)
_REMEDY = "Write it in polars SQL, as in ln(pay / hours) or sector = 'private'."
_CONVERSIONS = "Convert with cast(x as double) or cast(x as text), and write a day as date '2020-01-31'."


def _reason(error: Exception) -> str:
    """Polars' first line, up to the place where it lists values from the data."""
    return re.split(r"\n| in column | for \d+ out of |: \[", str(error))[0].rstrip(".: ")


def _widened(column: pl.Series) -> pl.Series:
    """Arithmetic in a narrow type wraps around without a word: 100 * 100 is 16 in Int8."""
    if column.dtype.is_integer() and column.dtype not in (pl.UInt64, pl.Int128):
        return column.cast(pl.Int64)
    if column.dtype.is_float() or column.dtype.is_decimal():
        return column.cast(pl.Float64).fill_nan(None)  # Polars takes NaN to be above every number.
    return column.cast(pl.String) if isinstance(column.dtype, pl.Categorical | pl.Enum) else column


def _as_numbers(column: pl.Series) -> pl.Series:
    """Text such as 07, if all of it is numbers."""
    for kind in (pl.Int64, pl.Float64) if column.dtype == pl.String else ():
        if (values := cast_all(column, kind)) is not None:
            return values
    return column


@dataclass(frozen=True)
class Formula:
    key: str
    expression: pl.Expr
    text_first: frozenset[str] = frozenset()
    """Text such as 07 is tried as numbers and then as text; in these columns, the other way round."""

    @classmethod
    def parse(cls, key: str, source: str) -> "Formula":
        if len(_OPERATOR.findall(re.sub(_QUOTED, "", source))) > MAX_OPERATORS:
            raise ConfigError(f"{key} has more than {MAX_OPERATORS} operators.", "Use in (...), or split it up.")
        # Polars reads 52.0 as a decimal, and keeps only seven digits when it divides by one; 52.0e0 is a float.
        floats = _QUOTED_OR_DECIMAL.sub(lambda found: found[1] or f"{found[2]}e0", source)
        try:
            # Without the brackets a stray last word would pass as an alias.
            formula = cls(key, pl.sql_expr(f"({floats}\n)"))
        except pl.exceptions.PolarsError as error:
            reason = "it is not one SQL expression" if "unable to parse" in str(error) else _reason(error)
            raise ConfigError(f"{key} cannot be read: {reason}.", _REMEDY) from None
        return formula.keeping_text(formula.columns if _MAKES_TEXT.search(source) else ())

    def keeping_text(self, names: Iterable[str]) -> "Formula":
        return replace(self, text_first=self.text_first.union(names))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.expression.meta.root_names()))

    def _compute(self, inputs: pl.DataFrame) -> pl.Series:
        return inputs.with_columns(self.expression.alias(self.key))[self.key]

    def _blame_text(self, inputs: pl.DataFrame, locate: Callable[[int], str]) -> None:
        """If the expression would work with numbers in place of some text, the data are at fault."""
        texts = [column for column in inputs if column.dtype == pl.String]
        texts.sort(key=lambda column: -column.cast(pl.Float64, strict=False).count())
        for count in range(1, len(texts) + 1):
            with suppress(pl.exceptions.PolarsError):
                self._compute(inputs.head().cast({text.name: pl.Float64 for text in texts[:count]}, strict=False))
                if fault := not_a_number(texts[count - 1], locate):
                    raise DataError(f"{self.key} needs numbers, but the column {fault}.", NUMBER_REMEDY)

    def evaluate(self, frame: pl.DataFrame, locate: Callable[[int], str]) -> pl.Series:
        given = pl.DataFrame([_widened(frame[name]) for name in self.columns or frame.columns[:1]])
        numeric = pl.DataFrame(map(_as_numbers, given))
        preferred = numeric.with_columns(column for column in given if column.name in self.text_first)
        for inputs in (preferred, given, numeric):
            try:
                return self._compute(inputs)
            except pl.exceptions.PolarsError as error:
                reason = _reason(error)
        self._blame_text(numeric, locate)
        types = "; ".join(f"{name} is {frame[name].dtype}" for name in self.columns)
        raise ConfigError(f"{self.key} cannot be computed: {reason}.", f"Check the types: {types}. {_CONVERSIONS}")

    def holds(self, frame: pl.DataFrame, locate: Callable[[int], str]) -> Flags:
        """Where the condition is true. As in SQL, it is not where a missing value leaves it unknown."""
        truth = self.evaluate(frame, locate)
        if truth.dtype not in (pl.Boolean, pl.Null):
            raise ConfigError(f"{self.key} does not give true or false.", "Write a condition, such as age >= 20.")
        return truth.cast(pl.Boolean).fill_null(False).to_numpy(writable=True)
