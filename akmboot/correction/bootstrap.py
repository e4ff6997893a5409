"""The loop over the blocks of draws, with the devices that make each draw less noisy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akmboot.correction.draws import Drawn, RegressNoise, TableSums, add_block
from akmboot.correction.needed import draws_for_groups, draws_for_whole_sample, true_share
from akmboot.correction.pairing import PairedSigns, pair_signs, single_terms
from akmboot.correction.sampling import sampling_variances
from akmboot.correction.trace import Trace, source_for
from akmboot.correction.twin import find_twin
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.lanes import LANES, blocks_for
from akmboot.moments.layout import BlockLayout
from akmboot.moments.relations import Grouped
from akmboot.runtime.work import Work
from akmboot.solver.signs import RandomSigns, SignSource
from akmboot.spec.correction import FIRST_DRAWS, Correction
from akmboot.spec.tables import MomentTable


class NoisyTable(NamedTuple):
    """Stands for a table that has forms to draw."""

    model: int
    """The place of its model in the family. The tables across the models come last."""
    table: MomentTable
    groups: Grouped
    has_bias: list[bool]
    """For each simulated pair."""
    is_shown: list[bool]
    """Likewise. Without a V̂ for the workers, their moments are left empty and need no draws."""


def _sources(drawn: Sequence[Drawn], n_terms: int, correction: Correction) -> list[SignSource]:
    parts = [[(own.terms.term, getattr(own.terms, side)) for own in drawn] for side in ("plus", "minus")]
    has_minus = any(loading.any() for _, loading in parts[1])
    return [source_for(correction, n_terms, part) for part in parts[: 1 + has_minus]]


def _with_less_noise(task: RegressNoise, tables: Sequence[NoisyTable], is_single: Flags) -> RegressNoise:
    """Returns the task with paired signs, and with local twins if the cells' errors are independent."""
    signs, models = task.sources[0], list(task.models)
    if not isinstance(signs, RandomSigns):
        return task
    paired: list[SignSource | PairedSigns] = [
        pair_signs(signs, ((own.regression.active, own.terms) for own in models), is_single) for _ in task.sources[1:]
    ]
    for place, model in enumerate(task.models if is_single.all() else []):
        own = [(at, each.table, each.groups) for at, each in enumerate(tables) if each.model == place]
        models[place] = model._replace(twin=find_twin(model.regression, model.terms, own))
    return RegressNoise(models, [signs, *paired], task.layout)


def _until_precise(
    task: RegressNoise, tables: Sequence[NoisyTable], sampling: Sequence[Floats], is_plain: bool, work: Work
) -> tuple[list[Trace], int]:
    """Draws until each relation of each table has enough.

    A relation takes only its own number of the draws, so that adding a grouping or a moment changes no other result.
    """
    wanted = {
        (place, pairs.start, pairs.stop): blocks_for(FIRST_DRAWS)
        for place, each in enumerate(tables)
        for pairs in each.groups.places
    }
    share = min(true_share(own.terms.first_cells(own.regression.active.n_cells)) for own in task.models)
    done, totals, traces = 0, list[TableSums](), list[Trace]()
    while wanted:
        so_far, done = (done, totals or None), min(wanted.values())
        totals = work.total("bootstrap", task, done, add_block, len(task.sources), so_far)
        now = [Trace.of(sums[:2], done * LANES).only(each.has_bias) for sums, each in zip(totals, tables, strict=True)]
        traces = traces or now
        for place, first, end in [key for key, count in wanted.items() if count == done]:
            table, pairs = tables[place], slice(first, end)
            per_draw = np.diagonal(now[place].covariance, axis1=1, axis2=2) * table.is_shown * (done * LANES)
            per_draw, plain = per_draw[:, pairs], totals[place][2][:, pairs] / done
            if table.table.grouping:
                needed = draws_for_groups(per_draw, per_draw if is_plain else plain)
            else:  # Where the true effects are small, the noise's own square is most of the sampling error.
                needed = draws_for_whole_sample(per_draw[0], np.maximum(sampling[place][pairs], share * plain[0]))
            wanted[place, first, end] = blocks_for(needed)
            if wanted[place, first, end] <= done:
                del wanted[place, first, end]
                traces[place].take_over(now[place], pairs)
    return traces, done * LANES


def draw_traces(
    drawn: list[Drawn],
    layout: BlockLayout,
    tables: Sequence[NoisyTable],
    n_terms: int,
    correction: Correction,
    work: Work,
) -> tuple[list[Trace], int | None]:
    """Returns each table's trace, and the number of draws."""
    sources = _sources(drawn, n_terms, correction)
    plain = RegressNoise(drawn, [each.uncounted() for each in sources], layout)
    is_single = single_terms((own.terms for own in drawn), n_terms)
    whole = [each.groups if correction.finds_its_draws and not each.table.grouping else None for each in tables]
    sampling = sampling_variances(drawn, layout, whole, is_single)
    for table in tables:  # The draws can use that memory.
        table.groups.forms[:] = [forms.without_fitted() for forms in table.groups.forms]
    task = _with_less_noise(plain, tables, is_single)
    if correction.finds_its_draws:
        return _until_precise(task, tables, sampling, not is_single.all(), work)
    source = max(sources, key=lambda each: each.n_blocks)
    totals = work.total("bootstrap", task, max(source.n_blocks, 1), add_block, len(sources))
    traces = [Trace.of(sums[:2], source.draws).only(each.has_bias) for sums, each in zip(totals, tables, strict=True)]
    return traces, source.draws
