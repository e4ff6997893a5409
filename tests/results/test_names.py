"""A user's column may have any name, and keeps it."""

import polars as pl
import pytest
from click.testing import CliRunner

import akmboot
from akmboot.cli import main
from tests.panels import config, run

OURS = ["moment", "corrected", "rows", "se", "model", "bound", "firms", "user:zone"]


@pytest.mark.parametrize("name", OURS)
def test_a_grouping_by_a_result_column_s_name_gives_the_same_numbers(panel, tmp_path, name):
    def study(column, folder):
        sections = {"models": {"a": {}, "b": {"weight": "hours"}}, "inference": {"draws": 16}, "report": name == "rows"}
        sections |= {"disclosure": {"significant_digits": 3}, "output": {"dir": folder}}
        return run(panel.rename({"zone": column}), groups={"g": column}, **sections).groups["g"]

    found, expected = study(name, tmp_path / "named"), study("zone", tmp_path / "plain")
    assert found.rows() == expected.rows() and found[name].equals(expected["zone"], check_names=False)
    assert name not in expected.columns or f"{name}_" in found.columns
    assert pl.read_parquet(tmp_path / "named" / "by_g.parquet").equals(found)
    compared = [
        CliRunner().invoke(main, ["compare", str(tmp_path / folder), "--by", "g", "--format", "csv"])
        for folder in ("named", "plain")
    ]
    assert compared[0].exit_code == 0
    assert compared[0].stdout.splitlines()[-6:] == compared[1].stdout.splitlines()[-6:]


def test_identifiers_keep_their_names_in_the_files_of_effects(panel):
    frame = panel.rename({"worker": "se", "firm": "residual"})
    result = akmboot.run(config({"worker": "se", "firm": "residual"}, inference={"draws": 16}), frame, effects=True)
    assert result.effects["workers"].columns == ["se", "worker_effect", "rows", "se_", "shrunk"]
    rows = result.effects["rows"]
    assert rows["residual"].equals(frame["residual"].gather(rows["input_row"] - 1)) and "residual_" in rows.columns
