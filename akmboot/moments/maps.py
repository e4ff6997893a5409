"""Variables as linear maps from the coefficients to the sample's rows, and the operations that build them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes, combine, encode, numbers
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import count_up, renumber, sum_by, take
from akmboot.model.controls import build_regressors
from akmboot.model.fit import Fit
from akmboot.moments.rows import GroupedRows
from akmboot.runtime.parts import Computed
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.solver.design import predict
from akmboot.spec.model import Model
from akmboot.spec.variables import Outcome, Variable


class LinearMap(NamedTuple):
    """Gives a variable's value in each row. Rows look it up, so no array of rows by draws is ever made."""

    fitted: Floats
    """By row, the value at β̂. It is NaN in the rows that the variable does not cover."""
    place: Ints | None = None
    """By row, the entry that it looks up. It is None if the variable counts as free of noise."""
    entries: sparse.csr_array | None = None
    """Each of its rows is a combination of the coefficients. None stands for the coefficients themselves."""
    without: tuple[Ints, Floats] | None = None
    """For a mean m that leaves out the row's own coefficient a, its place and the odds r. The value is m + r(m − a)."""

    def applied(self, coefficients: Floats) -> Floats | None:
        """Returns by row the value at one column of coefficients, or None if the variable is free of noise."""
        if self.place is None:
            return None
        entries = coefficients if self.entries is None else self.entries @ coefficients[: self.entries.shape[1]]
        values = take(np.array(entries, np.float64), self.place)
        return values if self.without is None else values + self.without[1] * (values - coefficients[self.without[0]])

    def found_by(self, has: Ints, seeks: Codes) -> "LinearMap":
        """Returns for each code that is sought the value of a row that has it, and no value if there is none."""
        assert self.without is None
        holder = np.full(seeks.count + 1, n_rows := len(has), np.int32)
        holder[has] = count_up(n_rows)
        holder[-1] = n_rows  # A missing value, whose code is −1, finds nothing. The row past the last stands for that.
        place = None if self.place is None else take(take(np.append(self.place, np.int32(0)), holder), seeks.codes)
        return LinearMap(take(take(np.append(self.fitted, np.nan), holder), seeks.codes), place, self.entries)


@dataclass(frozen=True)
class Maps:
    """Builds linear maps. Without a fit, their values are zero, and they only tell which rows they cover."""

    sample: Sample
    model: Model
    fit: Fit | None = None
    shard: Shard | None = None
    """It is set if the maps are for one shard, or for a stand-in with one row for each cell."""

    @property
    def rows(self) -> Shard:
        """Those that the maps have a value for."""
        return self.shard or self.sample.all_rows

    def for_workers(self) -> "Maps":
        """Returns it without the model, whose formulas may name identifiers."""
        return replace(self, model=cast(Model, None))

    def by_cell(self) -> "Maps":
        """Returns the builder of maps that have one row for each cell; or this one, if that would save nothing."""
        if self.fit is None or len(self.rows.cells.firm) == self.rows.n_rows:
            return self
        return replace(self, shard=self.rows.by_cell(self.fit.regression.design.weight[self.rows.own_cells]))

    def rows_of_model(self, name: str | None) -> Flags | bool:
        """Says which rows are in a model's sample."""
        return True

    def carried(self, variable: Variable, model: str | None) -> LinearMap:
        """Returns a model's variable on these rows, which here are that model's own."""
        return cast(LinearMap, variable.own_map(self))

    def zero_of(self, variable: Variable) -> float:
        """Returns what a variable's means are measured from. For an effect or y, that is its whole sample's mean."""
        if isinstance(variable, Outcome):  # The workers carry the constant.
            return self.fit.mean_worker_effect if self.fit else self.sample.mean(lambda shard: shard.outcome)
        return sum(self.mean_effect(name, variable.model) for name in variable.effects - {"controls"})

    def mean_effect(self, name: str, model: str | None) -> float:
        """Returns an effect's weighted mean over its model's sample."""
        if self.fit is None:
            return float(np.average(self.effect(name).fitted, weights=self.rows.weight))
        return self.fit.mean_worker_effect if name == "worker" else 0.0

    def outcome(self, is_net: bool) -> LinearMap:
        """Returns the outcome, or the outcome less Wγ̂. Both count as observed."""
        return LinearMap(self.fit.net_outcome(self.rows) if is_net and self.fit else self.rows.outcome)

    def column(self, name: str) -> LinearMap:
        return LinearMap(numbers(self.rows.frame[name]))

    def effect(self, name: str) -> LinearMap:
        """Returns the effect of each row's own worker, firm or level."""
        if self.fit is None:
            return LinearMap(np.zeros(self.rows.n_rows))
        place = self.rows.row_level(name)
        place += self.rows.before.workers * (name == "worker")
        fitted = take(self.fit.effect(name), place)
        place += self.fit.regression.effects[name].start
        return LinearMap(fitted, place)

    def controls(self, columns: Sequence[str] = ()) -> LinearMap:
        """Returns the index Wγ, or the part of it from the terms in these columns.

        It has noise only if the controls are drawn, and each row is then a cell.
        """
        if (fit := self.fit) is None:
            return LinearMap(np.zeros(self.rows.n_rows))
        if columns:
            own = build_regressors(self.sample, self.model.design.only_controls(columns).blocks)
            is_used = np.isin(fit.terms, [term.name for term in own.terms])
            used = np.r_[np.zeros(len(fit.column_effect)), np.nan_to_num(fit.coefficients[is_used])]
            index = self.rows.own_rows(Computed(lambda design: predict(design, used), own.design.shards))
        else:
            is_used, index = np.ones(len(fit.terms), np.bool_), self.rows.outcome - fit.net_outcome(self.rows)
        if not fit.regression.draws_controls:
            return LinearMap(index)
        places = fit.regression.effects["controls"].start + np.flatnonzero(is_used)
        return LinearMap(index, count_up(len(index)), fit.regression.design.matrix(places))

    def levels(self, columns: Sequence[str], *, within_firms: bool = False) -> Codes:
        """Returns a code for each combination of these columns' values, with −1 where one is missing."""
        if not within_firms:
            return encode([self.rows.frame[name] for name in columns])
        firms = Codes(self.rows.row_firm(), self.rows.cells.n_firms)
        return combine(firms, self.levels(columns)) if columns else firms

    def mean(self, of: LinearMap, levels: Codes, among: Flags | bool = True) -> LinearMap:
        """Returns the weighted mean of a variable over the rows that have the row's level, and are `among` these."""
        rows = GroupedRows.of(levels, self.rows.weight, (levels.codes >= 0) & np.isfinite(of.fitted) & among)
        totals, place = rows.totals(rows.weight), np.maximum(levels.codes, 0)
        inverse = 1 / np.where(totals > 0, totals, np.nan)
        fitted = np.where(levels.codes >= 0, np.r_[inverse * rows.totals(rows.weight * of.fitted), 0.0][place], np.nan)
        if of.place is None:
            return LinearMap(fitted)
        assert of.without is None
        shares = (rows.distinct(of.place) * np.nan_to_num(inverse)[:, None]).tocsr()
        return LinearMap(fitted, place, shares if of.entries is None else shares @ of.entries[: shares.shape[1]])

    def looked_up(self, of: LinearMap, keys: Mapping[str, str]) -> LinearMap:
        """Returns for each row a variable's value in another row: one whose columns hold what this row looks for.

        `keys` pairs each such column with the column of the values looked for. The variable must depend on them alone.
        """
        frame, n_rows = self.rows.frame, self.rows.n_rows
        both = encode([pl.concat([frame[has].cast(frame[seeks].dtype), frame[seeks]]) for has, seeks in keys.items()])
        return of.found_by(both.codes[:n_rows], Codes(both.codes[n_rows:], both.count))

    def mean_of_others(self, worker: LinearMap, teams: Codes) -> LinearMap:
        """Returns the weighted mean θ over the other workers' rows in the row's team.

        Taking a worker's part from the team's mean would lose the others' digits if that worker had nearly all the
        weight. So one who has over half looks up a second mean, which is over the rest of the team.
        """
        team, weight, own = teams.codes + np.int32(1), self.rows.weight, np.empty(self.rows.n_rows)
        _own_weights(self.rows.worker_start, team, weight, np.zeros(teams.count + 1), own)
        rest = take(sum_by(team, weight, teams.count + 1), team) - own
        is_heavy = own > rest
        is_uneven = take(sum_by(team, is_heavy, teams.count + 1) > 0, team)
        whole, others = self.mean(worker, teams), self.mean(worker, teams, is_uneven & ~is_heavy)
        odds = np.where(is_heavy, 0.0, own / np.maximum(own, rest))
        mean = np.where(is_heavy, others.fitted, whole.fitted)
        fitted = mean + odds * (mean - worker.fitted)
        if worker.place is None or whole.place is None:
            return LinearMap(fitted)
        both = sparse.vstack([whole.entries, others.entries], "csr")
        entry = whole.place + np.int32(teams.count) * is_heavy
        used = Codes(*renumber(entry, 2 * teams.count))
        return LinearMap(fitted, used.codes, both[entry[used.examples()]], (worker.place, odds))


@kernel
def _own_weights(start: Ints, team: Ints, weight: Floats, held: Floats, own: Floats) -> None:
    """Finds for each row the weight of all its worker's rows in its team."""
    for worker in range(len(start) - 1):
        rows = range(start[worker], start[worker + 1])
        for row in rows:
            held[team[row]] += weight[row]
        for row in rows:
            own[row] = held[team[row]]
        for row in rows:
            held[team[row]] = 0.0
