"""What is said of a finished point: its information criteria, and its edges' tests."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse, special

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.matrix import Covariance
from iggl_dask.covariance.moments import Moments
from iggl_dask.fitting import w_step
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.sequence import Point
from iggl_dask.glasso import Solution, refit, solve_for_edges
from iggl_dask.pruning.edge_tests import EdgeTests
from iggl_dask.pruning.scores import ebic, pic
from iggl_dask.results.edges import strongest_between

_DEVIANCE_ERROR = 0.05  # allowed in a refit: far less than the price of one edge
_EDGE_SLACK = 0.05  # a closer match would cost as many solves again
_JITTER, _WIDE_RIDGE = 1e-4, 1e-2  # of a variance


def scored(spec: SolveSpec, moments: Moments, point: Point, keep_refit: bool) -> Point:
    """The point with its scores, which are NaN if it is unconverged or has no refit."""
    assert point.precision is not None
    n, m = moments.weight * spec.rows_per_weight, int(np.sum(~moments.frozen.isolated))
    tol = min(1e-3, math.sqrt(_DEVIANCE_ERROR / (n * len(spec.owners))))
    solution = _refit(moments.covariance, point, n, tol) if point.converged else None
    if solution is None or not solution.converged:
        return replace(point, scores={"pic": math.nan, "ebic": math.nan})
    # In the data's units, and without the isolated coordinates' stand-in variance of 1.
    units = 2 * np.log(spec.units[~moments.frozen.isolated]).sum() - moments.frozen.isolated.sum()
    deviance = float(n * (solution.objective + units))
    n_entries = (point.precision.nnz - len(spec.owners)) // 2
    scores = {
        "pic": pic(deviance, n_entries, m),
        "ebic": ebic(deviance, n_entries, max(m, 1), n, spec.choice.ebic_gamma),
    }
    kept = solution.precision if keep_refit else None
    return replace(point, scores=scores, refit=kept, refit_log_det=solution.log_det)


def with_tests(spec: SolveSpec, moments: Moments, point: Point) -> Point:
    """A pruned point with its tests, and the λ at which an ℓ1 graph has about as many edges."""
    assert point.precision is not None and point.thresholds is not None
    evidence = w_step.evidence_from(spec, moments, math.inf).widened(point.thresholds.dispersion)
    tests = EdgeTests(evidence.given(point.precision), point.precision, point.thresholds.ridge)
    upper = np.flatnonzero(tests.rows < tests.columns)
    shown = upper[
        strongest_between(
            spec.owners[tests.rows[upper]], spec.owners[tests.columns[upper]], tests.partial[upper]
        )
    ]
    # An edge of categorical variables is the best of several tries.
    n_tries = np.bincount(spec.owners)[spec.owners]
    p_values = 2 * special.ndtr(-tests.levels) * n_tries[tests.rows] * n_tries[tests.columns]
    guess = np.quantile(np.abs(tests.partial), 0.25) if point.n_edges else 0.0
    warm = point.precision
    if isinstance(evidence.observed, Candidates):  # whose solves cost little on the sparse side
        guess, warm = 2 * guess, evidence.no_edges()
    lam, _ = solve_for_edges(
        evidence.latent,
        w_step.penalty_at(spec, moments.frozen, float(guess)),
        point.n_edges,
        count=partial(w_step.count_edges, spec),
        warm=warm,
        rough=True,
        slack=int(_EDGE_SLACK * point.n_edges),
    )
    return replace(
        point, lam=lam, tests=np.array([tests.standard_errors, np.minimum(p_values, 1)])[:, shown]
    )


def _refit(
    covariance: Covariance | Candidates, point: Point, n: float, tol: float
) -> Solution | None:
    """The refit, or None if there are too few rows for one.

    Duplicate or collinear columns have no refit however many rows there are, and their edges come
    first on a path. They are given a little noise of their own, so that the rest can be scored.
    """
    support, variance = point.precision, covariance.variance
    assert support is not None
    if isinstance(covariance, Candidates):
        # Rare columns repeat each other in many ways, so a whole path shares one ridge.
        ridge, warm = (point.thresholds.ridge, support) if point.thresholds else (_WIDE_RIDGE, None)
        return refit(covariance.with_variance(variance * (1 + ridge)), support, warm=warm, tol=tol)
    entries = sparse.triu(support, 1, "coo")
    j, k = entries.row, entries.col
    is_twin = covariance.at(j, k) ** 2 > (1 - _JITTER) * variance[j] * variance[k]
    solution = None
    for jittered in (np.union1d(j[is_twin], k[is_twin]), np.arange(len(variance))):
        noisier = variance * (1 + _JITTER * np.isin(np.arange(len(variance)), jittered))
        solution = refit(covariance.with_variance(noisier), support, tol=tol)
        if (solution is not None and solution.converged) or n <= 2 * len(variance):
            break
    return solution
