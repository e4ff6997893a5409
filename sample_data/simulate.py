"""Writes panel.csv: python sample_data/simulate.py. Nothing in it is real."""

from pathlib import Path

import numpy as np
import polars as pl

WORKERS, FIRMS, FIRST_YEAR, YEARS = 3000, 220, 2015, 6
REGIONS = np.array(["east", "north", "south", "west"])
OCCUPATIONS = np.array(["clerk", "manager", "operator", "technician"])


def simulate(rng):
    firm_effect, region = rng.normal(0, 0.14, FIRMS), rng.integers(len(REGIONS), size=FIRMS)
    size, noise = rng.lognormal(0, 0.8, FIRMS), rng.uniform(0.10, 0.22, FIRMS)
    rows = []
    for worker in range(1, WORKERS + 1):
        worker_effect, home = rng.normal(0, 0.28), rng.integers(len(REGIONS))
        # Better-paid workers tend to be at better-paying firms, and most jobs are in the home region.
        appeal = size * np.exp(9 * worker_effect * firm_effect) * np.where(region == home, 1.0, 0.06)
        female, born, length = int(rng.random() < 0.48), rng.integers(1962, 1996), rng.integers(2, YEARS + 1)
        first, occupation, firm = FIRST_YEAR + rng.integers(YEARS - length + 1), rng.choice(OCCUPATIONS), None
        for year in range(first, first + length):
            if firm is None or rng.random() < 0.14:
                firm = rng.choice(FIRMS, p=appeal / appeal.sum())
            if rng.random() < 0.1:
                occupation = rng.choice(OCCUPATIONS)
            age, hours = year - born, int(rng.integers(900, 2100))
            profile = 0.012 * (year - FIRST_YEAR) - 0.0005 * (age - 40) ** 2
            log_wage = 3.0 + worker_effect + firm_effect[firm] + profile + rng.normal(0, noise[firm])
            pay = round(hours * np.exp(log_wage))
            truth = round(worker_effect, 3), round(firm_effect[firm], 3)
            rows.append(
                (worker, f"F{firm:03d}", year, age, female, REGIONS[region[firm]], occupation, hours, pay, *truth)
            )
    names = "worker_id firm_id year age female region occupation hours pay true_worker_effect true_firm_effect"
    return pl.DataFrame(rows, schema=names.split(), orient="row")


if __name__ == "__main__":
    simulate(np.random.default_rng(1)).write_csv(Path(__file__).with_name("panel.csv"))
