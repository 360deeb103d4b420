"""Small seeded data sets that many tests share."""

import numpy as np


def chain_precision(m):
    return np.eye(m) - 0.4 * (np.eye(m, k=1) + np.eye(m, k=-1))


def chain_edges(m):
    return {(str(k), str(k + 1)) for k in range(m - 1)}


def latent(n=400, m=8, seed=0):
    rng = np.random.default_rng(seed)
    return rng.multivariate_normal(np.zeros(m), np.linalg.inv(chain_precision(m)), n)


def with_cells_set(data, value, share, seed=1):
    return np.where(np.random.default_rng(seed).random(data.shape) < share, value, data)


def counts(n=400, m=8, level=0.0, seed=0):
    rng = np.random.default_rng(seed + 100)
    return rng.poisson(np.exp(level + 0.8 * latent(n, m, seed) + 0.6 * rng.normal(size=(n, 1))))


def data_for(loss, n=400, m=8, seed=0):
    z = latent(n, m, seed)
    if loss == "gaussian":
        return z * np.arange(1, m + 1) + 5
    if loss in ("tukey", "hampel", "huber"):
        return with_cells_set(z, 30.0, 0.05)
    if loss in ("poisson", "negative_binomial"):
        return counts(n, m, -1.5, seed)
    if loss in ("binomial", "multinomial", "ordinal"):
        return np.digitize(z, [-0.6, 0.4])
    return (z > 0.3).astype(int)


LOSSES = [
    "gaussian",
    "tukey",
    "hampel",
    "huber",
    "poisson",
    "negative_binomial",
    "bernoulli",
    "binomial",
    "multinomial",
    "ordinal",
    "hinge",
    "savage",
    "lorenz",
]


def edge_set(graph):
    return set(zip(graph.edges["source"], graph.edges["target"], strict=True))


def assert_same_graph(first, second, tolerance=1e-7):
    assert edge_set(first) == edge_set(second)
    a, b = first.precision.toarray(), second.precision.toarray()
    scale = np.sqrt(np.outer(a.diagonal(), a.diagonal()))
    np.testing.assert_allclose(a / scale, b / scale, atol=tolerance, rtol=0)


# The options that give the paper's estimator as first released, for tests against other code.
UNCORRECTED = {"offset_degree": 1, "guard_rare": False, "count_noise": 0}
