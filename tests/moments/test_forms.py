import numpy as np
import polars as pl
import pytest

from akmboot.kernels import lanes
from akmboot.moments.forms import apply_entries, pairs_of
from akmboot.moments.maps import Maps
from akmboot.moments.relations import arrange_tables
from akmboot.runtime.messages import Messages
from tests.panels import CONTROLS, fitted, make_panel


def _dense(linear_map, size):
    """The variable as a matrix of rows by coefficients."""
    values = (np.eye(size) if linear_map.entries is None else linear_map.entries.toarray())[linear_map.place]
    values = np.pad(values, [(0, 0), (0, size - values.shape[1])])
    if linear_map.without:
        own, odds = linear_map.without
        values += odds[:, None] * (values - np.eye(size)[own])
    return values


@pytest.mark.parametrize("treatment", ["residualize", "joint"])
def test_each_form_and_its_product_are_those_of_the_dense_matrix(treatment):
    panel = make_panel(5, firms=25)
    panel = pl.concat([panel, panel[:30].with_columns(pl.col("y") + 0.1)])
    subject, sample, fit = fitted(
        panel,
        data={"period": "year", "weight": "hours"},
        controls={**CONTROLS, "treatment": treatment},
        moments=["coworker", "between_firm", "controls"],
    )
    table, maps, size = subject.tables["decomposition"], Maps(sample, subject.model, fit), fit.regression.size
    grouped = arrange_tables([table], maps, Messages.silent())[table.name]
    x, pairs = lanes.as_block(np.random.default_rng(0).normal(size=(size, lanes.LANES))), iter(grouped.simulated)
    assert len(grouped.forms) == (4 if treatment == "joint" else 3)
    for forms in grouped.forms:
        block = apply_entries(forms.entries, np.vstack([x, lanes.zeros(forms.entries.shape[0])]))
        count = len(pairs_of(forms.runs.variables))
        for slot, pair in zip(range(count), pairs, strict=False):
            built = {name: table.variables[name].linear_map(maps) for name in pair.relation.of}
            weight = sample.all_rows.weight * np.all([np.isfinite(each.fitted) for each in built.values()], axis=0)
            share, n = weight / weight.sum(), np.count_nonzero(weight)
            a, b = (_dense(built[name], size) for name in (min(pair.variables), max(pair.variables)))
            matrix = a.T @ (np.diag(share) - np.outer(share, share)) @ b * n / (n - 1)
            assert grouped.plugin[pair][0] == pytest.approx(fit.effects() @ matrix @ fit.effects(), abs=1e-12)
            np.testing.assert_allclose(forms.moments(block)[0, slot], np.sum(x * (matrix @ x), axis=0), atol=1e-12)
            product = np.zeros_like(x)
            forms.add_product(np.repeat(np.eye(count)[:, [slot]], lanes.LANES, axis=1), x, product)
            np.testing.assert_allclose(product, (matrix + matrix.T) / 2 @ x, atol=1e-12)
