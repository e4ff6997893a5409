import numba
import numpy as np
import pytest

from akmboot.kernels import lanes
from akmboot.kernels.lanes import LANES, choose, like, load, store, total, wide


@numba.njit
def exercise(block, word, out):
    a, b = load(block, 0), load(block, 1)
    store(out, 0, (2 * a - b) / (b * b + 1.5))
    store(out, 1, choose(word, a, like(block, -1.0)))
    store(out, 2, wide(a) + 1e-12)
    return total(b)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vectors_behave_like_numpy_rows(dtype):
    block, out = lanes.as_block(np.random.default_rng(0).normal(size=(2, LANES)), dtype), lanes.zeros(3)
    a, b = block.astype(float)
    assert exercise(block, np.uint16(0b1000_0000_0000_0101), out) == pytest.approx(b.sum(), rel=1e-5)
    np.testing.assert_allclose(out[0], (2 * a - b) / (b * b + 1.5), rtol=1e-5)
    assert np.array_equal(out[1], np.where(np.isin(np.arange(LANES), [0, 2, 15]), a, -1))
    assert np.array_equal(out[2], a + 1e-12)


def test_rows_start_on_cache_lines():
    assert all(lanes.empty(rows, np.float32).ctypes.data % 64 == 0 for rows in range(1, 20))
