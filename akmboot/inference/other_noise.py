"""What the draws of errors leave out of a table's changes: the controls' noise, and the reach of a weak direction."""

from collections.abc import Sequence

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


def parts_of_net_outcome(table: MomentTable) -> Floats:
    """Returns the matrix that completes a change in a table's pairs which an error in the controls' fit causes.

    Such an error moves the outcome net of the controls as it moves the effects, so var_y changes as their sum's does.
    """
    pairs = table.distinct_pairs
    matrix = np.eye(len(pairs))
    for place, pair in enumerate(pairs):
        if [table.variables[name] for name in pair.variables] == [VARIABLES["y"]]:
            matrix[place] = [len(other.variables) * (other.relation == table.relation) for other in pairs]
    return matrix


def add_controls_noise(
    changes: Sequence[Changes], tables: Sequence[MomentTable], task: Perturb, sources: Sequence[ControlErrors | None]
) -> None:
    """Adds 2 β̂′AΔβ to each draw's two changes. `sources` are by model.

    The controls are fitted from what the effects leave of them, so their errors are about independent of the draws'.
    """

    def of_block(index: int) -> list[Floats]:
        return task.first_order([source.draw(task.errors.seed, index) if source else None for source in sources])

    matrices = list(map(parts_of_net_outcome, tables))
    for index, by_table in enumerate(map_in_order(of_block, range(task.errors.n_blocks * any(sources)))):
        for total, matrix, change in zip(changes, matrices, by_table, strict=True):
            for side in (total.forward, total.backward):
                side[..., index * LANES : (index + 1) * LANES] += matrix @ change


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
