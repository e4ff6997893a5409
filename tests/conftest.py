import gc
import os

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.panels import SECTIONS, make_panel, run
from tests.tiny_shards import shrink

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# For pytest's worker processes, whose tables are so small that polars' threads would only wait for each other.
os.environ.setdefault("POLARS_MAX_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--tiny-shards", action="store_true", help="Use shards of a few rows, all in scratch files.")


def pytest_configure(config):
    if config.getoption("--tiny-shards"):
        shrink(setattr)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The oracle's matrices are small, and threads only get in each other's way on them."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module", autouse=True)
def quick_collections():
    """Spares the garbage collector the compiler's millions of lasting objects."""
    gc.freeze()


@pytest.fixture(scope="session")
def panel():
    return make_panel(0)


@pytest.fixture(scope="session")
def clean(panel):
    return run(panel, **SECTIONS)
