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
from akmboot.solver.design import predict
from akmboot.spec.schema import Config
from akmboot.spec.variables import Variable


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
    config: Config
    fit: Fit | None = None

    def for_workers(self) -> "Maps":
        """Returns it without the config, whose formulas may name identifiers."""
        return replace(self, config=cast(Config, None))

    def by_cell(self) -> "Maps":
        """Returns the builder of maps that have one row for each cell; or this one, if that would save nothing."""
        if self.fit is None or len(self.sample.cells.firm) == self.sample.n_rows:
            return self
        return replace(self, sample=self.sample.by_cell(self.fit.regression.design.weight[self.sample.own_cells]))

    def rows_of_model(self, name: str | None) -> Flags | bool:
        """Says which rows are in a model's sample."""
        return True

    def carried(self, variable: Variable, model: str | None) -> LinearMap:
        """Returns a model's variable on these rows, which here are that model's own."""
        return variable.own_map(self)

    def observed(self, values: Floats) -> LinearMap:
        """Returns a map without noise, from its values by row."""
        return LinearMap(values)

    def column(self, name: str) -> LinearMap:
        return self.observed(numbers(self.sample.frame[name]))

    def effect(self, name: str) -> LinearMap:
        """Returns the effect of each row's own worker, firm or level."""
        if self.fit is None:
            return LinearMap(np.zeros(self.sample.n_rows))
        place = self.sample.row_level(name)
        place += self.sample.before.workers * (name == "worker")
        fitted = take(self.fit.effect(name), place)
        place += self.fit.regression.effects[name].start
        return LinearMap(fitted, place)

    def controls(self, columns: Sequence[str] = ()) -> LinearMap:
        """Returns the index Wγ, or the part of it from the terms in these columns.

        It has noise under `joint` only, where each row is a cell.
        """
        if (fit := self.fit) is None:
            return LinearMap(np.zeros(self.sample.n_rows))
        if columns:
            own = build_regressors(self.sample, self.config.controls.only(columns))
            is_used = np.isin(fit.terms, [term.name for term in own.terms])
            used = np.r_[np.zeros(len(fit.column_effect)), np.nan_to_num(fit.coefficients[is_used])]
            index = self.sample.own_rows(Computed(lambda design: predict(design, used), own.design.shards))
        else:
            is_used, index = np.ones(len(fit.terms), np.bool_), self.sample.outcome - fit.net_outcome(self.sample)
        if not fit.regression.joint:
            return LinearMap(index)
        places = fit.regression.effects["controls"].start + np.flatnonzero(is_used)
        return LinearMap(index, count_up(len(index)), fit.regression.design.matrix(places))

    def levels(self, columns: Sequence[str], *, within_firms: bool = False) -> Codes:
        """Returns a code for each combination of these columns' values, with −1 where one is missing."""
        if not within_firms:
            return encode([self.sample.frame[name] for name in columns])
        firms = Codes(self.sample.row_firm(), self.sample.cells.n_firms)
        return combine(firms, self.levels(columns)) if columns else firms

    def mean(self, of: LinearMap, levels: Codes, among: Flags | bool = True) -> LinearMap:
        """Returns the weighted mean of a variable over the rows that have the row's level, and are `among` these."""
        rows = GroupedRows.of(levels, self.sample.weight, (levels.codes >= 0) & np.isfinite(of.fitted) & among)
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
        frame, n_rows = self.sample.frame, self.sample.n_rows
        both = encode([pl.concat([frame[has].cast(frame[seeks].dtype), frame[seeks]]) for has, seeks in keys.items()])
        return of.found_by(both.codes[:n_rows], Codes(both.codes[n_rows:], both.count))

    def mean_of_others(self, worker: LinearMap, teams: Codes) -> LinearMap:
        """Returns the weighted mean θ over the other workers' rows in the row's team.

        Taking a worker's part from the team's mean would lose the others' digits if that worker had nearly all the
        weight. So one who has over half looks up a second mean, which is over the rest of the team.
        """
        team, weight, own = teams.codes + np.int32(1), self.sample.weight, np.empty(self.sample.n_rows)
        _own_weights(self.sample.worker_start, team, weight, np.zeros(teams.count + 1), own)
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
