"""The search for what follows from several tables, on tables that are built to need each kind of subtraction."""

import numpy as np
import pytest

from akmboot.columns.encode import Codes
from akmboot.disclosure.basis import Rank, RowSets
from akmboot.disclosure.subtraction import Pool
from akmboot.disclosure.units import Units
from akmboot.spec.analysis import Disclosure

LEAST = 5


def published(*tables):
    """Takes each table as a line for each worker. Returns the shown lines as dummies, and as flags."""
    workers = np.arange(len(tables[0]), dtype=np.int32)
    pool = Pool(Units(Disclosure(min_workers=LEAST), workers, workers))
    pool.add(RowSets(workers, Codes(workers * 0, 1)), Rank.KNOWN)
    numbers = [pool.add(RowSets(workers, Codes(own.astype(np.int32), own.max() + 1)), Rank.GROUP) for own in tables]
    shown = pool.settle().shown
    lines = [
        table == line for table, number in zip(tables, numbers, strict=True) for line in np.flatnonzero(shown[number])
    ]
    return np.array([workers >= 0, *lines], float).T, [shown[number] for number in numbers]


def follows(dummies, rows):
    return rows.any() and np.allclose(dummies @ np.linalg.lstsq(dummies, rows * 1.0)[0], rows)


def two_way(sizes):
    cell = np.repeat(np.arange(sizes.size), sizes.ravel())
    return *np.divmod(cell, sizes.shape[1]), cell


def test_a_cell_that_joins_two_blocks_of_suppressed_cells_is_protected():
    """Each row and column has enough suppressed cells, and yet two rows less two columns give the one between them."""
    sizes = np.array([[3, 3, 9, 9], [3, 3, 2, 9], [9, 9, 3, 3], [9, 9, 3, 3]])
    row, column, cell = two_way(sizes)
    passing = np.array(
        [row == line for line in range(4)]
        + [column == line for line in range(4)]
        + [cell == line for line in np.flatnonzero(sizes >= LEAST)],
        float,
    ).T
    assert follows(passing, cell == 6)
    dummies, shown = published(row, column, cell)
    assert not follows(dummies, cell == 6) and shown[0].all() and shown[1].all() and shown[2].sum() == 6


def test_bins_that_overlap_do_not_give_the_few_between_two_edges():
    age = np.repeat(np.arange(8), [10, 10, 10, 10, 3, 10, 10, 10])
    first, second, other = (
        np.searchsorted([1, 4, 6], age, "right"),
        np.searchsorted([2, 5, 7], age, "right"),
        np.arange(len(age)) % 2,
    )
    dummies, shown = published(other, first, second)
    assert not follows(dummies, age == 4) and shown[0].all() and sum(map(np.sum, shown[1:])) >= 5


@pytest.mark.parametrize("seed", range(40))
def test_no_failing_cell_of_a_random_table_follows_from_its_margins(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 2, 4, 6, 30], rng.integers(2, 7, 3), p=[0.1, 0.05, 0.05, 0.05, 0.25, 0.5])
    cell = np.repeat(np.arange(sizes.size), sizes.ravel())
    a, b, c = np.unravel_index(cell, sizes.shape)
    tables = [a, b, c, a * 7 + b, a * 7 + c, b * 7 + c, cell]
    dummies, _ = published(*(tables[place] for place in sorted({6, *rng.choice(6, 4)})))
    assert not any(follows(dummies, cell == line) for line in np.flatnonzero(sizes < LEAST))
    assert (dummies.sum(axis=0)[dummies.any(axis=0)] >= LEAST).all()


def test_tables_whose_lines_all_pass_with_room_lose_nothing():
    rng = np.random.default_rng(0)
    a, b, c = (rng.integers(count, size=5000) for count in (4, 5, 6))
    assert all(own.all() for own in published(a, b, c, a * 5 + b, b * 6 + c)[1])


@pytest.mark.parametrize("is_iterated", [False, True])
def test_no_worker_follows_from_more_lines_than_there_are_workers(monkeypatch, is_iterated):
    if is_iterated:
        monkeypatch.setattr("akmboot.disclosure.regression._MOST_DENSE", 0)
    tables = np.random.default_rng(0).integers(3, size=(60, 90))
    every = np.array([table == line for table in tables for line in range(3)], float).T
    dummies, _ = published(*tables)
    assert all(follows(every, row) for row in np.eye(90))
    assert not any(follows(dummies, row) for row in np.eye(90)) and dummies.shape[1] > 30
