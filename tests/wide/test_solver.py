"""The solver of sparse matrices, against the optimality conditions and the dense solver."""

import numpy as np
import pytest
from scipy import sparse

import iggl_dask as ig
from benchmarks.wide_data import chain, random_graph
from iggl_dask.covariance.candidates import Candidates, best_of_each
from iggl_dask.glasso import Penalty, lam_max, refit, solve, solve_for_edges
from iggl_dask.glasso.host import Host, hosted_by
from iggl_dask.glasso.wide import blocks, truncation
from tests.glasso.reference import assert_optimal, assert_stationary, covariance, n_edges, objective


def listed(seed, n=200, m=120, copies=None, share=0.15):
    """A covariance, its strongest pairs, and the weights that forbid the others."""
    S = covariance(n, m, seed, copies)
    sizes = np.abs(S) / np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    keep = sizes + sizes.T >= np.quantile(sizes + sizes.T, 1 - share)
    return S, Candidates.of(sparse.csr_array(S * keep)), np.where(keep, 1.0, np.inf)


@pytest.mark.parametrize("lam", [0.5, 0.2, 0.05])
@pytest.mark.parametrize(("seed", "n", "copies"), [(0, 200, None), (1, 40, None), (2, 200, 0.0)])
@pytest.mark.parametrize("share", [0.15, 0.8], ids=["sparse", "nearly whole"])
def test_the_solution_is_optimal_and_within_its_gap(lam, seed, n, copies, share):
    S, candidates, weights = listed(seed, n, copies=copies, share=share)
    solution, forbidding = solve(candidates, Penalty(lam)), Penalty(lam, weights=weights)
    assert_optimal(S, forbidding, solution, tol=1e-4)
    best = solve(S, forbidding, tol=1e-8).objective
    assert -1e-9 <= solution.objective - best <= solution.gap + 1e-9 <= 1e-8


@pytest.mark.parametrize("kind", ["adaptive", "mcp", "scad"])
def test_other_penalties_and_listed_pairs_match_the_dense_solver(kind):
    S, candidates, weights = listed(3, n=2000)
    j, k = candidates.lower.nonzero()
    free, forbidden = (
        sparse.csr_array(([True] * 2, ([j[p], k[p]], [k[p], j[p]])), S.shape) for p in (0, 9)
    )
    settings = {"kind": kind, "free": free, "forbidden": forbidden, "scale": np.sqrt(S.diagonal())}
    found = solve(candidates, Penalty(0.25, **settings))
    expected = solve(S, Penalty(0.25, weights=weights, **settings))
    assert found.converged
    np.testing.assert_allclose(found.precision.toarray(), expected.precision.toarray(), atol=1e-3)


def test_a_warm_start_saves_iterations_whatever_pairs_it_has():
    S, candidates, weights = listed(4)
    cold = solve(candidates, Penalty(0.1))
    assert solve(candidates, Penalty(0.1), warm=cold.precision).n_iter < cold.n_iter / 4
    foreign = solve(covariance(200, 120, 5), Penalty(0.1)).precision
    assert_optimal(
        S, Penalty(0.1, weights=weights), solve(candidates, Penalty(0.1), warm=foreign), 1e-4
    )


def test_the_refit_and_the_searches_match_the_dense_ones():
    S, candidates, weights = listed(6)
    assert lam_max(candidates, Penalty(0)) == pytest.approx(lam_max(S, Penalty(0, weights=weights)))
    support = solve_for_edges(candidates, Penalty(0), 150)[1].precision
    assert n_edges(support) == 150
    found, expected = (refit(each, support).precision.toarray() for each in (candidates, S))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.fixture
def tiny_cores(monkeypatch):
    for name, size in (("_SMALL_CORE", 60), ("_FAIR_CORE", 100), ("_LARGEST_CORE", 100)):
        monkeypatch.setattr(truncation, name, size)


def test_a_truncated_factor_gives_the_optimum_and_a_fair_gap(tiny_cores):
    S = random_graph(2000, 3).toarray()
    solution, bounds = ig.graphical_lasso(sparse.csr_array(S), 0.1), np.where(S != 0, 0.1, np.inf)
    np.fill_diagonal(bounds, 0)
    assert solution.converged
    assert_stationary(S, solution.precision.toarray(), bounds, 1e-4)
    best = ig.graphical_lasso(S, bounds, tol=1e-8).objective
    assert objective(S, solution.precision.toarray(), bounds) - best < 10 * solution.gap + 1e-9


def test_a_truncation_that_hides_an_indefinite_matrix_is_caught(tiny_cores):
    # With all links positive, variables move together over distances that no truncation sees.
    with pytest.warns(ig.IgglWarning, match="did not reach"):
        solution = ig.graphical_lasso(abs(random_graph(1500, 8)), 0.05, max_iter=60)
    assert np.linalg.eigvalsh(solution.precision.toarray())[0] > 0


def test_large_components_go_to_the_host(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE", 50)
    S, sizes = sparse.block_diag([chain(60), chain(5), chain(70), chain(3)], "csr"), []

    def elsewhere(function, items):
        sizes.extend(len(block.members) for block in items)
        return map(function, items)

    with hosted_by(Host(map=elsewhere)):
        solution = ig.graphical_lasso(S, 0.1)
    assert sorted(sizes) == [60, 70]
    assert_optimal(
        S.toarray(), Penalty(0.1, weights=np.where(S.toarray(), 1, np.inf)), solution, 1e-4
    )


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, sparse.lil_array])
def test_an_absent_pair_is_no_edge(form):
    S = np.array([[1, 0.7, 0], [0.7, 1, 0.7], [0, 0.7, 1]])
    assert ig.graphical_lasso(S, 0.1).precision[0, 2] > 0
    assert ig.graphical_lasso(form(S), 0.1).precision[0, 2] == 0


@pytest.mark.parametrize(
    ("S", "message"),
    [
        ([[1, 0.5], [0, 1]], r"not symmetric: S\[0, 1\]"),
        ([[1, np.nan], [np.nan, 1]], r"S\[0, 1\] is nan"),
        ([[1, 0], [0, 0]], "variance must be positive"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
        ([[1, 1.5], [1.5, 1]], "no solution"),
    ],
)
def test_a_bad_sparse_matrix_is_explained(S, message):
    with pytest.raises(ig.InputError, match=message):
        ig.graphical_lasso(sparse.csr_array(np.array(S, float)), 0.1)


def test_each_variable_keeps_its_best_pairs():
    rng, (j, k) = np.random.default_rng(0), np.tril_indices(30, -1)
    scores = rng.random(len(j))
    matrix = sparse.coo_array((scores, (j, k)), (30, 30)).toarray()
    third = np.sort(matrix + matrix.T)[:, -3]
    np.testing.assert_array_equal(
        best_of_each(j, k, scores, 30, 3), scores >= np.minimum(third[j], third[k])
    )
