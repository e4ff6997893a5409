"""The rows that identify a coefficient or a covariance, which can be far fewer than the rows that it is about.

With worker effects in the model, a level's coefficient is learnt from the workers who enter or leave that level.
If one worker alone does, the coefficient is that worker's wage change, however many are in the level.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes, combine, encode
from akmboot.disclosure.atoms import as_sets
from akmboot.disclosure.basis import RowSets
from akmboot.kernels.jit import Flags, Floats, Ints, Longs
from akmboot.kernels.segments import count_up, ones, take
from akmboot.moments.rows import GroupedRows
from akmboot.sample.sample import Sample

_MOST = 0.8


def values_of(sample: Sample, columns: Sequence[str]) -> Codes:
    """Returns a code for each combination of these columns' values. With no column, all rows have the same."""
    if not columns:
        return Codes(np.zeros(sample.n_rows, np.int32), 1)
    return encode([sample.frame[name] for name in columns], missing_last=True)


def compared_rows(sample: Sample, groups: Codes, values: Codes, among: Flags, n_slopes: int = 1) -> Iterator[RowSets]:
    """Yields by group the rows that slopes on some values compare.

    A number that is mostly one value acts as a dummy for the other rows, so those must pass. If it has so few values
    that the slopes fit each on its own, the rows of each value must pass.
    """
    values = combine(groups, values)
    group, sizes = groups.codes[values.examples()], np.bincount(values.codes[among], minlength=values.count)
    by_size = np.lexsort((-sizes, group))
    commonest = by_size[np.searchsorted(group[by_size], np.arange(groups.count))]
    yield RowSets.by(sample, groups, among & (values.codes != commonest[groups.codes]))
    is_saturated = np.bincount(group, sizes > 0) <= n_slopes + 1
    yield RowSets.by(sample, values, among & is_saturated[groups.codes])._replace(group=Codes(group, groups.count))


def absorbing_effects(sample: Sample, but: str | None = None) -> list[Ints]:
    """Returns by row the level of each effect. Each takes up whatever does not vary within its levels."""
    return [sample.all_rows.row_level(name) for name in sample.effects if name != but]


def changes_within(unit: Ints, values: Ints) -> Flags:
    """Says for each row whether its worker, or other unit, has more than one of these values."""
    count = int(unit.max()) + 1
    example = take(values, Codes(unit, count).examples())
    return np.asarray((np.bincount(unit[values != take(example, unit)], minlength=count) > 0)[unit])


def links_between(sample: Sample, levels: Codes, unit: Ints) -> Iterator[tuple[RowSets, Ints]]:
    """Yields ever coarser sets of levels, with the rows that link each set to the others; and each level's set.

    A link is a worker, or other unit, with rows on both sides. Each set is then merged with the one that it has most
    links with. So a bottleneck between two well-linked sets of levels is met last, as the only link of a set.
    """
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    merged = Codes(count_up(levels.count), levels.count)
    while merged.count > 1:
        of_row = Codes(take(merged.codes, levels.codes), merged.count)
        if not (is_link := changes_within(unit, of_row.codes)).any():
            return
        yield RowSets.by(sample, of_row, is_link), merged.codes
        # A unit's sets are chained one to the next, since all pairs would be too many for a large firm.
        has = GroupedRows.of(of_row, ones(sample.n_rows), is_link).distinct(unit).T.tocsr()
        follows = np.setdiff1d(np.arange(1, has.nnz), has.indptr)
        shape = merged.count, merged.count
        links = sparse.csr_array((np.ones(len(follows)), (has.indices[follows - 1], has.indices[follows])), shape)
        links = links + links.T
        closest = np.where(np.diff(links.indptr) > 0, links.argmax(axis=1), np.arange(merged.count))
        count, joined = connected_components(as_sets(Codes(closest.astype(np.int32), merged.count)), directed=False)
        merged = Codes(take(joined.astype(np.int32), merged.codes), count)


def few_levels(sample: Sample, groups: Codes, effect: str, most: int) -> Iterator[RowSets]:
    """Yields by group the rows that identify each level of an effect, in the groups that have 2 to `most` levels.

    The effect's variance over so few levels gives the distances between them.
    """
    level = sample.all_rows.row_level(effect)
    has = GroupedRows(groups.codes, ones(sample.n_rows), groups.count).distinct(level).tocoo()
    counts = np.bincount(has.row, minlength=groups.count)
    if not (wanted := (counts[has.row] > 1) & (counts[has.row] <= most)).any():
        return
    levels, group = Codes(level, has.shape[1]), Codes(has.row[wanted].astype(np.int32), groups.count)
    members = as_sets(Codes(has.col[wanted].astype(np.int32), levels.count)).T.tocsr()
    for unit in absorbing_effects(sample, but=effect):
        yield RowSets.by(sample, levels, changes_within(unit, level))._replace(members=members, group=group)


def heaviest_rows(sample: Sample, squared_weight: Floats) -> Iterator[RowSets]:
    """Yields the rows of the workers, and of the employers, who weigh most in an estimate.

    It takes each row's squared weight, which is its share of the estimate's variance. The units are those who make up
    four fifths of that, and one less than as many again, so that an even spread over just enough units passes.
    This finds two regressors that differ for a few workers only, and an extreme value of one.
    """
    rows = sample.all_rows
    for unit in (rows.row_worker(), *([rows.row_employer()] if "firm" in sample.effects else [])):
        weight = np.bincount(unit, squared_weight)
        order: Longs = np.argsort(-weight)
        count = np.searchsorted(np.cumsum(weight[order]), _MOST * weight.sum()) + 1
        is_heavy = np.zeros(len(weight), np.bool_)
        is_heavy[order[: 2 * count - 1]] = True
        yield RowSets.one(sample, is_heavy[unit])
