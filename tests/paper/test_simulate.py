"""The simulators against the moments of their models, and the metrics against hand values."""

import itertools

import numpy as np
import pytest
import zarr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import iggl_dask as ig
from iggl_dask import metrics, simulate

SIMULATORS = [
    simulate.gaussian,
    simulate.contaminated_gaussian,
    simulate.ising,
    simulate.counts,
    simulate.corpus,
]


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_lognormal_moments(counts, covariance, tolerance):
    """For j ≠ k, E[y_j·y_k] / (E y_j · E y_k) = exp(0.8² + the latent covariance)."""
    means = counts.mean(axis=0)
    logs = np.log(counts.T @ counts / len(counts) / np.outer(means, means))
    pairs = np.triu_indices(len(means), 1)
    np.testing.assert_allclose(logs[pairs], 0.64 + covariance[pairs], atol=tolerance)


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_the_seed_fixes_the_data_and_n_leaves_the_graph(simulator, tmp_path):
    data, truth = simulator(30, 60, seed=3)
    assert data.shape == (30, 60)
    np.testing.assert_array_equal(dense(simulator(30, 60, seed=3).data), dense(data))
    assert (simulator(7, 60, seed=3).precision != truth).nnz == 0
    assert (simulator(7, 60, seed=4).precision != truth).nnz > 0
    stored = zarr.open(simulator(30, 60, seed=3, store=tmp_path / "a.zarr").data, mode="r")["X"]
    if sparse.issparse(data):
        parts = tuple(stored[name][:] for name in ("data", "indices", "indptr"))
        stored = sparse.csr_array(parts, data.shape)
    np.testing.assert_allclose(dense(stored[:]), dense(data), rtol=1e-6)


def test_gaussian():
    data, truth = simulate.gaussian(100_000, 12)
    covariance = np.linalg.inv(truth.toarray())
    assert sparse.triu(truth, 1).nnz == 18
    np.testing.assert_allclose(covariance.diagonal(), 1)
    np.testing.assert_allclose(np.cov(data, rowvar=False), covariance, atol=0.02)


def test_contaminated_gaussian():
    data, truth = simulate.contaminated_gaussian(100_000, 20, 0.05)
    assert sparse.triu(truth, 1).nnz == 19
    assert np.linalg.eigvalsh(truth.toarray())[0] == pytest.approx(1)
    assert np.mean(data == 20) == pytest.approx(0.05, abs=1e-3)
    clean = data[(data != 20).all(axis=1)]
    np.testing.assert_allclose(np.cov(clean.T), np.linalg.inv(truth.toarray()), atol=0.02)


def test_ising_matches_the_enumerated_distribution():
    data, truth = simulate.ising(20_000, 7, n_edges=7)
    states = np.array(list(itertools.product([-1, 1], repeat=7)))
    weights = np.exp(-np.sum(states @ np.triu(truth.toarray()) * states, axis=1))
    assert sparse.triu(truth).data.tolist() == [-0.5] * 7
    exact = np.cov(states.T, aweights=weights, bias=True)
    np.testing.assert_allclose(np.cov(data.T), exact, atol=0.03)
    assert (simulate.ising(50, 100, 0.2).data == 1).all(axis=1).sum() == 10


def test_counts():
    data, truth = simulate.counts(300_000, 6, level=0, spread=0.7)
    assert_lognormal_moments(data, 0.49 * np.linalg.inv(truth.toarray()), 0.05)


@pytest.mark.parametrize("rows_per_latent", [1, 3])
def test_corpus_moments(rows_per_latent):
    data, truth = simulate.corpus(500_000, 12, 5, rows_per_latent=rows_per_latent)
    covariance = np.linalg.inv(truth.toarray())
    np.testing.assert_allclose(covariance.diagonal(), 1)
    assert_lognormal_moments(data.toarray().astype(float), covariance, 0.08)


def test_corpus_shape():
    data, truth = simulate.corpus(20_001, 600, 25, rows_per_latent=2)
    assert data.shape == (20_001, 600) and data.has_canonical_format and data.data.min() == 1
    assert data.nnz / 20_001 == pytest.approx(25, rel=0.03)
    zipf = data.sum(axis=0) * (np.arange(600) + 11)
    np.testing.assert_allclose(zipf, zipf.mean(), rtol=0.3)
    assert connected_components(truth)[0] == 1
    assert truth.nnz / 600 - 1 == pytest.approx(3, abs=0.2)


def test_edge_metrics():
    truth, estimate = np.eye(4), np.eye(4)
    truth[[0, 1, 2], [1, 2, 3]] = 0.2
    estimate[[1, 3], [0, 0]] = -0.1
    assert metrics.identification_rate(estimate, sparse.csr_array(truth)) == pytest.approx(1 / 3)
    assert metrics.edge_f1(estimate, truth) == pytest.approx(2 / 5)
    stored_zeros = sparse.csr_array(truth) * 0
    assert metrics.edge_f1(stored_zeros, np.eye(4)) == 1
    assert metrics.edge_f1(np.eye(4), truth) == 0


def test_bregman_divergence_is_the_mean_of_both_directions():
    def one_way(A, B):
        return np.log(np.linalg.det(B) / np.linalg.det(A)) + np.trace(np.linalg.solve(B, A - B))

    A, B = (simulate.gaussian(1, 8, seed=seed).precision.toarray() for seed in (0, 1))
    assert metrics.bregman_divergence(A, B) == pytest.approx((one_way(A, B) + one_way(B, A)) / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.gaussian(0, 5), "n is 0"),
        (lambda: simulate.contaminated_gaussian(5, 5, 10), "outliers is 10"),
        (lambda: simulate.ising(5, 5), "cannot have 50 edges"),
        (lambda: simulate.counts(5, 5, level=np.nan), "level is nan"),
        (lambda: simulate.corpus(5, 20), "nonzeros is 40"),
        (lambda: metrics.edge_f1(np.eye(2), np.eye(3)), "same variables"),
        (lambda: metrics.edge_f1(np.ones(3), np.eye(3)), "estimate has shape"),
        (lambda: metrics.edge_f1("graph", np.eye(3)), "must be a Graph"),
        (lambda: metrics.identification_rate(np.eye(2), np.eye(2)), "no edges"),
        (lambda: metrics.bregman_divergence(np.eye(2), -np.eye(2)), "truth is not symmetric pos"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ig.InputError, match=message):
        call()
