"""The stage's entry point: pool, select and arrange."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from akmboot.config.rules import selection_rule
from akmboot.config.schema import Config
from akmboot.errors import DataError
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import count_up, ones, owners, renumber, spread, take, take_segments
from akmboot.panel.census import Census
from akmboot.panel.doubts import doubt_outcome, doubt_selection
from akmboot.panel.encode import Codes, encode
from akmboot.panel.prepare import Origin, Panel
from akmboot.sample.cells import Cells, make_cells
from akmboot.sample.order import Layout, arrange
from akmboot.sample.select import Careers, select

_PLAIN_TYPES = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64)
_LARGEST_OUTCOME, _SINGLE_ROWS = 1e15, 0.95


@dataclass(frozen=True)
class Sample:
    """The estimation sample. Everything that is given by row is in the order of `cells`."""

    layout: Layout
    outcome: Floats
    weight: Floats
    frame: pl.DataFrame
    """The columns that later stages use."""
    unit: str
    """What the configured cluster amounts to: a keyword, or "cluster" for other columns."""
    rule: str
    steps: tuple[Census, ...]
    origin: Origin
    unpooled_firm: Codes | None
    """Each row's own firm, where firms were pooled."""

    @property
    def cells(self) -> Cells:
        return self.layout.cells

    @property
    def n_rows(self) -> int:
        return len(self.outcome)

    @property
    def worker_start(self) -> Ints:
        """Where each worker's rows start."""
        return self.cells.row_start[self.cells.cell_start]

    def row_worker(self) -> Ints:
        return owners(self.worker_start)

    def row_firm(self) -> Ints:
        return spread(self.cells.firm, self.cells.row_start)

    @property
    def content(self) -> tuple[Layout, Floats, Floats, pl.DataFrame]:
        """The rows, without the record of where they came from."""
        return self.layout, self.outcome, self.weight, self.frame

    def with_columns(self, names: Collection[str]) -> "Sample":
        """With no other column in `frame`, so that a stage neither uses one nor is redone when one changes."""
        return replace(self, frame=pl.DataFrame([column for column in self.frame if column.name in names]))

    def by_cell(self, weight: Floats) -> "Sample":
        """Returns the sample with one row of this weight for each cell. It has no outcome, columns or panel."""
        layout = replace(self.layout, cells=replace(self.cells, rows=count_up(0), row_start=count_up(len(weight) + 1)))
        return replace(
            self.with_columns(()), layout=layout, outcome=np.broadcast_to(np.nan, len(weight)), weight=weight
        )

    def rearranged(self, layout: Layout) -> "Sample":
        """The sample under a layout whose `rows` are positions in this one."""
        rows = layout.cells.rows
        return replace(
            self, layout=layout, outcome=self.outcome[rows], weight=self.weight[rows], frame=_take(self.frame, rows)
        )


def _take(frame: pl.DataFrame, rows: Ints) -> pl.DataFrame:
    """Returns these rows. Polars gives each column one thread at most, so plain numbers are taken here."""
    plain = [each for each in frame if each.dtype in _PLAIN_TYPES and not each.has_nulls()]
    others = frame.drop(each.name for each in plain)
    taken = {each.name: pl.Series(each.name, take(each.to_numpy(), rows)) for each in plain}
    taken |= others[pl.Series(rows.view(np.uint32))].to_dict() if others.width else {}
    return pl.DataFrame([taken[name] for name in frame.columns])


def _pooled_firms(cells: Cells, firm: Codes, minimum: int) -> Codes:
    """Firms with fewer movers than `minimum` become one, under the smallest of their identifiers."""
    small = np.flatnonzero((cells.movers_per_firm < minimum) & (np.bincount(cells.firm, minlength=cells.n_firms) > 0))
    merged = np.append(count_up(firm.count), np.int32(-1))
    merged[small] = small[:1]
    return Codes(merged[firm.codes], firm.count)


def _cluster_unit(cells: Cells, config: Config) -> str:
    """Columns that split the rows just as a keyword does mean that keyword."""
    if isinstance(config.cluster, str):
        return config.cluster
    cluster, n_clusters = renumber(cells.cluster, int(cells.cluster.max()) + 1)
    if n_clusters == len(cells.rows):
        return "observation"
    if n_clusters == len(cluster) and cells.opens_match.all():
        return "match"
    by_worker = np.array_equal(cluster, cluster[cells.cell_start[:-1]][cells.worker])
    return "worker" if by_worker and n_clusters == cells.n_workers else "cluster"


def _no_sample(cells: Cells, connected: Flags, rule: str, config: Config) -> DataError:
    if not cells.is_mover.any():
        pooled = "" if config.sample.pool_firms_below is None else ", and lower sample.pool_firms_below"
        return DataError(
            "No worker is seen at two firms, so worker and firm effects cannot be told apart.",
            f"Check data.worker and data.firm: each must keep its value from one period to the next{pooled}.",
        )
    remedy = "Use a longer panel, or errors.estimator: homoscedastic, which needs a connected set only."
    if rule == "cluster":
        some_cluster = np.zeros(cells.n_firms, np.int32)
        some_cluster[cells.firm] = cells.cluster
        remedy = f"Choose a finer errors.cluster. Failing that: {remedy[0].lower()}{remedy[1:]}"
        if np.array_equal(some_cluster[cells.firm], cells.cluster):
            return DataError(
                "errors.cluster swallows the graph: every firm lies wholly in one cluster, "
                "so its effect is lost when that cluster is left out.",
                "Choose clusters that split each firm, such as [firm, year], or errors.estimator: wild_block.",
            )
    unit = "two workers" if rule == "two_workers" else f"one {rule}"
    if (cells.is_mover[cells.worker] & ~connected).any():
        return DataError(
            f"The largest connected set has no leave-out set: no two of its firms stay connected without any {unit}. "
            "The smaller connected sets are not searched.",
            f"To use one of those, keep its firms with data.where. Failing that: {remedy[0].lower()}{remedy[1:]}",
        )
    return DataError(
        f"Selection finds no leave-out set: in the graph's largest part, no two firms stay connected without "
        f"any {unit}.",
        remedy,
    )


def _rows_of(cells: Cells, chosen: Flags, usable: Flags) -> Flags:
    """The usable rows, less those of the cells that are not chosen."""
    flags = usable.copy()
    flags[take(cells.rows, take_segments(cells.row_start, np.flatnonzero(~chosen).astype(np.int32))[0])] = False
    return flags


def _split_into_rows(cells: Cells, panel: Panel, config: Config) -> Cells:
    """Under `joint` the rows of a match differ in X. Sorted by content, their draws ignore the input's order."""
    names = config.controls.columns
    keys: list[Floats | Ints] = [panel.outcome, *(encode([panel.frame[name]]).codes for name in names)]
    keys += [] if panel.weight is None else [panel.weight]
    return cells.one_for_each_row(cells.rows[np.lexsort([*(key[cells.rows] for key in keys), owners(cells.row_start)])])


def _doubt_matches(sample: Sample, config: Config, runtime: Runtime) -> None:
    """Warns if a job is split into a match for each period, also where one column joins the firm and the period."""
    if config.cluster != "match":
        return
    cells, data = sample.cells, config.data
    # Of two periods, movers alone have one row in each match anyway.
    is_long = config.sample.stayers == "keep" or sample.n_rows > 2 * cells.n_workers
    if data.period in data.firm or (is_long and np.count_nonzero(cells.opens_match) > _SINGLE_ROWS * sample.n_rows):
        cause = "data.firm includes the period" if data.period in data.firm else "Nearly every match has one row"
        runtime.warn(
            f"{cause}, so errors.cluster: match leaves out single rows, and shocks that last through a job stay in "
            "the bias. If the firm's identifier changes with the period, leave out whole jobs: set errors.cluster "
            "to the worker's column and the employer's, as in [worker_id, firm_id]."
        )


def _check_outcome(outcome: Floats, name: str) -> None:
    low, high = outcome.min(), outcome.max()
    if low == high:
        raise DataError(f"The outcome '{name}' is constant in the sample.", "Check data.outcome.")
    if max(high, -low) > _LARGEST_OUTCOME:
        raise DataError(
            f"The outcome '{name}' is too large to compute with.", "Look for codes of missing values, or rescale it."
        )


@dataclass(frozen=True)
class _Choice:
    """The costly part of the stage. It does not depend on the outcome, or on the columns that later stages use."""

    layout: Layout
    unit: str
    rule: str
    pooled_firm: Codes | None
    connected: Flags
    kept: Flags
    """Both by the panel's rows."""


def _choose(panel: Panel, config: Config) -> _Choice:
    cells, pooled = make_cells(panel.worker, panel.firm, panel.cluster, panel.weight, panel.usable), None
    if config.sample.pool_firms_below is not None:
        pooled = _pooled_firms(cells, panel.firm, config.sample.pool_firms_below)
        cells = make_cells(panel.worker, pooled, panel.cluster, panel.weight, panel.usable)
    unit = _cluster_unit(cells, config)
    if unit == "observation" and panel.cluster is not None:
        cells = make_cells(panel.worker, pooled or panel.firm, None, panel.weight, panel.usable)

    rule = selection_rule(config, unit)
    selection = select(cells, rule, config.sample.stayers == "drop")
    chosen = np.flatnonzero(selection.kept).astype(np.int32)
    if not len(chosen) or np.ptp(take(cells.firm, chosen)) == 0:
        raise _no_sample(cells, selection.connected, rule, config)
    if rule == "cluster" and Careers.of(cells, cells.cluster, selection.kept).in_one_cluster.all():
        raise DataError(
            "errors.cluster swallows the graph: every worker lies wholly in one cluster, so none can be left out.",
            "Choose clusters that split workers' careers, such as [worker, occupation], or errors.cluster: worker.",
        )
    connected, kept = (_rows_of(cells, flags, panel.usable) for flags in (selection.connected, selection.kept))
    return _Choice(arrange(cells, chosen), unit, rule, pooled, connected, kept)


def select_sample(panel: Panel, config: Config, runtime: Runtime) -> Sample:
    """Returns the largest set of rows in which the effects stay identified without any one cluster of the errors."""
    links = panel.worker, panel.firm, panel.cluster, panel.weight, panel.usable
    depends_on = links, config.sample, config.cluster, config.errors.needs
    choice, own_firm = runtime.kept("sample", depends_on, lambda: _choose(panel, config)), panel.firm
    if choice.pooled_firm is not None:
        panel = replace(panel, firm=choice.pooled_firm).keeping("pool", panel.usable)
    connected, selected = runtime.both(
        partial(panel.keeping, "connected", choice.connected), partial(panel.keeping, "selection", choice.kept)
    )
    panel = replace(selected, steps=(*connected.steps, selected.steps[-1]))

    layout = choice.layout
    if config.controls.joint:
        layout = replace(layout, cells=_split_into_rows(layout.cells, panel, config))
    rows = layout.cells.rows
    outcome = take(panel.outcome, rows)
    _check_outcome(outcome, config.data.outcome)
    doubt_outcome(config.data.outcome, panel.steps[-1], runtime)
    doubt_selection(panel.steps[-3], panel.steps[-1], runtime)
    sample = Sample(
        layout,
        outcome,
        weight=ones(len(rows)) if panel.weight is None else take(panel.weight, rows),
        frame=_take(panel.frame, rows),
        unit=choice.unit,
        rule=choice.rule,
        steps=panel.steps,
        origin=panel.origin,
        unpooled_firm=None if choice.pooled_firm is None else Codes(own_firm.codes[rows], own_firm.count),
    )
    _doubt_matches(sample, config, runtime)
    return sample
