"""Each test works on a copy of the package, in processes of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import akmboot
from tests.oracle import Oracle
from tests.panels import EXACT, config

HELPER = "from akmboot.kernels.jit import inline\nSTEP = {}\n\n@inline\ndef step():\n    return STEP\n"
KERNEL = """
import numpy as np
from akmboot.helper import step
from akmboot.kernels.jit import kernel, reporting_compiles

@kernel
def advance(start):
    return start + step()

def main(*kinds):
    with reporting_compiles(lambda note: print("compiled" if "Compiling" in note else "unsaved", end=" ")):
        print(*(advance(np.dtype(kind).type(10)) for kind in kinds), end="")
"""


@pytest.fixture
def package(tmp_path):
    source = Path(akmboot.__file__).parent
    for file in source.rglob("*.*"):  # One by one, so that a read-only install gives a copy that can be written.
        if "__pycache__" not in file.parts:
            (copy := tmp_path / file.relative_to(source.parent)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    (tmp_path / "akmboot" / "helper.py").write_text(HELPER.format(1))
    (tmp_path / "akmboot" / "user.py").write_text(KERNEL)
    return tmp_path


def start(package, *arguments, **environment):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(package / "cache"), "PYTHONPATH": str(package)} | environment
    command = [sys.executable, "-B", *arguments]
    return subprocess.Popen(command, cwd=package, env=settings, stdout=subprocess.PIPE, text=True)


def output(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return printed


def advancing(package, kinds=("int64",), first="", **environment):
    return start(package, "-c", f"{first}\nfrom akmboot.user import main; main(*{kinds!r})", **environment)


def advance(*arguments, **settings):
    return output(advancing(*arguments, **settings))


@pytest.mark.slow
def test_a_kernel_is_compiled_again_after_a_change_to_what_it_uses_and_after_no_other(package):
    helper, user = package / "akmboot" / "helper.py", package / "akmboot" / "user.py"
    assert advance(package) == "compiled 11"
    user.write_text(f"UNUSED = 1\n{KERNEL}")
    (package / "akmboot" / "pipeline.py").write_text("")
    assert advance(package) == "11"
    helper.write_text(HELPER.format(2))
    assert advance(package) == "compiled 12"
    helper.write_text(HELPER.format(2).replace("return STEP", "return -STEP"))
    assert advance(package) == "compiled 8"


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(package):
    advance(package)
    for size in (0, 300):
        for file in filter(Path.is_file, (package / "cache").rglob("*")):
            file.write_bytes(file.read_bytes()[:size])
        assert [advance(package), advance(package)] == ["compiled 11", "11"]


def test_a_cache_that_cannot_be_written_or_is_full_stops_nothing(package):
    (package / "file").touch()
    assert advance(package, NUMBA_CACHE_DIR=str(package / "file")) == "compiled unsaved 11"
    full = "import os\ndef fail(*_, **__): raise OSError(28, 'No space left on device')\nos.replace = fail"
    assert advance(package, first=full) == "compiled unsaved 11"
    assert not any(map(Path.is_file, (package / "cache").rglob("*")))


@pytest.mark.slow
def test_jobs_that_compile_at_once_on_different_processors_each_get_their_own_kernels(package):
    kinds = ["int64", "float64", "int8", "float32"]
    plans = [
        (kinds[job % 4 :] + kinds[: job % 4], {"NUMBA_CPU_NAME": "generic"} if job > 3 else {}) for job in range(8)
    ]
    for is_first in (True, False):
        jobs = [advancing(package, own, **processor) for own, processor in (plans if is_first else plans[3:5])]
        for job, (own, _) in zip(jobs, plans if is_first else plans[3:5], strict=True):
            printed = output(job).removeprefix("compiled ") if is_first else output(job)
            assert printed.split() == ["11.0" if "float" in kind else "11" for kind in own]
    assert sum(map(Path.is_file, (package / "cache").rglob("*"))) == 8


@pytest.mark.slow
def test_eight_runs_on_an_empty_cache_give_the_same_right_numbers(package, panel):
    panel.write_parquet(package / "panel.parquet")
    few_kernels = {"errors": {"estimator": "hc0"}, "correction": EXACT}  # All eight compile each of them.
    settings = config({"path": "panel.parquet"}, **few_kernels, compute={"threads": 1})
    (package / "config.yaml").write_text(json.dumps(settings))

    def job(number):
        return start(package, "-m", "akmboot", "run", "config.yaml", "--quiet", "--set", f"output.dir=out{number}")

    printed = [*map(output, [job(number) for number in range(8)]), output(job(8))]
    assert len(set(printed)) == 1
    for number in range(9):
        found = pl.read_parquet(package / f"out{number}" / "decomposition.parquet")["plugin", "corrected"]
        np.testing.assert_allclose(found.to_numpy(), Oracle(panel, settings).table([])[0], atol=1e-8)
