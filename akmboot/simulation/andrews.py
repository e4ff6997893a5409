"""The two designs of Andrews et al. (2008): random moves in a balanced panel, and a ring of firms."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.kernels.jit import Floats
from akmboot.simulation.chunks import Chunk, Seeds, spans, with_effects
from akmboot.spec.simulation import FIRM, WORKER, YEAR, Andrews, Ring, TrueEffects

# Their section 4: the covariates' persistence, and the correlations of x with θ and of w with ψ.
_PERSISTENCE, _WITH_WORKER, _WITH_FIRM = 0.9, 0.295, 0.299


def _balanced(workers: NDArray[Any], firm: NDArray[Any]) -> tuple[pl.DataFrame, NDArray[Any], NDArray[Any]]:
    """`firm` is by worker and year."""
    worker, year = np.repeat(workers, firm.shape[1]), np.tile(np.arange(firm.shape[1]), len(workers))
    columns = {WORKER: worker + 1, FIRM: firm.ravel() + 1, YEAR: year + 1}
    return pl.DataFrame(columns), worker, firm.ravel()


def _covariate(kind: Floats, correlation: float, years: int, random: np.random.Generator) -> Floats:
    """By unit and year, standard normal."""
    own = random.normal(size=(len(kind), years))
    for year in range(1, years):
        own[:, year] = _PERSISTENCE * own[:, year - 1] + np.sqrt(1 - _PERSISTENCE**2) * own[:, year]
    return correlation * kind[:, None] + np.sqrt(1 - correlation**2) * own  # type: ignore[no-any-return]


def andrews_chunks(design: Andrews, effects: TrueEffects, seeds: Seeds) -> Iterator[Chunk]:
    spread, years, shared = design.firm_size_spread, design.years, seeds.generator("effects")
    sizes = seeds.generator("graph").lognormal(np.log(design.mean_size) - spread**2 / 2, spread, design.firms)
    end = np.cumsum(np.maximum(np.round(sizes), 1).astype(np.int64))
    firm_type = shared.normal(size=design.firms)
    by_firm = _covariate(firm_type, _WITH_FIRM, years, shared)
    for number, workers in spans(int(end[-1]), years):
        moves, random = seeds.generator("graph", number), seeds.generator("effects", number)
        # A move is to the firm of some random worker's first job, so larger firms draw more.
        seat = np.repeat(workers[:, None], years, axis=1)
        for year in range(1, years):
            leaves = moves.random(len(workers)) < design.move_probability
            seat[:, year] = np.where(leaves, moves.integers(end[-1], size=len(workers)), seat[:, year - 1])
        firm = np.searchsorted(end, seat, "right")
        chunk = with_effects(*_balanced(workers, firm), firm_type, effects, random)
        x = _covariate(chunk.worker_effect[::years] / (effects.worker_sd or 1), _WITH_WORKER, years, random).ravel()
        w = by_firm[firm, np.arange(years)].ravel()
        yield replace(chunk, frame=chunk.frame.with_columns(x=x, w=w), controls=design.covariate_effect * (x + w))


def ring_chunks(ring: Ring, effects: TrueEffects, seeds: Seeds) -> Iterator[Chunk]:
    """Over two years, each firm sends `movers` to the next, and keeps `stayers`."""
    firm_type, each = seeds.generator("effects").normal(size=ring.firms), ring.movers + ring.stayers
    for number, workers in spans(ring.firms * each, 2):
        first, place = np.divmod(workers, each)
        firm = np.c_[first, (first + (place < ring.movers)) % ring.firms]
        yield with_effects(*_balanced(workers, firm), firm_type, effects, seeds.generator("effects", number))
