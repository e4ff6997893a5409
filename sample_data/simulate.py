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
    zone = np.repeat(np.arange(zones), np.ceil(share * workers / np.geomspace(20, 8, zones)).astype(int))
    firm_effect, log_size = rng.normal(0, 0.15, len(zone)), rng.normal(0, 0.6, len(zone))
    noise = rng.uniform(0.12, 0.22, len(zone))
    female, born = rng.binomial(1, 0.48, workers), rng.integers(1958, 1998, workers)
    worker_effect, length = rng.normal(0, 0.17 + 0.004 * (1998 - born)), rng.integers(2, YEARS, workers)
    first, home = FIRST_YEAR + rng.integers(YEARS - length + 1), rng.choice(zones, workers, p=share)
    firm, occupation = np.zeros(workers, int), rng.integers(len(OCCUPATIONS), size=workers)
    years = []
    for year in range(FIRST_YEAR, FIRST_YEAR + YEARS):
        looking = (year == first) | (rng.random(workers) < 0.13)
        home = np.where(looking & (rng.random(workers) < 0.12), rng.choice(zones, workers, p=share), home)
        for place, strength in enumerate(np.linspace(0, 13, zones)):
            who, local = np.flatnonzero(looking & (home == place)), np.flatnonzero(zone == place)
            pull = np.outer(strength * (0.8 + 0.4 * female[who]) * worker_effect[who], firm_effect[local])
            firm[who] = local[np.argmax(log_size[local] + pull + rng.gumbel(size=pull.shape), axis=1)]
        occupation = np.where(rng.random(workers) < 0.05, rng.integers(len(OCCUPATIONS), size=workers), occupation)
        age, hours = year - born, rng.integers(900, 2100, workers)
        profile = 0.012 * (year - FIRST_YEAR) - 0.0005 * (age - 40) ** 2
        log_wage = 3.0 + worker_effect + firm_effect[firm] + profile + rng.normal(0, noise[firm])
        columns = {
            "worker_id": np.arange(1, workers + 1),
            "firm_id": "F" + pl.Series(firm).cast(pl.String).str.zfill(4),
            "year": year,
            "age": age,
            "female": female,
            "zone": home + 1,
            "occupation": OCCUPATIONS[occupation],
            "hours": hours,
            "pay": np.round(hours * np.exp(log_wage)).astype(int),
            "true_worker_effect": worker_effect.round(3),
            "true_firm_effect": firm_effect[firm].round(3),
        }
        years.append(pl.DataFrame(columns).filter((first <= year) & (year < first + length)))
    return pl.concat(years).sort("worker_id", "year")


if __name__ == "__main__":
    simulate(np.random.default_rng(1)).write_csv(Path(__file__).with_name("panel.csv"))
