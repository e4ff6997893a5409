"""Sorting by small integer keys, and work on segments: runs of items given by their `start` offsets."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.runtime.threads import available_threads, for_each, in_stretches

T = TypeVar("T")

_OVERRUN, _SHORT, _PIECE = 8, 200, 1 << 15


def read_only(values: NDArray[Any]) -> NDArray[Any]:
    """Returns a view that cannot be written, so that one compiled kernel serves arrays of either kind."""
    (view := values.view()).flags.writeable = False
    return view


def count_up(stop: int) -> Ints:
    return np.arange(stop, dtype=np.int32)


def counts_up(values: Ints, first: int, end: int) -> bool:
    """Says whether these are the whole numbers from `first` up to `end`, in order."""
    if len(values) != end - first or not len(values):
        return len(values) == end - first
    return bool(values[0] == first and values[-1] == end - 1 and elementwise(np.less, values[:-1], values[1:]).all())


def offsets(sizes: NDArray[Any]) -> Ints:
    """The starts of consecutive segments of these sizes, and the end of the last."""
    _offsets(read_only(np.ascontiguousarray(sizes, np.int32)), start := np.empty(len(sizes) + 1, np.int32))
    return start


def by_segments(work: Callable[[int, int], T], start: NDArray[Any], cost: int = 1) -> list[T]:
    """Returns work(first, end) for stretches of whole segments with about as many items, like `in_stretches`."""

    def stretch(*items: int) -> T:
        first, end = map(int, np.searchsorted(start, np.array(items, start.dtype)))
        return work(first, len(start) - 1 if items[1] == start[-1] else end)

    return in_stretches(stretch, int(start[-1]), cost)


def in_shares(work: Callable[[int, int], T], start: NDArray[Any]) -> None:
    """Calls work(first, end) like `by_segments`, but once for each thread. Its effect must not depend on the split.

    That suits work which needs a large scratch array.
    """
    count = min(available_threads(), int(start[-1]) // _PIECE + 1)
    edges = [0, *np.searchsorted(start, np.arange(1, count) * int(start[-1]) // count).tolist(), len(start) - 1]
    for_each(work, edges[:-1], edges[1:])


def elementwise(work: Callable[..., NDArray[Any]], *arrays: NDArray[Any]) -> NDArray[Any]:
    """Returns work(*arrays), a piece at a time on the stage's threads. Its temporaries then stay in the cache."""
    if len(arrays[0]) <= _PIECE:
        return work(*arrays)
    out = np.empty(len(arrays[0]), work(*(own[:1] for own in arrays)).dtype)

    def stretch(first: int, end: int) -> None:
        for low in range(first, end, _PIECE):
            piece = slice(low, min(low + _PIECE, end))
            out[piece] = work(*(own[piece] for own in arrays))

    in_stretches(stretch, len(out))
    return out


def spread(values: NDArray[Any], start: Ints) -> NDArray[Any]:
    """Each segment's value, once for each of its items."""
    out = np.empty(start[-1], values.dtype)
    in_stretches(lambda first, end: _spread(values[first:], start[first : end + 1], out[: start[end]]), len(start) - 1)
    return out


def take(values: NDArray[Any], places: Ints) -> NDArray[Any]:
    """values[places] without NumPy's 64-bit copy of the places, and without a check of their bounds."""
    out = np.empty(len(places), values.dtype)
    # One compiled kernel serves all types of one width, writable or not.
    source, target = read_only(values.view(f"u{values.itemsize}")), out.view(f"u{values.itemsize}")
    places = read_only(places)
    in_stretches(lambda first, end: _take(source, places[first:end], target[first:end]), len(places))
    return out


def put(values: NDArray[Any], places: Ints) -> NDArray[Any]:
    """Returns the values in the order in which each has its own one of these places."""
    out = np.empty(len(places), values.dtype)
    _put(read_only(values.view(f"u{values.itemsize}")), places, out.view(f"u{values.itemsize}"))
    return out


def take_rows(values: NDArray[Any], places: Ints) -> NDArray[Any]:
    """Returns values[places] for a matrix. NumPy's 64-bit copy of the places is made a stretch at a time."""
    out = np.empty((len(places), values.shape[1]), values.dtype)
    in_stretches(lambda first, end: np.take(values, places[first:end], 0, out[first:end], "clip"), len(places))
    return out


def places_of(flags: NDArray[np.bool_]) -> Ints:
    """Returns the places of the flags that are set."""

    def stretch(first: int, end: int) -> Ints:
        return np.add(np.flatnonzero(flags[first:end]), first, dtype=np.int32, casting="unsafe")

    return np.concatenate(in_stretches(stretch, len(flags)))


def subtract_from(first: Floats, values: Floats) -> Floats:
    """Returns first − values, in the place of the values."""
    in_stretches(lambda low, high: np.subtract(first[low:high], own := values[low:high], out=own), len(values))
    return values


def owners(start: Ints) -> Ints:
    """The segment of each item."""
    return spread(count_up(len(start) - 1), start)


def sort_by_key(key: Ints, n_keys: int) -> tuple[Ints, Ints]:
    """The stable order of the items by key, without those whose key is negative, and where each key starts in it."""
    start, order = np.zeros(n_keys + 2, np.int32), np.empty(len(key), np.int32)
    _counting_sort(key, start, order)
    return order[: start[-1]], start[:-1]


def order_within(start: Ints, values: NDArray[Any]) -> Ints:
    """Returns the stable order that sorts each segment's items by their values."""
    order, keys = count_up(len(values)), np.asarray(values, np.float64)
    by_segments(lambda first, end: _sort_short_segments(start[first : end + 1], keys, order), start)
    for segment in np.flatnonzero(np.diff(start) > _SHORT):
        own = slice(start[segment], start[segment + 1])
        order[own] = own.start + np.argsort(keys[own], kind="stable")
    return order


def take_segments(start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The items of the chosen segments, in the order chosen, and where each of those segments now starts."""
    new_start = offsets(take(start[1:], chosen) - take(start, chosen))
    items = np.empty(new_start[-1], np.int32)
    in_stretches(lambda first, end: _list_items(start, chosen[first:end], new_start[first:], items), len(chosen))
    return items, new_start


def interleaved(n_segments: int, segments: Sequence[Ints], columns: list[list[NDArray[Any]]]) -> list[NDArray[Any]]:
    """Joins several parts' items, segment by segment. Returns where the segments start, and the joined columns.

    `segments` says which ones each part has. The first of the `columns` has where they start in each part, and the
    others have the items. Those are taken out of the list as they are joined.
    """
    sizes, starts = np.zeros(n_segments, np.int32), columns.pop(0)
    if len(starts) == 1 and len(segments[0]) == n_segments:
        return [starts[0], *(parts[0] for parts in columns)]
    earlier = []
    for own, start in zip(segments, starts, strict=True):
        earlier.append(before := sizes[own])
        sizes[own] = before + np.diff(start)
    found: list[NDArray[Any]] = [offsets(sizes)]
    targets = [found[0][own] + before for own, before in zip(segments, earlier, strict=True)]

    def words(values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(-1).view(np.uint32)

    def join(parts: list[NDArray[Any]]) -> NDArray[Any]:
        out = np.empty((found[0][-1], *parts[0].shape[1:]), parts[0].dtype)
        width = out[:1].nbytes // 4
        for_each(
            lambda part, start, to: _copy_segments(words(part), start, to, width, words(out)), parts, starts, targets
        )
        return out

    while columns:
        found.append(join(columns.pop(0)))
    return found


def segment_sums(start: Ints, weight: Floats, values: Floats) -> Floats:
    """Σ weight × value in each segment."""
    out = np.empty(len(start) - 1)
    in_stretches(lambda first, end: _segment_sums(start[first:], weight, values, out[first:end]), len(out))
    return out


def segment_totals(start: Ints, weight: Floats) -> Floats:
    return segment_sums(start, weight, ones(len(weight)))


def sum_by(key: Ints, values: NDArray[Any], n_keys: int) -> Floats:
    out = np.zeros(n_keys)
    _sum_by(key, values, out)
    return out


def ones(size: int) -> Floats:
    """Ones that take no memory."""
    return np.broadcast_to(1.0, size)


def percentiles(values: NDArray[Any]) -> dict[str, float] | None:
    known, ranks = values[np.isfinite(values)], (10, 25, 50, 75, 90)
    found = np.percentile(known, ranks, method="nearest").tolist() if len(known) else None
    return dict(zip(map(str, ranks), found, strict=True)) if found else None


def renumber(codes: Ints, n_codes: int, *, in_place: bool = False) -> tuple[Ints, int]:
    """The same order of codes with no gaps, and their number. −1 stays −1."""
    out = codes if in_place else np.empty(len(codes), np.int32)
    return out, int(_renumber(codes, np.zeros(n_codes, np.int32), out))


@kernel
def _offsets(sizes: Ints, start: Ints) -> None:
    """NumPy's own running sum takes several times as long."""
    start[0] = end = 0
    for segment in range(len(sizes)):
        start[segment + 1] = end = end + sizes[segment]


@kernel
def _spread(values: NDArray[Any], start: Ints, out: NDArray[Any]) -> None:
    for segment in range(len(start) - 1):
        first, end, value = start[segment], start[segment + 1], values[segment]
        # Writing a few items too many, which later segments overwrite, saves a mispredicted branch for each.
        if first + _OVERRUN <= len(out):
            for step in range(_OVERRUN):
                out[np.uint64(first) + np.uint64(step)] = value
            first += _OVERRUN
        for item in range(first, end):
            out[item] = value


@kernel
def _take(values: NDArray[Any], places: Ints, out: NDArray[Any]) -> None:
    for item in range(len(places)):
        out[item] = values[places[item]]


@kernel
def _put(values: NDArray[Any], places: Ints, out: NDArray[Any]) -> None:
    for item in range(len(places)):
        out[np.uint32(places[item])] = values[item]


@kernel
def _copy_segments(values: NDArray[Any], start: Ints, target: Ints, width: int, out: NDArray[Any]) -> None:
    for segment in range(len(target)):
        source, place = np.uint64(start[segment] * width), np.uint64(target[segment] * width)
        for word in range(np.uint64((start[segment + 1] - start[segment]) * width)):
            out[place + word] = values[source + word]


@kernel
def _sum_by(key: Ints, values: NDArray[Any], out: Floats) -> None:
    for item in range(len(key)):
        out[key[item]] += values[item]


@kernel
def _counting_sort(key: Ints, start: Ints, order: Ints) -> None:
    for k in key:
        if k >= 0:
            start[k + 2] += 1
    for k in range(2, len(start)):
        start[k] += start[k - 1]
    for item in range(len(key)):
        k = key[item]
        if k >= 0:
            order[start[k + 1]] = item
            start[k + 1] += 1


@kernel
def _sort_short_segments(start: Ints, keys: Floats, order: Ints) -> None:
    for segment in range(len(start) - 1):
        first, end = start[segment], start[segment + 1]
        for item in range(first + 1, end if end - first <= _SHORT else 0):
            place = item
            while place > first and keys[order[place - 1]] > keys[item]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = item


@kernel
def _list_items(start: Ints, chosen: Ints, new_start: Ints, items: Ints) -> None:
    for place in range(len(chosen)):
        shift = start[chosen[place]] - new_start[place]
        for item in range(new_start[place], new_start[place + 1]):
            items[item] = item + shift


@kernel
def _segment_sums(start: Ints, weight: Floats, values: Floats, out: Floats) -> None:
    for segment in range(len(out)):
        amount = 0.0
        for item in range(start[segment], start[segment + 1]):
            amount += weight[item] * values[item]
        out[segment] = amount


@kernel
def _renumber(codes: Ints, number: Ints, out: Ints) -> int:
    for code in codes:
        if code >= 0:
            number[code] = 1
    count = 0
    for code in range(len(number)):
        present = number[code]
        number[code] = count
        count += present
    for item in range(len(codes)):
        out[item] = number[codes[item]] if codes[item] >= 0 else -1
    return count
