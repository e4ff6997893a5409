"""Whether imputed wages give the moments of the uncensored ones."""

import numpy as np
import polars as pl
from careers import ERRORS, careers, draw_errors, run
from intervals import _percent, _range_finding
from studies import MAIN, TITLES

MARKED = {"where": "y >= ceiling"}
TREATMENTS = {
    "Left as they are": {"accept": ["top_coded"]},
    "`method: tobit`": {"top_coded": MARKED | {"method": "tobit"}},
    "The default": {"top_coded": MARKED},
}


def _panel(workers, seed, skew=0.0):
    """θ has a standard deviation of 0.357 and ψ of 0.23, as in German data. `skew` gives θ a long right tail."""
    frame = careers(workers, seed=seed)
    theta = (pl.col("theta") / pl.std("theta") * skew).exp() if skew else pl.col("theta")
    frame = frame.with_columns(
        theta=0.357 * (theta - theta.mean()) / theta.std(), psi=0.23 * pl.col("psi") / pl.std("psi")
    )
    frame = frame.with_columns(true=pl.col("theta") + pl.col("psi"))
    return frame.with_columns(whole=frame["true"] + draw_errors(np.random.default_rng(seed + 1), frame, ERRORS["both"]))


def _moments(frame, share, data, **sections):
    frame = frame.with_columns(ceiling=pl.col("whole").quantile(1 - share).over("year"))
    result = run(frame, pl.min_horizontal("whole", "ceiling"), {"data": data, **sections})
    return result.decomposition.filter(pl.col("moment").is_in(MAIN))


def defaults_top_coding(page):
    designs = {
        "Normal": (0.1, 0.0),
        "Normal, 30% censored": (0.3, 0.0),
        "Skewness 0.6": (0.1, 0.2),
        "Skewness 1.3": (0.1, 0.4),
    }
    rows, errors, workers, count = [], {}, page.size(40_000, 2000), page.size(4, 1)
    for design, (share, skew) in designs.items():
        frames = [_panel(workers, seed, skew) for seed in range(count)]
        whole = np.array([_moments(frame, 0.0, {})["corrected"] for frame in frames])
        for title, data in TREATMENTS.items():
            found = np.array([_moments(frame, share, data)["corrected"] for frame in frames])
            errors[design, title] = 100 * (found / whole - 1).mean(axis=0)
            rows.append([design, title, *(f"{error:+z.1f}" for error in errors[design, title])])
    page.say(f"The error in percent of the uncensored panel's moment, over {count} panels of {workers:,} workers.")
    page.table(["Worker effects", "Censored wages", *TITLES], rows)
    worst = np.abs(errors["Normal", "The default"]).max()
    page.finding("With a tenth censored the default is within 3%", worst < 3, f"it is within {worst:.1f}%")


def defaults_top_coding_intervals(page):
    count, workers = page.size(200, 2), page.size(3000, 700)
    covers = {"Uncensored": [], "A tenth imputed": []}
    for seed in range(count):
        frame = _panel(workers, seed)
        truth = run(frame, "true", {}).decomposition.filter(pl.col("moment").is_in(MAIN))["plugin"]
        treatments = (0.0, {}), (0.1, {"top_coded": MARKED | {"seed": seed}})
        for own, (share, data) in zip(covers.values(), treatments, strict=True):
            found = _moments(frame, share, data, inference=True)
            own.append(truth.is_between(found["ci_low"], found["ci_high"]).cast(pl.Float64).to_numpy())
    page.say(
        f"{count} panels of {workers:,} workers with new normal effects. Coverage is of the intervals that are printed."
    )
    rows = [
        [title, *_percent(np.nanmean(own, axis=0)), str(np.isnan(own).any(axis=1).sum())]
        for title, own in covers.items()
    ]
    page.table(["Wages", *TITLES, "Panels with an empty interval"], rows)
    _range_finding(page, "They cover at least 90%", np.nanmean(covers["A tenth imputed"], axis=0), 0.9, 1)
