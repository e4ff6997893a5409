"""Values as bytes: the one form in which they are fingerprinted, saved, and sent to Dask's workers.

It is a pickle whose arrays stand apart, so that they are never copied. A *record*, which is one of akmboot's
dataclasses, goes by its fields, without what it has cached. A field with `compare=False` is no part of its value, and
takes its default again. What is read from a file may build records and arrays, and cannot name any other code.
"""

import io
import pickle
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from importlib import import_module
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import polars as pl
import xxhash
from numpy.typing import NDArray
from scipy import sparse

from akmboot.runtime.parts import Store, Stored

Array = NDArray[Any]
Bytes = NDArray[np.uint8]
Packed = list[Bytes]
"""The pickle, and then the content of each of its arrays and tables."""
Recipe = tuple[Callable[..., Any], tuple[Any, ...]]
"""A function that builds a value again, and its arguments."""


def _content(array: Array) -> Bytes:
    """Returns an array's values in C order, or the one value that a broadcast array repeats."""
    values = array if any(array.strides) else array.flat[:1]
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def _array(content: Any, dtype: str, shape: tuple[int, ...], strides: list[int] | None, writeable: bool) -> Array:
    """Returns an array with the layout that it had, which decides the kernel for it and the order of BLAS's sums."""
    values = np.frombuffer(content, dtype)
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


def _same_array(array: Array) -> Array:
    return array


def _table(content: Any, is_column: bool) -> pl.DataFrame | pl.Series:
    table = pl.read_ipc(bytes(content))
    return table.to_series() if is_column else table


def _matrix(shape: tuple[int, int], data: Array, indices: Array, indptr: Array) -> sparse.csr_array:
    matrix = sparse.csr_array(shape)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def _number_type(name: str) -> Any:
    return np.dtype(name).type


def _number(name: str, value: Any) -> Any:
    return np.dtype(name).type(value)


def _record(kind: type, values: dict[str, Any]) -> Any:
    return kind(**values)


def _kernel(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def _stored_part(place: int | None) -> Any:
    """Only names a stored part, or with None the store. Whoever unpacks the value has them."""
    raise NotImplementedError


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Lists the stored parts in `apart`, since they may not fit in memory together."""

    def __init__(self, apart: list[Stored[Any]] | None = None) -> None:
        self._file = io.BytesIO()
        self._buffers: list[Any] = []
        super().__init__(self._file, protocol=5, buffer_callback=self._buffers.append)
        self.apart = [] if apart is None else apart
        self._arrays: dict[Any, tuple[Recipe, Array]] = {}

    def packed(self, value: Any) -> Packed:
        self.dump(value)
        contents: list[Any] = [self._file.getvalue(), *self._buffers]
        return [np.frombuffer(content, np.uint8) for content in contents]

    def of_array(self, array: Array) -> Recipe:
        strides = None if array.flags.c_contiguous else [abs(stride) for stride in array.strides]
        return _array, (
            pickle.PickleBuffer(_content(array).data),
            array.dtype.name,
            array.shape,
            strides,
            array.flags.writeable,
        )

    def of_same_array(self, recipe: Recipe, array: Array) -> Recipe:
        """Returns the recipe for another view of an array that is packed already."""
        return _same_array, (array,)

    def of_table(self, table: pl.DataFrame, is_column: bool) -> Recipe:
        table.write_ipc(file := io.BytesIO())
        return _table, (pickle.PickleBuffer(file.getbuffer()), is_column)

    def of_stored(self, stored: Stored[Any]) -> Recipe:
        self.apart.append(stored)
        return _stored_part, (len(self.apart) - 1,)

    def of_store(self) -> Recipe:
        return _stored_part, (None,)

    def of_record(self, record: Any) -> Recipe:
        values = {field.name: getattr(record, field.name) for field in fields(record) if field.compare}
        return _record, (type(record), values)

    def _of_any_array(self, array: Array) -> Recipe:
        """Stages share their arrays, and so do the records of one stage. Each is packed once."""
        place = array.ctypes.data, array.shape, array.strides, array.dtype
        if place in self._arrays:
            return self.of_same_array(*self._arrays[place])
        self._arrays[place] = self.of_array(array), array  # It is held, so that no other array can take its place.
        return self._arrays[place][0]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._of_any_array(value)
        if isinstance(value, np.generic):
            return _number, (value.dtype.name, value.item())
        if isinstance(value, type) and issubclass(value, np.generic):
            return _number_type, (np.dtype(value).name,)
        if isinstance(value, pl.DataFrame):
            return self.of_table(value, False)
        if isinstance(value, pl.Series):
            return self.of_table(value.to_frame(), True)
        if isinstance(value, sparse.csr_array):
            return _matrix, (value.shape, value.data, value.indices, value.indptr)
        if isinstance(value, Stored):
            return self.of_stored(value)
        if isinstance(value, Store):
            return self.of_store()
        if hasattr(value, "py_func"):  # A kernel, which whoever unpacks it has compiled too.
            return _kernel, (value.py_func.__module__, value.py_func.__name__)
        if is_dataclass(type(value)) and type(value).__module__.startswith("akmboot."):
            return self.of_record(value)
        return super().reducer_override(value)


def pack(value: Any, apart: list[Stored[Any]] | None = None) -> Packed:
    """Returns a value as bytes for a file. Its stored parts are only added to the list `apart`."""
    return _Packer(apart).packed(value)


class _FileUnpacker(pickle.Unpickler):
    def __init__(self, packed: Packed, apart: Sequence[Stored[Any]], store: Store) -> None:
        super().__init__(io.BytesIO(packed[0].tobytes()), buffers=packed[1:])
        builders = _array, _same_array, _table, _matrix, _number_type, _number, _record
        self._builders: dict[str, Any] = {builder.__name__: builder for builder in builders}
        self._builders[_stored_part.__name__] = lambda place: store if place is None else apart[place]

    def find_class(self, module: str, name: str) -> Any:
        if module == __name__ and name in self._builders:
            return self._builders[name]
        if module.startswith("akmboot.") and "__" not in module:
            kind = getattr(import_module(module), name, None)
            is_plain = isinstance(kind, type) and (is_dataclass(kind) or issubclass(kind, tuple | Enum))
            if is_plain and kind.__module__ == module:
                return kind
        raise pickle.UnpicklingError(f"{module}.{name} is not a record.")


def unpack(packed: Packed, apart: Sequence[Stored[Any]] = (), store: Store | None = None) -> Any:
    """Returns the value of `pack`, whose arrays are views of these bytes. Its stored parts are in `store`."""
    return _FileUnpacker(packed, apart, store or Store()).load()


def _refusal(value: Any) -> TypeError:
    return TypeError(f"This {type(value).__name__} may hold identifiers, and must not leave this process.")


class _WorkersPacker(_Packer):
    """Refuses all that can hold an identifier. Rows do not travel: a worker reads them from the scratch folder."""

    def of_table(self, table: pl.DataFrame, is_column: bool) -> Recipe:
        raise _refusal(table)

    def of_stored(self, stored: Stored[Any]) -> Recipe:
        if stored.has_table:
            raise _refusal(stored)
        self.apart.append(stored)
        return Stored.of_written, (stored.written(),)

    def of_store(self) -> Recipe:
        return Store, ()

    def of_record(self, record: Any) -> Recipe:
        if getattr(record, "STAYS_LOCAL", False):
            raise _refusal(record)
        return super().of_record(record.for_workers() if hasattr(record, "for_workers") else record)


def pack_for_workers(task: Callable[[int], Any]) -> tuple[Packed, bool]:
    """Returns any function as bytes, and whether it has stored rows.

    A record with the method `for_workers` goes in the form that this gives. One that `STAYS_LOCAL` is refused.
    """
    packer = _WorkersPacker()
    return packer.packed(task), bool(packer.apart)


def unpack_task(packed: Packed) -> Callable[[int], Any]:
    """Returns the function of `pack_for_workers`. It can name any code, as all that a Dask worker is sent can."""
    task: Callable[[int], Any] = pickle.loads(packed[0].tobytes(), buffers=packed[1:])
    return task


def _digest(content: Array) -> str:
    return xxhash.xxh3_128_hexdigest(content.data)


class _Fingerprinter(_Packer):
    """Puts digests in the place of the data, and forgets how anything is laid out or shared in memory."""

    def __init__(self) -> None:
        super().__init__()
        self.fast = True  # Otherwise a value that occurs twice would differ from two that are equal.

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and "<" in value.__qualname__:
            raise TypeError("A function within a function has no fingerprint.")
        return sorted(value) if isinstance(value, frozenset) else None

    def of_array(self, array: Array) -> Recipe:
        return _array, (array.dtype.name, array.shape, _digest(_content(array)))

    def of_same_array(self, recipe: Recipe, array: Array) -> Recipe:
        return recipe

    def of_table(self, table: pl.DataFrame, is_column: bool) -> Recipe:
        def describe(column: pl.Series) -> tuple[str, ...]:
            values = column.cast(pl.String) if column.dtype == pl.Categorical else column
            return column.name, str(column.dtype), _digest(values.hash().to_numpy())

        return _table, (list(map(describe, table)), is_column)

    def of_stored(self, stored: Stored[Any]) -> Recipe:
        stored.digest = stored.digest or fingerprint(stored.get())
        return _stored_part, (stored.digest,)


def fingerprint(value: Any) -> str:
    """Returns 128 bits of hash of a value's content."""
    return _digest(_Fingerprinter().packed(value)[0])
