"""Columns in parts of consecutive rows. Whoever asks for a whole column needs memory for it; a part needs little."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.errors import DataError
from akmboot.runtime.parts import Parts, Store
from akmboot.runtime.threads import fetched, map_in_order

PART_ROWS = 1 << 19
"""A part is about this long. Work on it then stays within the processor's cache, and outweighs Python's."""
MAX_AT_ONCE = 2**31 - 2


def check_length(count: int, what: str, remedy: str) -> None:
    """Stops if one array would hold more items than its 32-bit places can count."""
    if count > MAX_AT_ONCE:
        raise DataError(f"The run has {count:,} {what}, and at most {MAX_AT_ONCE:,} are allowed.", remedy)


def check_rows(count: int) -> None:
    check_length(count, "rows in a step that needs all at once", "The manual's page on batch jobs lists such steps.")


def joined(parts: Sequence[NDArray[Any]], rows: int) -> NDArray[Any]:
    """Returns the parts, which have this many rows in all, as one array. It must not be changed."""
    if len(parts) == 1:
        return parts[0]
    check_rows(rows)
    out, first = None, 0
    for part in fetched(parts):
        out = np.empty((rows, *part.shape[1:]), part.dtype) if out is None else out
        out[first : (first := first + len(part))] = part
    assert out is not None and first == rows
    return out


def even_edges(rows: int) -> tuple[int, ...]:
    """Returns where parts of the usual length start among this many rows, and where the last one ends."""
    return (*range(0, max(rows, 1), PART_ROWS), rows)


def split(values: Any, edges: Sequence[int]) -> Sequence[Any]:
    """Returns the parts of an array or a column."""
    return [values[first:end] for first, end in pairwise(edges)]


@dataclass(frozen=True)
class Frame:
    edges: tuple[int, ...]
    """Where each part's rows start, and where the last one's end."""
    parts: dict[str, Parts[pl.Series]]
    store: Store

    @classmethod
    def of(cls, frame: pl.DataFrame, store: Store | None = None) -> "Frame":
        return cls(even_edges(frame.height), {}, store or Store()).with_columns(*frame)

    @property
    def height(self) -> int:
        return self.edges[-1]

    @property
    def lengths(self) -> list[int]:
        return [end - first for first, end in pairwise(self.edges)]

    @property
    def columns(self) -> list[str]:
        return list(self.parts)

    @property
    def size(self) -> int:
        """The bytes of all columns."""
        return sum(parts.size for parts in self.parts.values())

    def dtype(self, name: str) -> pl.DataType:
        return self.parts[name][0].dtype  # type: ignore[no-any-return]

    def __getitem__(self, name: str) -> pl.Series:
        """Returns the whole column."""
        check_rows(self.height)
        parts: list[pl.Series] = list(fetched(self.parts[name]))
        return pl.concat(parts)

    def distinct(self, name: str) -> pl.Series:
        """Returns each of the column's values once."""
        found: pl.Series = self.parts[name][0].clear()
        for values in map_in_order(pl.Series.unique, self.parts[name]):
            if len(found.append(values)) > 4 * PART_ROWS and found.n_chunks() > 8:
                found = found.unique().rechunk()
        return found.unique()

    def whole(self, names: Collection[str] | None = None) -> pl.DataFrame:
        return pl.DataFrame([self[name].rechunk() for name in (self.parts if names is None else names)])

    def kept(self, values: Any) -> Parts[Any]:
        """Stores an array or a column that has a value for each row."""
        return self.store.keep(split(values, self.edges))

    def with_columns(self, *columns: pl.Series) -> "Frame":
        return replace(self, parts=self.parts | {column.name: self.kept(column) for column in columns})

    def only(self, names: Collection[str]) -> "Frame":
        return replace(self, parts={name: parts for name, parts in self.parts.items() if name in names})

    def without_empty_parts(self) -> "Frame":
        parts = {
            name: replace(own, stored=tuple(compress(own.stored, self.lengths))) for name, own in self.parts.items()
        }
        return replace(self, edges=tuple(dict.fromkeys(self.edges)), parts=parts) if self.height else self

    def part(self, index: int) -> "Frame":
        parts = {name: parts[index : index + 1] for name, parts in self.parts.items()}
        return replace(self, edges=(0, self.edges[index + 1] - self.edges[index]), parts=parts)
