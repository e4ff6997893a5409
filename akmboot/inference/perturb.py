"""How the corrected pairs of any table change when errors v are added to the outcome, and when they are taken from it.

The two changes of y′Cy are 2 y′Cv + v′Cv and 2 y′Cv − v′Cv, so their covariance is 4 (Cy)′Ω(Cy) − 2 tr(CΩCΩ). Each is
the change in the plug-in value less that in the bias. The latter is the bootstrap's kind of trace, which one inner draw
estimates for all groups at once. The two inner draws are independent, so the covariance is free of their noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.leave_out import ROW_BY_ROW
from akmboot.covariance.residuals import leave_out_cells
from akmboot.inference.error_draws import ErrorDraws, ModelErrors, SharedLink
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, Words, choose, like, load, positive_root, store, wide
from akmboot.kernels.segments import count_up, places_of, spread, take
from akmboot.moments.forms import Forms
from akmboot.moments.layout import BlockLayout
from akmboot.solver.design import CellDesign, ErrorBlock, scatter, signed_loading
from akmboot.solver.regression import Coefficients, fitted_cell
from akmboot.solver.signs import Signs, Stream


class TablePairs(NamedTuple):
    """Turns one table's forms into its pairs."""

    groups: Ints
    """Those that are wanted."""
    of_squares: Floats
    of_products: Floats
    """These two matrices turn the forms' `moments` and their `with_fitted` into the table's pairs."""

    def _pairs(self, matrix: Floats, parts: Iterator[Floats]) -> Floats:
        return np.asarray(matrix @ np.hstack([part[self.groups] for part in parts]))

    def squares(self, table: Sequence[Forms], block: Block) -> Floats:
        """Returns β′Aβ by group, pair and lane."""
        return self._pairs(self.of_squares, (forms.moments(block) for forms in table))

    def products(self, table: Sequence[Forms], block: Block) -> Floats:
        """Returns 2 β̂′Aβ likewise."""
        return self._pairs(self.of_products, (forms.with_fitted(block) for forms in table))


class Changes(NamedTuple):
    """Holds one table's results, by group, pair and draw."""

    forward: NDArray[Any]
    backward: NDArray[Any]
    square: NDArray[Any]
    """v′Bv."""
    shock_product: NDArray[Any]
    shock_square: NDArray[Any]
    """What an error of variance ĉ that each stayer's rows share adds to 2 y′Cv, and to v′Cv."""
    per_shared: NDArray[Any]
    """The bias that such an error causes for each unit of its variance. It has one value for each block."""


class _Pieces(NamedTuple):
    weight: Floats
    inverse: Floats
    centered: Floats
    left_out: Floats
    of_draw: Block
    """The u of v. It is empty if that is v's residual times `inverse`."""
    in_shared: Floats
    cluster: Ints
    is_smoothed: bool


class _Inner(NamedTuple):
    """Says which of the four inner regressions is meant, and gives its signs by cluster."""

    direction: float
    side: float
    first: Words
    second: Words
    balance: NDArray[np.float32]


@dataclass(frozen=True)
class Perturb:
    errors: ErrorDraws
    layout: BlockLayout
    tables: list[TablePairs]
    """In the layout's order."""

    def _block(self) -> tuple[Block, list[Coefficients]]:
        dtypes = (model.regression.system.for_draws.dtype for model in self.errors.models)
        return self.layout.empty(np.result_type(*dtypes))

    def _squares(self, block: Block) -> list[Floats]:
        return [pairs.squares(*table) for pairs, table in zip(self.tables, self.layout.tables_in(block), strict=True)]

    def _products(self, block: Block) -> list[Floats]:
        return [pairs.products(*table) for pairs, table in zip(self.tables, self.layout.tables_in(block), strict=True)]

    def _filled(self, coefficients: Sequence[Floats | None]) -> Block:
        """Returns a block with each model's coefficients, or zeros for a model that has none."""
        block, parts = self._block()
        block.fill(0)
        for part, given in zip(parts, coefficients, strict=True):
            if given is not None:
                part[:, : given.shape[1]] = given
        return block

    def first_order(self, errors: Sequence[Floats | None]) -> list[Floats]:
        """Returns each table's 2 β̂′AΔβ for these errors in each model's coefficients."""
        return self._products(self._filled(errors))

    def second_order(self, errors: Sequence[Floats | None]) -> list[Floats]:
        """Returns each table's Δβ′AΔβ likewise."""
        return self._squares(self._filled(errors))

    def _shocks(self, index: int, drawn: Block, squares: list[Floats]) -> list[list[Floats]]:
        """Returns the last three of each table's `Changes`. A shock goes wholly into its stayer's effect."""
        if not any(model.stayers for model in self.errors.models):
            return [[square[..., :0] for square in squares]] * 3
        block, parts = self._block()
        block.fill(0)
        signs, stayers = self.errors.signs(Stream.SHARED, index), []
        for model, part in zip(self.errors.models, parts, strict=True):
            if model.stayers:
                design = model.regression.design
                start = take(model.pieces.start, design.start[model.n_movers :])
                effects = part[design.size + model.n_movers :]
                # The residuals of a stayer who is left out whole sum to zero, so they give no direction.
                sizes = model.size * (not model.stayers.own)
                _unit_shocks(start, ErrorBlock(sizes, signs, model.shock), effects)
                stayers.append((effects, model.stayers.shock**0.5))
        per_shared = [square.mean(axis=2, keepdims=True) for square in self._squares(block)]
        for effects, root in stayers:
            effects *= root
        products = self._products(block)
        block += drawn
        return [products, list(map(np.subtract, self._squares(block), squares)), per_shared]

    def __call__(self, index: int) -> tuple[list[Changes], Floats]:
        """Also returns by lane the two changes in each model's ĉ, and then in that of each link."""
        models, outer = self.errors.models, self.errors.signs(Stream.OUTER, index)
        (drawn, betas), (block, parts) = self._block(), self._block()
        errors, pieces = [ErrorBlock(model.size, outer, model.shock, model.pieces.start) for model in models], []
        for model, error, beta in zip(models, errors, betas, strict=True):
            model.regression.regress(model.drawn(outer), model.regression.system.for_draws, beta)
            known, of_draw = model.pieces, _left_out_of_draw(model, error, beta)
            observed = known.weight, known.inverse, known.centered, known.left_out
            pieces.append(_Pieces(*observed, of_draw, model.in_shared, model.cluster, model.is_smoothed))
        products, squares = self._products(drawn), self._squares(drawn)
        changes, of_shared = [], np.zeros((len(models), 2, 1, LANES))
        for copy, direction in enumerate((1.0, -1.0)):
            changes.append([product + direction * square for product, square in zip(products, squares, strict=True)])
            words = [self.errors.signs(Stream.INNER, 4 * index + 2 * copy + place).words for place in range(2)]
            for side in (1.0, -1.0):
                inner = _Inner(direction, side, words[0], words[1], self.errors.balance)
                for at, (regression, part) in enumerate(
                    zip((model.regression for model in models), parts, strict=True)
                ):
                    part[: regression.design.size] = 0.0
                    _inner_scores(
                        regression.design, errors[at], pieces[at], betas[at], inner, part, of_shared[at, copy]
                    )
                    regression.solve(part, regression.system.for_draws.tolerance)
                for change, square in zip(changes[-1], self._squares(block), strict=True):
                    change -= side * square
                # What a mover's first cell adds to V₊, the next mostly adds to V₋. With one sign, some noise cancels.
                words = [take(signs, self.errors.partner) for signs in words]
        del block, parts, part
        by_table = zip(*changes, squares, *self._shocks(index, drawn, squares), strict=True)
        between = [_shared_between(link, models, errors, pieces, betas) for link in self.errors.links]
        all_shared = np.array([*of_shared[:, :, 0], *between])
        return [Changes(*(values.astype(np.float32) for values in table)) for table in by_table], all_shared


def join_blocks(blocks: Sequence[tuple[list[Changes], Floats]]) -> tuple[list[Changes], Floats]:
    """Returns the task's results with all draws side by side."""
    by_table, of_shared = zip(*blocks, strict=True)
    fields = (zip(*own, strict=True) for own in zip(*by_table, strict=True))
    return [Changes(*map(np.dstack, own)) for own in fields], np.dstack(of_shared)


def _shared_between(
    link: SharedLink,
    models: Sequence[ModelErrors],
    errors: Sequence[ErrorBlock],
    pieces: Sequence[_Pieces],
    betas: Sequence[Coefficients],
) -> Floats:
    """Returns by lane the two changes in the ĉ between two models, which is a weighted sum of the movers' ỹu."""

    def values_of(model: int, places: Ints) -> tuple[Floats, Floats, Block, Block]:
        """Returns ỹ, u, v and the u of v in these pieces."""
        known, drawn = pieces[model], errors[model]
        v = Signs(take(drawn.signs.words, take(drawn.term, places)), -1.0).dense() * drawn.loading[places, None]
        if len(known.of_draw):
            return known.centered[places], known.left_out[places], v, known.of_draw[places]
        residual = lanes.empty(len(known.weight), betas[model].dtype)
        _residuals(models[model].regression.design, drawn, betas[model], residual)
        return known.centered[places], known.left_out[places], v, residual[places] * known.inverse[places, None]

    first = models[link.first]
    share = spread(first.in_shared, first.pieces.start[: len(first.in_shared) + 1]) / 2
    sides, linear, square = (values_of(link.first, count_up(len(share))), values_of(link.second, link.piece)), 0.0, 0.0
    for (centered, _, v, _), (_, left_out, _, left_out_of_v) in (sides, sides[::-1]):
        linear += (share * centered) @ left_out_of_v
        if first.is_smoothed:  # As within a model, in `_inner_scores`.
            linear += (share * left_out) @ v
            square += share @ (v * left_out_of_v)
    return np.array([linear + square, linear - square])


def _left_out_of_draw(model: ModelErrors, errors: ErrorBlock, beta: Coefficients) -> Block:
    """Returns the u of v by piece, if clusters can have several pieces. Large ones do without their solves."""
    if (leverages := model.leverages) is None:
        return lanes.empty(0, beta.dtype)
    design, pieces = model.regression.design, model.pieces
    _residuals(design, errors, beta, found := lanes.empty(len(pieces.weight), beta.dtype))
    cells = places_of(leverages.omitted.cluster != ROW_BY_ROW)
    by_cell, is_single = np.ascontiguousarray(found[pieces.start[:-1]].T), np.ones(len(found), np.bool_)
    for lane in by_cell:
        lane[:] = leave_out_cells(leverages, None, design.start, lane.astype(np.float64))
    is_single[whole := take(pieces.start, cells)] = False
    found[is_single] *= pieces.inverse[is_single, None]
    found[whole] = by_cell[:, cells].T
    return found


@kernel
def _residuals(design: CellDesign, errors: ErrorBlock, beta: Coefficients, out: Block) -> None:
    for worker in range(len(design.start) - 1):
        for cell in range(design.start[worker], design.start[worker + 1]):
            fitted = fitted_cell(design, worker, cell, beta)
            for piece in range(errors.start[cell], errors.start[cell + 1]):
                store(out, piece, signed_loading(errors, piece, beta) - fitted)


@kernel
def _unit_shocks(start: Ints, errors: ErrorBlock, out: Block) -> None:
    """Gives each stayer the sum of their rows' errors, scaled to a variance of 1. Models' shocks are then alike too."""
    for stayer in range(len(start) - 1):
        amount, squares = like(out, 0.0), 0.0
        for piece in range(start[stayer], start[stayer + 1]):
            amount += signed_loading(errors, piece, out)
            squares += errors.loading[piece] ** 2
        plain = choose(errors.signs.words[errors.term[start[stayer]]], like(out, 1.0), like(out, -1.0))
        store(out, stayer, amount * (1.0 / np.sqrt(squares)) if squares > 0.0 else plain)


@kernel
def _inner_scores(
    design: CellDesign,
    errors: ErrorBlock,
    pieces: _Pieces,
    beta: Coefficients,
    inner: _Inner,
    out: Coefficients,
    of_shared: Block,
) -> None:
    """Gives X′ times a draw from one side of the change in V̂, and the change in ĉ.

    That change is (ỹ ± v) u(v)′ + v u′, made symmetric. Each product ab′ has the two sides ½ (a + b) and ½ (a − b). In
    a cluster of one piece it is a number, and a cell's sum of those lies on one side, which makes for less noise.

    ĉ has each job's squared error in it. If v is that job's own residual with a random sign, the whole change would
    count its fourth moment three times. ỹ u(v) alone is then the wild bootstrap of the job's term.
    """
    shared, up, down = wide(0.0), like(beta, 1.0), like(beta, -1.0)
    for worker in range(len(design.start) - 1):
        own = like(beta, 0.0)
        for cell in range(np.uint32(design.start[worker]), np.uint32(design.start[worker + 1])):
            fitted, amount, alone, last = fitted_cell(design, worker, cell, beta), like(beta, 0.0), like(beta, 0.0), up
            for piece in range(np.uint32(errors.start[cell]), np.uint32(errors.start[cell + 1])):
                value, cluster = signed_loading(errors, piece, beta), np.uint32(pieces.cluster[piece])
                drawn = load(pieces.of_draw, piece) if len(pieces.of_draw) else pieces.inverse[piece] * (value - fitted)
                moved, weight = pieces.centered[piece] + inner.direction * value, pieces.weight[piece]
                product, sign = moved * drawn + pieces.left_out[piece] * value, choose(inner.first[cluster], up, down)
                if cell < len(pieces.in_shared):
                    shared += pieces.in_shared[cell] * (
                        product if pieces.is_smoothed else pieces.centered[piece] * drawn
                    )
                a, b = inner.balance[cluster, 0], inner.balance[cluster, 1]
                if a == 0.0:
                    alone, last = alone + (inner.side * weight * weight) * product, sign
                else:
                    second = choose(inner.second[cluster], up, down) * (
                        b * value + inner.side / b * pieces.left_out[piece]
                    )
                    amount += (0.5 * weight) * (sign * (a * moved + (inner.side / a) * drawn) + second)
            amount += last * positive_root(alone)
            scatter(design, cell, amount, out)
            own += amount
        store(out, design.size + worker, own)
    store(of_shared, 0, shared)
