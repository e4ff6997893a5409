"""The devices that make a draw less noisy, each against an exact answer; and the number of draws that a run takes."""

import numpy as np
import polars as pl
import pytest

from akmboot.correction import bootstrap, correct
from akmboot.correction.pairing import pair_signs, single_terms
from akmboot.covariance import leave_out
from akmboot.covariance.own_part import find_own_parts
from akmboot.covariance.projection import SmallClusters
from akmboot.covariance.terms import Terms
from akmboot.kernels.segments import count_up, offsets, owners
from akmboot.solver.design import CellDesign, two_way
from akmboot.solver.local import LocalFit
from akmboot.solver.signs import RandomSigns, Stream
from tests.oracle import Oracle
from tests.panels import EXACT, MAIN, config, make_panel, run, values

PANEL = make_panel(0, workers=3000, firms=250, move=0.3)
GROUPS = {"market": ["zone", "occupation", "year"]}


@pytest.fixture
def as_if_large(monkeypatch):
    """The leverages take no more draws than they need."""
    monkeypatch.setattr(leave_out, "_FREE_CELL_DRAWS", 0)


def random_design(seed, n_effects):
    """Returns a design whose workers may return to a level, with Z as a dense matrix."""
    rng = np.random.default_rng(seed)
    start = offsets(rng.integers(1, 6, 60))
    codes = (rng.integers(9, size=(start[-1], n_effects)) + 9 * np.arange(n_effects)).astype(np.int32)
    weight, same = rng.lognormal(0, 1, start[-1]), owners(start)[:, None] == owners(start)
    x = np.eye(9 * n_effects)[codes].sum(axis=1)
    design = CellDesign(start, weight, codes, np.empty((start[-1], 0)), 9 * n_effects)
    return design, x - (same * weight) @ x / (same @ weight)[:, None]


@pytest.mark.parametrize("n_effects", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_known_part_and_the_mean_of_the_rest_add_up_to_the_leverage(seed, n_effects):
    design, z = random_design(seed, n_effects)
    gram, parts = (
        z.T @ (z * design.weight[:, None]),
        find_own_parts(design, LocalFit.of(design, n_effects), SmallClusters(count_up(0), count_up(1))),
    )
    room = 1 - design.weight / np.add.reduceat(design.weight, design.start[:-1])[owners(design.start)]
    leverage = design.weight * np.einsum("ij,jk,ik->i", z, np.linalg.pinv(gram), z)
    rest = z @ np.linalg.pinv(gram) - parts.scale[:, None] * z / np.diag(gram)
    known = room * (1 - parts.unknown)
    np.testing.assert_allclose(known + design.weight * np.einsum("ij,jk,ik->i", rest, gram, rest), leverage, atol=1e-6)
    assert leverage.sum() / 2 < known.sum() < leverage.sum()


@pytest.mark.parametrize("n_effects", [1, 2])
def test_a_cluster_s_known_part_and_the_mean_of_the_rest_add_up_to_its_block_of_p(n_effects):
    design, z = random_design(3, n_effects)
    cells = design.start[:-1][np.diff(design.start) > 3, None] + np.array([0, 1, 3], np.int32)
    blocks = SmallClusters(cells.ravel(), 3 * count_up(len(cells) + 1))
    parts, z = find_own_parts(design, LocalFit.of(design, n_effects), blocks), z * design.weight[:, None] ** 0.5
    rest = z @ np.linalg.pinv(gram := z.T @ z) - parts.scale[:, None] * z / np.diag(gram)
    for own, packed in zip(cells, parts.of_blocks.reshape(-1, 3, 4), strict=True):
        known = np.tril(packed[:, 1:].T - packed[:, :3])
        expected = z[own] @ np.linalg.pinv(gram) @ z[own].T - rest[own] @ gram @ rest[own].T
        np.testing.assert_allclose(known, np.tril(expected), atol=1e-6)


def test_paired_terms_move_the_firms_alike_and_each_part_keeps_independent_signs():
    design = two_way(np.array([0, 2, 5, 7], np.int32), np.ones(7), np.array([0, 1, 0, 1, 2, 1, 2], np.int32), 3)
    terms = Terms(count_up(7), np.array([2.0, 0, 1, -3, 0, 1, 1]), np.array([0, 1.0, 0, 0, 2, 0, 0]))
    plus = RandomSigns(7, 16, 0, Stream.BOOTSTRAP)
    of_plus, of_minus = (
        each.block(3).dense() for each in (plus, pair_signs(plus, [(design, terms)], single_terms([terms], 7)))
    )
    assert np.array_equal(of_minus[[1, 4, 5, 6]], [of_plus[0], -of_plus[3], of_plus[5], of_plus[6]])
    assert not single_terms([terms, terms], 7).any()
    assert single_terms([Terms(terms.term, terms.plus, terms.minus + 1)], 7).nonzero()[0].tolist() == [1, 4]


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"data": {"weight": "hours"}, "errors": {"cluster": "observation"}},
        {"moments": ["coworker"], "data": {"period": "year"}},
        {"errors": {"estimator": "hc1"}, "relations": {"r": {"of": ["firm", "worker"], "by": "g", "per": "firm"}}},
    ],
    ids=str,
)
def test_the_twin_s_mean_is_the_sum_of_its_forms_over_all_unit_vectors(panel, monkeypatch, sections):
    """The exact method sends each term through once. A twin whose mean is right then changes nothing."""
    sections = sections | {"groups": {"g": ["zone", "female"], "one": "firm"}, "correction": EXACT}
    plain, twins, task_of = run(panel, **sections), [], bootstrap.RegressNoise

    def with_twins(models, sources, layout):
        own = [(place, each.table, each.groups) for place, each in enumerate(tables)]
        twin = bootstrap.find_twin(models[0].regression, models[0].terms, own)
        lanes = 16 * max(source.n_blocks for source in sources)
        twins.extend(each._replace(mean=each.mean / lanes) for each in twin.relations)
        return task_of([models[0]._replace(twin=twin._replace(relations=twins))], sources, layout)

    def noting_tables(drawn, layout, given, *rest):
        tables.extend(given)
        return bootstrap.draw_traces(drawn, layout, given, *rest)

    tables = []
    monkeypatch.setattr(correct, "draw_traces", noting_tables)
    monkeypatch.setattr(bootstrap, "RegressNoise", with_twins)
    for name, table in run(panel, **sections).tables.items():
        if "corrected" in table.columns:
            np.testing.assert_allclose(table["corrected"], plain.tables[name]["corrected"], atol=1e-9)
    assert len(twins) == 2 + ("relations" in sections) and np.abs(twins[0].mean).min() > 0


@pytest.mark.parametrize("errors", [{"estimator": "hc1"}, {"estimator": "wild_block", "cluster": ["firm", "year"]}])
def test_the_sampling_variance_is_half_of_the_dense_formula(panel, monkeypatch, errors):
    found, measure = [], bootstrap.sampling_variances
    monkeypatch.setattr(bootstrap, "sampling_variances", lambda *given: found.append(measure(*given)) or found[0])
    monkeypatch.setattr(correct, "_own_variances", lambda *_: np.empty(0))
    sections = {"errors": errors, "data": {"weight": "hours"}}
    run(panel, **sections)
    dense = Oracle(panel, config(**sections))
    share = dense.weight / dense.weight.sum()
    centring = np.diag(share) - np.outer(share, share)
    pairs = (dense.worker, dense.worker), (dense.firm, dense.firm), (dense.worker, dense.firm)
    gradients = [(a.T @ centring @ b + b.T @ centring @ a) @ dense.beta for a, b in pairs]
    assert found[0][0] == pytest.approx([own @ dense.noise @ own / 2 for own in gradients], rel=0.02)


def test_by_default_the_simulation_error_is_under_a_fifth_of_the_standard_error(as_if_large):
    result = run(PANEL, inference=True)
    assert (values(result, "mc_se") < values(result, "se") / 5).all()
    assert (
        result.info["diagnostics"]["draws"] < 100 and result.info["diagnostics"]["errors"]["leverages"]["draws"] < 100
    )


def test_an_effect_that_is_truly_zero_takes_no_more_draws_than_its_noise_asks_for():
    result = run(
        make_panel(1, workers=4000, firms=150, move=0.2), data={"effects": {"job": "occupation"}}, inference=True
    )
    mc_se, se = (values(result, column, ["var_job", "cov_worker_job", "cov_firm_job"]) for column in ("mc_se", "se"))
    assert (mc_se < se / 5).all() and result.info["diagnostics"]["draws"] < 300


def test_by_default_the_median_group_is_as_precise_as_with_300_plain_draws(monkeypatch, as_if_large):
    def medians(**correction):
        result = run(PANEL, groups=GROUPS, correction=correction)
        errors = result.groups["market"].filter(pl.col("moment").is_in(MAIN)).group_by("moment").agg(pl.median("mc_se"))
        return errors.sort("moment")["mc_se"].to_numpy(), result.info["diagnostics"]["draws"]

    (now, draws), (named, as_named) = medians(), medians(draws=300)
    monkeypatch.setattr(bootstrap, "_with_less_noise", lambda task, *_: task)
    plain = medians(draws=300, leverage_draws=300)[0]
    assert draws < 200 and as_named == 304 and (named < now).all() and (now < 1.05 * plain).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "data"),
    [
        pytest.param({"firms": 60, "move": 0.3}, {}, id="usual"),
        pytest.param({"firms": 150, "move": 0.15}, {}, id="thin"),
        pytest.param({"firms": 40, "move": 0.3}, {"firm": ["firm", "year"], "period": "year"}, id="blocks"),
    ],
)
def test_the_default_draws_are_unbiased_and_mc_se_is_their_spread_also_in_the_smallest_groups(request, graph, data):
    if graph["move"] > 0.2:
        request.getfixturevalue("as_if_large")
    frame = make_panel(1, workers=1200, **graph).with_columns(tiny=pl.col("worker") // 4)
    sections, n_seeds = {"data": data, "groups": {"tiny": "tiny", **GROUPS}}, 300 if graph["move"] < 0.2 else 150
    exact, runs = (
        run(frame, **sections, correction=EXACT),
        [run(frame, **sections, correction={"seed": seed}) for seed in range(n_seeds)],
    )
    for name in ("decomposition", "by_market", "by_tiny"):
        truth = exact.tables[name].filter(pl.col("moment").is_in(MAIN))["corrected"].to_numpy()
        tables = [own.tables[name].filter(pl.col("moment").is_in(MAIN)) for own in runs]
        errors, mc_se = (
            np.array([own["corrected"] for own in tables]) - truth,
            np.array([own["mc_se"] for own in tables]),
        )
        is_noisy = mc_se.mean(axis=0) > 1e-9
        errors, reported = errors[:, is_noisy], np.sqrt((mc_se[:, is_noisy] ** 2).mean(axis=0))
        scores = errors.mean(axis=0) / errors.std(axis=0) * n_seeds**0.5
        assert np.abs(scores).max() < (4.5 if name != "decomposition" else 3)
        assert name == "decomposition" or np.mean(scores**2) < 1.5
        assert np.median(errors.std(axis=0) / reported) == pytest.approx(1, abs=0.15)
