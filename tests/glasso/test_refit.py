import numpy as np
import pytest
from scipy.sparse import csr_array

from iggl_dask.glasso import Penalty, refit, solve
from tests.glasso.reference import assert_optimal, correlation, covariance


def assert_maximum_likelihood(S, precision, **options):
    support = Penalty(1.0, weights=np.where(precision.toarray() != 0, 0.0, np.inf))
    assert_optimal(S, support, refit(S, precision, **options), **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(500, 30), (30, 60), (80, 300)])
def test_matches_the_covariance_on_the_support(shape, seed):
    S = covariance(*shape, seed)
    for lam in (2.0, 0.55, 0.35):
        precision = solve(S, Penalty(lam, scale=np.sqrt(S.diagonal()))).precision
        assert_maximum_likelihood(S, precision, tol=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("copies", [0.1, 1e-2, 1e-3])
def test_near_duplicates(copies, seed):
    S = correlation(200, 30, seed, copies)
    for lam in (0.4, 0.15):
        assert_maximum_likelihood(S, solve(S, Penalty(lam)).precision)


@pytest.mark.parametrize("seed", range(4))
def test_a_column_that_is_nearly_the_sum_of_others(seed):
    data = np.random.default_rng(seed).normal(size=(300, 25))
    data += data[:, -1:]
    data[:, 0] = data[:, 1:4].sum(axis=1) + 0.01 * data[:, 0]
    S = np.corrcoef(data.T)
    assert_maximum_likelihood(S, solve(S, Penalty(0.3)).precision)


def test_complete_graph_gives_the_inverse():
    S = covariance(100, 12, 0)
    fit = refit(S, csr_array(np.ones((12, 12))))
    np.testing.assert_allclose(fit.precision.toarray(), np.linalg.inv(S), atol=1e-9)


def test_star_exists_though_its_hub_has_more_neighbours_than_there_are_rows():
    star = np.eye(20)
    star[0] = star[:, 0] = 1
    assert_maximum_likelihood(covariance(5, 20, 0), csr_array(star))


@pytest.mark.parametrize("seed", range(6))
def test_none_where_a_clique_is_singular(seed):
    clique = np.eye(30) + np.eye(30, k=1) + np.eye(30, k=-1)
    clique[:10, :10] = 1
    assert refit(covariance(10, 30, seed), csr_array(clique)) is None
    assert refit(covariance(200, 30, seed, copies=0), csr_array(clique)) is None
    assert_maximum_likelihood(covariance(14, 30, seed), csr_array(clique))
