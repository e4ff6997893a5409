"""How loops are compiled, and the array types that they take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from akmboot.kernels.cache import KernelCache, on_failed_save

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]
Flags = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Kernels release the interpreter lock, so threads run them at once.

    Only Python can call a kernel, as the cache keeps nothing from which to link it into another.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    dispatcher._cache = KernelCache(function)
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """A helper that is compiled into each kernel that calls it."""
    return cast(F, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))


def subroutine(function: F) -> F:
    """Likewise, for one that allocates arrays."""
    return cast(F, numba.njit(error_model="numpy")(function))


@contextmanager
def reporting_compiles(note: Callable[[str], None]) -> Iterator[None]:
    """Says once that kernels are being compiled, and once that they cannot be saved, if it comes to either."""
    said: set[str] = set()

    def once(topic: str, message: str) -> None:
        if topic not in said:
            said.add(topic)
            note(message)

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            once("compiling", "Compiling kernels. That is needed once for each kind of run, and takes up to a minute.")

        def on_end(self, _: Any) -> None:
            pass

    def unsaved(reason: str) -> None:
        once(
            "unsaved",
            f"The kernels cannot be saved in {reason}. The run goes on, but the next will compile them again. "
            "Set NUMBA_CACHE_DIR to a folder with 50 MB free.",
        )

    on_failed_save.append(unsaved)
    try:
        with event.install_listener("numba:compile", Listener()):
            yield
    finally:
        on_failed_save.remove(unsaved)
