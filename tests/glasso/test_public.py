import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from iggl_dask.errors import IgglWarning, InputError
from iggl_dask.glasso import Penalty, graphical_lasso
from tests.glasso.reference import assert_optimal, assert_valid, correlation, covariance


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lam", [0.05, 0.3])
def test_agrees_with_scikit_learn(lam, seed):
    peer = pytest.importorskip("sklearn.covariance")
    S = covariance(150, 25, seed)
    expected = peer.graphical_lasso(S, lam, tol=1e-9, enet_tol=1e-11, max_iter=1000)[1]
    W = graphical_lasso(S, lam).precision.toarray()
    np.testing.assert_allclose(W, expected, atol=3e-5)
    assert np.array_equal(W != 0, expected != 0)


@pytest.mark.parametrize("copies", [None, 1e-3])
def test_no_penalty_gives_the_inverse(copies):
    S = covariance(60, 20, 0, copies)
    inverse = np.linalg.inv(S)
    W = graphical_lasso(S, 0).precision.toarray()
    np.testing.assert_allclose(W, inverse, atol=1e-8 * inverse.max())


@pytest.mark.parametrize("diagonal", [False, True])
def test_matrix_of_penalties(diagonal):
    S = covariance(60, 10, 0)
    lam = np.random.default_rng(0).uniform(0, 0.2, (10, 10))
    lam += lam.T
    solution = graphical_lasso(S, lam, penalize_diagonal=diagonal)
    assert_optimal(S, Penalty(1.0, weights=lam, diagonal=diagonal), solution)


def test_other_containers():
    S = correlation(60, 10, 0)
    first = graphical_lasso(S, 0.1)
    for same in (S.tolist(), S.T, S.astype(np.float32), pd.DataFrame(S), csr_array(S)):
        for warm in (first, first.precision, first.precision.toarray()):
            again = graphical_lasso(same, np.float32(0.1), warm_start=warm)
            assert abs(again.precision - first.precision).max() < 1e-4


def test_warns_when_unconverged():
    with pytest.warns(IgglWarning, match="in 2 sweeps"):
        solution = graphical_lasso(correlation(31, 100, 0), 0.01, max_iter=2)
    assert_valid(solution)
    assert not solution.converged


def test_indefinite_matrix_with_a_large_enough_penalty():
    S = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    assert_optimal(S, Penalty(0.5), graphical_lasso(S, 0.5))
    with pytest.raises(InputError, match="not positive semidefinite"):
        graphical_lasso(S, 0.1)


@pytest.mark.parametrize(
    ("S", "lam", "options", "message"),
    [
        (np.ones((5, 3)), 0.1, {}, r"shape \(5, 3\)"),
        (np.empty((0, 0)), 0.1, {}, "square"),
        ([["a"]], 0.1, {}, "real numbers"),
        (np.eye(2) * 1j, 0.1, {}, "complex"),
        ([[1, np.nan], [np.nan, 1]], 0.1, {}, r"S\[0, 1\] is nan"),
        ([[1, 0], [0, 0]], 0.1, {}, "Leave out variable 1"),
        ([[1e-12, 5e-13], [0, 1e-12]], 0.1, {}, "not symmetric"),
        (np.ones((3, 3)), 0, {}, "singular"),
        (covariance(10, 20, 0), 0, {}, "singular"),
        (np.eye(2), -1, {}, "at least 0"),
        (np.eye(2), np.nan, {}, "finite"),
        (np.eye(2), "0.1", {}, "finite number"),
        (np.eye(2), np.ones((3, 3)), {}, "2×2"),
        (np.eye(2), [[0, 1], [2, 0]], {}, "symmetric"),
        (np.eye(2), [[0, -1], [-1, 0]], {}, r"lam\[0, 1\] is -1"),
        (np.eye(2), np.full((2, 2), np.inf), {"penalize_diagonal": True}, "infinite"),
        (np.eye(2), 0.1, {"tol": 0}, "tol"),
        (np.eye(2), 0.1, {"max_iter": 0}, "max_iter"),
        (np.eye(2), 0.1, {"warm_start": np.eye(3)}, "warm_start"),
    ],
)
def test_bad_input(S, lam, options, message):
    with pytest.raises(InputError, match=message):
        graphical_lasso(S, lam, **options)


@pytest.mark.parametrize("seed", range(4))
def test_an_indefinite_matrix_is_solved_wherever_it_can_be(seed):
    rng = np.random.default_rng(seed)
    S = pd.DataFrame(rng.normal(size=(50, 20))).mask(rng.random((50, 20)) < 0.45).corr().to_numpy()
    off = ~np.eye(20, dtype=bool)
    # By alternating projections, the least λ that brings a definite matrix within reach.
    low, high = 0.0, 0.5
    for _ in range(9):
        lam, near = (low + high) / 2, S
        for _ in range(400):
            values, vectors = np.linalg.eigh(near)
            near = np.clip(
                vectors * np.maximum(values, 0.01) @ vectors.T, S - lam * off, S + lam * off
            )
        low, high = (low, lam) if np.linalg.eigvalsh(near)[0] > 1e-3 else (lam, high)
    W = graphical_lasso(S, high, tol=1e-7).precision.toarray()
    residual = np.linalg.inv(W) - S
    assert np.abs(residual).max() <= high + 1e-5
    np.testing.assert_allclose(residual[W != 0], (high * off * np.sign(W))[W != 0], atol=1e-5)
    with pytest.raises(InputError, match="no positive definite matrix lies within"):
        graphical_lasso(S, high / 2)
