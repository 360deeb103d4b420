from dataclasses import replace

import numpy as np
import pytest

from iggl_dask.errors import InputError
from iggl_dask.glasso import Penalty, solve
from tests.glasso.reference import (
    assert_optimal,
    assert_stationary,
    assert_valid,
    correlation,
    covariance,
    n_edges,
)


def mcp(x, lam):
    return np.where(x <= 3 * lam, lam * x - x**2 / 6, 1.5 * lam**2), np.maximum(lam - x / 3, 0)


def scad(x, lam, a=3.7):
    middle = (2 * a * lam * x - x**2 - lam**2) / (2 * (a - 1))
    value = np.select([x <= lam, x <= a * lam], [lam * x, middle], lam**2 * (a + 1) / 2)
    return value, np.where(x <= lam, lam, np.maximum(a * lam - x, 0) / (a - 1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(400, 25), (40, 50)])
@pytest.mark.parametrize("concave", [mcp, scad])
def test_concave_penalties_reach_a_stationary_point_below_the_lasso(concave, shape, seed):
    S = covariance(*shape, seed)
    scale = np.sqrt(S.diagonal())
    units = np.outer(scale, scale) * (1 - np.eye(len(S)))

    def value(W):
        return np.sum(S * W) - np.linalg.slogdet(W)[1] + concave(np.abs(W) * units, 0.2)[0].sum()

    solution = solve(S, Penalty(0.2, scale=scale, kind=concave.__name__))
    W = assert_valid(solution)
    assert solution.converged
    assert_stationary(S, W, concave(np.abs(W) * units, 0.2)[1] * units, 5e-5)
    assert solution.objective == pytest.approx(value(W))
    assert value(W) < value(solve(S, Penalty(0.2, scale=scale)).precision.toarray())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(400, 25), (20, 50)])
def test_adaptive_lasso_weights_by_the_pilot(shape, seed):
    S = covariance(*shape, seed)
    l1 = Penalty(0.1, scale=np.sqrt(S.diagonal()))
    pilot = solve(S, l1, tol=1e-10).precision
    with np.errstate(divide="ignore"):
        weights = 0.1 / np.abs(pilot.toarray() * np.outer(l1.scale, l1.scale))
    solution = solve(S, replace(l1, kind="adaptive"), tol=1e-10)
    assert_optimal(S, replace(l1, weights=weights), solution, tol=1e-7)
    assert 0 < n_edges(solution.precision) < n_edges(pilot)


@pytest.mark.parametrize("kind", ["adaptive", "mcp", "scad"])
def test_forced_and_forbidden_edges_survive_reweighting(kind):
    weights = np.ones((15, 15))
    weights[0, 14] = weights[14, 0] = 0
    S = correlation(200, 15, 0)
    j, k = np.unravel_index(np.abs(np.triu(S, 1)).argmax(), S.shape)
    weights[j, k] = weights[k, j] = np.inf
    solution = solve(S, Penalty(0.2, weights=weights, kind=kind))
    W = assert_valid(solution)
    assert solution.converged and np.isfinite(solution.objective) and W[j, k] == 0
    assert np.linalg.inv(W)[0, 14] == pytest.approx(S[0, 14], abs=1e-4)


@pytest.mark.parametrize("kind", ["mcp", "scad"])
def test_concave_penalty_has_no_minimum_with_duplicates(kind):
    solution = solve(correlation(100, 12, 0, copies=0), Penalty(0.2, kind=kind))
    assert_valid(solution)
    assert not solution.converged


def test_unknown_kind():
    with pytest.raises(InputError, match=r"'ridge'.*mcp"):
        Penalty(0.1, kind="ridge")
