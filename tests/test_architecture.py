"""What docs/explanation/architecture.md promises to someone who changes the code."""

import re
import shutil
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from akmboot.spec.estimators import ESTIMATORS
from akmboot.tables import registry
from tests.oracle import Oracle, pseudo_inverse
from tests.panels import EXACT, ROOT, config, run, values


def test_a_new_clustered_estimator_is_one_file_and_one_line(panel, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text("utf-8")
    code, line = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]
    exec(code, names := {})
    monkeypatch.setitem(ESTIMATORS, *eval(f"{{{line}}}", names).popitem())
    errors = {"estimator": "jackknife", "cluster": "match"}
    result = run(panel, errors=errors, correction=EXACT, report=True, output={"dir": tmp_path})

    dense = Oracle(panel, config())
    same = np.array([[own == other for own in dense.clusters] for other in dense.clusters])
    regress = pseudo_inverse(dense.scaled)
    left_out = np.linalg.solve((np.eye(len(same)) - dense.scaled @ regress) * same, dense.residual)
    dense.noise = regress @ (np.outer(left_out, left_out) * same) @ regress.T
    assert values(result) == pytest.approx(dense.table([])[0][1:4, 1])

    report, table = ((tmp_path / name).read_text("utf-8") for name in ("report.html", "paper_decomposition.tex"))
    assert "on the cluster jackknife of Bell and McCaffrey (2002)" in report and "jackknife" in table
    assert "leave-out estimator" not in report + table


def test_a_new_table_is_one_file_and_one_line(panel, tmp_path):
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text("utf-8")
    code, line = re.findall(r"```python\n(.*?)```", page.split("### A table")[1], re.DOTALL)[:2]
    exec(code, names := {})
    registry.KINDS.extend(eval(line, names))
    try:
        result = run(panel, errors={"estimator": "hc1"}, report=True, output={"dir": tmp_path, "stata": True})
        moves = pl.col("firm").n_unique().over("worker") > 1
        with_few = run(panel.filter(moves | (pl.col("worker") < 6)), disclosure={"min_workers": 10})
    finally:
        registry.KINDS.pop()

    movers = panel.filter(moves)
    assert result.sample["rows"][-1] == panel.height and "mobility" not in with_few.tables
    assert result.tables["mobility"].row(0) == ("Movers", pytest.approx(movers["y"].mean()), movers.height)
    for name in ("paper_mobility.tex", "report.html"):
        assert f"{movers['y'].mean():.3f}" in (tmp_path / name).read_text("utf-8")
    assert {"mobility.csv", "mobility.dta"} < set(result.info["files"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "imported", "contract"),
    [
        ("solver/cg.py", "akmboot.sample.cells", "A package imports only those below it"),
        ("solver/cg.py", "akmboot.solver.laplacian", "No modules import each other in a circle"),
    ],
)
def test_the_linter_fails_on_a_wrong_import_inside_a_function(tmp_path, module, imported, contract):
    pytest.importorskip("importlinter")
    shutil.copytree(ROOT / "akmboot", tmp_path / "akmboot", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (tmp_path / "akmboot" / module).open("a") as file:
        file.write(f"\n\ndef late():\n    import {imported}\n")
    code = "from importlinter.cli import lint_imports_command as main; main()"
    linted = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert linted.returncode == 1 and f"{contract} BROKEN" in linted.stdout
