import pickle
import subprocess
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import sparse

import akmboot
from akmboot.columns.encode import Codes
from akmboot.runtime.parts import Store
from akmboot.runtime.serializer import fingerprint, pack, pack_for_workers, unpack, unpack_task
from akmboot.solver.cg import Accuracy, NotConverged
from akmboot.solver.graph import Graph

GRID = np.arange(12.0).reshape(3, 4)


def round_trip(value):
    return unpack([piece.copy() for piece in pack(value)])


@pytest.mark.parametrize(
    "array",
    [GRID, GRID.T, GRID[:, :3], GRID[:, 1], GRID > 4, np.empty((5, 0)), np.empty(0), np.broadcast_to(1.5, 10**6)],
    ids=lambda array: str(array.shape),
)
def test_an_array_keeps_its_values_and_its_layout(array):
    back = round_trip(array)
    assert np.array_equal(back, array) and back.dtype == array.dtype
    assert back.flags.writeable == array.flags.writeable
    assert back.strides == array.strides or not array.size
    assert sum(map(len, pack(array)[1:])) <= GRID.nbytes


def test_other_values_come_back_as_they_were():
    value = [Accuracy(np.float32, 0.1 + 0.2), {2.5: ("é", None), 1: frozenset("ab")}, np.float32(0.1), True, 2**60]
    assert repr(round_trip(value)).replace("'b', 'a'", "'a', 'b'") == repr(value).replace("'b', 'a'", "'a', 'b'")
    frame = pl.DataFrame({"a": ["x", None], "b": [date(2020, 1, 1)] * 2}).with_columns(
        c=pl.col("a").cast(pl.Categorical)
    )
    assert round_trip(frame).equals(frame) and round_trip(frame).schema == frame.schema
    assert round_trip(pl.DataFrame()).shape == (0, 0)
    assert np.array_equal(round_trip(Graph(sparse.csr_array(GRID))).matrix.toarray(), GRID)


def test_fingerprints_follow_the_content_alone():
    assert fingerprint([GRID, GRID]) == fingerprint([GRID.copy(), np.asfortranarray(GRID)])
    text = pl.DataFrame({"a": ["a rather long label", "another rather long label"]})
    assert fingerprint(text.reverse()) == fingerprint(pl.concat([text[1:], text[:1]], rechunk=False))
    values = [GRID, GRID.T, GRID.ravel(), GRID.view(np.int64), GRID + np.eye(3, 4) * 1e-15, Codes(GRID, 1), (GRID, 1)]
    values += [text, text.reverse(), text.rename({"a": "b"}), 1, "1", True, None, [], ()]
    assert len(set(map(fingerprint, values))) == len(values)


def test_a_view_of_a_packed_array_costs_nothing():
    assert len(pack([GRID, GRID[:], Codes(GRID.view(), 1)])) == 2


@pytest.mark.parametrize("code", [subprocess.Popen, eval, akmboot.run, Store, unpack, lambda: 1])
def test_a_file_can_name_nothing_but_records(code):
    with pytest.raises(pickle.UnpicklingError, match="is not a record"):
        unpack(pack([code]))


def test_a_task_for_workers_can_be_a_closure_that_holds_no_identifier():
    packed, has_rows = pack_for_workers(lambda index: GRID[index])
    assert np.array_equal(unpack_task(packed)(2), GRID[2]) and not has_rows
    for secret in (pl.Series(["a"]), pl.DataFrame({"worker": [1]}), Store().put((1, pl.Series(["a"])))):
        with pytest.raises(TypeError, match="may hold identifiers"):
            pack_for_workers(lambda _, held=secret: held)


def test_a_closure_has_no_fingerprint():
    with pytest.raises(TypeError, match="function"):
        fingerprint(lambda: 1)


def test_an_error_comes_back_whole_from_a_worker():
    back = pickle.loads(pickle.dumps(error := NotConverged(5)))
    assert (type(back), str(back), back.status) == (NotConverged, str(error), 4)
