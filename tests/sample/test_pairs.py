import numpy as np
import pytest

from akmboot.sample import pairs
from tests import oracle
from tests.panels import from_careers, run, selected_rows


def careers(seed):
    """Two or three dense parts with few workers between them, so that cuts are not only at single firms."""
    rng = np.random.default_rng(seed)
    size, parts = rng.integers(2, 5), rng.integers(2, 4)
    inside = [
        part * size + rng.integers(size, size=rng.integers(1, 5))
        for part in range(parts)
        for _ in range(rng.integers(4, 10))
    ]
    return inside + [rng.integers(size * parts, size=rng.integers(2, 7)) for _ in range(rng.integers(2, 6))]


@pytest.mark.parametrize("most_firms", [10, 2])
def test_two_workers_equals_brute_force(monkeypatch, most_firms):
    monkeypatch.setattr(pairs, "MOST_FIRMS", most_firms)
    stricter = 0
    for seed in range(most_firms * 100, most_firms * 100 + 40):
        frame, stayers = from_careers(careers(seed)), "drop" if seed % 4 == 0 else "keep"
        found, expected = selected_rows(frame, "two_workers", stayers), oracle.select(frame, "two_workers", stayers)
        assert found == expected["row"].to_list()
        stricter += expected["firm"].n_unique() > 1 and found != selected_rows(frame, "worker", stayers)
    assert stricter >= 10


def test_a_run_takes_the_rule(panel):
    result = run(panel, sample={"selection": "two_workers"}, errors={"cluster": "worker"})
    assert result.sample["rows"][-1] == len(selected_rows(panel, "two_workers"))
