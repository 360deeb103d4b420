"""Test data, and dense checks that share no code with the solver."""

import numpy as np


def sample(n, m, seed, copies=None):
    """Correlated data. With `copies`, three columns repeat others, up to noise of that size."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(n, m))
    data[:, 1:] += rng.uniform(-0.8, 0.8, m - 1) * data[:, :-1]
    data += rng.uniform(0, 1, m) * rng.normal(size=(n, 1))
    if copies is not None:
        data[:, 1:6:2] = data[:, 0:6:2] + copies * rng.normal(size=(n, 3))
    return data


def covariance(n, m, seed, copies=None):
    return np.cov(sample(n, m, seed, copies).T, bias=True)


def correlation(n, m, seed, copies=None):
    return np.corrcoef(sample(n, m, seed, copies).T)


def n_edges(precision):
    return np.count_nonzero(np.triu(precision.toarray(), 1))


def penalty_matrix(penalty, m):
    scale = np.ones(m) if penalty.scale is None else penalty.scale
    matrix = penalty.lam * np.outer(scale, scale)
    if penalty.weights is not None:
        matrix = matrix * penalty.weights
    if not penalty.diagonal:
        np.fill_diagonal(matrix, 0)
    return matrix


def objective(S, W, bounds):
    return np.sum(S * W) - np.linalg.slogdet(W)[1] + bounds[W != 0] @ np.abs(W[W != 0])


def dual_objective(S, W, bounds):
    """A lower bound on the minimum, from the feasible point nearest to W's inverse."""
    sigma = S + np.clip(np.linalg.inv(W) - S, -bounds, bounds)
    return 2 * np.log(np.linalg.cholesky(sigma).diagonal()).sum() + len(S)


def assert_valid(solution):
    precision = solution.precision
    W = precision.toarray()
    assert precision.format == "csr" and precision.dtype == np.float64
    assert precision.data.all()
    assert np.array_equal(W, W.T)
    log_det = 2 * np.log(np.linalg.cholesky(W).diagonal()).sum()
    np.testing.assert_allclose(solution.log_det, log_det, rtol=1e-7, atol=1e-9)
    assert solution.gap >= 0
    return W


def assert_stationary(S, W, bounds, tol):
    """W⁻¹ − S lies within the bounds, and on them with W's sign at each non-zero."""
    deviation = np.sqrt(S.diagonal() + bounds.diagonal())
    units = np.outer(deviation, deviation)
    slope, bounds = np.linalg.inv(W * units) - S / units, bounds / units
    assert (np.abs(slope) - bounds).max() <= tol
    assert np.abs(slope[W != 0] - bounds[W != 0] * np.sign(W[W != 0])).max() <= tol


def assert_optimal(S, penalty, solution, tol=2e-5):
    W, bounds = assert_valid(solution), penalty_matrix(penalty, len(S))
    assert solution.converged is True
    assert_stationary(S, W, bounds, tol)
    np.testing.assert_allclose(solution.objective, objective(S, W, bounds), rtol=1e-6, atol=1e-9)
