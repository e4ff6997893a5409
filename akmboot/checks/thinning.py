"""The moments of the same firms and rows as movers are dropped at random (after Bonhomme et al. 2023).

With fewer movers the effects are noisier, so the plug-in moments drift. The corrected ones should not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from akmboot.checks.quantiles import Passes
from akmboot.columns.encode import Codes
from akmboot.correction.estimates import Estimates
from akmboot.covariance.linked import Estimated
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.segments import spread
from akmboot.panel.prepare import load_panel
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.build import select_sample
from akmboot.sample.sample import Sample
from akmboot.spec.checks import Thinning
from akmboot.spec.decomposition import decomposition_of
from akmboot.spec.schema import DOUBTS, Config, Correction, Data, Errors, SampleOptions
from akmboot.spec.tables import table_name

Rerun = Callable[[Config, pl.DataFrame], tuple[Sample, dict[str, Estimates]]]
"""Runs the pipeline on a table, and returns its sample and its corrected tables."""

_LEAST_COVERED = 0.25
"""A share of movers is too small if the firms that it still connects have less than this share of the rows."""
_ROWS_IN_ALL_REPEATS, _MOST_REPEATS, _STREAM = 4_000_000, 8, 2023


def _as_table(model: Estimated, correction: Correction) -> tuple[pl.DataFrame, Config]:
    """Returns the sample with its outcome net of the controls, and a config that treats it as the run did."""
    sample, errors = model.sample, model.config.errors
    columns = {"worker": sample.row_worker(), "firm": sample.row_firm(), "y": model.fit.net_outcome(sample)}
    columns |= {"weight": sample.weight} if sample.weights else {}
    columns |= {"cluster": spread(sample.cells.cluster, sample.cells.row_start)} if sample.unit == "cluster" else {}
    further: dict[str, tuple[str, ...]] = {name: (f"level of {name}",) for name in sample.effects[2:]}
    columns |= {column: sample.row_level(name) for name, (column,) in further.items()}
    config = Config(
        Data(
            accept=DOUBTS,  # The rows have been examined, and now hold codes.
            worker=("worker",),
            firm=("firm",),
            effects=further,
            outcome="y",
            weight="weight" if sample.weights else None,
        ),
        sample=SampleOptions(sample.rule, model.config.sample.stayers),
        errors=Errors(errors.estimator, ("cluster",) if "cluster" in columns else sample.unit, errors.center),
        correction=replace(correction, precision=None),
    )
    return pl.DataFrame(columns), config


def _selected(table: pl.DataFrame, rows: Flags, config: Config) -> tuple[Flags, Flags]:
    """Returns which of these rows the selection keeps, and which of all rows are at the firms that it keeps."""
    quiet, kept = Work.aside(), np.zeros(len(rows), np.bool_)
    try:
        sample = select_sample(load_panel(config, table.filter(rows), quiet, Memory()), config, quiet)
    except DataError:  # So few movers connect no firms.
        return kept, kept
    kept[np.flatnonzero(rows)[sample.input_row]] = True
    firm = table["firm"].to_numpy()
    return kept, (np.bincount(firm, kept) > 0)[firm]


def _lottery(sample: Sample, seed: int, repeat: int) -> Floats:
    """Returns by row the share of movers from which on its worker is kept. Stayers always are."""
    by_worker = np.zeros(sample.cells.n_workers)
    by_worker[: sample.layout.n_movers] = np.random.default_rng([seed, _STREAM, repeat]).random(sample.layout.n_movers)
    return spread(by_worker, sample.worker_start)


def _summary(shares: Sequence[float], moments: Sequence[str], values: Floats, counts: Floats) -> pl.DataFrame:
    """`values` are by repeat, share, estimate and moment. `counts` are by repeat, share and column."""
    drift, repeats, parts = values[:, :, 1] - values[:, -1:, 1], len(values), []
    error = drift.std(axis=0, ddof=1) / repeats**0.5 if repeats > 2 else drift[0] * np.nan
    for place, (share, (per_firm, rows, firms)) in enumerate(zip(shares, counts.mean(axis=0), strict=True)):
        plugin, corrected = values[:, place].mean(axis=0)
        columns = {"share": share, "moment": moments, "plugin": plugin, "corrected": corrected}
        columns |= {"drift": drift[:, place].mean(axis=0), "drift_se": error[place], "movers_per_firm": per_firm}
        parts.append(pl.DataFrame(columns | {"rows": round(rows), "firms": round(firms), "repeats": repeats}))
    return pl.concat(parts).cast(dict.fromkeys(("rows", "firms", "repeats"), pl.Int64)).fill_nan(None)


def thin_movers(
    model: Estimated, options: Thinning, correction: Correction, rerun: Rerun, passes: Passes, messages: Messages
) -> dict[str, pl.DataFrame]:
    """Returns the moments for each share of movers, as means over several lotteries.

    In each lottery the firms are those that the smallest share connects, and the moments are over that share's rows.
    Larger shares only add movers to the fit, so the true moments are exactly the same for all.
    """
    sample, (table, config) = model.sample, _as_table(model, correction)
    shares, first = sorted({*options.shares, 1.0}), _lottery(sample, correction.seed, 0)
    while shares[1:] and _selected(table, first < shares[0], config)[1].mean() < _LEAST_COVERED:
        messages.note(f"Thinning leaves out the share {shares.pop(0):g}, as so few movers identify too few effects.")
    if not shares[1:]:
        raise DataError("Any fewer movers identify too few effects.", "Try larger checks.thinning.shares, such as 0.9.")
    repeats = options.repeats or int(np.clip(_ROWS_IN_ALL_REPEATS // sample.n_rows, 1, _MOST_REPEATS))
    moments = decomposition_of(config).headline
    values, counts, whole = [], [], Codes(np.zeros(sample.n_rows, np.int32), 1)
    for repeat in range(repeats):
        lottery = _lottery(sample, correction.seed, repeat)
        common, at_firms = _selected(table, lottery < shares[0], config)
        if not common.any() or (passes and not (passes(whole, common) & passes(whole, common & (lottery > 0))).all()):
            continue
        seeded = replace(config.correction, seed=correction.seed + repeat)
        own = replace(config, correction=seeded, groups={"common": ("common",)})
        for place, share in enumerate(shares, 1):
            thinned, tables = rerun(own, table.with_columns(common=common).filter(at_firms & (lottery < share)))
            found = tables[table_name(None, "common")]  # Its last group has the common rows.
            values.append([each[-1, found.places(moments)] for each in (found.plugin, found.corrected)])
            counts.append([thinned.cells.movers_per_firm.mean(), found.counts["rows"][-1], found.counts["firms"][-1]])
            messages.display.advanced(repeat * len(shares) + place, repeats * len(shares))
    if not values:
        raise DataError("The thinned samples fail the disclosure rules.", "Try larger checks.thinning.shares.")
    by_repeat = np.reshape(values, (-1, len(shares), 2, len(moments)))
    return {"check_thinning": _summary(shares, moments, by_repeat, np.reshape(counts, (-1, len(shares), 3)))}
