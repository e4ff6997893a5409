"""Joining one column's pieces from several files without changing a value."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from akmboot.errors import DataError

_EXACT_IN_FLOAT = 2**53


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
