"""The two methods, as sources of columns: random signs for the bootstrap, unit vectors for the exact trace."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from akmboot.kernels.jit import Ints
from akmboot.kernels.lanes import LANES, Block, Words, blocks_for
from akmboot.kernels.segments import count_up
from akmboot.solver.cg import PRECISE, Accuracy, System


class Signs(NamedTuple):
    """Holds LANES columns, with a word for each entry: 1 where the word has that lane's bit, and `off` elsewhere."""

    words: Words
    off: float

    @classmethod
    def all_ones(cls, length: int) -> "Signs":
        return cls(np.full(length, 2**LANES - 1, np.uint16), 0.0)

    def dense(self) -> Block:
        return np.where(self.words[:, None] >> np.arange(LANES) & 1, 1.0, self.off)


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
    LEVERAGE_NOISE = 9
    SHARED = 10
    WITHIN = 11
    CONTROLS = 12
    POPULATION = 13


@dataclass(frozen=True)
class RandomSigns:
    """Rademacher columns. A block depends on the seed, the stream and its index alone."""

    length: int
    at_least: int
    seed: int
    stream: Stream

    @property
    def n_blocks(self) -> int:
        return blocks_for(self.at_least)

    @property
    def draws(self) -> int:
        return self.n_blocks * LANES

    def block(self, index: int) -> Signs:
        # NumPy keeps a bit generator's raw output the same across versions, unlike its distributions.
        raw = np.random.PCG64([self.seed, int(self.stream), index]).random_raw(self.length // 4 + 1)
        return Signs(raw.view(np.uint16)[: self.length], -1.0)

    def uncounted(self) -> "RandomSigns":
        """Returns the same blocks without their number, as a run with more draws has those of one with fewer."""
        return replace(self, at_least=0)


@dataclass(frozen=True)
class UnitVectors:
    """Gives a column for each of the `chosen` entries, with a 1 there and 0 elsewhere."""

    length: int
    chosen: Ints

    @property
    def n_blocks(self) -> int:
        return blocks_for(len(self.chosen))

    @property
    def draws(self) -> None:
        return None

    def members(self, index: int) -> Ints:
        """Returns the entry that is 1 in each lane of a block."""
        return self.chosen[index * LANES : (index + 1) * LANES]

    def block(self, index: int) -> Signs:
        words, members = np.zeros(self.length, np.uint16), self.members(index)
        words[members] = 1 << np.arange(len(members))
        return Signs(words, 0.0)

    def uncounted(self) -> "UnitVectors":
        return self


SignSource = RandomSigns | UnitVectors
"""Gives columns r such that Σ rr′, divided by `draws` if they are random, estimates or equals the identity."""


class Draws(NamedTuple):
    """A method, for columns of any length: at least `number` random columns, or without it every unit vector."""

    number: int | None
    seed: int

    def source(self, length: int, stream: Stream) -> SignSource:
        if self.number is None:
            return UnitVectors(length, count_up(length))
        return RandomSigns(length, self.number, self.seed, stream)

    def accuracy(self, system: System) -> Accuracy:
        return PRECISE if self.number is None else system.for_draws

    def rough(self, system: System) -> Accuracy:
        """Returns one for a part of a standard error, which need only be right to a percent."""
        return PRECISE if self.number is None else system.for_draws.rough()
