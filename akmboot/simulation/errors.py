"""The errors of a simulated panel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from akmboot.columns.encode import encode
from akmboot.errors import ConfigError, suggest
from akmboot.kernels.jit import Flags, Floats, kernel
from akmboot.simulation.chunks import Chunk
from akmboot.spec.simulation import TrueErrors


def _mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finalizer of SplitMix64, which makes each bit of the result depend on every bit that it is given."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _cluster_keys(chunk: Chunk, errors: TrueErrors) -> list[NDArray[Any]]:
    if isinstance(errors.cluster, str):
        other = {"worker": [], "match": [chunk.firm], "observation": [np.arange(len(chunk.worker))]}
        return [chunk.worker, *other[errors.cluster]]
    for name in errors.cluster:
        if name not in chunk.frame.columns:
            remedy = suggest(name, chunk.frame.columns, f"The columns are {', '.join(chunk.frame.columns)}.")
            raise ConfigError(f"simulation.errors.cluster names '{name}', which this design lacks.", remedy)
    columns = (chunk.frame[name] for name in errors.cluster)
    return [c.to_numpy() if c.dtype.is_integer() and not c.has_nulls() else encode([c]).codes for c in columns]


def normal_by_key(keys: list[NDArray[Any]], salt: int) -> Floats:
    """A standard normal that depends on a row's keys alone, so that a cluster can reach across chunks."""
    bits = np.full(len(keys[0]), salt, np.uint64)
    for key in keys:
        bits = _mix(_mix(bits) + key.astype(np.uint64))
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)  # type: ignore[no-any-return]


def draw_errors(chunk: Chunk, errors: TrueErrors, random: np.random.Generator, salt: int) -> Floats:
    """`salt` is the same for all chunks of a panel."""
    worker = chunk.worker - chunk.worker[0]
    same_worker, same_firm = (np.r_[False, values[1:] == values[:-1]] for values in (worker, chunk.firm))
    is_mover = (np.bincount(worker, same_worker & ~same_firm) > 0)[worker]
    variance = 1 + errors.heteroscedasticity * random.uniform(-1, 1, len(worker))
    variance *= np.where(is_mover, errors.mover_variance, 1.0)
    values: Floats = errors.sd * np.sqrt(variance) * random.normal(size=len(worker))
    if errors.persistence:
        _persist(values, same_worker & same_firm, errors.persistence)
    if errors.cluster_sd:
        values += errors.cluster_sd * normal_by_key(_cluster_keys(chunk, errors), salt)
    return values


@kernel
def _persist(values: Floats, continues: Flags, persistence: float) -> None:
    """From innovations to a stationary AR(1) within each spell."""
    for row in range(len(values)):
        if continues[row]:
            values[row] += persistence * values[row - 1]
        else:
            values[row] /= np.sqrt(1.0 - persistence * persistence)
