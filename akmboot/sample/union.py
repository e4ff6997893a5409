"""The rows that are in the sample of at least one model. Relations and gaps are taken over them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from akmboot.columns.encode import Codes, StoredCodes, numbers
from akmboot.columns.frame import Frame
from akmboot.kernels.jit import Flags, Ints
from akmboot.kernels.segments import count_up, renumber, spread, take
from akmboot.panel.panel import Panel
from akmboot.runtime.parts import Store
from akmboot.sample.cells import make_cells
from akmboot.sample.fallback import in_one_cluster
from akmboot.sample.order import Layout
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.model import Model
from akmboot.spec.plan import Plan

Identifiers = Mapping[str, Mapping[str, StoredCodes]]
"""By model, the codes of the panel's rows under the name of each effect."""


@dataclass(frozen=True)
class Union:
    sample: Sample
    """Its workers and firms are those of `data`, whatever the models' are. It has no outcome."""
    places: dict[str, Ints]
    """By model, where each row of its sample is among these."""
    identifiers: dict[str, dict[str, Codes]]
    """By model and effect, each row's identifier."""

    @property
    def row_numbers(self) -> Codes:
        return Codes(count_up(self.sample.n_rows), self.sample.n_rows)

    @property
    def content(self) -> tuple[Any, ...]:
        return self.sample.layout, self.sample.weights, self.sample.frame, self.places, self.identifiers

    def rows_of(self, model: str) -> Flags:
        (has := np.zeros(self.sample.n_rows, np.bool_))[self.places[model]] = True
        return has

    def clusters(self, model: str, sample: Sample, spec: Model) -> Ints:
        """Returns for each cell of a model's sample a number for its cluster that means the same in every model."""
        if not isinstance(cluster := spec.panel_errors.cluster, str):
            return self._of_columns(model, sample)
        if (
            sample.unpooled_firm is not None and spec.errors.cluster == "match"
        ):  # A match at the pool goes by its first job.
            first_job = np.minimum.reduceat(self.jobs(model), sample.all_rows.match_start[:-1])
            return take(first_job, sample.cells.match)
        cells, first_rows = self.sample.cells, take(self.places[model], sample.cells.row_start[:-1])
        return take(spread(cells.cluster_of(cluster), cells.row_start), first_rows)

    def _of_columns(self, model: str, sample: Sample) -> Ints:
        """Clusters of columns get the even numbers. What a worker falls back to gets an odd one, by its first job."""
        cells = sample.cells
        if sample.fallback == "rows":
            return 2 * cells.cluster
        falls_back = spread(in_one_cluster(cells, cells.cluster), cells.cell_start) & (not sample.is_by_job)
        start = sample.all_rows.worker_start if sample.fallback == "worker" else sample.all_rows.match_start
        first_job = take(spread(np.minimum.reduceat(self.jobs(model), start[:-1]), start), cells.row_start[:-1])
        return np.where(falls_back, 2 * first_job + np.int32(1), 2 * cells.cluster)

    def jobs(self, model: str) -> Ints:
        """Returns for each row of a model's sample its match in the panel, whatever that model's firms are."""
        cells = self.sample.cells
        return take(spread(cells.match, cells.row_start), self.places[model])


def _arranged(panel: Panel, rows: Ints) -> tuple[Layout, Ints]:
    """Lays the rows out by the panel's workers, who keep about the order that they have in the models."""
    worker, firm = (
        Codes(*renumber(take(panel.whole(own.parts), rows) + np.int32(1), own.count + 1))
        for own in (panel.worker, panel.firm)
    )
    last, stays = worker.examples(), np.ones(worker.count, np.bool_)
    stays[worker.codes[firm.codes != take(take(firm.codes, last), worker.codes)]] = False
    (number := np.empty(worker.count, np.int32))[np.argsort(last + len(rows) * stays.astype(np.int64))] = count_up(
        worker.count
    )
    cells, order = make_cells(Codes(take(number, worker.codes), worker.count), firm, None)
    return Layout(cells, int(np.count_nonzero(~stays)), np.zeros(firm.count, np.int32)), take(rows, order)


def _rows_and_places(plan: Plan, panel: Panel, samples: Mapping[str, Sample]) -> tuple[Layout, Ints, dict[str, Ints]]:
    """Returns the union's layout, its rows' places in the panel, and where each model's rows are in it."""
    input_rows = {name: sample.input_row.astype(np.int32) for name, sample in samples.items()}
    first, its, rows = next(iter(samples.values())), plan.first.model, next(iter(input_rows.values()))
    is_alike = (its.worker, its.firm) == (plan.panel.worker, plan.panel.firm)
    is_alike &= first.unpooled_firm is None and not its.design.draws_controls
    if is_alike and all(np.array_equal(own, rows) for own in input_rows.values()):
        return first.layout, rows, dict.fromkeys(samples, count_up(len(rows)))
    is_new, found = np.ones(panel.frame.height, np.bool_), []
    for own in input_rows.values():
        found.append(own[take(is_new, own)])
        is_new[own] = False
    rows = np.concatenate(found)
    layout, rows = (first.layout, rows) if is_alike and len(rows) == first.n_rows else _arranged(panel, rows)
    (place := np.empty(panel.frame.height, np.int32))[rows] = count_up(len(rows))
    return layout, rows, {name: take(place, own) for name, own in input_rows.items()}


def join_samples(plan: Plan, panel: Panel, samples: Mapping[str, Sample], identifiers: Identifiers) -> Union:
    """`panel` has the prepared rows, and the samples remember their places in it."""
    layout, rows, places = _rows_and_places(plan, panel, samples)
    columns = (panel.frame[name].rechunk().gather(rows.view(np.uint32)) for name in panel.frame.columns)
    frame = Frame((0, len(rows)), {}, Store()).with_columns(*columns)
    weight = None if panel.weight is None else take(panel.whole([numbers(part) for part in panel.weight]), rows)
    sample = next(iter(samples.values())).with_other_rows(layout, np.broadcast_to(np.nan, len(rows)), weight, frame)
    if panel.origin.protected:
        sample = replace(sample, input_rows=frame.kept(rows.astype(np.int64)))

    cells, by_row = layout.cells, {name: dict[str, Codes]() for name in samples}
    known = {
        plan.panel.worker: Codes(sample.all_rows.row_worker(), cells.n_workers),
        plan.panel.firm: Codes(sample.all_rows.row_firm(), cells.n_firms),
    }
    for name, subject in plan.models.items():
        for effect, key in subject.model.design.effects.items():
            if key not in known:
                codes = identifiers[name][effect]
                known[key] = Codes(take(panel.whole(codes.parts), rows), codes.count)
            by_row[name][effect] = known[key]
    return Union(sample, places, by_row)


def memory_for_union(size: Sizes, sample: Sample, plan: Plan) -> Need:
    """Returns the bytes that it takes to sort the rows of all models, and those of the `Union` that stays."""
    kept = sample.frame.size + size.rows * (16 + 8 * len(plan.models)) + size.cells * 16
    return Need(kept + size.rows * 40, kept=kept)
