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
from akmboot.solver.design import CellDesign, ErrorBlock, cells_of, scatter, signed_loading
from akmboot.solver.regression import Coefficients, fitted_cell
from akmboot.solver.signs import Signs, Stream


class TablePairs(NamedTuple):
    """Turns one table's forms into its pairs."""

    groups: Ints
    """Those that are wanted."""
    of_squares: Floats
    of_products: Floats
    of_means: Floats
    """These three matrices turn the forms' `moments`, their `with_fitted` and their `means` into the table's pairs."""

    def _pairs(self, matrix: Floats, parts: Iterator[Floats]) -> Floats:
        return np.asarray(matrix @ np.hstack([part[self.groups] for part in parts]))

    def squares(self, table: Sequence[Forms], block: Block) -> Floats:
        """Returns β′Aβ by group, pair and lane."""
        return self._pairs(self.of_squares, (forms.moments(block) for forms in table))

    def products(self, table: Sequence[Forms], block: Block) -> Floats:
        """Returns the part of each pair's change that is linear in β: 2 β̂′Aβ, or all of a mean's."""
        products = self._pairs(self.of_products, (forms.with_fitted(block) for forms in table))
        if self.of_means.any():
            products += self._pairs(self.of_means, (forms.means(block) for forms in table))
        return products


class Changes(NamedTuple):
    """Holds one table's results, by group, pair and draw."""

    forward: NDArray[Any]
    backward: NDArray[Any]
    square: NDArray[Any]
    """v′Bv."""
    shock_product: NDArray[Any]
    shock_square: NDArray[Any]
    """What an error of variance ĉ that each stayer's rows share adds to 2 y′Cv, and to v′Cv. These two are empty unless
    a ĉ is only a bound. Otherwise no result does without that error, and the first three have it in them."""
    per_shared: NDArray[Any]
    """The bias that such an error causes for each unit of its variance. It has one value for each block, which is
    zero if closed forms give it for all pairs."""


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
    """Says which of the two inner draws is meant, and gives its signs by cluster."""

    direction: float
    first: Words
    second: Words
    partner: Ints
    """What a mover's first cell adds to V₊, the next mostly adds to V₋. With one sign, some noise cancels."""
    balance: NDArray[np.float32]


@dataclass(frozen=True)
class Perturb:
    errors: ErrorDraws
    layout: BlockLayout
    tables: list[TablePairs]
    """In the layout's order."""
    draws_per_shared: bool
    shares: list[tuple[int, Floats]]
    """If a table has means: where each effect starts in a block, and its levels' shares of the weight."""

    @property
    def dtype(self) -> Any:
        return np.result_type(*(model.regression.system.for_draws.dtype for model in self.errors.models))

    def _block(self) -> tuple[Block, list[Coefficients]]:
        return self.layout.empty(self.dtype)

    def _squares(self, block: Block) -> list[Floats]:
        return [pairs.squares(*table) for pairs, table in zip(self.tables, self.layout.tables_in(block), strict=True)]

    def _centre(self, block: Block) -> None:
        """Gives each effect a mean of zero over its model's rows, as means are distances from that."""
        for first, shares in self.shares:
            effect = block[first : first + len(shares)]
            effect -= np.einsum("i,il->l", shares, effect).astype(block.dtype)

    def _products(self, block: Block) -> list[Floats]:
        self._centre(block)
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

    def _add_shocks(self, index: int, betas: Sequence[Coefficients], *, is_unit: bool = False) -> None:
        """Adds to each stayer's effect an error that all of their rows share. Its variance is ĉ, or else 1."""
        signs = self.errors.signs(Stream.SHARED, index)
        for model, beta in zip(self.errors.models, betas, strict=True):
            if model.stayers:
                design = model.regression.design
                start = take(model.pieces.start, design.start[model.n_movers :])
                # The residuals of a stayer who is left out whole sum to zero, so they give no direction.
                errors, follows = ErrorBlock(model.size, signs, model.shock), not model.stayers.own
                size = 1.0 if is_unit else model.stayers.shock**0.5
                _add_shocks(start, errors, follows, size, beta[design.size + model.n_movers :])

    def _per_shared(self, index: int) -> list[Floats]:
        if not (self.draws_per_shared and any(model.stayers for model in self.errors.models)):
            return [np.zeros((len(table.groups), len(table.of_squares), 1)) for table in self.tables]
        block, parts = self._block()
        block.fill(0)
        self._add_shocks(index, parts, is_unit=True)
        return [square.mean(axis=2, keepdims=True) for square in self._squares(block)]

    def _change_in_bias(
        self,
        inner: _Inner,
        errors: Sequence[ErrorBlock],
        pieces: Sequence[_Pieces],
        betas: Sequence[Coefficients],
    ) -> tuple[list[Floats], Floats]:
        """Returns one inner draw's estimate of it for each table, and by model and lane the change in ĉ."""
        (plus, of_plus), (minus, of_minus) = self._block(), self._block()
        of_shared = np.zeros((len(betas), 1, LANES))
        for at, model in enumerate(self.errors.models):
            regression, sides = model.regression, (of_plus[at], of_minus[at])
            for side in sides:
                side[: regression.design.size] = 0.0
            given = regression.design, regression.n_active, errors[at], pieces[at], betas[at]
            _inner_scores(*given, inner, *sides, of_shared[at])
            for side in sides:
                regression.solve_eliminated(side, regression.system.for_draws.rough().tolerance)
        return list(map(np.subtract, self._squares(plus), self._squares(minus))), of_shared[:, 0]

    def _inner(self, index: int, direction: float) -> _Inner:
        errors, place = self.errors, 4 * index + 2 * (direction < 0)
        first = errors.signs(Stream.INNER, place).words
        second = errors.signs(Stream.INNER, place + 1).words if len(errors.balance) else first
        return _Inner(direction, first, second, errors.partner, errors.balance)

    def __call__(self, index: int) -> tuple[list[Changes], Floats]:
        """Also returns by lane the two changes in each model's ĉ, and then in that of each link."""
        models, outer = self.errors.models, self.errors.signs(Stream.OUTER, index)
        drawn, betas = self._block()
        errors, pieces = [ErrorBlock(model.size, outer, model.shock, model.pieces.start) for model in models], []
        for model, error, beta in zip(models, errors, betas, strict=True):
            model.regression.regress(model.drawn(outer), model.regression.system.for_draws, beta)
            known, of_draw = model.pieces, _left_out_of_draw(model, error, beta)
            observed = known.weight, known.inverse, known.centered, known.left_out
            pieces.append(_Pieces(*observed, of_draw, model.in_shared, model.cluster, model.is_smoothed))
        forward, shared_forward = self._change_in_bias(self._inner(index, 1.0), errors, pieces, betas)
        backward, shared_backward = self._change_in_bias(self._inner(index, -1.0), errors, pieces, betas)
        between = [_shared_between(link, models, errors, pieces, betas) for link in self.errors.links]
        of_shared = np.array([*np.stack([shared_forward, shared_backward], axis=1), *between])

        has_bound = any(model.stayers and model.stayers.is_bound for model in models)
        without_shocks = (self._products(drawn), self._squares(drawn)) if has_bound else None
        self._add_shocks(index, betas)
        with_shocks = self._products(drawn), self._squares(drawn)
        by_table = []
        for at, per_shared in enumerate(self._per_shared(index)):
            product, square = (own[at] for own in without_shocks or with_shocks)
            of_shocks = with_shocks[0][at] - product, with_shocks[1][at] - square
            changes = [product + square - forward[at], product - square - backward[at], square]
            changes += [*(own if has_bound else own[..., :0] for own in of_shocks), per_shared]
            by_table.append(Changes(*(values.astype(np.float32) for values in changes)))
        return by_table, of_shared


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
def _add_shocks(start: Ints, errors: ErrorBlock, follows: bool, size: float, out: Block) -> None:
    """If it `follows` the sum of a stayer's errors, scaled to a variance of 1, the models' shocks are alike too."""
    for stayer in range(len(start) - 1):
        amount, squares = like(out, 0.0), 0.0
        for piece in range(np.uint32(start[stayer]), np.uint32(start[stayer + 1] if follows else 0)):
            amount += signed_loading(errors, piece, out)
            squares += errors.loading[piece] ** 2
        plain = choose(errors.signs.words[errors.term[start[stayer]]], like(out, size), like(out, -size))
        store(out, stayer, load(out, stayer) + (amount * (size / np.sqrt(squares)) if squares > 0.0 else plain))


@kernel
def _inner_scores(
    design: CellDesign,
    n_active: int,
    errors: ErrorBlock,
    pieces: _Pieces,
    beta: Coefficients,
    inner: _Inner,
    plus: Coefficients,
    minus: Coefficients,
    of_shared: Block,
) -> None:
    """Gives what `score_eliminated` does for a draw from each side of the change in V̂, and the change in ĉ.

    That change is (ỹ ± v) u(v)′ + v u′, made symmetric. Each product ab′ has the two sides ½ (a + b) and ½ (a − b). In
    a cluster of one piece it is a number, and a cell's sum of those lies on one side, which makes for less noise.

    ĉ has each job's squared error in it. If v is that job's own residual with a random sign, the whole change would
    count its fourth moment three times. ỹ u(v) alone is then the wild bootstrap of the job's term.
    """
    shared, zero, up, down = wide(0.0), like(beta, 0.0), like(beta, 1.0), like(beta, -1.0)
    for worker in range(len(design.start) - 1):
        own_plus, own_minus, whole = zero, zero, 0.0
        for cell in cells_of(design, worker):
            fitted, of_plus, of_minus, alone, last = fitted_cell(design, worker, cell, beta), zero, zero, zero, 0
            for piece in range(np.uint32(errors.start[cell]), np.uint32(errors.start[cell + 1])):
                value, cluster = signed_loading(errors, piece, beta), np.uint32(pieces.cluster[piece])
                drawn = load(pieces.of_draw, piece) if len(pieces.of_draw) else pieces.inverse[piece] * (value - fitted)
                moved, weight = pieces.centered[piece] + inner.direction * value, pieces.weight[piece]
                left_out = pieces.left_out[piece]
                product = moved * drawn + left_out * value
                if cell < len(pieces.in_shared):
                    shared += pieces.in_shared[cell] * (
                        product if pieces.is_smoothed else pieces.centered[piece] * drawn
                    )
                if len(inner.balance) == 0 or inner.balance[cluster, 0] == 0.0:
                    alone, last = alone + (weight * weight) * product, int(cluster)
                    continue
                a, b, other = inner.balance[cluster, 0], inner.balance[cluster, 1], inner.partner[cluster]
                half, less = like(beta, 0.5 * weight), like(beta, -0.5 * weight)
                of_plus += choose(inner.first[cluster], half, less) * (a * moved + (1.0 / a) * drawn)
                of_plus += choose(inner.second[cluster], half, less) * (b * value + left_out / b)
                of_minus += choose(inner.first[other], half, less) * (a * moved - (1.0 / a) * drawn)
                of_minus += choose(inner.second[other], half, less) * (b * value - left_out / b)
            of_plus += choose(inner.first[last], up, down) * positive_root(alone)
            of_minus += choose(inner.first[inner.partner[last]], up, down) * positive_root(zero - alone)
            if worker < n_active:
                scatter(design, cell, of_plus, plus)
                scatter(design, cell, of_minus, minus)
            own_plus, own_minus, whole = own_plus + of_plus, own_minus + of_minus, whole + design.weight[cell]
        own_plus, own_minus = own_plus * (1.0 / whole), own_minus * (1.0 / whole)
        store(plus, design.size + worker, own_plus)
        store(minus, design.size + worker, own_minus)
        if worker < n_active:
            for cell in cells_of(design, worker):
                scatter(design, cell, -design.weight[cell] * own_plus, plus)
                scatter(design, cell, -design.weight[cell] * own_minus, minus)
    store(of_shared, 0, shared)
