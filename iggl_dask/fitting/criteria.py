"""Information criteria of a support, scored after an unpenalised refit on it."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.covariance.matrix import Covariance
from iggl_dask.covariance.moments import Moments
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.sequence import Point
from iggl_dask.glasso import Solution, refit

# The paper gives PIC's form without constants. These chose well on simulated graphs.
_PIC_DF, _PIC_INFLATION = 1.0, 0.9
_DEVIANCE_ERROR = 0.05  # allowed in a refit: far less than the price of one edge
_JITTER = 1e-4  # of a variance


def pic(deviance: float, n_edges: int, m: int) -> float:
    df = 2 * n_edges
    inflation = df * math.log(math.e * m * (m - 1) / df) if df else 0.0
    return deviance + _PIC_DF * df + _PIC_INFLATION * inflation


def ebic(deviance: float, n_edges: int, m: int, n: float, gamma: float) -> float:
    return deviance + n_edges * (math.log(n) + 4 * gamma * math.log(m))


def scored(spec: SolveSpec, moments: Moments, point: Point, keep_refit: bool) -> Point:
    """The point with its scores, which are NaN if it is unconverged or has no refit."""
    assert point.precision is not None
    n, m = moments.weight * spec.rows_per_weight, int(np.sum(~moments.frozen.isolated))
    tol = min(1e-3, math.sqrt(_DEVIANCE_ERROR / (n * len(spec.owners))))
    solution = _refit(moments.covariance, point.precision, n, tol) if point.converged else None
    if solution is None or not solution.converged:
        return replace(point, scores={"pic": math.nan, "ebic": math.nan})
    # In the data's units, and without the isolated coordinates' stand-in variance of 1.
    units = 2 * np.log(spec.units[~moments.frozen.isolated]).sum() - moments.frozen.isolated.sum()
    deviance = float(n * (solution.objective + units))
    n_entries = (point.precision.nnz - len(spec.owners)) // 2
    scores = {
        "pic": pic(deviance, n_entries, m),
        "ebic": ebic(deviance, n_entries, max(m, 1), n, spec.ebic_gamma),
    }
    kept = solution.precision if keep_refit else None
    return replace(point, scores=scores, refit=kept, refit_log_det=solution.log_det)


def _refit(
    covariance: Covariance, support: sparse.csr_array, n: float, tol: float
) -> Solution | None:
    """The refit, or None if there are too few rows for one.

    Duplicate or collinear columns have no refit however many rows there are, and their edges come
    first on a path. They are given a little noise of their own, so that the rest can be scored.
    """
    variance, entries = covariance.variance, sparse.triu(support, 1, "coo")
    j, k = entries.row, entries.col
    is_twin = covariance.at(j, k) ** 2 > (1 - _JITTER) * variance[j] * variance[k]
    solution = None
    for jittered in (np.union1d(j[is_twin], k[is_twin]), np.arange(len(variance))):
        noisier = variance * (1 + _JITTER * np.isin(np.arange(len(variance)), jittered))
        solution = refit(covariance.with_variance(noisier), support, tol=tol)
        if (solution is not None and solution.converged) or n <= 2 * len(variance):
            break
    return solution
