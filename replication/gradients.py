"""Whether a gradient over small markets finds the slope that the true effects have."""

import numpy as np
import polars as pl
from studies import HERE, mean_and_error

import akmboot
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.simulate import simulate
from akmboot.spec.simulation import load_experiment

SORTING = {"grouping": "market", "against": "log_workers"}
TITLES = {"pooled": "The default", "trimmed": "`correlation_within: 1`, as in AZ"}


def _slopes(frame, outcome, estimate, seed):
    config = {
        "data": {"worker": "worker_id", "firm": "firm_id", "period": "year", "outcome": outcome},
        "controls": {"categorical": ["year"], "polynomial": [{"column": "age", "degree": 3, "flat_at": 40}]},
        "groups": {"market": ["zone", "occupation"]},
        "gradients": {"pooled": SORTING, "trimmed": SORTING | {"correlation_within": 1}},
        "correction": {"seed": seed},
        "compute": {"threads": 1},
    }
    return akmboot.run(config, frame).gradients.filter(estimate=estimate)


def inference_gradients(page):
    market = {"workers": page.size(20_000, 4000), "firms": page.size(2500, 400), "zones": page.size(60, 8)}
    settings = [f"simulation.market.{key}={value}" for key, value in market.items()]
    simulation = load_experiment(HERE.parent / "sample_data" / "panel.yaml", settings).simulation
    errors, markets = [], []
    for replication in range(page.size(200, 2)):
        frame = pl.concat(simulate(simulation, Seeds(0, replication, "all")))
        frame = frame.with_columns(true=pl.col("true_worker_effect") + pl.col("true_firm_effect"))
        found, true = _slopes(frame, "log_wage", "corrected", replication), _slopes(frame, "true", "plugin", 0)
        errors.append(found["slope"] - true["slope"])
        markets.append(found["groups"])
    (mean, error), spread = mean_and_error(np.array(errors)), np.std(errors, axis=0, ddof=1)
    page.say(f"{len(errors)} replications, each on a new graph of about {frame.height:,} rows.")
    rows = [
        [title, f"{np.mean(markets, axis=0)[at]:.0f}", f"{mean[at]:z.4f} ± {error[at]:.4f}", f"{spread[at]:.4f}"]
        for at, title in enumerate(TITLES.values())
    ]
    page.table(["", "Markets", "Mean error of the slope", "Its spread"], rows)
    page.finding("The default is within two simulation errors of the truth", abs(mean[0]) < 2 * error[0], rows[0][2])
