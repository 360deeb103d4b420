import sys
import threading

import numpy as np
import pytest
from scipy.sparse import csr_array

from iggl_dask.glasso import Penalty, lam_max, solve
from tests.glasso.reference import (
    assert_optimal,
    assert_valid,
    correlation,
    covariance,
    dual_objective,
    n_edges,
    objective,
    penalty_matrix,
    sample,
)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("shape", [(2, 5), (20, 50), (10, 2), (200, 17), (300, 150)])
def test_optimality_conditions(shape, diagonal, seed):
    S = covariance(*shape, seed)
    untouched = S.copy()
    for lam in (0.9, 0.4, 0.1, 0.02):
        penalty = Penalty(lam, scale=np.sqrt(S.diagonal()), diagonal=diagonal)
        assert_optimal(S, penalty, solve(S, penalty))
    assert np.array_equal(S, untouched)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [12, 200])
@pytest.mark.parametrize("copies", [0, 1e-8, 1e-4, 1e-2])
def test_duplicate_columns(copies, n, seed):
    S = correlation(n, 20, seed, copies)
    for lam in (0.5, 0.05, 1e-3, 1e-6):
        assert_optimal(S, Penalty(lam), solve(S, Penalty(lam)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(2, 5), (8, 20), (20, 50)])
def test_path_to_a_tiny_penalty_with_few_rows(shape, seed):
    S, warm = correlation(*shape, seed), None
    for lam in np.geomspace(1, 1e-8, 9):
        solution = solve(S, Penalty(lam), warm=warm)
        assert_optimal(S, Penalty(lam), solution)
        # At the minimum, scaling W gains nothing: tr(SW) + penalty = m.
        assert solution.objective + solution.log_det == pytest.approx(len(S), abs=1e-2)
        warm = solution.precision
    cold = solve(S, Penalty(1e-8))
    assert cold.converged
    assert cold.objective == pytest.approx(solution.objective, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(seed):
    S = covariance(30, 40, seed)
    expected = solve(S, Penalty(0.2), tol=1e-9).precision.toarray()
    small = solve(S * 1e-12, Penalty(0.2e-12), tol=1e-9)
    np.testing.assert_allclose(small.precision.toarray() * 1e-12, expected, atol=1e-8)
    units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 40)
    mixed = solve(S * np.outer(units, units), Penalty(0.2, scale=units), tol=1e-9)
    np.testing.assert_allclose(
        mixed.precision.toarray() * np.outer(units, units), expected, atol=1e-8
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [15, 200])
def test_one_penalty_on_columns_in_different_units(n, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-3, 3, 30)
    S = np.cov((sample(n, 30, seed) * units).T)
    assert_optimal(S, Penalty(0.1), solve(S, Penalty(0.1)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("n", [12, 300])
def test_forced_and_forbidden_edges(n, diagonal, seed):
    S = covariance(n, 30, seed)
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.choice([0, 0.5, 2, np.inf], (30, 30), p=[0.04, 0.4, 0.36, 0.2]), 1)
    weights = weights + weights.T + np.diag(rng.uniform(0, 2, 30))
    warm = None
    for lam in (5.0, 0.3, 0.05):
        penalty = Penalty(lam, weights=weights, diagonal=diagonal)
        for start in (warm, None):
            solution = solve(S, penalty, warm=start)
            assert_optimal(S, penalty, solution)
            assert solution.precision.toarray()[weights == 0].all()
            assert not solution.precision.toarray()[weights == np.inf].any()
        warm = solution.precision


def test_forcing_an_edge_between_duplicates_has_no_solution():
    weights = np.ones((10, 10))
    weights[0, 1] = weights[1, 0] = 0
    solution = solve(correlation(50, 10, 0, copies=0), Penalty(0.2, weights=weights))
    assert_valid(solution)
    assert not solution.converged and solution.gap == np.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(20, 50), (500, 40)])
@pytest.mark.parametrize("max_iter", [1, 2, 4, 1000])
def test_gap_bounds_the_distance_to_the_minimum(max_iter, shape, seed):
    S, penalty = correlation(*shape, seed), Penalty(0.03)
    bounds = penalty_matrix(penalty, len(S))
    floor = dual_objective(S, solve(S, penalty, tol=1e-12).precision.toarray(), bounds)
    solution = solve(S, penalty, max_iter=max_iter, tol=1e-4)
    value = objective(S, assert_valid(solution), bounds)
    assert solution.objective == pytest.approx(value, abs=1e-10)
    assert -1e-11 <= value - floor <= solution.gap + 1e-11 < np.inf
    if max_iter == 1000:
        assert solution.converged and solution.gap <= len(S) * 1e-8
    elif max_iter <= 2:
        assert not solution.converged and solution.n_iter == max_iter


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-9])
def test_tol_is_about_the_error_of_an_entry(tol):
    S = correlation(400, 80, 0)
    exact = solve(S, Penalty(0.1), tol=1e-12)
    assert_optimal(S, Penalty(0.1), exact, tol=1e-11)
    assert abs(solve(S, Penalty(0.1), tol=tol).precision - exact.precision).max() <= 3 * tol


def test_unreachable_tolerance_ends_early():
    solution = solve(correlation(100, 30, 0), Penalty(0.1), tol=1e-20)
    assert not solution.converged and solution.n_iter < 200 and solution.gap < 1e-24


def test_warm_starts_save_sweeps_and_bad_ones_do_no_harm():
    S, penalty = correlation(200, 90, 0), Penalty(0.1)
    cold = solve(S, penalty)
    assert solve(S, penalty, warm=cold.precision).n_iter <= 2 < cold.n_iter
    other_data = solve(covariance(10, 90, 1), Penalty(0.01)).precision
    indefinite = csr_array(np.eye(90) + 2 * np.eye(90, k=1) + 2 * np.eye(90, k=-1))
    for warm in (other_data, indefinite, solve(S, Penalty(0.5)).precision):
        assert_optimal(S, penalty, solve(S, penalty, warm=warm))


def test_many_components_beside_a_large_one():
    S = correlation(60, 600, 0)
    for share in (0.9, 0.7, 0.55):
        penalty = Penalty(share * lam_max(S, Penalty(0)))
        solution = solve(S, penalty)
        assert_optimal(S, penalty, solution)
    assert n_edges(solution.precision) > 600


def test_one_variable():
    solution = solve(np.array([[4.0]]), Penalty(1.0, diagonal=True))
    assert solution.precision.toarray() == pytest.approx(np.array([[0.2]]))
    assert solution.objective == pytest.approx(1 + np.log(5))


def test_repeatable_and_takes_read_only_input():
    S = correlation(50, 70, 0)
    first = solve(S, Penalty(0.1))
    S.flags.writeable = False
    assert np.array_equal(solve(S, Penalty(0.1)).precision.data, first.precision.data)


def test_another_thread_runs_during_a_sweep():
    S, seen = correlation(100, 400, 0), set()
    solve(S, Penalty(0.5))
    solver = threading.Thread(target=solve, args=(S, Penalty(0.1)))
    interval = sys.getswitchinterval()
    # The solver is never made to give up the GIL, so it is seen only where it lets go itself.
    sys.setswitchinterval(1000)
    try:
        solver.start()
        while solver.is_alive():
            if frame := sys._current_frames().get(solver.ident):
                seen.add(frame.f_code.co_name)
            solver.join(1e-4)
    finally:
        sys.setswitchinterval(interval)
    assert "_sweep" in seen


def test_stock_returns(real_data):
    prices = np.loadtxt(real_data / "sp500" / "prices.csv.gz", delimiter=",", skiprows=1)
    S = np.corrcoef(np.diff(np.log(prices), axis=0).T)
    for lam in (0.3, 0.05):
        assert_optimal(S, Penalty(lam), solve(S, Penalty(lam)))
