import pytest

from tests.disclosure.checker import examine


@pytest.mark.parametrize("seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(20, 200))])
def test_an_output_checker_finds_no_leak(seed, tmp_path):
    assert not examine(seed, tmp_path)


def test_without_the_rules_it_finds_every_kind(tmp_path):
    wanted = {"a wage in the sample table", "one employer", "a group from the totals"}
    wanted |= {"a wage change in a coefficient", "a suppressed name"}
    for seed in range(20):
        if not (wanted := wanted - examine(seed, tmp_path / str(seed), with_rules=False)):
            break
    assert not wanted
