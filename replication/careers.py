"""Panels like a register's, for the studies of the defaults. The careers and the effects stay, and errors are drawn.

The moments are those of AZ's Table 2: var(θ) is 0.085, var(ψ) 0.013, and their correlation about 0.29. A firm has 18
workers, and 60% of the rows are stayers'. A sample does not depend on its outcome, so the truth of every number is its
plug-in value in a run without errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

import akmboot

ROLES = {"worker": "worker", "firm": "firm", "period": "year", "outcome": "y"}
FADING = 0.6


class Errors(NamedTuple):
    """Holds the variances of a match effect, of an AR(1) within the job, and of independent errors."""

    match: float = 0.0
    fading: float = 0.0
    independent: float = 0.0


ERRORS = {
    "iid": Errors(independent=0.017),
    "match": Errors(match=0.0056, independent=0.0114),
    "fading": Errors(fading=0.017),
    "both": Errors(0.0056, 0.0074, 0.004),
}


def sticky(random, values, rate):
    """Takes values by worker and year, and keeps each worker's last one except at this rate."""
    is_new = random.random(values.shape) < rate
    return np.take_along_axis(values, np.maximum.accumulate(is_new * np.arange(values.shape[1]), axis=1), axis=1)


def careers(workers=9000, years=7, *, gaps=0.1, staff=18, stayers=0.6, seed=0):
    """Returns the rows with their true effects. A share of the years are gaps."""
    random, firms = np.random.default_rng(seed), workers // staff
    theta, psi = random.normal(0, 0.085**0.5, workers), np.sort(random.normal(0, 0.013**0.5, firms))
    sizes = np.cumsum(random.lognormal(0, 0.6, firms))
    type_of_job = 0.3 * theta[:, None] / theta.std() + random.normal(0, 0.95, (workers, years))
    rank = np.argsort(np.argsort(type_of_job, axis=None)).reshape(workers, years) / type_of_job.size
    firm = sticky(random, np.searchsorted(sizes / sizes[-1], rank), 1 - stayers ** (1 / (years - 1)))
    worker, year = np.indices(firm.shape)
    born = np.round(random.normal(-40, 9, workers) + 8 * -theta)
    columns = {"worker": worker, "firm": firm, "year": year, "age": year - born[worker], "theta": theta[worker]}
    columns |= {"psi": psi[firm], "female": worker % 2, "hours": random.uniform(0.5, 2, firm.shape)}
    columns["occupation"] = sticky(random, random.integers(30, size=firm.shape), 0.05)
    frame = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.filter(random.random(len(frame)) >= gaps).with_columns(true=pl.col("theta") + pl.col("psi"))


def shocks(random, frame, columns):
    """Returns a standard normal draw for each combination of these columns, by row."""
    codes = frame.select(pl.struct(columns).rank("dense")).to_series().to_numpy()
    return random.normal(size=codes.max() + 1)[codes]


def draw_errors(random, frame, errors):
    job = frame.select(pl.struct("worker", "firm").rank("dense")).to_series().to_numpy()
    path = random.normal(size=(frame["year"].max() + 1, job.max() + 1))
    for year in range(1, len(path)):
        path[year] = FADING * path[year - 1] + (1 - FADING**2) ** 0.5 * path[year]
    parts = random.normal(size=job.max() + 1)[job], path[frame["year"].to_numpy(), job], random.normal(size=len(job))
    return np.sqrt(errors) @ np.array(parts)


def run(frame, outcome, sections, seed=0):
    config = {"compute": {"threads": 1}} | sections | {"correction": sections.get("correction", {}) | {"seed": seed}}
    return akmboot.run(config | {"data": ROLES | sections.get("data", {})}, frame.with_columns(y=outcome))


@dataclass(frozen=True)
class Runs:
    truth: akmboot.Result
    noisy: list[akmboot.Result]

    @classmethod
    def of(cls, frame, count, sections, errors, truth_sections=None):
        """`errors` is the name of a design, or a function of a generator that gives the errors by row."""
        random = np.random.default_rng(1)
        draw = errors if callable(errors) else lambda random: draw_errors(random, frame, ERRORS[errors])
        truth = run(frame, "true", sections | {"inference": False} | (truth_sections or {}))
        return cls(truth, [run(frame, pl.col("true") + draw(random), sections, seed) for seed in range(count)])

    def lines(self, moment, table_of=lambda result: result.decomposition):
        """Returns one moment's line in each run, with its truth."""
        true = dict(table_of(self.truth)["moment", "plugin"].iter_rows())

        def line(table):
            # var_residual is what the true effects leave of the run's own var_y.
            more = table["plugin"][0] - true["var_y"] if moment == "var_residual" else 0.0
            return table.filter(moment=moment).with_columns(truth=true[moment] + more)

        return pl.concat((line(table_of(result)) for result in self.noisy), how="diagonal")

    def bias(self, moment, *table_of):
        """Returns the mean error as a share of the truth, and its simulation error."""
        lines = self.lines(moment, *table_of)
        errors = lines["corrected"] / lines["truth"] - 1
        return errors.mean(), errors.std() / errors.count() ** 0.5

    def coverage(self, moment, *table_of):
        """It is among the runs that give an interval, and NaN if none does."""
        share = self.lines(moment, *table_of).select(pl.col("truth").is_between("ci_low", "ci_high").mean()).item()
        return np.nan if share is None else share
