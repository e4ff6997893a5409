import csv
import io
import json
import re

import pytest
from click.testing import CliRunner

from akmboot.cli import main
from tests.panels import run, values


@pytest.fixture(scope="module")
def runs(panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return {
        str(folder / name): run(panel, groups={"gender": "female"}, output={"dir": folder / name}, **sections)
        for name, sections in {"match": {"moments": "between_firm"}, "plain": {"errors": {"estimator": "hc1"}}}.items()
    }


def compare(*arguments):
    return CliRunner().invoke(main, ["compare", *map(str, arguments)])


def test_every_format_shows_the_runs_numbers(runs):
    first, second = (values(result, moments=["var_firm"])[0] for result in runs.values())
    assert re.search(rf"var\(firm\) +{first:.4f} +{second:.4f}\n", compare(*runs).stdout)
    assert rf"var(firm) & {first:.2f} & {second:.2f} \\" in compare(*runs, "--format", "latex", "--digits", 2).stdout
    rows = list(csv.reader(io.StringIO(compare(*runs, "--format", "csv", "--label", "=a", "--label", "=a").stdout)))
    assert rows[0] == ["panel", "row", "'=a", "'=a"]
    assert ["corrected", "var_firm", str(first), str(second)] in rows
    assert ["settings", "cluster", "match", ""] in rows


def test_groups_and_moments_can_be_chosen(runs):
    rows = compare(*runs, "--format", "csv", "--by", "gender", "--moment", "var_worker_firm_mean").stdout.splitlines()
    expected = next(iter(runs.values())).groups["gender"].filter(moment="var_worker_firm_mean")["plugin"]
    assert rows[0] == "panel,row,match: female = 0,match: female = 1,plain: female = 0,plain: female = 1"
    assert rows[1] == f"plugin,var_worker_firm_mean,{expected[0]},{expected[1]},,"


def test_mistakes_are_named(runs, tmp_path):
    for arguments, status, message in (
        (["--by", "gendre"], 2, "Did you mean 'gender'"),
        (["--moment", "var_frim"], 2, "Did you mean 'var_firm'"),
        (["--label", "a"], 2, "1 labels for 2 runs"),
        ([tmp_path], 3, "does not hold a finished run"),
    ):
        result = compare(*runs, *arguments)
        assert (result.exit_code, result.stdout) == (status, "") and message in result.stderr
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 99}))
    assert "Upgrade" in compare(tmp_path).stderr


def test_standard_errors_show_if_any_run_has_them(runs, panel, tmp_path):
    error = values(run(panel, inference={"draws": 16}, output={"dir": tmp_path}), "se")[1]
    assert f"se,var_firm,{error},," in compare(tmp_path, *runs, "--format", "csv").stdout
    assert "Standard error" in compare(tmp_path).stdout and "Standard error" not in compare(*runs).stdout
    mixed = compare(*runs, tmp_path, "--format", "csv").stdout
    assert ",,95%" in mixed and "se,var_y" not in mixed
