"""Values as JSON and raw arrays: the form in which they are fingerprinted, saved, and sent to workers.

Unlike a pickle, this form cannot name code to run. It builds only akmboot's own records, from their fields. A field
with `compare=False` is no part of its record's value, and takes its default again.
"""

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xxhash
from numpy.typing import NDArray
from scipy import sparse

from akmboot.runtime.parts import Store, Stored

Array = NDArray[Any]
Bytes = NDArray[np.uint8]
_COLLECTIONS = {"list": list, "tuple": tuple, "frozenset": frozenset, "dict": dict}


def _is_record(kind: Any) -> bool:
    is_named = isinstance(kind, type) and (is_dataclass(kind) or issubclass(kind, tuple))
    return is_named and kind.__module__.startswith("akmboot.")


class _Describer(NamedTuple):
    """Gives a plain value as it is, and anything else as a list of its kind and its parts."""

    on_array: Callable[[Array], Any]
    on_frame: Callable[[pl.DataFrame], Any]
    on_stored: Callable[[Stored[Any]], Any]

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.generic):
            return ["scalar", value.dtype.name, value.item()]
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return ["array", self.on_array(value)]
        if isinstance(value, pl.DataFrame):
            return ["frame", self.on_frame(value)]
        if isinstance(value, pl.Series):
            return ["column", self.on_frame(value.to_frame())]
        if isinstance(value, Stored | Store):
            return ["stored", self.on_stored(value)] if isinstance(value, Stored) else ["store"]
        if isinstance(value, sparse.csr_array):
            return ["sparse", *(self(part) for part in (value.shape, value.data, value.indices, value.indptr))]
        if isinstance(value, type) and issubclass(value, np.generic):
            return ["dtype", np.dtype(value).name]
        if _is_record(kind):
            names = [field.name for field in fields(value) if field.compare] if is_dataclass(value) else value._fields
            return ["record", kind.__module__, kind.__name__, {name: self(getattr(value, name)) for name in names}]
        if kind in _COLLECTIONS.values():
            items = value.items() if kind is dict else sorted(value) if kind is frozenset else value
            return [kind.__name__, *(self(item) for item in items)]
        raise TypeError(f"A {kind.__name__} cannot be packed.")


def _content(array: Array) -> Bytes:
    """Its values in C order, or the one value that a broadcast array repeats."""
    stored = array if any(array.strides) else array.flat[:1]
    return np.ascontiguousarray(stored).reshape(-1).view(np.uint8)


def _once_each(work: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Stages share their arrays, and so do the records of one stage."""
    done: dict[Any, Any] = {}

    def remembering(array: Array) -> Any:
        if (place := (array.ctypes.data, array.shape, array.strides, array.dtype)) not in done:
            done[place] = work(array), array  # Held, so that no other array can take its place.
        return done[place][0]

    return remembering


def fingerprint(value: Any) -> str:
    """128 bits of hash of the content, however it is laid out or shared in memory."""
    of_array = _once_each(
        lambda array: [array.dtype.name, array.shape, xxhash.xxh3_128_hexdigest(_content(array).data)]
    )

    def of_column(column: pl.Series) -> list[str]:
        hashes = (column.cast(pl.String) if column.dtype == pl.Categorical else column).hash().to_numpy()
        return [column.name, str(column.dtype), xxhash.xxh3_128_hexdigest(hashes.data)]

    def of_stored(stored: Stored[Any]) -> str:
        stored.digest = stored.digest or fingerprint(stored.get())
        return stored.digest

    tree = _Describer(of_array, lambda frame: list(map(of_column, frame)), of_stored)(value)
    return xxhash.xxh3_128_hexdigest(json.dumps(tree).encode())


def pack(value: Any, *, tables: bool = True, apart: list[Stored[Any]] | None = None) -> tuple[Any, list[Bytes]]:
    """Returns the description of a value, and the bytes that it refers to. Identifiers are in `tables` only.

    Stored parts may not fit in memory together, so they are only listed in `apart`.
    """
    pieces, listed = list[Bytes](), dict[int, int]()

    def of_stored(stored: Stored[Any]) -> int:
        if apart is None:
            raise TypeError("A stored part cannot be packed here.")
        if (place := listed.setdefault(id(stored), len(apart))) == len(apart):
            apart.append(stored)
        return place

    def of_array(array: Array) -> list[Any]:
        pieces.append(_content(array))
        strides = None if array.flags.c_contiguous else [abs(stride) for stride in array.strides]
        return [len(pieces) - 1, array.dtype.name, array.shape, strides, array.flags.writeable]

    def of_frame(frame: pl.DataFrame) -> int:
        if not tables:
            raise TypeError("A table must not leave this process.")
        frame.write_ipc(file := io.BytesIO())
        pieces.append(np.frombuffer(file.getbuffer(), np.uint8))
        return len(pieces) - 1

    return _Describer(_once_each(of_array), of_frame, of_stored)(value), pieces


def _array(content: Bytes, dtype: str, shape: list[int], strides: list[int] | None, writeable: bool) -> Array:
    """With the layout that it had, which decides the kernel that is used on it and the order of BLAS's sums."""
    values = content.view(dtype)
    if strides is None:
        array = values.reshape(shape)
    elif not any(strides):
        array = np.broadcast_to(values[0], shape)
    else:
        span = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True)) + values.itemsize
        array = np.ndarray(shape, dtype, np.empty(span, np.uint8), strides=strides)
        array[...] = values.reshape(shape)
    if not writeable:
        array.flags.writeable = False
    return array


def unpack(tree: Any, pieces: Sequence[Bytes], apart: Sequence[Stored[Any]] = (), store: Store | None = None) -> Any:
    """The arrays are views of the pieces. `apart` has the stored parts, which are in `store`."""
    build = partial(unpack, pieces=pieces, apart=apart, store=store)
    if not isinstance(tree, list):
        return tree
    match tree:
        case ["scalar", dtype, value]:
            return np.dtype(dtype).type(value)
        case ["dtype", dtype]:
            return np.dtype(dtype).type
        case ["array", [piece, *layout]]:
            return _array(pieces[piece], *layout)
        case ["frame" | "column" as kind, piece]:
            frame = pl.read_ipc(pieces[piece].tobytes())
            return frame if kind == "frame" else frame.to_series()
        case ["stored", place]:
            return apart[place]
        case ["store"]:
            return store or Store()
        case ["sparse", shape, *parts]:
            matrix = sparse.csr_array(build(shape))
            matrix.data, matrix.indices, matrix.indptr = map(build, parts)
            return matrix
        case ["record", str(module), name, values] if module.startswith("akmboot.") and "__" not in module:
            # A value with a store is from a checkpoint, and a pass for workers is the one record that has code in it.
            if _is_record(kind := getattr(import_module(module), name)) and not (store and name == "ShippedPass"):
                return kind(**{name: build(value) for name, value in values.items()})
        case [kind, *items] if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](map(build, items))
    raise ValueError("This is not a packed value.")
