"""Ω for a panel of two periods, from two predictions of each mover's wage change (KSS appendix, Algorithm 4).

Each prediction uses its own set of other movers, along short paths between the mover's two firms. The product of the
two prediction errors is unbiased for the variance of the change. Where there is one path only, the second prediction
is 0, which KSS show to be conservative.
"""

from typing import NamedTuple

import numpy as np

from akmboot.inference.cluster_means import ClusterMeans
from akmboot.kernels.jit import Floats, Ints, kernel, subroutine
from akmboot.kernels.segments import count_up, offsets, sort_by_key, sum_by
from akmboot.runtime.threads import for_each
from akmboot.solver.regression import Regression

_ENOUGH = 100
"""KSS stop once one of the two sets has this many workers."""
_MOVERS_AT_ONCE = 2000


class _Links(NamedTuple):
    """The pairs of firms that movers join. Link k has the ends 2k and 2k + 1, and changes run from the first."""

    firm: Ints
    """By end."""
    ends: Ints
    end_start: Ints
    """The ends at each firm."""
    change: Floats
    """Each mover's, by link."""
    mover_start: Ints
    total: Floats
    """Each link's sum of changes."""


def split_sample_variances(clusters: ClusterMeans, regression: Regression) -> Floats:
    """Each worker has two clusters, of equal weight. Each gets half of the variance of their difference."""
    change = np.diff(clusters.outcome.reshape(-1, 2))[:, 0]
    pairs = regression.active.codes.reshape(-1, 2).astype(np.int64)  # A worker's firms are in no fixed order.
    forward = np.where(pairs[:, 0] < pairs[:, 1], 1.0, -1.0)
    keys, inverse = np.unique(pairs.min(axis=1) * regression.firms.size + pairs.max(axis=1), return_inverse=True)
    firm = np.stack(np.divmod(keys, regression.firms.size), axis=1).astype(np.int32).ravel()
    link = inverse.astype(np.int32)
    order, along = sort_by_key(link, len(keys))[0], forward * change[: len(link)]
    links = _Links(
        firm,
        *sort_by_key(firm, regression.firms.size),
        along[order],
        offsets(np.bincount(link)),
        sum_by(link, along, len(keys)),
    )
    places, variance = count_up(len(link)), change**2

    def some(index: int) -> None:
        movers = places[index * _MOVERS_AT_ONCE : (index + 1) * _MOVERS_AT_ONCE]
        variance[order[movers]] = _variances(links, link[order[movers]], movers)

    for_each(some, range(-(-len(link) // _MOVERS_AT_ONCE)))
    return np.repeat(variance / 2, 2)


@subroutine
def _shortest_path(links: _Links, left: Ints, link: int, came_by: Ints, side: Ints, queues: Ints) -> list[int]:
    """Between this link's firms, over links with movers `left`. It searches from both, a smaller frontier first."""
    done, size, path = np.zeros(2, np.int64), np.ones(2, np.int64), [0][:0]
    for which in range(2):
        firm = links.firm[2 * link + which]
        queues[which, 0], side[firm], came_by[firm] = firm, which, -1
    while not path and done[0] < size[0] and done[1] < size[1]:
        which = int(size[1] - done[1] < size[0] - done[0])
        level_end = size[which]
        while done[which] < level_end and not path:
            firm = queues[which, done[which]]
            done[which] += 1
            for place in range(links.end_start[firm], links.end_start[firm + 1]):
                end = links.ends[place]
                other = links.firm[end ^ 1]
                if left[end // 2] == 0 or side[other] == which:
                    continue
                if side[other] < 0:
                    queues[which, size[which]], side[other], came_by[other] = other, which, end
                    size[which] += 1
                    continue
                path.append(end // 2)
                for node in (firm, other):
                    while came_by[node] >= 0:
                        path.append(came_by[node] // 2)
                        node = links.firm[came_by[node]]
                break
    for which in range(2):
        for place in range(size[which]):
            side[queues[which, place]] = -1
    return path


@subroutine
def _predict(links: _Links, link: int, members: list[tuple[int, float, float]], number: Ints) -> float:
    """Least squares for the change along `link`, from other links with their numbers of movers and sums of changes."""
    if not members:
        return 0.0
    firms = [links.firm[2 * link], links.firm[2 * link + 1]]
    number[firms[0]], number[firms[1]] = 0, 1
    for member, _, _ in members:
        for firm in links.firm[2 * member : 2 * member + 2]:
            if number[firm] < 0:
                number[firm] = len(firms)
                firms.append(firm)
    weight, rhs = np.zeros((len(firms), len(firms))), np.zeros(len(firms))
    for member, count, total in members:
        one, other = number[links.firm[2 * member]], number[links.firm[2 * member + 1]]
        weight[max(one, other), min(one, other)] += count
        rhs[one] -= total
        rhs[other] += total
    for node in range(len(firms) - 1, 1, -1):  # Eliminate all firms but the mover's two.
        degree = 0.0
        for one in range(node):
            degree += weight[node, one]
        for one in range(node):
            if weight[node, one] > 0.0:
                share = weight[node, one] / degree
                rhs[one] += share * rhs[node]
                for other in range(one):
                    weight[one, other] += share * weight[node, other]
    for firm in firms:
        number[firm] = -1
    return float(rhs[1] / weight[1, 0])


@kernel
def _variances(links: _Links, own_links: Ints, movers: Ints) -> Floats:
    """`movers` are places in `links.change`. The first set takes each link's first mover where KSS draw one."""
    n_firms, out = len(links.end_start) - 1, np.empty(len(movers))
    everyone = links.mover_start[1:] - links.mover_start[:-1]
    left, total = everyone.copy(), links.total.copy()
    came_by, side, queues = (
        np.empty(n_firms, np.int32),
        np.full(n_firms, -1, np.int32),
        np.empty((2, n_firms), np.int32),
    )
    for place in range(len(movers)):
        link, change = own_links[place], links.change[movers[place]]
        left[link] -= 1
        total[link] -= change
        sets, sizes = ([(0, 0.0, 0.0)][:0], [(0, 0.0, 0.0)][:0]), np.zeros(2)
        first_path = _shortest_path(links, left, link, came_by, side, queues)
        for member in first_path:
            one = links.change[links.mover_start[member] + (links.mover_start[member] == movers[place])]
            sets[0].append((member, 1.0, one))
            left[member] -= 1
            total[member] -= one
            sizes[0] += 1
        # The second set takes a path, the first takes the rest of its own, and then they take turns, the first first.
        turn = 0
        while turn < 2 or max(sizes[0], sizes[1]) < _ENOUGH:
            which = 1 if turn == 0 else 0 if turn == 1 else turn % 2
            path = first_path if turn == 1 else _shortest_path(links, left, link, came_by, side, queues)
            if not path:
                break
            for member in path:
                if left[member]:
                    sets[which].append((member, float(left[member]), total[member]))
                    sizes[which] += left[member]
                    left[member] = 0
            turn += 1
        out[place] = (change - _predict(links, link, sets[0], side)) * (change - _predict(links, link, sets[1], side))
        for member, _, _ in sets[0] + sets[1]:
            left[member], total[member] = everyone[member], links.total[member]
        left[link], total[link] = everyone[link], links.total[link]
    return out
