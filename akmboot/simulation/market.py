"""A labor market in which workers sort to firms by their permanent types (AZ 2022, appendix OA-1)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtr

from akmboot.kernels.jit import Floats
from akmboot.simulation.chunks import Chunk, Seeds, spans
from akmboot.spec.simulation import FIRM, WORKER, YEAR, Market, TrueEffects

_AGES, _HOURS, _PEAK_AGE = (20, 60), (900, 2100), 40
_OCCUPATION_CHANGES = 0.05
_TRIES = 10


@dataclass(frozen=True)
class _Firms:
    """By zone, and within it by type. Zones grow in size."""

    kind: Floats
    zone: NDArray[Any]
    first: NDArray[Any]
    """Where each zone's firms start."""
    edge: Floats
    """The sum of the sizes before each firm."""
    zone_share: Floats
    for_women: Floats
    """What women get on top of their share of the firm's effect."""
    drift: Floats
    """By period and firm, a stationary AR(1) that is added to the effect. It has one row of zeros if there is none."""

    @classmethod
    def draw(cls, market: Market, random: np.random.Generator) -> "_Firms":
        share = np.geomspace(1, market.zone_size_ratio, market.zones)
        wanted = np.r_[0, np.cumsum(share / np.geomspace(1, market.firm_size_ratio, market.zones))]
        spare = market.firms - 2 * market.zones
        first = np.round(wanted / wanted[-1] * spare).astype(int) + 2 * np.arange(market.zones + 1)
        zone, kind = np.repeat(np.arange(market.zones), np.diff(first)), random.normal(size=market.firms)
        edge = np.r_[0, np.cumsum(random.lognormal(0, market.firm_size_spread, market.firms))]
        for_women = random.normal(0, market.female_firm_sd, market.firms)
        periods, kept = -(-market.years // market.firm_drift_years), market.firm_drift_persistence
        drift = random.normal(0, market.firm_drift_sd, (periods if market.firm_drift_sd else 1, market.firms))
        for period in range(1, len(drift)):
            drift[period] = kept * drift[period - 1] + np.sqrt(1 - kept**2) * drift[period]
        return cls(kind[np.lexsort([kind, zone])], zone, first, edge, share / share.sum(), for_women, drift)

    def match(self, zone: NDArray[Any], kind: Floats, correlation: Floats, random: np.random.Generator) -> NDArray[Any]:
        """A worker aims at a type that has this correlation with their own, and joins the firm at that quantile."""
        aim = correlation * kind + np.sqrt(1 - correlation**2) * random.normal(size=len(kind))
        first, end = self.first[zone], self.first[zone + 1]
        place = self.edge[first] + ndtr(aim) * (self.edge[end] - self.edge[first])
        return np.clip(np.searchsorted(self.edge, place, "right") - 1, first, end - 1)  # type: ignore[no-any-return]


def move_probability(market: Market) -> float:
    """The yearly chance at which the expected number of workers who ever move is firms × movers_per_firm."""
    chances, grid = np.arange(market.min_years - 1, market.years), np.r_[0, np.geomspace(1e-9, 1, 4000)]
    share = 1 - ((1 - grid[:, None]) ** chances).mean(axis=1)
    return float(np.interp(market.movers_per_firm * market.firms / market.workers, share, grid))


def market_chunks(market: Market, effects: TrueEffects, seeds: Seeds) -> Iterator[Chunk]:
    firms, moving = _Firms.draw(market, seeds.generator("graph")), move_probability(market)
    largest = effects.correlation if market.largest_zone_correlation is None else market.largest_zone_correlation
    by_zone = np.linspace(effects.correlation, largest, market.zones)
    for number, workers in spans(market.workers, market.years):
        yield _careers(market, effects, firms, moving, by_zone, workers, seeds.generator("graph", number))


def _careers(
    market: Market,
    effects: TrueEffects,
    firms: _Firms,
    moving: float,
    by_zone: Floats,
    workers: NDArray[Any],
    random: np.random.Generator,
) -> Chunk:
    count = len(workers)
    kind, female, first_age = random.normal(size=count), random.integers(2, size=count), random.integers(*_AGES, count)
    length = random.integers(market.min_years, market.years + 1, count)
    entry = random.integers(market.years - length + 1)

    def any_zone(size: int) -> NDArray[Any]:
        return random.choice(market.zones, size, p=firms.zone_share)

    def new_firm(who: NDArray[Any], zone: NDArray[Any]) -> NDArray[Any]:
        correlation = by_zone[zone] + market.female_correlation_gap * (female[who] - 0.5)
        return firms.match(zone, kind[who], np.clip(correlation, -1, 1), random)

    firm, occupation = np.empty((2, market.years, count), np.int32)
    firm[0], occupation[0] = (
        new_firm(np.arange(count), any_zone(count)),
        random.integers(market.occupations, size=count),
    )
    fit_to_job = np.zeros((market.years, count))
    if market.match_sd:
        fit_to_job[:] = random.normal(0, market.match_sd, count)
    for year in range(1, market.years):
        firm[year], changes = firm[year - 1], random.random(count) < _OCCUPATION_CHANGES
        occupation[year] = np.where(changes, random.integers(market.occupations, size=count), occupation[year - 1])
        who = np.flatnonzero((year > entry) & (random.random(count) < moving))
        if market.match_sd:
            offer, is_choosy = (
                random.normal(0, market.match_sd, len(who)),
                random.random(len(who)) < market.match_search,
            )
            takes = ~is_choosy | (offer > fit_to_job[year, who])
            who = who[takes]
            fit_to_job[year:, who] = offer[takes]
        zone = np.where(random.random(len(who)) < market.zone_moves, any_zone(len(who)), firms.zone[firm[year, who]])
        for _ in range(_TRIES):  # Those who draw their own firm draw again.
            firm[year, who] = new_firm(who, zone)
            stuck = firm[year, who] == firm[year - 1, who]
            who, zone = who[stuck], zone[stuck]

    tenure = np.arange(market.years) - entry[:, None]
    who, since_first = np.nonzero((tenure >= 0) & (tenure < length[:, None]))
    employer, age = firm[since_first, who], first_age[who] + since_first - market.years // 2
    columns = {
        WORKER: (workers[who] + 1).astype(np.int32),
        FIRM: employer + np.int32(1),
        YEAR: (market.first_year + since_first).astype(np.int16),
        "age": age.astype(np.int16),
        "female": female[who].astype(np.int8),
        "zone": (firms.zone[employer] + 1).astype(np.int32),
        "occupation": (occupation[since_first, who] + 1).astype(np.int16),
        "hours": random.integers(*_HOURS, len(who), np.int16),
    }
    controls = market.trend * since_first - market.age_curvature * (age - _PEAK_AGE) ** 2 + fit_to_job[since_first, who]
    premium = np.linspace(0, market.zone_premium, market.zones)[firms.zone[employer]]
    own = effects.firm_sd * firms.kind[employer]
    own = own + female[who] * ((market.female_firm_share - 1) * own + firms.for_women[employer]) + premium
    if market.firm_drift_sd:
        columns["period"] = (since_first // market.firm_drift_years).astype(np.int16)
        own += firms.drift[columns["period"], employer]
    truth, stays = (effects.worker_sd * kind[who], own), np.r_[False, who[1:] == who[:-1]]
    opens_job = np.flatnonzero(~stays | (employer != np.roll(employer, 1)))
    origin = np.repeat((stays * (np.roll(employer, 1) + np.int32(1)))[opens_job], np.diff(opens_job, append=len(who)))
    return Chunk(
        pl.DataFrame(columns), workers[who], employer, *truth, controls, (origin, np.r_[0, firms.kind][origin])
    )
