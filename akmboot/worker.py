"""Readies a Dask worker's process for akmboot's blocks. Importing this loads nothing large."""

import threading
from functools import cache
from importlib import import_module

from akmboot.runtime.process import loading_libraries

_LOADING = threading.Lock()


@cache
def _load() -> None:
    from threadpoolctl import threadpool_limits

    with loading_libraries():
        import_module("akmboot.correction.correct")
        from akmboot.kernels.segments import count_up, take

        take(count_up(1), count_up(1))  # Numba sets itself up at its first call.
    threadpool_limits(1, "blas")  # As in the run itself: one BLAS thread keeps every sum in the same order.


def warm_up() -> None:
    """Load the libraries, at best while the run is still reading its data."""
    with _LOADING:
        _load()
