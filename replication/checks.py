"""What the checks show on panels in which the model is true, and on panels in which it is not."""

import numpy as np
import polars as pl
from studies import mean_and_error

import akmboot
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.simulate import simulate
from akmboot.spec.simulation import TRUTH, load_experiment

ROLES = {"worker": "worker_id", "firm": "firm_id", "period": "year", "outcome": "log_wage"}
MATCHES = {"match_sd": 0.1}
# Each has more keys of the market, the weight of θψ in the wage, and the cluster of the correction.
CASES = {
    "The model is true": ({}, 0, "match"),
    "Match effects that play no part in moves": (MATCHES, 0, "match"),
    "The same, corrected by `observation`": (MATCHES, 0, "observation"),
    "Workers move only to a better match": (MATCHES | {"match_search": 1}, 0, "match"),
    "The wage has a term θψ": ({}, 1, "match"),
}


def _signals(market, product, cluster, replication, threads):
    simulation = load_experiment({"simulation": {"market": market, "errors": {"heteroscedasticity": 0.5}}}).simulation
    frame = pl.concat(simulate(simulation, Seeds(0, replication)))
    frame = frame.with_columns(pl.col("log_wage") + product * pl.col(TRUTH[0]) * pl.col(TRUTH[1]))
    config = {"data": ROLES, "controls": {"categorical": "year"}, "errors": {"cluster": cluster}}
    config |= {"checks": {"thinning": {"shares": 0.4, "repeats": 1}}, "compute": {"threads": threads}}
    checks = akmboot.run(config, frame).checks
    excess, error = checks["symmetry"]["excess", "se"].row(-1)
    cells, thinned = checks["residuals"], checks["thinning"].filter(moment="var_firm")
    return [
        excess,
        abs(excess) > 1.96 * error,
        (cells["residual"].abs() > 2 * cells["se"]).mean(),
        np.diff(checks["fit"]["adjusted_r2"])[0],
        thinned["plugin"][0] - thinned["plugin"][-1],
        thinned["drift"][0],
    ]


def checks_simulation(page):
    market = {"workers": page.size(20_000, 3000), "firms": page.size(1000, 150), "movers_per_firm": 10, "trend": 0.01}
    count, rows, found = page.size(200, 2), [], []
    for title, (more, *rest) in CASES.items():
        mean, error = mean_and_error(
            np.array([_signals(market | more, *rest, each, page.threads) for each in range(count)])
        )
        cells = [f"{mean[0]:z.4f}", f"{mean[1]:.1%}", f"{mean[2]:.1%}", f"{mean[3]:z.4f}", f"{mean[4]:z.5f}"]
        rows.append([title, *cells, f"{mean[5]:z.5f} ± {error[5]:.5f}"])
        found.append(mean)
    page.say(f"{count:,} panels of {market['workers']:,} workers for each line. Match effects have a spread of 0.1.")
    header = ["Truth", "Excess gain", "Significant at 5%", "Starred residuals", "Match effects add to adjusted R²"]
    page.table([*header, "Drift of var(firm) at 40% of the movers: plug-in", "Corrected"], rows)
    quiet, loud = max(found[0][1], found[1][1]), found[3][1]
    evidence = f"it rejects in at most {quiet:.1%} of those, and in {loud:.1%} of these"
    page.finding("The event study is quiet unless moves depend on the match", quiet < 0.1 and loud > 0.9, evidence)


def checks_wage_growth(page):
    """Wages grow by 2% a year, and the model has no control for that."""
    market = {"workers": page.size(6000, 3000), "firms": page.size(300, 150), "movers_per_firm": 10, "trend": 0.02}
    simulation, found = load_experiment({"simulation": {"market": market}}).simulation, []
    config = {"data": ROLES, "checks": "event_study", "correction": {"draws": 16}, "compute": {"threads": page.threads}}
    for replication in range(page.size(400, 2)):
        frame = pl.concat(simulate(simulation, Seeds(0, replication)))
        found.append(akmboot.run(config, frame).checks["symmetry"]["excess", "se"].row(-1))
    excess, se = np.transpose(found)
    (mean, error), rejected = mean_and_error(excess), np.mean(np.abs(excess) > 1.96 * se)
    page.say(f"{len(found)} panels of {market['workers']:,} workers.")
    evidence = f"{mean:z.4f} ± {error:.4f}, and significant at 5% in {rejected:.1%}"
    page.finding("The event study shows no excess gain", abs(mean) < 3 * error and rejected < 0.1, evidence)
