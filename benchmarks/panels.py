"""The benchmark's panels, with rows in order of year: python -m benchmarks.panels SHAPE ROWS OUT.parquet

Only `long` follows everyone throughout; in the others a worker is seen for 2 to 6 of 7 years.
"""

import sys
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow.parquet as pq


class Shape(NamedTuple):
    years: int
    career: range
    """The lengths that a career can have."""
    workers_per_firm: float
    moves: float
    """The chance of a move in a year."""
    is_regional: bool
    """Whether firm sizes are heavy-tailed and moves mostly local, as in register data."""


SHAPES = {
    "uniform": Shape(7, range(2, 7), 12, 0.095, False),
    "regional": Shape(7, range(2, 7), 12, 0.13, True),
    "long": Shape(20, range(20, 21), 6.25, 0.12, True),
    "dense": Shape(7, range(2, 7), 24.5, 0.7, True),
}
OCCUPATIONS, MOST_ZONES, FIRST_YEAR = 20, 300, 2013


class Economy:
    """The firms, zone by zone. The zones lie on a ring, and their sizes follow Zipf's law."""

    def __init__(self, n_firms, is_regional, random):
        self.random, self.is_regional = random, is_regional
        self.n_zones = int(np.clip(n_firms // 40, 1, MOST_ZONES))
        odds = random.permutation(1 / (5 + np.arange(self.n_zones)))
        firms_in_zone = 1 + random.multinomial(n_firms - self.n_zones, odds / odds.sum())
        self.zone = np.repeat(np.arange(self.n_zones, dtype=np.int16), firms_in_zone)
        self.jobs = np.cumsum(random.lognormal(0, 1.6, n_firms) if is_regional else 2 + random.chisquare(10, n_firms))
        self.jobs_before_zone = np.r_[0, self.jobs[np.cumsum(firms_in_zone) - 1]]
        self.effect = random.normal(0, 0.12, n_firms) + random.normal(0, 0.04, self.n_zones)[self.zone]
        self.noise = 0.16 * random.uniform(0.5, 1.5, n_firms) ** 0.5
        self.identifier = random.permutation(n_firms).astype(np.int32)

    def hire(self, count, leaving=None):
        """A firm for each of `count` workers, by its size. Of regional moves 90% stay in the zone, and 9% go near."""
        low, high = np.zeros(count), np.full(count, self.jobs[-1])
        if leaving is not None and self.is_regional:
            distance = self.random.choice([0, 1, -1, 2, -2, MOST_ZONES], count, p=[0.9, *[0.0225] * 4, 0.01])
            zone, is_near = (self.zone[leaving] + distance) % self.n_zones, distance < MOST_ZONES
            low[is_near], high[is_near] = self.jobs_before_zone[zone[is_near]], self.jobs_before_zone[zone[is_near] + 1]
        return np.searchsorted(self.jobs, self.random.uniform(low, high))


def years_of(shape, rows):
    """Yields each year's rows. Errors are heteroscedastic, and have a part that lasts through each job moved to."""
    random, n_workers = np.random.default_rng(0), int(rows / np.mean(shape.career))
    economy = Economy(int(n_workers / shape.workers_per_firm), shape.is_regional, random)
    length = random.choice(shape.career, n_workers)
    entry, firm = random.integers(shape.years - length + 1), economy.hire(n_workers)
    ability, fit_to_job = 0.8 * economy.effect[firm] + random.normal(0, 0.28, n_workers), np.zeros(n_workers)
    first_age, female = random.integers(20, 55, n_workers), random.random(n_workers) < 0.46
    occupation, schooling = random.integers(OCCUPATIONS, size=n_workers), random.integers(5, size=n_workers)
    for year in range(shape.years):
        seen = np.flatnonzero((entry <= year) & (year < entry + length))
        settled = seen[entry[seen] < year]
        moving, retraining = (settled[random.random(len(settled)) < chance] for chance in (shape.moves, 0.08))
        firm[moving], fit_to_job[moving] = economy.hire(len(moving), firm[moving]), random.normal(0, 0.08, len(moving))
        occupation[retraining] = random.integers(OCCUPATIONS, size=len(retraining))
        employer, age = firm[seen], first_age[seen] + year - entry[seen]
        systematic = 2.8 + ability[seen] + economy.effect[employer] + 0.01 * year - 0.0004 * (age - 40) ** 2
        yield pl.DataFrame(
            {
                "worker": seen.astype(np.int32),
                "firm": economy.identifier[employer],
                "year": np.full(len(seen), FIRST_YEAR + year, np.int16),
                "age": age.astype(np.int8),
                "female": female[seen],
                "education": schooling[seen].astype(np.int8),
                "zone": economy.zone[employer],
                "occupation": occupation[seen].astype(np.int8),
                "y": systematic + fit_to_job[seen] + random.normal(0, economy.noise[employer]),
            }
        ).to_arrow()


if __name__ == "__main__":
    name, rows, out = sys.argv[1:]
    first = next(years := years_of(SHAPES[name], float(rows)))
    with pq.ParquetWriter(out, first.schema, compression="zstd") as file:
        file.write_table(first, row_group_size=250_000)
        for table in years:
            file.write_table(table, row_group_size=250_000)
