"""Data for the cluster tests, and what it means for two results to be the same."""

import numpy as np

N_ROWS, N_COLUMNS = 1200, 12
EIGHT_BLOCKS = 8 * N_ROWS * N_COLUMNS // 8
# Outliers make the Tukey fit take several passes.
ROBUST = {"loss": "tukey", "lam": 0.08, "block_bytes": EIGHT_BLOCKS}


def chain_with_outliers():
    random = np.random.default_rng(0)
    data = random.normal(size=(N_ROWS, N_COLUMNS))
    for column in range(1, N_COLUMNS):
        data[:, column] += 0.6 * data[:, column - 1]
    return data + 15 * (random.random(data.shape) < 0.03)


def assert_same_graph(found, expected):
    assert found.converged
    assert expected.n_edges >= N_COLUMNS - 1
    assert found.n_edges == expected.n_edges
    np.testing.assert_allclose(found.precision.toarray(), expected.precision.toarray(), atol=1e-7)


def assert_same_study(found, expected):
    assert ((expected.frequency > 0) & (expected.frequency < 1)).any()
    assert found.n_replicates == expected.n_replicates
    np.testing.assert_array_equal(found.frequency, expected.frequency)
    np.testing.assert_allclose(found.estimates.toarray(), expected.estimates.toarray(), atol=1e-6)
