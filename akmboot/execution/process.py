"""Settings for a process that akmboot has to itself. The command line uses them; Python callers are left alone."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading_libraries(threads: int) -> Iterator[None]:
    """Import the numerical libraries inside this."""
    # They size their thread pools as they load.
    os.environ.update(POLARS_MAX_THREADS=str(threads), OMP_NUM_THREADS=str(threads), OPENBLAS_NUM_THREADS="1")
    # igraph would load all of pyplot if it could. None makes that import fail, which igraph expects.
    hidden = sys.modules.setdefault("matplotlib", None) is None  # type: ignore[arg-type]
    # Their objects live to the end, so the collector would only spend a second looking through them.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        if hidden:
            del sys.modules["matplotlib"]
