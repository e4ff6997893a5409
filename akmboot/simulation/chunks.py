"""What every design yields: some workers' whole careers at a time, so that a panel of any size can be streamed."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.kernels.jit import Floats
from akmboot.spec.simulation import TRUTH, TrueEffects

ROWS_AT_ONCE = 1_500_000
_STREAMS = ("graph", "effects", "errors")


@dataclass(frozen=True)
class Seeds:
    seed: int
    replication: int = 0
    redraw: str = "all"

    def generator(self, stream: str, chunk: int = -1) -> np.random.Generator:
        """Without a chunk, for what all chunks share. A stream that is not redrawn is that of replication 0."""
        place = _STREAMS.index(stream)
        is_new = self.redraw == "all" or place >= _STREAMS.index(self.redraw)
        return np.random.default_rng([self.seed, place, self.replication * is_new, chunk + 1])


@dataclass(frozen=True)
class Chunk:
    """Rows in the order of worker and time."""

    frame: pl.DataFrame
    worker: NDArray[Any]
    firm: NDArray[Any]
    """Numbers that mean the same in every chunk."""
    worker_effect: Floats
    firm_effect: Floats
    controls: Floats | float = 0.0
    """The part of the wage that is neither effects nor error."""
    origin: tuple[NDArray[Any], Floats] | None = None
    """In a market, the firm that the worker was hired from and its standard normal type. Both are 0 in a first job."""

    @property
    def truth(self) -> dict[str, Floats]:
        return dict(zip(TRUTH, (self.worker_effect, self.firm_effect), strict=True))


def spans(count: int, rows_each: int) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """Each chunk's number, and its part of range(count)."""
    edges = [*range(0, count, max(ROWS_AT_ONCE // rows_each, 1)), count]
    return enumerate(np.arange(first, end) for first, end in pairwise(edges))


def concentration(worker: NDArray[Any], firm: NDArray[Any]) -> tuple[NDArray[Any], Floats]:
    """Returns each worker's number of rows, and the sum of the squared shares that their firms have of those."""
    rows, n_firms = np.bincount(worker), int(firm.max()) + 1
    matches, sizes = np.unique(worker.astype(np.int64) * n_firms + firm, return_counts=True)
    return rows, np.bincount(matches // n_firms, sizes.astype(float) ** 2) / rows**2


def with_effects(
    frame: pl.DataFrame,
    worker: NDArray[Any],
    firm: NDArray[Any],
    firm_type: Floats,
    effects: TrueEffects,
    random: np.random.Generator,
) -> Chunk:
    """Effects for a given graph, from the firms' standard normal types.

    A worker's type leans on the mean type of their firms, whose variance is h, the sum of the squared shares of their
    rows. A slope of ρ / h gives the correlation ρ with a row's firm, or the most that is possible, √h.
    """
    rows, variance = concentration(own := worker - worker[0], firm)
    lean = np.clip(effects.correlation / np.sqrt(variance), -1, 1)
    standard_mean = np.bincount(own, firm_type[firm]) / rows / np.sqrt(variance)
    worker_type = lean * standard_mean + np.sqrt(1 - lean**2) * random.normal(size=len(rows))
    return Chunk(frame, worker, firm, effects.worker_sd * worker_type[own], effects.firm_sd * firm_type[firm])
