"""The moments of the same firms and rows as movers are dropped at random (after Bonhomme et al. 2023).

With fewer movers the effects are noisier, so the plug-in moments drift. The corrected ones should not.
The one-way model has no movers, and drops clusters of each worker's rows instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.encode import order_by
from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.segments import owners, put, spread, take
from akmboot.panel.prepare import load_panels
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.build import select_sample
from akmboot.sample.sample import Sample
from akmboot.spec.checks import Thinning
from akmboot.spec.clusters import Errors
from akmboot.spec.config import Config, ModelKeys
from akmboot.spec.correction import Correction
from akmboot.spec.data import DOUBTS, Data
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.groups import table_name
from akmboot.spec.plan import Plan
from akmboot.spec.resolve import make_plan
from akmboot.spec.selection import SampleOptions

Rerun = Callable[[Plan, pl.DataFrame], tuple[Sample, dict[str, Estimates]]]
"""Runs the pipeline on a table, and returns its sample and its corrected tables."""

_LEAST_COVERED = 0.25
"""A share of movers is too small if the firms that it still connects have less than this share of the rows."""
_ROWS_IN_ALL_REPEATS, _MOST_REPEATS, _STREAM = 4_000_000, 8, 2023


class Thinned(NamedTuple):
    table: pl.DataFrame
    rows: list[Flags]
    """For each lottery, the rows that its moments describe, and the movers' among them."""


def _as_table(model: Estimated, correction: Correction) -> tuple[pl.DataFrame, Config]:
    """Returns the sample with its outcome net of the controls, and a config that treats it as the run did."""
    sample, rows, errors = model.sample, model.sample.all_rows, model.spec.errors
    identifiers: dict[str, tuple[str, ...]] = {name: (f"level of {name}",) for name in sample.effects}
    columns: dict[str, Any] = {column: rows.row_level(name) for name, (column,) in identifiers.items()}
    columns["y"] = model.fit.net_outcome(rows)
    if sample.weights:
        columns["weight"] = rows.weight
    if sample.unit == "cluster":
        columns["cluster"] = spread(sample.cells.cluster, sample.cells.row_start)
    if model.spec.follows_lags and model.spec.period:
        columns["period"] = sample.frame[model.spec.period]
    firm, models, cluster = identifiers.get("firm", ()), {}, ("cluster",) if "cluster" in columns else sample.unit
    if sample.layout.employer is not None:
        columns["employer"], models = rows.row_employer(), {"thinned": ModelKeys(firm=("employer", *firm))}
        firm, cluster = ("employer",), "match" if sample.is_by_job else cluster
    config = Config(
        Data(
            accept=DOUBTS,  # The rows have been examined, and now hold codes.
            worker=identifiers["worker"],
            firm=firm,
            period="period" if "period" in columns else None,
            effects={name: identifiers[name] for name in sample.further},
            outcome="y",
            weight="weight" if sample.weights else None,
        ),
        sample=SampleOptions(sample.rule, model.spec.sample.stayers),
        errors=Errors(errors.estimator, cluster, errors.center, errors.stayers),
        models=models,
        correction=replace(correction, precision=None),
        given=frozenset(["errors.cluster"]),
    )
    return pl.DataFrame(columns), config


def _selected(table: pl.DataFrame, rows: Flags, config: Config) -> tuple[Flags, Flags]:
    """Returns which of these rows the selection keeps, and which of all rows are at the firms that it keeps.

    Without firms, the second are the rows of the workers whom it keeps.
    """
    plan, work, kept = make_plan(config), Work.aside(), np.zeros(len(rows), np.bool_)
    try:
        (panel,) = load_panels(plan, table.filter(rows), work, Memory()).of_model.values()
        sample = select_sample(panel, plan.first.model, work)
    except DataError:  # So few movers connect no firms.
        return kept, kept
    kept[np.flatnonzero(rows)[sample.input_row]] = True
    level = table[(plan.first.model.firm or config.data.worker)[-1]].to_numpy()
    return kept, (np.bincount(level, kept) > 0)[level]


def _lottery(model: Estimated, seed: int, repeat: int) -> Floats:
    """Returns by row the share from which on it is kept. A mover's rows go together, and stayers are always kept."""
    sample, cells, random = model.sample, model.sample.cells, np.random.default_rng([seed, _STREAM, repeat])
    if model.spec.design.has_firms:
        by_worker = np.zeros(cells.n_workers)
        by_worker[: sample.layout.n_movers] = random.random(sample.layout.n_movers)
        return spread(by_worker, sample.all_rows.worker_start)
    if sample.unit == "cluster":
        return spread(take(random.random(int(cells.cluster.max()) + 1), cells.cluster), cells.row_start)
    in_order = order_by(owners(cells.row_start), model.fit.net_outcome(sample.all_rows))  # Not the input's order.
    return put(random.random(sample.n_rows), in_order)


def _summary(
    shares: Sequence[float], moments: Sequence[str], values: Floats, counts: Floats, density: str
) -> pl.DataFrame:
    """`values` are by repeat, share, estimate and moment. `counts` are by repeat, share and column."""
    drift, repeats, parts = values[:, :, 1] - values[:, -1:, 1], len(values), []
    error = drift.std(axis=0, ddof=1) / repeats**0.5 if repeats > 2 else drift[0] * np.nan
    for place, (share, (per_effect, rows, firms)) in enumerate(zip(shares, counts.mean(axis=0), strict=True)):
        plugin, corrected = values[:, place].mean(axis=0)
        columns = {"share": share, "moment": moments, "plugin": plugin, "corrected": corrected}
        columns |= {"drift": drift[:, place].mean(axis=0), "drift_se": error[place], density: per_effect}
        parts.append(pl.DataFrame(columns | {"rows": round(rows), "firms": round(firms), "repeats": repeats}))
    return pl.concat(parts).cast(dict.fromkeys(("rows", "firms", "repeats"), pl.Int64)).fill_nan(None)


def thin_movers(
    model: Estimated, options: Thinning, correction: Correction, rerun: Rerun, messages: Messages
) -> Thinned:
    """Returns the moments for each share of movers, as means over several lotteries.

    In each lottery the firms are those that the smallest share connects, and the moments are over that share's rows.
    Larger shares only add movers to the fit, so the true moments are exactly the same for all.
    """
    sample, (table, config), has_firms = model.sample, _as_table(model, correction), model.spec.design.has_firms
    shares, first, dropped = (
        sorted({*options.shares, 1.0}),
        _lottery(model, correction.seed, 0),
        "movers" if has_firms else "rows",
    )
    while shares[1:] and _selected(table, first < shares[0], config)[1].mean() < _LEAST_COVERED:
        messages.note(
            f"Thinning does not go down to {shares.pop(0):.0%} of the {dropped}, as most of the sample would be lost."
        )
    if not shares[1:]:
        raise DataError(
            f"Any fewer {dropped} identify too few effects.", "Try larger checks.thinning.shares, such as 0.9."
        )
    repeats = options.repeats or int(np.clip(_ROWS_IN_ALL_REPEATS // sample.n_rows, 1, _MOST_REPEATS))
    moments = Decomposition(sample.effects).headline
    values, counts, described = [], [], list[Flags]()
    for repeat in range(repeats):
        lottery = _lottery(model, correction.seed, repeat)
        common, at_firms = _selected(table, lottery < shares[0], config)
        if not common.any():
            continue
        described += common, common & (lottery > 0)
        seeded = replace(config.correction, seed=correction.seed + repeat)
        plan = make_plan(replace(config, correction=seeded, groups={"common": ("common",)}))
        for place, share in enumerate(shares, 1):
            thinned, tables = rerun(plan, table.with_columns(common=common).filter(at_firms & (lottery < share)))
            groups, cells = tables[table_name(None, "common")], thinned.cells  # Its last group has the common rows.
            values.append([estimate[-1, groups.places(moments)] for estimate in (groups.plugin, groups.corrected)])
            per_effect = cells.movers_per_firm.mean() if has_firms else thinned.n_rows / cells.n_workers
            counts.append([per_effect, groups.counts["rows"][-1], groups.counts["firms"][-1]])
            messages.display.advanced(repeat * len(shares) + place, repeats * len(shares))
    if not values:
        raise DataError("The thinned samples are empty.", "Try larger checks.thinning.shares.")
    by_repeat, density = (
        np.reshape(values, (-1, len(shares), 2, len(moments))),
        "movers_per_firm" if has_firms else "rows_per_worker",
    )
    return Thinned(_summary(shares, moments, by_repeat, np.reshape(counts, (-1, len(shares), 3)), density), described)
