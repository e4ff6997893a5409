import numpy as np
import pytest
from scipy import sparse

from akmboot import ConfigError, DataError, correct_linear_model
from akmboot.linear_model import least_squares
from tests import oracle
from tests.oracle import pseudo_inverse
from tests.panels import EXACT, run, values

N, K = 240, 40
RNG = np.random.default_rng(0)
X = np.c_[np.ones(N), RNG.normal(size=(N, K - 1)) * (RNG.random((N, K - 1)) < 0.3) * RNG.lognormal(0, 1, K - 1)]
Y = X @ RNG.normal(size=K) + RNG.normal(size=N) * RNG.uniform(0.5, 2, N)
WEIGHT = RNG.uniform(0.5, 2, N)
CLUSTER = np.r_[np.zeros(60, int), RNG.integers(1, 70, N - 60)]
FORMS = {"fitted": np.cov(X.T), "some": sparse.diags_array((np.arange(K) < 10) * 1.0), "cross": RNG.normal(size=(K, K))}


def expected(covariance=None, estimator=None, cluster=None):
    root = np.sqrt(WEIGHT)
    inverse = pseudo_inverse(root[:, None] * X)
    beta = inverse @ (root * Y)
    if covariance is None:
        centered, clusters = root * (Y - np.average(Y, weights=WEIGHT)), range(N) if cluster is None else cluster
        scaled = oracle.error_covariance(estimator, root[:, None] * X, centered, root * (Y - X @ beta), clusters, N - K)
    else:
        scaled = root[:, None] * covariance * root
    return np.array([[beta @ form @ beta, np.trace(form @ inverse @ scaled @ inverse.T)] for form in FORMS.values()])


def check(x, truth, **options):
    exact = correct_linear_model(x, Y, FORMS, weight=WEIGHT, method="exact", **options)
    assert exact["form"].to_list() == list(FORMS)
    np.testing.assert_allclose(exact.select("plugin", "bias"), truth, rtol=1e-7)
    bootstrap = correct_linear_model(x, Y, FORMS, weight=WEIGHT, draws=1000, leverage_draws=4000, **options)
    assert ((bootstrap["corrected"] - exact["corrected"]).abs() < 5 * bootstrap["mc_se"]).all()


@pytest.mark.parametrize("storage", ["dense", "sparse", "iterated"])
@pytest.mark.parametrize(
    ("estimator", "cluster"),
    [
        *((name, None) for name in ("homoscedastic", "hc0", "hc1", "hc2", "leave_out")),
        ("leave_out", CLUSTER),
        ("wild_block", CLUSTER),
    ],
)
def test_each_estimator_agrees_with_the_oracle(storage, estimator, cluster, monkeypatch):
    if storage == "iterated":
        monkeypatch.setattr(least_squares, "MAX_FACTORED", 0)
    x = X if storage == "dense" else sparse.csc_matrix(X)
    check(x, expected(estimator=estimator, cluster=cluster), estimator=estimator, cluster=cluster)


@pytest.mark.parametrize("kind", ["full", "banded", "blocks"])
def test_any_symmetric_covariance_will_do(kind):
    covariance, lag = np.random.default_rng(1).normal(size=(N, N)), np.subtract.outer(np.arange(N), np.arange(N))
    covariance = (covariance + covariance.T) * {
        "full": 1,
        "banded": abs(lag) < 3,
        "blocks": np.equal.outer(CLUSTER, CLUSTER),
    }[kind]
    check(X, expected(covariance), covariance=covariance if kind == "full" else sparse.csr_array(covariance))


def test_the_akm_model_gives_the_main_path_s_numbers(panel):
    frame = oracle.select(panel, "observation")
    workers, firms = oracle.dummies(frame, ["worker"])[1], oracle.dummies(frame, ["firm"])[1][:, 1:]
    form = np.cov(np.c_[0 * workers, firms].T)
    general = correct_linear_model(np.c_[workers, firms], frame["y"], [form], method="exact")
    main = run(panel, errors={"cluster": "observation"}, correction=EXACT)
    assert general["corrected"][0] == pytest.approx(values(main)[1], rel=1e-8)


@pytest.mark.parametrize("limit", [0, 2000])
@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (X[:, 1] - 2 * X[:, 2], {}, "collinear"),
        (np.zeros(N), {}, "collinear"),
        (np.arange(N) == 3, {}, "single row or cluster"),
        (CLUSTER == 0, {"cluster": CLUSTER}, "single row or cluster"),
        (CLUSTER[-1] == CLUSTER, {"cluster": CLUSTER}, "single row or cluster"),
    ],
)
def test_unidentified_coefficients_are_data_errors(column, options, message, limit, monkeypatch):
    monkeypatch.setattr(least_squares, "MAX_FACTORED", limit)
    with pytest.raises(DataError, match=message):
        correct_linear_model(sparse.csr_array(np.c_[X, column]), Y, [np.eye(K + 1)], **options)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": Y[1:]}, DataError, "y has shape"),
        ({"y": Y * np.nan}, DataError, "missing or infinite"),
        ({"x": Y}, DataError, "must be a matrix"),
        ({"forms": [np.eye(3)]}, DataError, "form 0 has shape"),
        ({"forms": []}, ConfigError, "forms is empty"),
        ({"weight": 0 * Y}, DataError, "zero or negative"),
        ({"cluster": [1, 2]}, DataError, "one label for each row"),
        ({"cluster": CLUSTER, "estimator": "hc1"}, ConfigError, "has no clusters"),
        ({"covariance": np.triu(np.ones((N, N)))}, DataError, "not symmetric"),
        ({"covariance": np.eye(N), "estimator": "hc1"}, ConfigError, "one or the other"),
        ({"estimator": "hc3"}, ConfigError, "Choose from"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        correct_linear_model(**{"x": X, "y": Y, "forms": FORMS, **arguments})


@pytest.mark.slow
def test_mc_se_has_the_leverages_noise_in_it():
    """With 40 times the draws for the bootstrap, that is most of it. With 60 seeds, a spread has an error of 9%."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(120, 40)), rng.normal(size=120)
    settings = {"draws": 1280, "leverage_draws": 32, "threads": 1}
    runs = [correct_linear_model(x, y, [np.eye(40)], **settings, seed=seed) for seed in range(60)]
    corrected, mc_se = np.array([own["corrected", "mc_se"].row(0) for own in runs]).T
    assert 0.7 < corrected.std(ddof=1) / mc_se.mean() < 1.4
