from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from akmboot import NumericalError
from akmboot.kernels import lanes
from akmboot.model import effects, fit
from akmboot.runtime.runtime import Runtime
from akmboot.solver import cg, laplacian
from akmboot.solver.cg import PRECISE
from akmboot.solver.design import white_noise
from akmboot.solver.graph import Graph
from akmboot.solver.inverse import invert
from tests.graphs import SHAPES
from tests.panels import EXACT, fitted, run, values

WEIGHTED = {"weight": "weight"}


def graph(shape, movers):
    return SHAPES[shape](np.random.default_rng(0), movers)


def model_of(frame, is_direct=False):
    found = fitted(frame, data=WEIGHTED)[2]
    return (fit.solving_directly(found) if is_direct else found).regression


@pytest.mark.parametrize("preconditioner", ["chosen", "approximate Cholesky", "direct"])
@pytest.mark.parametrize("shape", SHAPES)
def test_solves_equal_a_dense_solve(shape, preconditioner, monkeypatch):
    if preconditioner == "approximate Cholesky":
        monkeypatch.setattr(laplacian, "_TWO_LEVEL_PATIENCE", 0)
    model = model_of(graph(shape, 1200), is_direct=preconditioner == "direct")
    design, dense = model.design, np.zeros((model.firms.size, model.firms.size))
    for first, end in zip(design.start[:-1], design.start[1:], strict=True):
        firm, weight = design.codes[first:end, 0], design.weight[first:end]
        dense[np.ix_(firm, firm)] += np.diag(weight) - np.outer(weight, weight) / weight.sum()
    truth = np.random.default_rng(1).normal(size=(model.firms.size, lanes.LANES))
    solution = model.system.solve(lanes.as_block(dense @ truth), PRECISE.tolerance)
    np.testing.assert_allclose(solution - solution[0], truth - truth[0], atol=1e-6)
    if shape != "ring" and preconditioner != "chosen":
        assert ("direct" if model.system.inverse is not None else model.system.precondition.name) == preconditioner


def test_an_inverse_that_rounding_spoils_is_not_used():
    def cliques(bridge):
        links = np.kron(np.eye(2), np.random.default_rng(0).uniform(1, 2, (6, 6)))
        links[0, 6] = bridge
        return Graph(sparse.csr_array(np.triu(links, 1) + np.triu(links, 1).T))

    assert invert(cliques(1e-2)) is not None
    assert invert(cliques(1e-13)) is None


@pytest.mark.parametrize("shape", SHAPES)
def test_hard_graphs_agree_with_the_exact_method(shape):
    frame = graph(shape, 1500)
    exact, bootstrap = (
        run(frame, data=WEIGHTED, correction=EXACT),
        run(frame, data=WEIGHTED, correction={"leverage_draws": 2000}),
    )
    assert (np.abs(values(bootstrap) - values(exact)) < 5 * values(bootstrap, "mc_se")).all()


@pytest.mark.parametrize("estimator", ["leave_out", "homoscedastic"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_fast_solver_leaves_no_trace_in_the_bias(shape, estimator, monkeypatch):
    frame, sections = graph(shape, 12_000), {"data": WEIGHTED, "errors": {"estimator": estimator}}
    fast, build = run(frame, **sections), effects.build_laplacian
    monkeypatch.setattr(effects, "build_laplacian", lambda *arguments: replace(build(*arguments), for_draws=PRECISE))
    precise = run(frame, **sections)
    assert precise.info["diagnostics"]["solver"]["draws_tolerance"] == 1e-10
    np.testing.assert_allclose(values(fast, "bias"), values(precise, "bias"), rtol=5e-4)


def test_long_careers_keep_the_graph_sparse():
    model = model_of(graph("agencies", 8000))
    assert model.system.graph.matrix.nnz < 2 * model.design.n_cells


def test_a_solve_that_does_not_converge_gives_no_numbers(monkeypatch, tmp_path):
    monkeypatch.setattr(cg, "MAX_ITERATIONS", 2)
    with pytest.raises(NumericalError, match="did not converge"):
        run(graph("giant", 1000), output={"dir": tmp_path / "results"})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sweeps_give_the_same_bits_on_any_threads_in_fewer_iterations_than_jacobi(dtype, monkeypatch):
    monkeypatch.setattr("akmboot.runtime.threads._LEAST_STRETCH", 500)
    model = model_of(graph("giant", 12_000))
    system, noise, found = model.system, white_noise(model.active), []
    assert len(system.sweeps.coarse) > 4
    for threads in (1, 3):
        with Runtime(threads).stage("fit"):
            found.append(system.solve_counting(lanes.as_block(noise, dtype), 1e-5))
    jacobi, needed = replace(system, sweeps=None).solve_counting(lanes.as_block(noise), 1e-5)
    assert np.array_equal(found[0][0], found[1][0])
    assert found[0][1] < needed
    np.testing.assert_allclose(found[0][0] - found[0][0][0], jacobi - jacobi[0], atol=1e-3 * np.abs(jacobi).max())


def test_a_chain_of_regions_is_still_drawn_in_single_precision():
    assert model_of(graph("chain", 100_000)).system.for_draws.dtype is np.float32
