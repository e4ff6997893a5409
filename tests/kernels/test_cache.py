"""Each test works on a copy of the package, in processes of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.panels import ROOT

HELPER = "from akmboot.kernels.jit import inline\n\n@inline\ndef step():\n    return {}\n"
KERNEL = """
from akmboot.helper import step
from akmboot.kernels.jit import kernel, on_first_compile

@kernel
def advance(start):
    return start + step()

def main():
    with on_first_compile(lambda: print("compiled", end=" ")):
        print(advance(10), end="")
"""


@pytest.fixture
def package(tmp_path):
    shutil.copytree(
        ROOT / "akmboot", tmp_path / "akmboot", ignore=shutil.ignore_patterns("__pycache__"), copy_function=shutil.copy
    )
    (tmp_path / "akmboot" / "helper.py").write_text(HELPER.format(1))
    (tmp_path / "akmboot" / "user.py").write_text(KERNEL)
    return tmp_path


def advance(package):
    command = [sys.executable, "-B", "-c", "from akmboot.user import main; main()"]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(package / "cache"), "PYTHONPATH": str(package)}
    return subprocess.run(command, cwd=package, env=settings, capture_output=True, text=True, check=True).stdout


def test_a_change_to_a_helper_in_another_file_reaches_the_kernel(package):
    assert [advance(package), advance(package)] == ["compiled 11", "11"]
    (package / "akmboot" / "helper.py").write_text(HELPER.format(2))
    assert advance(package) == "compiled 12"
