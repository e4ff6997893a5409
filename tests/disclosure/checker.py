"""Plays an enclave's output checker, on random panels and configs with a planted worker and a planted firm.

It knows who works where, reads every file of a result folder, and tries to isolate a few workers or firms. It uses
only the public interface, so `python -m tests.disclosure.checker` also examines another version of akmboot.
"""

import sys
import tempfile
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

import akmboot

SECRET = "Zq7secret"
YEARS = range(2015, 2020)
GROUPINGS = {
    "kind": ["kind"],
    "zone": ["zone"],
    "region": ["region"],
    "gender": ["female"],
    "year": ["year"],
    "employer": ["firm"],
    "kind_by_gender": ["kind", "female"],
    "zone_by_gender": ["zone", "female"],
    "zone_by_job": ["zone", "job"],
    "job": ["job"],
    "young": ["young"],
    "younger": ["younger"],
}
CONDITIONS = {
    "not_him": pl.col("worker") != 0,
    "not_there": pl.col("firm") != 0,
    "women": pl.col("worker") // 4 % 2 == 1,
}
MODELS = [
    {},
    {},
    {"men": "men", "women": "women"},
    {"all": None, "women": "women"},
    {"all": None, "men": "men", "women": "women"},
]


def make_case(seed):
    """Returns a panel and a config. The planted worker and the planted firm have the number 0."""
    rng = np.random.default_rng(seed)
    n_workers, n_firms = int(rng.integers(250, 500)), int(rng.integers(15, 30))
    size, rows = rng.lognormal(0, 0.6, n_firms), []
    for worker in range(n_workers):
        firm, job = rng.choice(n_firms, p=size / size.sum()), int(rng.choice(4, p=[0.5, 0.3, 0.17, 0.03]))
        for year in YEARS if worker == 0 else YEARS[rng.integers(3) :]:
            rows.append((worker, int(firm), year, job))
            firm = rng.choice(n_firms, p=size / size.sum()) if rng.random() < 0.3 else firm
    worker, firm, year = map(pl.col, ("worker", "firm", "year"))
    is_planted = [worker == 0, firm == 0, (worker == 0) & (year == 2016), worker < 3][rng.integers(4)]
    kind = pl.when(is_planted).then(pl.lit(SECRET)).otherwise(pl.format("kind {}", worker % 4))
    age = (worker * 7 % 40 + 20 + 30 * (worker == 0)).alias("age")
    panel = pl.DataFrame(rows, ["worker", "firm", "year", "job"], orient="row").with_columns(
        kind=kind.cast(pl.Enum([SECRET, *(f"kind {number}" for number in range(4))])),
        female=(worker // 4 % 2),
        zone=firm % 6,
        region=firm % 6 // 2,
        young=age // 10,  # These two differ in one edge, which only the planted worker is at.
        younger=pl.when(worker == 0).then(4).otherwise(age // 10) + (age == 25) * 10,
        promoted=pl.when(worker == 0).then(year > 2016).otherwise(worker % 2 == 0).cast(int),
        kept=((worker != 0) | (year != 2015)).cast(int),
        **{name: condition.cast(int) for name, condition in CONDITIONS.items()},
        men=1 - worker // 4 % 2,
    )
    effects = rng.normal(0, 0.3, n_workers)[panel["worker"]] + rng.normal(0, 0.2, n_firms)[panel["firm"]]
    panel = panel.with_columns(y=3 + effects + rng.normal(0, 0.15, len(panel)))

    def sometimes(chance):
        return bool(rng.random() < chance)

    groupings = rng.choice(list(GROUPINGS), rng.integers(1, 6), replace=False).tolist()
    config = {
        "data": {"worker": "worker", "firm": "firm", "outcome": "y", "period": "year"},
        "groups": {name: GROUPINGS[name] for name in groupings},
        "errors": {"stayers": "independent"},
        "correction": {"draws": 16, "leverage_draws": 16},
        "disclosure": {"min_workers": int(rng.integers(3, 15)), "min_firms": int(rng.integers(2, 4))},
        "compute": {"threads": 1},
    }
    config["disclosure"] |= {"max_firm_share": 0.8} if sometimes(0.3) else {}
    config["data"] |= {"where": "kept == 1"} if sometimes(0.4) else {}
    if sometimes(0.15):
        config["data"]["firm"], config["errors"]["cluster"] = ["firm", "year"], "observation"
        config["data"]["period"] = "year" if sometimes(0.5) else None
    elif models := MODELS[rng.integers(len(MODELS))]:
        config["models"] = {name: {"where": f"{column} == 1"} if column else {} for name, column in models.items()}
    elif sometimes(0.4):
        config["checks"] = ["residuals"]
    if sometimes(0.08):
        config["data"]["effects"], config["errors"] = {"boss": "promoted"}, {"estimator": "hc0"}
        config.pop("models", None)  # The planted worker alone links the two levels.
    elif sometimes(0.4):
        config["controls"] = {rng.choice(["numeric", "categorical"]).item(): ["promoted"], "treatment": "residualize"}
        config["moments"] = ["controls"]
    if "models" not in config and sometimes(0.5):
        name = rng.choice(list(CONDITIONS)).item()
        config["relations"] = {name: {"of": ["firm", "worker"], "where": f"{name} == 1", "by": groupings[:2]}}
    if "effects" not in config["data"] and sometimes(0.3):
        projections = {name: {"categorical": [name]} for name in rng.choice(["kind", "zone", "job"], 2, False).tolist()}
        config["inference"] = {"draws": 16, "groups": False, "projections": projections}
    return panel.with_row_index("row"), config


def passes(rows, rules):
    return rows.is_empty() or (
        rows["worker"].n_unique() >= rules["min_workers"]
        and rows["firm"].n_unique() >= rules["min_firms"]
        and rows["firm"].unique_counts().max() <= rules.get("max_firm_share", 1) * len(rows)
    )


def published_sets(folder, panel, samples, config):
    """Returns for each table the rows of the input behind each line that has a number."""
    tables = {}
    for model, rows in samples.items():
        for relation, grouping in product([None, *config.get("relations", ())], [None, *config["groups"]]):
            name = "_".join(filter(None, [relation and f"relation_{relation}", grouping and f"by_{grouping}"]))
            if (file := folder / f"{name or 'decomposition'}.parquet").exists():
                table = pl.read_parquet(file).filter(pl.col("moment") == "var_firm", pl.col("plugin").is_not_null())
                table = table.filter(model=model) if model else table
                own, keys = rows.filter(CONDITIONS[relation]) if relation else rows, GROUPINGS.get(grouping, [])
                lines = (own.filter(*(pl.col(key) == line[key] for key in keys), True) for line in table.to_dicts())
                tables[model, name] = [frozenset(line["row"]) for line in lines]
    for line in pl.read_parquet(file).to_dicts() if (file := folder / "projections.parquet").exists() else ():
        rows, (column, value) = samples[line.get("model")], line["term"].split("=")
        levels = (rows.filter(pl.col(column).cast(str) == str(own)) for own in (value, rows[column].sort()[0]))
        tables.setdefault((line.get("model"), column), []).extend(frozenset(own["row"]) for own in levels)
    steps = pl.read_parquet(folder / "sample.parquet").drop_nulls("outcome_mean")["step"]
    known = {"read": panel, "where": panel.filter(kept=1)}
    return tables | {(None, step): [frozenset(rows["row"])] for step, rows in known.items() if step in steps}


def isolated_by_subtraction(tables, panel, rules):
    """Says whether a line, or a total less its parts in some table, rests on rows that fail."""
    lines = {line for own in tables.values() for line in own}
    rests = {
        total - frozenset().union(*(part for part in own if part <= total))
        for total in lines
        for own in tables.values()
    }
    return not all(passes(panel[sorted(rows)], rules) for rows in lines | rests)


def isolated_by_algebra(tables, panel):
    """Says whether any combination of the lines is about the planted worker alone, or the planted firm.

    It is if the lines' dummies have a lower rank without those rows.
    """
    lines = list({line for own in tables.values() for line in own})
    dummies = np.array([np.isin(panel["row"], list(line)) for line in lines], float).T
    rank = np.linalg.matrix_rank(dummies)
    return any(np.linalg.matrix_rank(dummies[(panel[unit] != 0).to_numpy()]) < rank for unit in ("worker", "firm"))


def residual_is_isolated(shown, every, rules):
    """The residuals of each decile add up to zero, so a hidden cell may follow from the published ones."""
    keys = ["worker_decile", "firm_decile"]
    hidden = every.filter(pl.col("matches") > 0).join(shown, on=keys, how="anti")
    sums = np.array([hidden[key] == decile for key in keys for decile in range(1, 11)], float)
    is_known = np.diag(np.linalg.pinv(sums) @ sums) > 1 - 1e-9 if len(hidden) else np.zeros(0, bool)
    # What follows with no published cell at all is zero by construction.
    all_sums = np.array(
        [every.filter(pl.col("matches") > 0)[key] == decile for key in keys for decile in range(1, 11)], float
    )
    is_zero = np.diag(np.linalg.pinv(all_sums) @ all_sums) > 1 - 1e-9
    zeros = every.filter(pl.col("matches") > 0).filter(is_zero)
    return (hidden.filter(is_known).join(zeros, on=keys, how="anti")["matches"] < rules["min_workers"]).any()


def examine(seed, folder, *, with_rules=True):
    """Returns the kinds of leak in one run's folder, or None if the run stops for the rules' sake."""
    panel, config = make_case(seed)
    rules = config.pop("disclosure")
    free = akmboot.run(config, panel, effects=True)
    try:
        akmboot.run(
            config | {"disclosure": rules if with_rules else {}, "output": {"dir": str(folder), "stata": True}}, panel
        )
    except akmboot.DataError as error:
        assert "disclosure" in str(error)
        return None
    rows = free.effects["rows"]
    by_model = rows.partition_by("model", as_dict=True) if "models" in config else {(None,): rows}
    samples = {model: panel[own["input_row"] - 1] for (model,), own in by_model.items()}
    tables, leaks = published_sets(folder, panel, samples, config), set()

    steps = pl.read_parquet(folder / "sample.parquet").drop_nulls(["rows", "outcome_mean"])
    sums = (steps["rows"] * steps["outcome_mean"]).to_numpy()
    if np.isclose(np.subtract.outer(sums, sums)[..., None], panel.filter(worker=0)["y"].to_numpy(), 0, 1e-9).any():
        leaks.add("a wage in the sample table")
    of_moments = {name: lines for name, lines in tables.items() if name[1] not in ("read", "where")}
    if any(len(panel[sorted(line)]["firm"].unique()) == 1 for lines in tables.values() for line in lines):
        leaks.add("one employer")
    elif isolated_by_subtraction(of_moments, panel, rules) or isolated_by_algebra(of_moments, panel):
        leaks.add("a group from the totals")
    elif isolated_by_subtraction(tables, panel, rules) or isolated_by_algebra(tables, panel):
        leaks.add("a step from the totals")
    if (file := folder / "check_residuals.parquet").exists():
        leaks |= (
            {"a residual from the totals"}
            if residual_is_isolated(pl.read_parquet(file), free.checks["residuals"], rules)
            else set()
        )

    moments = pl.read_parquet(folder / "decomposition.parquet").filter(
        pl.col("moment").is_in(["var_controls", "var_boss"])
    )
    numbers = [pl.read_parquet(folder / "controls.parquet").rename({"coefficient": "plugin"}), moments]
    for model, own in samples.items():
        if own.filter(worker=0)["promoted"].n_unique() > 1:
            found = (table.filter(model=model) if model else table for table in numbers)
            leaks |= {"a wage change in a coefficient"} if any(table["plugin"].count() for table in found) else set()

    is_rare = not passes(panel.filter(kind=SECRET), rules)
    for file in folder.iterdir():
        text = str(pl.read_parquet_schema(file)).encode() if file.suffix == ".parquet" else b""
        leaks |= {"a suppressed name"} if is_rare and SECRET.encode() in text + file.read_bytes() else set()
    return leaks


if __name__ == "__main__":
    found = Counter()
    for seed in range(int(sys.argv[1])):
        with tempfile.TemporaryDirectory() as folder:
            leaks = examine(seed, Path(folder))
        found.update(["the run stops"] if leaks is None else leaks or ["no leak"])
    print(akmboot.__file__, *(f"{count:4} {kind}" for kind, count in found.most_common()), sep="\n")
