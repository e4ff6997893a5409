"""What the draws of errors leave out of a table's changes: the controls' noise, and the reach of a weak direction."""

import math
from collections.abc import Sequence
from itertools import chain, product

import numpy as np

from akmboot.inference.error_draws import ModelErrors
from akmboot.inference.perturb import Changes, Perturb
from akmboot.inference.weak import Direction
from akmboot.kernels.jit import Floats
from akmboot.kernels.lanes import LANES
from akmboot.kernels.segments import spread, sum_by
from akmboot.model.noise import ControlErrors
from akmboot.runtime.threads import map_in_order
from akmboot.spec.decomposition import VARIABLES
from akmboot.spec.tables import MomentTable

_LARGE_SHARE = 0.25


def parts_of_net_outcome(table: MomentTable) -> Floats:
    """Returns the matrix that completes a change in a table's pairs which an error in the controls' fit causes.

    Such an error moves the outcome net of the controls as it moves the effects, so var_y changes as their sum's does.
    """
    pairs = table.distinct_pairs
    matrix = np.eye(len(pairs))
    for place, pair in enumerate(pairs):
        if [table.variables[name] for name in pair.variables] == [VARIABLES["y"]]:
            are_parts = [other.relation == table.relation and other.is_mean == pair.is_mean for other in pairs]
            matrix[place] = np.multiply(are_parts, [len(other.variables) for other in pairs])
    return matrix


def blocks_for_controls(of_controls: Floats, of_errors: Floats, most: int) -> int:
    """Returns how many blocks the controls' noise needs, from its variance in the first and that of all other noise.

    A small part of a variance needs few digits. Moments without other noise get no interval, and do not count.
    """
    has_other = of_errors > 0
    share = np.max(of_controls[has_other] / (of_controls + of_errors)[has_other], initial=0.0)
    return max(math.ceil(most * min(share / _LARGE_SHARE, 1.0) ** 2), 1)


def add_controls_noise(
    changes: Sequence[Changes],
    tables: Sequence[MomentTable],
    task: Perturb,
    sources: Sequence[ControlErrors | None],
    *,
    has_sums: bool,
) -> None:
    """Adds 2 β̂′AΔβ to each draw's two changes. `sources` are by model.

    The controls are fitted from what the effects leave of them, so their errors are about independent of the draws'.
    Where they matter little, a few of them serve again and again. But all groups share them, so they can matter more
    if the job `has_sums` over groups or models.
    """
    if not any(sources):
        return

    def of_block(index: int) -> list[Floats]:
        errors = [source.draw(task.errors.seed, index, task.dtype) if source else None for source in sources]
        return list(map(np.matmul, map(parts_of_net_outcome, tables), task.first_order(errors)))

    first, count = of_block(0), task.errors.n_blocks
    if not has_sums:
        variances = (
            (np.mean(own**2, axis=2), total.forward.var(axis=2)) for own, total in zip(first, changes, strict=True)
        )
        count = max(blocks_for_controls(*each, count) for each in variances)
    for index, by_table in enumerate(chain([first], map_in_order(of_block, range(1, count)))):
        for total, change in zip(changes, by_table, strict=True):
            for side, block in product((total.forward, total.backward), range(index, task.errors.n_blocks, count)):
                side[..., block * LANES : (block + 1) * LANES] += change


def _one_deviation(model: ModelErrors, directions: Sequence[Direction]) -> Floats:
    """Returns a column for each direction, with an error of one standard deviation along it."""

    def deviation(direction: Direction) -> float:
        along = spread(model.regression.fitted(direction.effects), model.pieces.start)
        return float(
            np.linalg.norm(sum_by(model.shock, model.pieces.weight * model.size * along, model.shock.max() + 1))
        )

    return np.column_stack([deviation(direction) * direction.effects for direction in directions])


def along_weak_directions(task: Perturb, directions: Sequence[Sequence[Direction]]) -> list[Floats]:
    """Returns for each table `TableDraws.along_weak`. It takes each model's directions, or none if they are not weak.

    Each model's are tried alone, and then all models' together, which a covariance between two of them needs.
    """
    errors = [
        _one_deviation(model, own) if own else None for model, own in zip(task.errors.models, directions, strict=True)
    ]
    weak = [place for place, own in enumerate(errors) if own is not None]
    tried = [[place] for place in weak] + [weak] * (len(weak) > 1)
    by_table = [[np.zeros((len(table.groups), len(table.of_squares), 0))] for table in task.tables]
    for chosen in tried:
        squares = task.second_order([own if place in chosen else None for place, own in enumerate(errors)])
        for parts, square in zip(by_table, squares, strict=True):
            parts.append(square[..., : len(directions[chosen[0]])])
    return [np.dstack(parts) for parts in by_table]
