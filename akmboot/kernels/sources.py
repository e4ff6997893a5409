"""Says what a kernel's machine code is compiled from, so that the cache drops it after such a change and no other."""

import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import xxhash
from numba import types


def _file_digest(file: Path) -> str:
    source = file.read_bytes().replace(b"\r\n", b"\n")  # Git may change line ends on Windows.
    return xxhash.xxh3_64_hexdigest(source)


@cache
def common_digest() -> str:
    """Returns a digest of this package, which every kernel depends on: it tells the compiler what a block is."""
    files = sorted(Path(__file__).parent.glob("*.py"), key=Path.as_posix)
    return xxhash.xxh3_64_hexdigest("".join(map(_file_digest, files)).encode())


def _describe_code(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """Yields the instructions, their constants and what their global names stand for, without line numbers."""
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        yield from _describe_code(constant, namespace) if isinstance(constant, CodeType) else [constant]
    for name in code.co_names:
        if name in namespace:
            yield name, _describe_value(namespace[name])


def _describe_value(value: Any) -> Any:
    if hasattr(value, "py_func"):  # A helper that is compiled into this kernel.
        assert not value.targetoptions.get("nogil"), "A kernel cannot call another."
        return function_digest(value.py_func)
    if isinstance(value, np.ndarray):
        return value.dtype.name, value.shape, value.tobytes()
    if not (isinstance(value, ModuleType) or callable(value)):
        return value
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    if home.startswith("akmboot.") and not home.startswith(__package__):
        return _file_digest(Path(sys.modules[home].__file__ or ""))
    return home, getattr(value, "__name__", "")  # The cache's key has the libraries' versions.


@cache
def function_digest(function: Callable[..., Any]) -> str:
    """Returns a digest of a function, with the helpers that it calls and the constants that it reads."""
    description = [function.__defaults__, *_describe_code(function.__code__, function.__globals__)]
    return xxhash.xxh3_128_hexdigest(repr(description).encode())


def describe_type(kind: Any) -> Any:
    """Returns an argument's type in full. Numba's own name for a named tuple lacks its module and its fields."""
    if isinstance(kind, types.BaseNamedTuple):
        return kind.instance_class.__module__, str(kind), kind.fields, list(map(describe_type, kind))
    return str(kind)
