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
from akmboot.kernels.segments import count_up, ones, renumber, take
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
        closest = np.where(np.diff(links.indptr) > 0, links.argmax(axis=1).ravel(), np.arange(merged.count))
        count, joined = connected_components(as_sets(Codes(closest.astype(np.int32), merged.count)), directed=False)
        merged = Codes(take(joined.astype(np.int32), merged.codes), count)


def levels_by_group(sample: Sample, groups: Codes, effect: str, among: Flags | None = None) -> sparse.csr_array:
    """Returns a matrix by group and level of an effect, with an entry where the group has rows `among` these."""
    kept = np.ones(sample.n_rows, np.bool_) if among is None else among
    return GroupedRows.of(groups, ones(sample.n_rows), kept).distinct(sample.all_rows.row_level(effect))


def behind_means(sample: Sample, effect: str, levels: sparse.csr_array) -> Iterator[tuple[RowSets, Ints]]:
    """Yields sets of rows that identify an effect's mean in some groups, with each group's set.

    `levels` is by group and level. If an industry shares no firm with other groups, its mean firm effect is learnt from
    the workers who enter or leave it. Groups that do share firms are taken together, and so are the firms of none.
    """
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    n_groups, n_levels = levels.shape
    is_spare = np.bincount(levels.indices, minlength=n_levels) == 0
    has = sparse.vstack([levels, sparse.csr_array(is_spare[None] * 1.0)])
    component = connected_components(sparse.block_array([[None, has], [has.T, None]]), directed=False)[1]
    of_levels, count = renumber(component[n_groups + 1 :].astype(np.int32), len(component))
    number = np.full(len(component), -1, np.int32)
    number[component[n_groups + 1 :]] = of_levels
    of_rows, of_groups = take(of_levels, sample.all_rows.row_level(effect)), number[component[:n_groups]]
    for unit in absorbing_effects(sample, but=effect):
        for links, side in links_between(sample, Codes(of_rows, count), unit):
            yield links, np.append(side, np.int32(-1))[of_groups]
    yield from ((sets, count_up(n_groups)) for sets in few_levels(sample, levels, effect, least=1))


def few_levels(sample: Sample, by_group: sparse.csr_array, effect: str, least: int = 2) -> Iterator[RowSets]:
    """Yields by group the rows that identify each level of an effect, in the groups that have few of its levels.

    Its variance over so few gives the distances between them. A further effect often has the same few levels in every
    group, so several groups' variances can be solved together.
    """
    level, has, counts = sample.all_rows.row_level(effect), by_group.tocoo(), np.diff(by_group.indptr)
    most = 2 if effect == "firm" else 10
    if not (wanted := (counts[has.row] >= least) & (counts[has.row] <= most)).any():
        return
    levels, group = Codes(level, has.shape[1]), Codes(has.row[wanted].astype(np.int32), len(counts))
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
