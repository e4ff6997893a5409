"""Joining one column's pieces from several files without changing a value."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

import polars as pl

from akmboot.errors import DataError
from akmboot.panel.periods import Period

_EXACT_IN_FLOAT = 2**53


def _common_order(pieces: Sequence[pl.Series]) -> pl.Enum:
    """Returns the ordered categories of all the pieces, in an order that agrees with each one's."""
    order: TopologicalSorter[str] = TopologicalSorter()
    for levels in (cast(pl.Enum, piece.dtype).categories.to_list() for piece in pieces):
        for place, level in enumerate(levels):
            order.add(level, *levels[max(place - 1, 0) : place])
    try:
        return pl.Enum(order.static_order())
    except CycleError:
        raise DataError(
            f"The categories of the column '{pieces[0].name}' have different orders in different files.",
            "Give them one order in all.",
        ) from None


def _common_type(pieces: Sequence[pl.Series]) -> pl.DataType | None:
    types = {piece.dtype for piece in pieces}
    if len(types) == 1:
        return types.pop()
    if all(kind.is_integer() for kind in types):
        return pl.Int128() if types & {pl.UInt64(), pl.Int128()} else pl.Int64()
    # Stata stores each year's column in the smallest type that holds it.
    if all(
        piece.dtype.is_float() or (piece.dtype.is_integer() and (piece.cast(pl.Float64).abs() < _EXACT_IN_FLOAT).all())
        for piece in pieces
    ):
        return pl.Float64()
    if all(isinstance(kind, pl.Enum) for kind in types):
        return _common_order(pieces)
    if all(isinstance(kind, pl.Datetime) and kind.time_zone is None for kind in types):
        return pl.Datetime("us")
    if all(isinstance(kind, pl.String | pl.Categorical | pl.Enum) for kind in types):
        return pl.String()
    return None


def stack(pieces: Sequence[pl.Series], from_text: bool) -> pl.Series:
    """Pieces `from_text` are text, or integers that give that text back."""
    telling = [piece for piece in pieces if piece.null_count() < len(piece)] or pieces[:1]
    kind = _common_type(telling) or (pl.String() if from_text else None)
    if kind is None:
        listed = " and ".join(sorted({str(piece.dtype) for piece in telling}))
        raise DataError(f"The column '{pieces[0].name}' is {listed} in different files.", "Give it one type in all.")
    return pl.concat([piece.cast(kind) for piece in pieces])


def merge_labels(name: str, by_file: Sequence[dict[Any, str]]) -> dict[Any, str]:
    merged: dict[Any, str] = {}
    for labels in by_file:
        if any(merged.setdefault(code, label).casefold() != label.casefold() for code, label in labels.items()):
            raise DataError(
                f"A value of the column '{name}' has different labels in different files.",
                "If it was encoded file by file, decode it. Otherwise make the labels agree.",
            )
    return merged


def merge_periods(name: str, by_file: Sequence[Period | None]) -> Period | None:
    if len(found := set(filter(None, by_file))) > 1:
        raise DataError(f"The column '{name}' counts different periods in different files.", "Use one kind in all.")
    return next(iter(found), None)
