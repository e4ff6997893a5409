import numpy as np

from akmboot.runtime.buffers import allocate, recycling


def address(array):
    return array.__array_interface__["data"][0]


def test_memory_is_reused_only_once_no_view_is_left():
    with recycling({}):
        first = allocate((1000, 1000), np.float32)
        place, view = address(first), first[3:].T
        del first
        second = allocate((1000, 1000), np.float32)
        assert not np.shares_memory(second, view)
        del view
        assert address(allocate((1000, 1000), np.float32)) == place
