"""Movers' wages around a move, by the quartiles of their old and new coworkers' wages (Card, Heining and Kline 2013).

If moves do not depend on the errors, wages are flat before and after a move, and change by the firms' effects alone.
So what a move from one quartile to another gains, the move back loses.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.checks.quantiles import quantile_edges
from akmboot.columns.encode import Codes, encode, find_levels
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Basis, Draft, Passes, RowSets
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints, Longs
from akmboot.kernels.segments import ones, owners, sort_by_key
from akmboot.model.fit import Fit, fit_model
from akmboot.runtime.parts import Computed
from akmboot.runtime.threads import fetched, for_each
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.spec.design import DesignBlock
from akmboot.spec.model import Model

QUARTILES = 4
_KINDS = QUARTILES**2
"""A move's kind is 4 × its origin's quartile + its destination's, counted from 0."""


class _Teams(NamedTuple):
    """Describes each firm in each period."""

    of_rows: Sequence[Ints]
    """By shard. A row without a period has −1."""
    firm: Ints
    period: Ints
    rows: Floats
    weight: Floats
    pay: Floats
    """The weighted sum of the outcome."""
    edges: Floats
    """By period, the three quartiles of the teams' mean outcomes, over the rows that have a coworker."""


class _Events(NamedTuple):
    """Holds the moves that have a stretch of periods at each of their two firms."""

    kind: Longs
    weight: Floats
    predicted: Floats
    """The change in the firm effect."""
    outcome: Floats
    rows: Longs
    """These two are by move and period. The outcome is net of the controls and the periods' effects."""


def _find_teams(sample: Sample, period: str) -> _Teams:
    firms = sample.unpooled_firm.parts if sample.unpooled_firm else Computed(Shard.row_employer, sample.shards)
    store = sample.frame.store
    levels = find_levels([Computed(pl.Series, firms), sample.frame.parts[period]], sample.n_rows, store)
    of_rows, (firm, periods), sums = store.keep(levels.parts), levels.values(), np.zeros((3, levels.n_levels + 1))
    for shard, team in zip(fetched(sample.shards), fetched(of_rows), strict=True):
        for total, values in zip(sums, (ones(len(team)), shard.weight, shard.weight * shard.outcome), strict=True):
            np.add.at(total, team, values)
    (rows, weight, pay), time = sums[:, :-1], encode([periods])
    teams, start = sort_by_key(np.where(rows > 1, time.codes, np.int32(-1)), time.count)

    def edges(own: Ints) -> Floats:
        return quantile_edges(pay[own] / weight[own], weight[own], QUARTILES) if len(own) else np.zeros(QUARTILES - 1)

    by_period = np.array(for_each(edges, np.split(teams, start[1:-1])))
    return _Teams(of_rows, firm.to_numpy(), time.codes, rows, weight, pay, by_period)


def _find_events(fit: Fit, teams: _Teams, reach: int, shard: Shard, team: Ints) -> _Events:
    """Returns a shard's moves that have `reach` periods in a row on each side, each with one row."""
    worker = owners(shard.worker_start[: shard.layout.n_movers + 1])
    rows = np.flatnonzero(team[: len(worker)] >= 0)
    clock = worker[rows] * np.int64(len(teams.edges) + 1) + teams.period[team[rows]]  # It skips between workers.
    order = np.argsort(clock, kind="stable")
    is_new = np.diff(clock[order], prepend=-1, append=-1) != 0
    order = order[is_new[:-1] & is_new[1:]]
    rows, clock, firm = rows[order], clock[order], teams.firm[team[rows[order]]]
    first = np.flatnonzero(firm[1:] != firm[:-1]) + 1 - reach
    first = first[(first >= 0) & (first + 2 * reach <= len(rows))]
    last = first + 2 * reach - 1
    is_settled = (firm[first] == firm[first + reach - 1]) & (firm[first + reach] == firm[last])
    window = rows[first[is_settled & (clock[last] - clock[first] == 2 * reach - 1), None] + np.arange(2 * reach)]
    window = window[(teams.rows[team[window[:, reach - 1 : reach + 1]]] > 1).all(axis=1)]
    ends = window[:, reach - 1 : reach + 1]
    own, weight = team[ends], shard.weight[ends]
    coworkers = (teams.pay[own] - weight * shard.outcome[ends]) / (teams.weight[own] - weight)
    quartile = (coworkers[..., None] > teams.edges[teams.period[own]]).sum(axis=2)
    effect = fit.firm_effect[shard.row_firm()[ends]]
    further = (fit.effect(name)[shard.row_level(name)[window]] for name in shard.further)
    return _Events(
        quartile @ [QUARTILES, 1],
        shard.weight[window].mean(axis=1),
        effect[:, 1] - effect[:, 0],
        fit.net_outcome(shard)[window] - sum(further),
        window + shard.before.rows,
    )


def _means(events: _Events, values: Floats) -> tuple[Floats, Floats]:
    """Returns the mean for each kind of move, and its standard error if the moves are independent."""
    count, weight = (np.bincount(events.kind, own, _KINDS) for own in (None, events.weight))
    with np.errstate(all="ignore"):
        mean = np.bincount(events.kind, events.weight * values, _KINDS) / weight
        squares = np.bincount(events.kind, (events.weight * (values - mean[events.kind])) ** 2, _KINDS)
        return mean, np.where(count > 1, np.sqrt(squares * count / (count - 1)) / weight, np.nan)


def _resting_on_kinds(events: _Events, sample: Sample, kinds: Longs) -> Callable[[Passes], Iterator[Basis]]:
    """A kind of move must pass the disclosure rules in each period, so at its origins and at its destinations."""
    kind = Codes(events.kind.astype(np.int32), _KINDS)
    return lambda _: (Basis(RowSets(sample.input_row[rows], kind), kinds) for rows in events.rows.T)


def _paths(events: _Events, sample: Sample) -> Draft:
    (origin, destination), parts = np.divmod(np.arange(_KINDS), QUARTILES), []
    for place, outcome in enumerate(events.outcome.T):
        step, se = _means(events, outcome - events.outcome[:, place - 1] if place else outcome * np.nan)
        columns = {"origin": origin + 1, "destination": destination + 1, "time": place - events.outcome.shape[1] // 2}
        columns |= {"outcome": _means(events, outcome)[0], "step": step, "step_se": se}
        parts.append(pl.DataFrame(columns | {"moves": np.bincount(events.kind, minlength=_KINDS)}))
    paths = pl.concat(parts).filter(pl.col("moves") > 0).sort("origin", "destination", "time").fill_nan(None)
    kinds = np.repeat(np.unique(events.kind), len(parts))
    return Draft(paths, _resting_on_kinds(events, sample, kinds), lines_per_group=len(parts))


def _symmetry(events: _Events, sample: Sample) -> Draft:
    """Returns a line for each pair of quartiles, and one for all of those that are shown."""
    change, count = events.outcome[:, -1] - events.outcome[:, 0], np.bincount(events.kind, minlength=_KINDS)
    gain, predicted = _means(events, change)[0], _means(events, events.predicted)[0]
    error, lines, sizes, kinds = _means(events, change - events.predicted)[1], list[dict[str, Any]](), [], []
    for low, high in combinations_with_replacement(range(QUARTILES), 2):
        both = sorted({low * QUARTILES + high, high * QUARTILES + low})
        if count[both].min() > 1:
            values = {"up": gain[both[0]], "down": gain[both[-1]], "mean_gain": gain[both].mean()}
            values |= {"predicted": predicted[both].mean(), "excess": (gain - predicted)[both].mean()}
            values |= {"se": np.linalg.norm(error[both]) / len(both), "moves": int(count[both].sum())}
            lines.append({"low": low + 1, "high": high + 1, **values})
            sizes.append(len(both) ** 2 / np.sum(1 / count[both]))  # As many moves of one kind are as precise.
            kinds.append((both[0], both[-1]))
    pairs = pl.DataFrame(lines)

    def together(is_shown: Flags) -> pl.DataFrame:
        shown, size = pairs.filter(is_shown), np.array(sizes)[is_shown]
        share = size / size.sum()
        means = {name: share @ shown[name].to_numpy() for name in ("mean_gain", "predicted", "excess")}
        means |= {"se": np.linalg.norm(share * shown["se"].to_numpy()), "moves": shown["moves"].sum()}
        return pl.DataFrame([means])

    return Draft(pairs, _resting_on_kinds(events, sample, np.array(kinds, np.int64).T), summary=together)


def has_period_effects(model: Model) -> bool:
    return any(model.period in block.by and not block.polynomial for block in model.design.blocks)


def _fit_with_periods(model: Estimated, period: str) -> Fit:
    """Returns a fit that has an effect for each period, since general wage growth would show as a gain from moving."""
    design = model.spec.design
    if has_period_effects(model.spec):
        return model.fit
    blocks = (DesignBlock(period, (period,)), *(replace(block, is_drawn=False) for block in design.controls))
    effects = tuple(block for block in design.blocks if block.is_effect)
    return fit_model(model.sample, replace(design, blocks=effects + blocks, treatment=None), Work.aside())


def study_moves(model: Estimated) -> dict[str, Draft]:
    """Returns the movers' mean wages around a move, and the table that sets gains against losses."""
    sample, period = model.sample, model.spec.period or ""
    if not sample.frame.distinct(period).count():
        raise DataError(f"The column '{period}' has no values.", "Check data.period.")
    teams, fit = _find_teams(sample, period), _fit_with_periods(model, period)
    for reach in (2, 1)[len(teams.edges) < 4 :]:
        parts = for_each(partial(_find_events, fit, teams, reach), sample.shards, teams.of_rows)
        if len((events := _Events(*map(np.concatenate, zip(*parts, strict=True)))).kind):
            break
    else:
        raise DataError(
            "No move has a period on each side, with one job in each and coworkers at both firms.",
            "If workers have several rows in a period, set data.main_job. A firm must keep its identifier over time.",
        )
    return {"check_event_study": _paths(events, sample), "check_symmetry": _symmetry(events, sample)}
