"""Standard errors by the dense formulas, row by row, and the fixtures that let akmboot's be compared with them."""

import numpy as np
import pytest

from akmboot.inference import analytic, delta, equality, error_draws, infer, methods, weak
from tests import oracle
from tests.oracle import pseudo_inverse


def error_variance(centered):
    """A row's, times its weight. It rises tenfold with the cluster's mean outcome, so it follows the effects."""
    return 0.004 + 0.04 * np.tanh(2 * centered + 0.5) ** 2


@pytest.fixture
def known_variance(monkeypatch):
    for module in (infer, equality):
        monkeypatch.setattr(module, "smoothed_variances", lambda own, *_: error_variance(own.centered) / own.weight)
    monkeypatch.setattr(error_draws, "scaled_by_group", lambda smoothed, *_: smoothed)


@pytest.fixture
def without_weak_directions(monkeypatch):
    for module in (weak, analytic, delta):
        monkeypatch.setattr(module, "WEAK", 1)
    monkeypatch.setattr(methods, "LEAST_FIRMS", 7)
    monkeypatch.setattr(methods, "LEAST_MOVERS", 1)


def variance_of(c, gradient, omega):
    trace = np.sum((c @ omega) * (omega @ c))
    return 2 * trace + 4 * max(gradient @ omega @ gradient - trace, 0)


class Dense:
    """Rows are scaled by the root of their weight."""

    def __init__(self, frame, sections):
        self.fit = fit = oracle.Oracle(frame, {"data": {}} | sections)
        self.y, self.centered, self.regress = np.sqrt(fit.weight) * fit.y, fit.centered, pseudo_inverse(fit.scaled)
        self.maker = np.eye(len(fit.y)) - fit.scaled @ self.regress
        self.same = np.equal.outer(*[np.unique(list(map(str, fit.clusters)), return_inverse=True)[1]] * 2)
        self.leave_out = np.linalg.pinv(self.maker * self.same, 1e-9, hermitian=True) @ self.maker
        self.omega = self.known_omega(fit.weight)

    def known_omega(self, weight):
        return np.diag(error_variance(self.same @ (np.sqrt(weight) * self.centered) / (self.same @ weight)))

    def residual_sizes(self):
        """Each cluster's e and u at one length, averaged."""
        e, u = self.maker @ self.y, self.leave_out @ self.y
        balance = ((self.same @ u**2 + 1e-30) / (self.same @ e**2 + 1e-30)) ** 0.25
        return (e * balance + u / balance) / 2

    def centring(self, rows=None):
        weight = self.fit.weight * (1 if rows is None else rows)
        count, share = np.count_nonzero(weight), weight / weight.sum()
        return (np.diag(share) - np.outer(share, share)) * count / (count - 1)

    def form(self, left, right, rows=None):
        """B for two variables, each given as the matrix from the coefficients to the rows."""
        both = (left @ self.regress).T @ self.centring(rows) @ right @ self.regress
        return (both + both.T) / 2

    def forms(self, rows=None):
        worker, firm = self.fit.worker, self.fit.firm
        return np.array([self.form(*pair, rows) for pair in ((worker, worker), (firm, firm), (worker, firm))])

    def matrix(self, b):
        """C, and the part of it that the correction makes before it is made symmetric."""
        correction = (b * self.same) @ self.leave_out
        return b - (correction + correction.T) / 2, correction

    def leave_out_form(self, b, linear=0):
        """The estimate, Cy, and the variance. `linear` is the gradient of a further part that is linear in y."""
        c, correction = self.matrix(b)
        gradient = b @ self.y - (correction @ self.y + correction.T @ self.centered - linear) / 2
        estimate = self.y @ b @ self.y - self.centered @ correction @ self.y
        return estimate, gradient, variance_of(c, gradient, self.omega)

    def linearized(self, rows=None):
        """The B of each of the ten usual moments, by the delta method."""
        forms, var_y = self.forms(rows), self.fit.y @ self.centring(rows) @ self.fit.y
        worker, firm, both = (self.leave_out_form(b)[0] for b in forms)
        delta, rest = np.array([-both / worker / 2, -both / firm / 2, 1]) / np.sqrt(worker * firm), [-1, -1, -2]
        weights = np.vstack([np.zeros(3), np.eye(3), delta, rest, np.diag([1, 1, 2]) / var_y, rest / var_y])
        return np.tensordot(weights, forms, 1)

    def errors_of(self, forms):
        return np.array([np.sqrt(self.leave_out_form(b)[2]) or np.nan for b in forms])

    def standard_errors(self, rows=None):
        return self.errors_of(self.linearized(rows))
