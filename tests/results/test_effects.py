import json

import numpy as np
import polars as pl
import pytest

from tests.oracle import Oracle
from tests.panels import CONTROLS, EXACT, config, make_panel, run


@pytest.mark.parametrize(
    "sections",
    [
        {"controls": CONTROLS, "data": {"weight": "hours"}},
        {"controls": {**CONTROLS, "treatment": "joint"}, "errors": {"estimator": "hc0"}},
        {"errors": {"cluster": ["firm", "year"]}},
    ],
    ids=["weighted", "joint", "blocks"],
)
def test_rows_equal_the_oracle_s(tmp_path, sections):
    panel = make_panel(3, firms=30)
    oracle = Oracle(panel, config(**sections))
    for correction, tolerance in ((EXACT, 1e-8), ({"leverage_draws": 4096}, 0.04)):
        run(panel, correction=correction, output={"effects": tmp_path}, **sections)
        rows = pl.read_parquet(tmp_path / "rows.parquet")
        np.testing.assert_allclose(rows["leverage"], oracle.leverage, atol=tolerance)
    assert (rows["input_row"] - 1).to_list() == oracle.frame["row"].to_list()
    firm = oracle.firm @ oracle.beta
    level = np.average(firm, weights=oracle.weight)
    expected = oracle.worker @ oracle.beta + level, firm - level, oracle.outcome - oracle.y, oracle.residual
    np.testing.assert_allclose(
        rows["worker_effect", "firm_effect", "controls", "residual"], np.c_[*expected], atol=1e-7
    )


def test_effects_join_back_under_the_user_s_identifiers_and_stay_out_of_the_results(panel, tmp_path):
    panel = panel.with_columns(
        worker=pl.format("=w{}", "worker"),
        siren=pl.col("firm").cast(pl.UInt64) // 2 + 2**63,
        site=pl.col("firm") % 2 == 0,
    )
    folders = {"dir": tmp_path / "results", "effects": tmp_path / "effects"}
    data = {"firm": ["siren", "site"], "period": "year"}
    result = run(panel, data=data, sample={"pool_firms_below": 9}, output=folders)
    workers, firms, rows = (
        pl.read_parquet(folders["effects"] / f"{name}.parquet") for name in ("workers", "firms", "rows")
    )
    joined = panel.join(workers, on="worker", validate="m:1").join(firms, on=["siren", "site"], validate="m:1")
    joined = joined.join(rows["worker", "year", "residual"], on=["worker", "year"], validate="1:1")
    assert joined.height == result.sample["rows"][-1] == workers["rows"].sum()
    np.testing.assert_allclose(joined["worker_effect"] + joined["firm_effect"] + joined["residual"], joined["y"])
    assert firms["firm_effect"].n_unique() == result.sample["firms"][-1] < firms.height
    assert pl.read_csv(folders["effects"] / "workers.csv")["worker"].equals(workers["worker"])
    assert "mean of zero" in json.loads((folders["effects"] / "run.json").read_text())["normalization"]
    assert not any(b"=w" in file.read_bytes() for file in folders["dir"].glob("*.[cj]s*"))
