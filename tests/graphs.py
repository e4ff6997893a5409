"""Mobility graphs that are hard for a solver, as panels of any size. The benchmark uses them too."""

import numpy as np
import polars as pl
from scipy import special


def _panel(rng, pairs, long_careers=(), weight_decades=0):
    """A mover with one or two rows at each firm of each pair, and the workers with long careers."""
    careers = np.r_[np.full(len(pairs), 2), [len(career) for career in long_careers]].astype(int)
    worker, firm = np.repeat(np.arange(len(careers)), careers), np.concatenate([np.ravel(pairs), *long_careers])
    weight, rows = 10.0 ** (weight_decades * rng.random(len(firm))), rng.integers(1, 3, len(firm))
    worker, firm, weight = (np.repeat(column, rows) for column in (worker, firm, weight))
    y = rng.normal(0, 0.3, len(careers))[worker] + rng.normal(0, 0.15, firm.max() + 1)[firm]
    label = rng.permutation(firm.max() + 1)
    return pl.DataFrame({"worker": worker, "firm": label[firm], "y": y + rng.normal(0, 0.15, len(y)), "weight": weight})


def _random_pairs(rng, firms, count):
    first = rng.integers(firms, size=count)
    return np.c_[first, (first + rng.integers(1, firms, count)) % firms]


def ring(rng, movers):
    """Two movers between neighbours (Andrews et al. 2008)."""
    first = np.repeat(np.arange(movers // 2), 2)
    return _panel(rng, np.c_[first, (first + 1) % (movers // 2)])


def chain(rng, movers, regions=50):
    """Dense regions in a row, joined by three movers each."""
    size = max(movers // regions // 6, 4)
    inside = _random_pairs(rng, size, movers) + size * rng.integers(regions, size=(movers, 1))
    region = np.repeat(np.arange(regions - 1), 3)[:, None] + [0, 1]
    return _panel(rng, np.r_[inside, size * region + rng.integers(size, size=region.shape)])


def giant(rng, movers):
    """One firm that a third of all workers pass through."""
    pairs = _random_pairs(rng, movers // 4, movers) + 1
    pairs[: movers // 3, 0] = 0
    return _panel(rng, pairs)


def agencies(rng, movers):
    """Five workers with up to 2,000 firms each."""
    firms = movers // 4
    careers = [rng.choice(firms, min(2000, firms // 2), replace=False) for _ in range(5)]
    return _panel(rng, _random_pairs(rng, firms, movers), careers)


def uneven(rng, movers):
    """Weights that span six orders of magnitude."""
    return _panel(rng, _random_pairs(rng, movers // 4, movers), weight_decades=6)


def lattice(rng, movers):
    """Firms on a map, whose workers move next door only."""
    side = int((movers / 4) ** 0.5)
    place = np.arange(side * side).reshape(side, side)
    links = np.r_[np.c_[place[1:].ravel(), place[:-1].ravel()], np.c_[place[:, 1:].ravel(), place[:, :-1].ravel()]]
    return _panel(rng, np.repeat(links, 2, axis=0))


SHAPES = {shape.__name__: shape for shape in (ring, chain, giant, agencies, uneven, lattice)}


def with_origins(frame):
    """Adds the firm that each row's worker was hired from, which is −1 in a first job."""
    before = pl.col("firm").shift().over("worker", order_by="year")
    frame = frame.with_columns(hired_from=pl.when(pl.col("firm") != before).then(before))
    return frame.with_columns(pl.col("hired_from").forward_fill().over("worker", order_by="year").fill_null(-1))


def labor_market(seed, workers=20_000, *, skew=0.0, staff_sd=0.0, move=0.12, years=7):
    """Seven years at 18 workers a firm, with normal match effects and errors. `whole` is the wage before any ceiling.

    θ has a standard deviation of 0.357, and ψ of 0.23. Workers choose each firm by a noisy ranking that follows θ.
    With `skew`, θ has a long right tail. With `staff_sd`, firms also differ in their workers for other reasons than ψ.
    """
    random, n_firms = np.random.default_rng(seed), workers // 18
    psi, size = random.normal(0, 0.23, n_firms), random.lognormal(0, 0.8, n_firms)
    order, ability = np.argsort(psi + random.normal(0, staff_sd, n_firms)), random.normal(size=workers)
    theta = np.expm1(skew * ability) if skew else ability
    theta, jobs = 0.357 * (theta - theta.mean()) / theta.std(), np.cumsum(size[order]) / size.sum()

    def hired(who):
        rank = special.ndtr(0.4 * ability[who] + 0.84**0.5 * random.normal(size=len(who)))
        return order[np.minimum(np.searchsorted(jobs, rank), n_firms - 1)]

    length, born, everyone = (
        random.integers(2, years + 1, workers),
        random.integers(1960, 1990, workers),
        np.arange(workers),
    )
    first, firm, parts = random.integers(years - length + 1), hired(everyone), []
    for year in range(years):
        seen = everyone[(first <= year) & (year < first + length)]
        moving = seen[(first[seen] < year) & (random.random(len(seen)) < move)]
        firm[moving] = hired(moving)
        columns = {"worker": seen, "firm": firm[seen], "year": 2012 + year, "age": 2012 + year - born[seen]}
        parts.append(pl.DataFrame(columns | {"theta": theta[seen], "psi": psi[firm[seen]]}))
    frame = pl.concat(parts)
    job = frame.select(pl.struct("worker", "firm").rank("dense")).to_series().to_numpy()
    errors = random.normal(0, 0.075, job.max() + 1)[job] + random.normal(0, 0.112, frame.height)
    profile = 0.02 * (pl.col("year") - 2012) - 0.0005 * (pl.col("age") - 40) ** 2
    return frame.with_columns(whole=4.5 + pl.col("theta") + pl.col("psi") + profile + pl.Series(errors))


def top_coded(frame, share=0.1):
    """Adds `y`, with this share of each year's wages at its `ceiling`."""
    frame = frame.with_columns(ceiling=pl.col("whole").quantile(1 - share).over("year"))
    return frame.with_columns(y=pl.min_horizontal("whole", "ceiling"))
