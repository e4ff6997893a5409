"""Writes panel.csv: python sample_data/simulate.py. Nothing in it is real.

Larger zones have stronger sorting and smaller firms. Worker effects spread out with age, and women sort more than men.
"""

from pathlib import Path

import numpy as np
import polars as pl

FIRST_YEAR, YEARS = 2015, 6
OCCUPATIONS = np.array(["clerk", "manager", "operator"])


def simulate(rng, workers=12_000, zones=24):
    share = np.geomspace(1, 12, zones)
    share /= share.sum()
    strength = np.linspace(0, 13, zones)
    zone = np.repeat(np.arange(zones), np.ceil(share * workers / np.geomspace(20, 8, zones)).astype(int))
    firm_effect, size = rng.normal(0, 0.15, len(zone)), rng.lognormal(0, 0.6, len(zone))
    noise, local = rng.uniform(0.12, 0.22, len(zone)), [np.flatnonzero(zone == one) for one in range(zones)]
    rows = []
    for worker, home in enumerate(rng.choice(zones, workers, p=share), 1):
        female, born, length = int(rng.random() < 0.48), rng.integers(1958, 1998), rng.integers(2, YEARS)
        first, occupation, firm = FIRST_YEAR + rng.integers(YEARS - length + 1), rng.integers(len(OCCUPATIONS)), None
        worker_effect = rng.normal(0, 0.17 + 0.004 * (1998 - born))
        for year in range(first, first + length):
            if firm is None or rng.random() < 0.13:
                home = rng.choice(zones, p=share) if firm is not None and rng.random() < 0.12 else home
                pull = strength[home] * (0.8 + 0.4 * female) * worker_effect * firm_effect[local[home]]
                appeal = size[local[home]] * np.exp(pull)
                firm = rng.choice(local[home], p=appeal / appeal.sum())
            if rng.random() < 0.05:
                occupation = rng.integers(len(OCCUPATIONS))
            age, hours = year - born, int(rng.integers(900, 2100))
            profile = 0.012 * (year - FIRST_YEAR) - 0.0005 * (age - 40) ** 2
            log_wage = 3.0 + worker_effect + firm_effect[firm] + profile + rng.normal(0, noise[firm])
            job = home + 1, OCCUPATIONS[occupation], hours, round(hours * np.exp(log_wage))
            truth = round(worker_effect, 3), round(firm_effect[firm], 3)
            rows.append((worker, f"F{firm:04d}", year, age, female, *job, *truth))
    names = "worker_id firm_id year age female zone occupation hours pay true_worker_effect true_firm_effect"
    return pl.DataFrame(rows, schema=names.split(), orient="row")


if __name__ == "__main__":
    simulate(np.random.default_rng(1)).write_csv(Path(__file__).with_name("panel.csv"))
