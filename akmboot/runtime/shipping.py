"""A pass over the shards, in the form in which it goes to Dask's workers. It has no identifier and no label.

The rows do not travel with it: a worker reads its shard from the scratch folder.
"""

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np
import polars as pl

from akmboot.runtime.packing import Array
from akmboot.runtime.parts import Store, Stored


def _named(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Sets the arrays aside, so that they keep their layout. A record that has `for_workers` goes in that form."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.arrays: list[Array] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, np.ndarray):
            return None
        self.arrays.append(value)
        return len(self.arrays) - 1

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        is_table = isinstance(value, pl.DataFrame | pl.Series) or (isinstance(value, Stored) and value.has_table)
        if is_table or kind.__module__.startswith("akmboot.spec."):
            raise TypeError(f"This {kind.__name__} may hold identifiers, and must not leave this process.")
        if isinstance(value, Stored):
            return Stored.of_written, (value.written(),)
        if isinstance(value, Store):
            return Store, ()
        if hasattr(value, "py_func"):  # A kernel, which the worker has compiled too.
            return _named, (value.py_func.__module__, value.py_func.__name__)
        if is_dataclass(kind) and kind.__module__.startswith("akmboot."):  # Without what it has cached.
            record = value.for_workers() if hasattr(value, "for_workers") else value
            return _rebuilt, (kind, {field.name: getattr(record, field.name) for field in fields(kind)})
        return super().reducer_override(value)


def _rebuilt(kind: type, values: dict[str, Any]) -> Any:
    return kind(**values)


class _Unpacker(pickle.Unpickler):
    arrays: list[Array]

    def persistent_load(self, place: int) -> Array:
        return self.arrays[place]


@dataclass(frozen=True)
class ShippedPass:
    """Is a task that gives the values of a sequence, which must be computed without changing anything else."""

    code: Array
    arrays: list[Array]

    @classmethod
    def of(cls, values: Sequence[Any]) -> "ShippedPass":
        (packer := _Packer(file := io.BytesIO())).dump(values)
        return cls(np.frombuffer(file.getvalue(), np.uint8), packer.arrays)

    @cached_property
    def _values(self) -> Any:
        unpacker = _Unpacker(io.BytesIO(self.code.tobytes()))
        unpacker.arrays = self.arrays
        return unpacker.load()

    def __call__(self, index: int) -> Any:
        return self._values[index]
