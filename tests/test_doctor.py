from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from llvmlite import binding

from akmboot import doctor, self_test
from akmboot.cli import main
from akmboot.covariance import estimate
from tests.oracle import Oracle


def examine():
    result = CliRunner().invoke(main, ["doctor"])
    return result, {
        title: fact.strip() for title, _, fact in (line.partition(":") for line in result.stdout.splitlines())
    }


@pytest.mark.parametrize("case", self_test.CASES)
def test_the_stored_values_are_the_dense_computation_s(case):
    settings, stored = self_test.CASES[case]
    moments = Oracle(self_test.made_up_panel(), settings).table([])[0]
    np.testing.assert_allclose(stored, moments[1:4, 1], rtol=0, atol=1e-10)


def test_a_sound_installation_is_described_and_passes(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "6000")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.chdir(tmp_path)
    result, facts = examine()
    assert result.exit_code == 0 and facts["Self-test"].startswith("passed")
    assert facts["Threads"] == "1, from SLURM_CPUS_PER_TASK" and " GB, from " in facts["Memory"]
    assert f"numpy {np.__version__}" in facts["Libraries"] and "akmboot-kernels" in facts["Kernel cache"]
    assert not list(tmp_path.iterdir())


def test_wrong_numbers_fail_the_self_test(monkeypatch):
    terms = estimate.signed_terms
    monkeypatch.setattr(
        estimate, "signed_terms", lambda own, *rest, **keys: terms(replace(own, scale=1.002), *rest, **keys)
    )
    result, facts = examine()
    assert result.exit_code == 4 and "Do not use this installation" in result.stderr and "Self-test" not in facts


def test_a_processor_that_polars_cannot_use_is_named(monkeypatch):
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: {"fma": True, "bmi2": True})
    monkeypatch.setattr(doctor.platform, "machine", lambda: "AMD64")
    result, facts = examine()
    assert (
        result.exit_code == 1 and "lacks avx2" in result.stderr and "rtcompat" in result.stderr and facts["Libraries"]
    )
