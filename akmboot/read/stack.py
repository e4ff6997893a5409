"""Joining one column's pieces from several files without changing a value."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

import polars as pl

from akmboot.columns.periods import Period
from akmboot.errors import DataError
from akmboot.runtime.parts import Computed, Parts, Store, Stored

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


def _common_type(models: Sequence[pl.Series], pieces: Sequence[pl.Series]) -> pl.DataType | None:
    """The `models` have no rows, and the types of those pieces that have any value."""
    types = {model.dtype for model in models}
    if len(types) == 1:
        return types.pop()
    if all(kind.is_integer() for kind in types):
        return pl.Int128() if types & {pl.UInt64(), pl.Int128()} else pl.Int64()
    # Stata stores each year's column in the smallest type that holds it.
    if all(kind.is_float() or kind.is_integer() for kind in types) and all(
        (piece.cast(pl.Float64).abs() < _EXACT_IN_FLOAT).all() for piece in pieces if piece.dtype.is_integer()
    ):
        return pl.Float64()
    if all(isinstance(kind, pl.Enum) for kind in types):
        return _common_order(models)
    if all(isinstance(kind, pl.Datetime) and kind.time_zone is None for kind in types):
        return pl.Datetime("us")
    if all(isinstance(kind, pl.String | pl.Categorical | pl.Enum) for kind in types):
        return pl.String()
    return None


class Stack:
    """Collects a column's pieces as they are read."""

    def __init__(self, store: Store) -> None:
        self._store, self._stored = store, list[Stored[pl.Series]]()
        self._models: dict[tuple[pl.DataType, bool], pl.Series] = {}

    def add(self, piece: pl.Series) -> None:
        self._stored.append(self._store.put(piece.rechunk()))  # So that arrays can share its memory.
        self._models.setdefault((piece.dtype, piece.null_count() < len(piece)), piece.clear())

    @property
    def pieces(self) -> Parts[pl.Series]:
        return Parts(tuple(self._stored), self._store)

    def in_one_type(self, from_text: bool) -> Parts[pl.Series]:
        """Pieces `from_text` are text, or integers that give that text back."""
        models = list(self._models.values())
        telling = [model for (_, has_values), model in self._models.items() if has_values] or models[:1]
        kind = _common_type(telling, self.pieces) or (pl.String() if from_text else None)
        if kind is None:
            listed = " and ".join(sorted({str(model.dtype) for model in telling}))
            raise DataError(
                f"The column '{models[0].name}' is {listed} in different files.", "Give it one type in all."
            )
        if all(model.dtype == kind for model in models):
            return self.pieces
        return self._store.keep(Computed(lambda piece: piece.cast(kind), self.pieces))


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
