import numpy as np
import polars as pl

from tests.oracle import select
from tests.panels import run

VALUES = ["moment", "plugin", "corrected", "rows", "workers", "firms", "movers"]


def test_groups_from_ranges_and_from_the_sample_equal_those_made_by_hand(panel):
    panel = panel.with_columns(hours=panel["hours"].scatter([0, 1, 2, 3, 4], None))
    splits = {
        "bins": {"column": "age", "bins": [30, 40.5]},
        "quantiles": {"column": "hours", "quantiles": 4},
        "size": {"from_sample": "firm_size"},
        "mover": ["female", {"from_sample": "mover"}],
    }
    result = run(panel, groups=splits)
    by_hand = select(panel, "match").with_columns(
        bins=(pl.col("age") >= 30).cast(int) + (pl.col("age") >= 40.5),
        quantiles=(pl.col("hours").rank() - 1) * 4 // pl.col("hours").count() + 1,
        size=pl.col("worker").n_unique().over("firm"),
        mover=pl.col("firm").n_unique().over("worker") > 1,
    )
    expected = run(by_hand, groups={name: name for name in splits} | {"mover": ["female", "mover"]})
    for name, table in result.groups.items():
        found, wanted = (one[VALUES[1:]].to_numpy() for one in (table, expected.groups[name]))
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-9)
    assert result.groups["bins"]["age"].to_list()[::10] == ["< 30", "[30, 40.5)", ">= 40.5"]
    assert result.groups["quantiles"]["hours"].to_list()[::10] == [1, 2, 3, 4, None]
    assert result.groups["size"]["firm_size"].to_list() == expected.groups["size"]["size"].to_list()
    assert run(panel, **result.info["config"]).groups["bins"].equals(result.groups["bins"])
