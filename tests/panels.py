"""Simulated panels with known effects, and shorthand for running them."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import akmboot
from akmboot.columns.encode import encode
from akmboot.model.fit import fit_model
from akmboot.panel.prepare import load_panels
from akmboot.read.read import read_table
from akmboot.read.wanted import Columns
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.build import select_sample
from akmboot.sample.cells import make_cells
from akmboot.sample.estimable import select_estimable
from akmboot.sample.select import select
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.simulate import simulate
from akmboot.spec.load import load_plan
from akmboot.spec.simulation import load_experiment

ROOT = Path(__file__).parents[1]
MAIN = ["var_worker", "var_firm", "cov_worker_firm"]
CONTROLS = {"categorical": ["year"], "polynomial": [{"column": "age", "degree": 3, "flat_at": 40}]}
EXACT = {"method": "exact"}
SECTIONS = {"controls": CONTROLS, "groups": {"gender": "female"}}


def make_panel(seed, workers=150, firms=14, move=0.25, years=5):
    """Unbalanced, with one-row workers, returns to a firm, and rows in random order."""
    rng = np.random.default_rng(seed)
    psi, size = rng.normal(0, 0.2, firms), rng.lognormal(0, 0.8, firms)
    rows = []
    for worker in range(workers):
        length = rng.integers(1, years + 1)
        first, born, female = rng.integers(years - length + 1), rng.integers(1960, 1995), int(rng.random() < 0.5)
        firm, occupation = rng.choice(firms, p=size / size.sum()), rng.integers(3)
        theta = 0.7 * psi[firm] + rng.normal(0, 0.3)
        for year in range(2015 + first, 2015 + first + length):
            rows.append(
                (worker, int(firm), year, int(year - born), female, int(firm % 3), int(occupation), theta, psi[firm])
            )
            firm = rng.choice(firms, p=size / size.sum()) if rng.random() < move else firm
            occupation = rng.integers(3) if rng.random() < 0.3 else occupation
    names = ["worker", "firm", "year", "age", "female", "zone", "occupation", "theta", "psi"]
    frame = pl.DataFrame(rows, schema=names, orient="row")
    noise = rng.normal(0, 0.1 + 0.1 * rng.random(len(frame)))
    y = 3 + pl.col("theta") + pl.col("psi") + 0.02 * (pl.col("year") - 2015) - 4e-4 * (pl.col("age") - 40) ** 2
    return frame.with_columns(y=y + pl.Series(noise), hours=rng.uniform(0.2, 3, len(frame)))[
        rng.permutation(len(frame))
    ]


def simulated(source, *settings, replication=0, redraw="all"):
    """The panel of a config for `akmboot simulate`."""
    simulation = load_experiment(source, settings).simulation
    return pl.concat(simulate(simulation, Seeds(simulation.seed, replication, redraw)))


def from_careers(careers, seed=0):
    """One worker for each list of firms, with a row for each entry."""
    worker = np.repeat(np.arange(len(careers)), [len(career) for career in careers])
    firm, rng = np.concatenate(careers), np.random.default_rng(seed)
    effect = rng.normal(0, 0.2, firm.max() + 1)[firm] + rng.normal(0, 0.3, len(careers))[worker]
    return pl.DataFrame({"worker": worker, "firm": firm, "y": effect + rng.normal(0, 0.15, len(firm))})


def selected_rows(frame, rule, stayers="keep", effects=()):
    cluster = None if isinstance(rule, str) else encode([frame[name] for name in rule]).codes
    further = [encode([frame[name] for name in columns]) for columns in effects]
    cells, rows = make_cells(encode([frame["worker"]]), encode([frame["firm"]]), cluster, further=further)
    rules = rule if cluster is None else "cluster", stayers == "drop"
    kept = (select_estimable(cells, *rules)[0] if effects else select(cells, *rules)).kept
    return sorted(rows[np.repeat(kept, cells.sizes)])


def config(data=None, **sections):
    """On panels this small the default would mostly draw the controls. So tests that mean it name `as_needed`."""

    def named(keys):
        return (
            keys | {"controls": {"treatment": "residualize"} | keys["controls"]}
            if isinstance(keys, dict) and keys.get("controls")
            else keys
        )

    if isinstance(sections.get("models"), dict):
        sections["models"] = {name: named(keys) for name, keys in sections["models"].items()}
    return {"data": {"worker": "worker", "firm": "firm", "outcome": "y", **(data or {})}, **named(sections)}


def run(frame, **sections):
    """On one thread unless asked otherwise: the tests themselves run in parallel."""
    return akmboot.run(config(**{"compute": {"threads": 1}, **sections}), frame)


def fitted(frame, **sections):
    """The model's subject, its sample and its fit, for tests of later stages."""
    plan, work = load_plan(config(**sections)), Work.aside()
    (panel,) = load_panels(plan, frame, work, Memory()).of_model.values()
    sample = select_sample(panel, plan.first.model, work)
    return plan.first, sample, fit_model(sample, plan.first.model.design, work)


def run_file(path, data=None, **sections):
    return run(None, data={"path": path, **(data or {})}, **{**SECTIONS, **sections})


def read_file(path, names, messages=None, **data):
    """The table as the later stages get it. The first three names are the worker, the firm and the outcome."""
    roles = dict(zip(("worker", "firm", "outcome"), names, strict=False))
    plan = load_plan(config({"path": path, **roles, **data}, groups={"g": names[3:]} if names[3:] else {}))
    table = read_table(Columns.of(plan), plan.config.data, None, Memory(), messages or Messages.silent())
    return table.frame.whole(names)


def stops_for(name):
    """Expects the error that `data.accept: [name]` would let through."""
    return pytest.raises(akmboot.DataError, match=rf"data\.accept: \[{name}\]")


def noted(result, text):
    return any(text in note for note in result.info["notes"])


def assert_same(result, clean):
    assert np.array_equal(all_moments(result), all_moments(clean), equal_nan=True)
    assert result.sample.equals(clean.sample)


def values(result, column="corrected", moments=MAIN):
    table = dict(result.decomposition.select("moment", column).iter_rows())
    return np.array([table[moment] for moment in moments], float)


def all_moments(result):
    """Every number of every moments table, with NaN for null."""
    tables = [result.decomposition, *result.groups.values()]
    return np.vstack([table.select("plugin", "corrected", "mc_se").to_numpy() for table in tables])


def assert_identical(result, clean):
    """Every table bit for bit, and all that run.json says of the data and the estimates."""
    assert_same(result, clean)
    for name in ("decomposition", "controls", "projections", "tests", "differences", "stayers"):
        assert getattr(clean, name) is None or getattr(result, name).equals(getattr(clean, name))
    assert all(result.groups[name].equals(table) for name, table in clean.groups.items())
    assert all(result.checks[name].equals(table) for name, table in clean.checks.items())
    assert all(result.relations[name].equals(table) for name, table in clean.relations.items())
    for name, tables in clean.relation_groups.items():
        assert all(result.relation_groups[name][by].equals(table) for by, table in tables.items())
    for key in ("input", "diagnostics", "warnings", "notes"):
        ours, theirs = (
            {**info[key], "expected_memory_mb": 0} if key == "diagnostics" else info[key]
            for info in (result.info, clean.info)
        )
        assert ours == theirs
