from dataclasses import replace

import numpy as np
import pytest

from iggl_dask.glasso import Penalty, lam_max, search, solve, solve_for_edges
from tests.glasso.reference import assert_optimal, correlation, covariance, n_edges


@pytest.fixture
def visited(monkeypatch):
    """The edge count of each solve that the search makes."""
    counts = []

    def counting(*args, **options):
        solution = solve(*args, **options)
        counts.append(n_edges(solution.precision))
        return solution

    monkeypatch.setattr(search, "solve", counting)
    return counts


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["l1", "adaptive", "mcp", "scad"])
@pytest.mark.parametrize("special", [1.0, 0.0, np.inf])
def test_lam_max_is_where_the_first_penalised_edge_enters(special, kind, seed):
    S = covariance(100, 70, seed)
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.choice([special, 0.7, 1.5], (70, 70), p=[0.02, 0.49, 0.49]), 1)
    weights += weights.T
    penalty = Penalty(0.0, rng.uniform(0.5, 2, 70), weights, diagonal=seed == 0, kind=kind)
    top = lam_max(S, penalty)
    for lam, expected in ((top, False), (0.999 * top, True)):
        W = solve(S, replace(penalty, lam=lam)).precision.toarray()
        assert W[weights > 0].any() == expected


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("target", [0, 1, 7, 100, 400])
def test_finds_the_count_in_few_solves(target, seed, visited):
    S = covariance(150, 100, seed)
    penalty = Penalty(0.0, scale=np.sqrt(S.diagonal()))
    lam, solution = solve_for_edges(S, penalty, target)
    assert n_edges(solution.precision) == target
    assert_optimal(S, replace(penalty, lam=lam), solution)
    assert len(visited) <= 20 and max(visited) <= 2 * target + 30


def test_a_good_guess_is_kept_and_a_bad_one_mended(visited):
    S = correlation(200, 40, 0)
    lam, first = solve_for_edges(S, Penalty(0.0), 60)
    visited.clear()
    assert solve_for_edges(S, Penalty(lam), 60, warm=first.precision)[0] == lam
    assert visited == [60]
    for guess in (0.02, 0.99 * lam, 50.0):
        solution = solve_for_edges(S, Penalty(guess), 60, warm=first.precision)[1]
        assert n_edges(solution.precision) == 60


def test_own_count():
    def among_first_ten(precision):
        return n_edges(precision[:10, :10])

    solution = solve_for_edges(correlation(200, 40, 0), Penalty(0.0), 9, count=among_first_ten)[1]
    assert among_first_ten(solution.precision) == 9 < n_edges(solution.precision)


def test_unreachable_counts_give_the_nearest():
    def found(S, target, weights=None):
        solution = solve_for_edges(S, Penalty(0.0, weights=weights), target)[1]
        assert solution.converged
        return n_edges(solution.precision)

    assert found(correlation(100, 6, 0), 1000) == 15
    assert 100 < found(correlation(8, 20, 0), 190) < 190
    assert found(np.eye(4), 3) == found(np.eye(1), 3) == 0
    tied = np.full((5, 5), 0.5) + 0.5 * np.eye(5)
    assert (found(tied, 2), found(tied, 8)) == (0, 10)
    chain = np.eye(6, k=1) + np.eye(6, k=-1)
    assert found(correlation(100, 6, 0), 0, weights=1 - chain) == 5
    assert found(correlation(100, 6, 0), 7, weights=1 - chain) == 7
    assert found(correlation(100, 6, 0), 9, weights=np.where(chain, 1.0, np.inf)) == 5
    assert found(correlation(100, 6, 0), 9, weights=np.where(chain, 0.0, np.inf)) == 5
