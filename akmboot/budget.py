"""The memory that a run will need, known as soon as its sample is.

The bytes for each row, cell and group follow the stages' arrays. The benchmark prints the estimate beside each
real peak. A stage's `_Need` has apart the shards, for which a scratch folder can stand in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akmboot.config.analysis import Key
from akmboot.config.schema import Config
from akmboot.covariance.leave_out import MAX_BLOCK
from akmboot.errors import DataError
from akmboot.execution.process import LIBRARY_BYTES
from akmboot.execution.runtime import Runtime
from akmboot.model.fit import MAX_DENSE_LEVELS
from akmboot.model.inverse import MAX_NODES
from akmboot.moments.registry import moment_tables, variables_of
from akmboot.sample.groups import Groups, find_groups
from akmboot.sample.sample import Sample

MAX_GROUPS, MAX_NUMERIC_COLUMNS = 10_000_000, 2_000
_GLANCE = 8


def _distinct(sample: Sample, keys: Sequence[Key]) -> int:
    return find_groups(sample, keys).count


class _Need(NamedTuple):
    working: float
    stored: float = 0.0


@dataclass(frozen=True)
class _Sizes:
    rows: int
    cells: int
    active_cells: int
    active_workers: int
    firms: int
    threads: int
    groupings: dict[str | None, tuple[int, float]]
    """The groups, and the runs of rows, of the whole sample and of each grouping."""

    @property
    def solves(self) -> float:
        return self.threads * self.firms * 700


def _numeric_columns(sample: Sample, config: Config) -> int:
    return sum(_distinct(sample, term.by) * len(term.powers) for term in config.controls.polynomials)


def _fit(size: _Sizes, sample: Sample, config: Config) -> _Need:
    controls, values = config.controls, _numeric_columns(sample, config)
    levels = sum(_distinct(sample, term) for term in controls.categorical)
    if values > MAX_NUMERIC_COLUMNS:
        raise DataError(
            f"The controls have {values:,} numeric columns, and at most {MAX_NUMERIC_COLUMNS:,} are allowed.",
            "Give the polynomials a coarser `by`.",
        )
    design = 4 + 4 * len(controls.categorical) + 8 * values
    whole = size.rows * (design + 70) if levels > MAX_DENSE_LEVELS else 0
    border = size.firms * 24 * (values + (levels if levels <= MAX_DENSE_LEVELS else 0))
    return _Need(whole + border + max(size.solves + size.firms * 700, size.active_cells * 60), size.rows * design)


def _covariance(size: _Sizes, sample: Sample, config: Config) -> _Need:
    needed = size.cells * 35 + config.correction.exact * 32 * min(size.firms, MAX_NODES) ** 2
    if config.errors.needs.leverages:
        cluster = sample.cells.cluster_of(sample.unit)[: size.active_cells]
        cells = np.bincount(cluster + 1)[1:]
        blocks = float(np.sum(cells * (cells + 1.0), where=(cells > 1) & (cells <= MAX_BLOCK)))
        means = size.active_workers * 128 * size.threads if blocks else 0
        needed += int((size.threads + 2) * (size.active_cells * 20 + blocks * 4) + means + size.solves)
    return _Need(needed)


def _runs_per_row(sample: Sample, groups: Groups) -> float:
    """How often the group changes from one row to the next, or the cell does, in some shards."""
    changes = [np.count_nonzero(np.diff(own)) / len(own) for own in groups.parts[:: len(groups.parts) // _GLANCE + 1]]
    return min(float(np.mean(changes)) + len(sample.cells.firm) / sample.n_rows, 1.0)


def _groupings(sample: Sample, config: Config) -> Iterator[tuple[str | None, tuple[int, float]]]:
    for name, keys in ((None, ()), *config.groups.items()):
        if (groups := find_groups(sample, keys)).count > MAX_GROUPS:
            raise DataError(
                f"groups.{name} has {groups.count:,} groups, and at most {MAX_GROUPS:,} are allowed.",
                "Use coarser columns.",
            )
        yield name, (groups.count, sample.n_rows * _runs_per_row(sample, groups))


def _correction(size: _Sizes, sample: Sample, config: Config) -> _Need:
    tables, joint = moment_tables(config).values(), config.controls.joint
    variables = variables_of(tables)
    noisy = {name: each for name, each in variables.items() if each.effects - (set() if joint else {"controls"})}
    # Each variable has a value for each stretch of rows in which its columns, or under `joint` the rows, stay the same.
    changes = {
        name: _runs_per_row(sample, find_groups(sample, each.uses(config).columns)) for name, each in noisy.items()
    }
    relations = {relation for table in tables for relation in table.relations}
    whole = [each for each in relations if joint or not each.is_by_shard(variables)]
    by_row = [each.of for each in whole if not each.is_by_cell(variables) and not noisy.keys().isdisjoint(each.of)]
    observed = {name for each in whole for name in each.of if variables[name].uses(config).columns}
    arranging = size.cells * 90.0 * bool(whole) + size.rows * (
        12 * len({n for of in by_row for n in of}) + 8 * len(observed)
    )
    arranging += size.rows * sum(8 + 4 * len(of) * max(changes.get(name, 0) for name in of) for of in by_row)
    drawn = sample.cells.n_workers if any(each.mixes_workers for each in noisy.values()) else size.active_workers
    drawing = size.threads * (drawn + size.rows * (joint or max(changes.values()) / 8)) * (128 if joint else 64)
    forms, at_once = 0.0, []
    for table in tables:
        groups, runs = size.groupings[table.grouping]
        pairs = [pair for pair in set(table.pairs()) if noisy.keys() >= {*pair.variables}]
        for relation in {pair.relation for pair in pairs}:
            own = [changes[name] * size.rows for name in relation.of if name in noisy]
            forms += max(runs, *own) * (4 + 4 * len(own))
        forms += groups * (50 * len(table.reported) + len(pairs) * (130 * size.threads + 24 * len(pairs) + 80))
        by_rows = 4 + 12 * bool(by_row) + 24 * bool(table.relation.uses.columns)
        at_once.append(runs * 24 + size.rows * by_rows * any(each in whole for each in table.relations))
    arranging += sum(sorted(at_once)[-size.threads :])
    return _Need(size.cells * 24 + size.rows * 32 * bool(whole) + forms + max(arranging, drawing + size.solves))


def _inference(size: _Sizes, sample: Sample, config: Config) -> _Need:
    if (options := config.inference) is None:
        return _Need(0)
    stayer_rows = int(sample.cells.sizes[size.active_cells :].sum())
    units = size.rows if sample.unit == "observation" else size.active_cells + stayer_rows
    needed = units * 100 + size.cells * 100 + size.threads * (sample.cells.n_workers * 200 + units * 16) + size.solves
    if config.groups and options.groups:
        needed += units * 48 + sum(
            runs * 16 + groups * 3000 * size.threads for groups, runs in map(size.groupings.__getitem__, config.groups)
        )
    columns = max((len(each.numeric) + len(each.categorical) for each in options.projections.values()), default=0)
    return _Need(size.rows * 24 + max(needed, size.rows * (60 + 40 * columns)))


def _effects(size: _Sizes, sample: Sample, config: Config) -> _Need:
    return _Need(size.rows * 146 + 2 * sample.frame.size if config.output.effects else 0)


def _disclosure(size: _Sizes, sample: Sample, config: Config) -> _Need:
    return _Need(size.rows * 40 if config.disclosure.suppresses or config.relations else 0)


_STAGES = {
    _disclosure: "the disclosure rules and the relations' rows",
    _fit: "the fit",
    _covariance: "the leverages",
    _correction: "the moments and groups",
    _inference: "inference",
    _effects: "output.effects",
}


def _needs(size: _Sizes, sample: Sample, config: Config) -> dict[str, _Need]:
    """Returns each step's need, by its name in messages."""
    rows = sample.frame.size + sum(each.size for each in (sample.outcomes, sample.weights, sample.input_rows) if each)
    read, kept = sample.steps[0].rows, size.cells * 30 + size.active_cells * 50
    if config.controls.joint:
        kept += size.rows * (12 + 4 * len(config.controls.categorical) + 8 * _numeric_columns(sample, config))
    dealt = max(rows * 2 + size.rows * 8, read * (21 + rows / size.rows))
    found = {"reading": _Need(0, sample.origin.size + read * 17), "the sample": _Need(size.cells * 40, dealt)}
    for stage, name in _STAGES.items():
        need = stage(size, sample, config)
        found[name] = _Need(kept + need.working, rows + size.rows * 8 + need.stored)
    return found


def check_memory(sample: Sample, config: Config, runtime: Runtime) -> int:
    """Returns the bytes at the run's peak, if they are granted. If it must, it sends the shards to scratch."""
    cells, store = sample.cells, runtime.store
    active = cells.n_workers if config.controls.joint else sample.layout.n_movers
    counts = sample.n_rows, len(cells.firm), int(cells.cell_start[active]), active, cells.n_firms
    needs = _needs(_Sizes(*counts, runtime.threads, dict(_groupings(sample, config))), sample, config)
    base = LIBRARY_BYTES + min(runtime.threads, len(sample.shards)) * max(sample.frame.lengths) * 100

    def peak() -> tuple[int, str]:
        return max((round(base + need.working + min(need.stored, store.room)), name) for name, need in needs.items())

    if store.scratch and peak()[0] > runtime.memory:
        store.make_room()
    needed, step = peak()
    remedies = ["set compute.scratch"] * (store.scratch is None)
    remedies += ["do without controls.treatment: joint"] * config.controls.joint
    remedy = ", ".join([*remedies, "lower compute.threads or use fewer groups"])
    runtime.require_memory(needed, "This run", remedy, f" for {step}")
    return needed
