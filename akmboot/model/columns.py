"""The two methods, as sources of columns: random signs for the bootstrap, unit vectors for the exact trace."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from akmboot.kernels.jit import Ints
from akmboot.kernels.lanes import LANES, Block, Words, blocks_for
from akmboot.kernels.segments import count_up
from akmboot.model.cg import PRECISE, Accuracy, System


class Columns(NamedTuple):
    """LANES columns with an entry for each unit: 1 where the unit's word has that lane's bit, and `off` elsewhere."""

    words: Words
    off: float

    def dense(self) -> Block:
        return np.where(self.words[:, None] >> np.arange(LANES) & 1, 1.0, self.off)


class Source(Protocol):
    """Columns r such that Σ rr′, divided by `draws` if they are random, estimates or equals the identity."""

    @property
    def n_blocks(self) -> int: ...

    @property
    def draws(self) -> int | None:
        """None if nothing is random."""

    def block(self, index: int) -> Columns: ...

    def uncounted(self) -> "Source":
        """The same blocks, without the number that is wanted: a run with more draws has those of one with fewer."""


class Stream(IntEnum):
    """Keeps the stages' random numbers apart."""

    PROBE = 0
    LEVERAGES = 1
    BOOTSTRAP = 2
    SENSITIVITIES = 3
    TRACES = 4
    EIGENVALUES = 5
    OUTER = 6
    INNER = 7
    EQUALITY = 8


@dataclass(frozen=True)
class RandomSigns:
    """Rademacher columns. A block depends on the seed, the stream and its index alone."""

    n_units: int
    at_least: int
    seed: int
    stream: Stream

    @property
    def n_blocks(self) -> int:
        return blocks_for(self.at_least)

    @property
    def draws(self) -> int:
        return self.n_blocks * LANES

    def block(self, index: int) -> Columns:
        # NumPy keeps a bit generator's raw output the same across versions, unlike its distributions.
        raw = np.random.PCG64([self.seed, int(self.stream), index]).random_raw(self.n_units // 4 + 1)
        return Columns(raw.view(np.uint16)[: self.n_units], -1.0)

    def uncounted(self) -> "RandomSigns":
        return replace(self, at_least=0)


@dataclass(frozen=True)
class UnitVectors:
    """A column for each of `units`."""

    n_units: int
    units: Ints

    @property
    def n_blocks(self) -> int:
        return blocks_for(len(self.units))

    @property
    def draws(self) -> None:
        return None

    def members(self, index: int) -> Ints:
        """The unit in each lane of a block."""
        return self.units[index * LANES : (index + 1) * LANES]

    def block(self, index: int) -> Columns:
        words, members = np.zeros(self.n_units, np.uint16), self.members(index)
        words[members] = 1 << np.arange(len(members))
        return Columns(words, 0.0)

    def uncounted(self) -> "UnitVectors":
        return self


class Draws(NamedTuple):
    """A method, for any number of units: at least `number` random columns, or without it every unit vector."""

    number: int | None
    seed: int

    def source(self, n_units: int, stream: Stream) -> Source:
        if self.number is None:
            return UnitVectors(n_units, count_up(n_units))
        return RandomSigns(n_units, self.number, self.seed, stream)

    def accuracy(self, system: System) -> Accuracy:
        return PRECISE if self.number is None else system.for_draws
