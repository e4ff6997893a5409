import pytest

from akmboot.columns import frame
from akmboot.model import fit
from akmboot.solver import gram


@pytest.fixture(params=["dense", "iterated", "partly by rows"])
def path(request, monkeypatch):
    """Each way of solving for categoricals."""
    if request.param != "dense":
        monkeypatch.setattr(fit, "MAX_DENSE_LEVELS", 0)
    if request.param == "partly by rows":
        monkeypatch.setattr(gram, "_LONGEST_CAREER", 3)
        monkeypatch.setattr(gram, "_WORKERS_AT_ONCE", 20)
        monkeypatch.setattr(frame, "PART_ROWS", 100)
