"""The paper's four theorems, seen in the package's results."""

import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.special import expit

import iggl_dask as ig
from tests.paper.samples import KIND_FOR, MIXED, distance, sample


@pytest.mark.parametrize("phi", [0.02, 0.1])
def test_theorem_1_the_shifted_criterion_has_the_graphical_lassos_minimum(phi):
    """Minimise over M, C and W by brute force."""
    n, m, lam = 12, 3, 0.05
    data = ig.simulate.gaussian(n, m).data
    data = (data - data.mean(axis=0)) / data.std(axis=0) + [1, -2, 0.5]

    def unpack(x):
        values, vectors = np.linalg.eigh((x[:9].reshape(m, m) + x[:9].reshape(m, m).T) / 2)
        share = expit(values + np.log(phi))  # keeps 0 < W < I/φ
        W, root = (vectors * each @ vectors.T for each in (share / phi, np.sqrt(1 - share)))
        return W, root, x[9:12], x[12:].reshape(n, m)

    def criterion(x):
        W, root, mean, C = unpack(x)
        fit = np.sum((data - mean - C @ root) ** 2) / phi + np.trace(C @ W @ C.T)
        return fit / n - np.linalg.slogdet(W)[1] + lam * (abs(W).sum() - W.trace())

    found = optimize.minimize(criterion, np.r_[np.linspace(0, 0.1, 9), np.zeros(m + n * m)])
    W, _, mean, _ = unpack(found.x)
    for options in ({}, {"phi": phi}, {"phi": phi, "algorithm": "mm"}):
        graph = ig.fit(data, "gaussian", lam, **options)
        assert distance(graph, W) < 1e-3
        assert graph.history[-1] == pytest.approx(found.fun, abs=1e-5)
        np.testing.assert_allclose(graph.coefficients.to_numpy()[0], mean, atol=1e-3)


@pytest.mark.parametrize("intercepts", [np.full(5, 0.4), np.linspace(-1.5, 0.5, 5)])
def test_theorem_2_the_estimating_equation(intercepts):
    y, phi, anchor = sample("binary"), 0.05, 0.3
    scale = 0.25 + anchor
    graph = ig.fit(y, "bernoulli", 0, phi=phi, mean=intercepts, tol=1e-7)
    W, identity = graph.precision.toarray(), np.eye(5)

    def gradient(theta):
        return (expit(theta) - y + anchor * (theta - intercepts)) / scale

    root, C = linalg.sqrtm(identity - phi * W), 0 * y
    for _ in range(200):
        C -= gradient(intercepts + C @ root) @ root + phi * C @ W
    D = np.diag(expit(intercepts) * expit(-intercepts) + anchor) / scale
    at_mean = gradient(0 * y + intercepts)
    remainder = gradient(intercepts + C @ root) - at_mean - C @ root @ D
    covariance = (at_mean + remainder).T @ (at_mean + remainder) / len(y)
    # The paper omits this transpose, which matters only if D is not a multiple of I.
    factor = D + phi * W @ (identity - D)
    np.testing.assert_allclose(covariance, factor.T @ np.linalg.solve(W, factor), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Not converged")
@pytest.mark.parametrize("start", ["mean", "data"])
@pytest.mark.parametrize("name", [*KIND_FOR, "mixed"])
def test_theorem_3_the_objective_never_rises(name, start):
    data, loss = (sample(name), MIXED) if name == "mixed" else (sample(KIND_FOR[name]), name)
    graph = ig.fit(data, loss, 0.1, algorithm="mm", phi=0.005, start=start, max_iter=10, tol=1e-7)
    if (name, start) == ("gaussian", "data"):
        assert graph.converged and graph.n_passes == 1  # Ξ = Y is already the fixed point
        return
    assert graph.history[-1] < graph.history[0]
    assert np.diff(graph.history).max() <= 1e-10 * abs(graph.history[0])
    if name not in ("poisson", "negative_binomial", "mixed"):
        # With bounded curvature the theorem does it alone: the line search takes no step back.
        assert len(graph.history) == graph.n_passes


@pytest.mark.parametrize("loss", ["gaussian", "tukey"])
def test_theorem_4_the_error_shrinks_as_one_over_n(loss):
    m, sizes = 20, [500, 2000, 8000, 32000]

    def error(n, seed):
        data, truth = ig.simulate.gaussian(n, m, seed=seed)
        return ig.metrics.bregman_divergence(ig.fit(data, loss, np.sqrt(np.log(m) / n)), truth)

    errors = [np.mean([error(n, seed) for seed in range(3)]) for n in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-1, abs=0.15)
