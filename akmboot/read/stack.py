"""Joining one column's pieces from several files without changing a value."""

from collections.abc import Callable, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import cast

import polars as pl

from akmboot.columns.notation import cast_all
from akmboot.columns.spellings import EXACT_BELOW
from akmboot.columns.table import TEXT
from akmboot.errors import DataError
from akmboot.read.cell_types import whole_numbers
from akmboot.runtime.parts import Computed, Parts, Store, Stored
from akmboot.runtime.threads import map_in_order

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
    if all(kind == pl.Date or (isinstance(kind, pl.Datetime) and kind.time_zone is None) for kind in types):
        return pl.Datetime("us")
    if all(isinstance(kind, pl.String | pl.Categorical | pl.Enum) for kind in types):
        return pl.String()
    return None


def _text_as_numbers(is_number: bool, piece: pl.Series) -> pl.Series | None:
    if piece.dtype not in TEXT:
        return piece if piece.dtype.is_numeric() or not piece.count() else None
    text = piece.cast(pl.String).str.strip_chars().replace(["", "."], None)  # Stata's tostring writes a point.
    numbers = cast_all(text, pl.Float64) if is_number else whole_numbers(text)
    return numbers if numbers is not None and numbers.dtype.is_numeric() else None


def as_text(piece: pl.Series) -> pl.Series | None:
    """Returns text or whole numbers as text, and None for any other column."""
    if limit := EXACT_BELOW.get(piece.dtype):
        piece = piece.fill_nan(None)
        piece = piece.cast(pl.Int64) if ((piece == piece.round()) & (piece.abs() <= limit)).all() else piece
    return piece.cast(pl.String) if piece.dtype in TEXT or piece.dtype.is_integer() or not piece.count() else None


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

    def _mapped(self, change: Callable[[pl.Series], pl.Series | None]) -> "Stack | None":
        """Returns the changed pieces, unless one of them cannot take the change."""
        stack = Stack(self._store)
        for piece in map_in_order(change, self.pieces):
            if piece is None:
                return None
            stack.add(piece)
        return stack

    def in_one_type(self, from_text: bool, is_number: bool = False) -> Parts[pl.Series]:
        """Pieces `from_text` are text, or integers that give that text back.

        Otherwise text beside numbers becomes numbers if no value changes, or if the column `is_number` in any case.
        Failing that, whole numbers become text.
        """
        models = list(self._models.values())
        telling = [model for (_, has_values), model in self._models.items() if has_values] or models[:1]
        kind = _common_type(telling, self.pieces) or (pl.String() if from_text else None)
        if kind is None and {model.dtype in TEXT for model in telling} == {True, False}:
            mixed = self._mapped(partial(_text_as_numbers, is_number)) or self._mapped(as_text)
            if mixed is not None:
                return mixed.in_one_type(from_text)
        if kind is None:
            listed = " and ".join(sorted({str(model.dtype) for model in telling}))
            raise DataError(
                f"The column '{models[0].name}' is {listed} in different files.", "Give it one type in all."
            )
        if all(model.dtype == kind for model in models):
            return self.pieces
        return self._store.keep(Computed(lambda piece: piece.cast(kind), self.pieces))
