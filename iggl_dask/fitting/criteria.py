"""What is said of a finished point: its information criteria, and the default graph's λ."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.matrix import Covariance
from iggl_dask.covariance.moments import Moments
from iggl_dask.fitting import w_step
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.glasso import Solution, refit, solve_for_edges
from iggl_dask.glasso.host import OutOfWorkError, limited_to
from iggl_dask.glasso.search import strongest_pairs
from iggl_dask.search.precision import cheap_refit
from iggl_dask.search.scores import ebic, pic

_DEVIANCE_ERROR = 0.05  # allowed in a refit: far less than the price of one edge
_EDGE_SLACK = 0.05  # a closer match would cost as many solves again
_WORK_FOR_LAM = 1e9
_TOL_FOR_LAM = 1e-2
_MOST_EDGES_FOR_LAM = 20_000  # past this the solves would only run out of that work
# Shares of a variance.
_JITTER = 1e-4
_WIDE_RIDGE = 1e-2


def scored(spec: SolveSpec, moments: Moments, point: Point, keep_refit: bool) -> Point:
    """The point with its scores, which are NaN if it is unconverged or has no refit."""
    assert point.precision is not None
    n = moments.weight * spec.rows_per_weight
    isolated = moments.frozen.isolated
    m = int(np.sum(~isolated))
    tol = min(1e-3, math.sqrt(_DEVIANCE_ERROR / (n * len(spec.owners))))
    solution = _refit(moments.covariance, point, n, tol) if point.converged else None
    if solution is None or not solution.converged:
        return replace(point, scores={"pic": math.nan, "ebic": math.nan})
    # In the data's units, and without the isolated coordinates' stand-in variance of 1.
    shift = 2 * np.log(spec.data_scale[~isolated]).sum() - isolated.sum()
    deviance = float(n * (solution.objective + shift))
    n_entries = (point.precision.nnz - len(spec.owners)) // 2
    scores = {
        "pic": pic(deviance, n_entries, m),
        "ebic": ebic(deviance, n_entries, max(m, 1), n, spec.choice.ebic_gamma),
    }
    kept = solution.precision if keep_refit else None
    return replace(point, scores=scores, refit=kept, refit_log_det=solution.log_det)


def with_lam(spec: SolveSpec, moments: Moments, point: Point) -> Point:
    """The default graph's point, with the λ at which an ℓ1 graph has about as many edges.

    Where solves are costly, it is the λ that so many pairs pass each by itself.
    """
    S = moments.latent
    n_edges = point.n_edges
    penalty = w_step.penalty_at(spec, moments.frozen, 0.0)
    lam = float(strongest_pairs(S, penalty, n_edges + 1)[0][-1])
    if point.nodewise is None and lam and n_edges <= _MOST_EDGES_FOR_LAM:
        with suppress(OutOfWorkError), limited_to(_WORK_FOR_LAM):
            lam, _ = solve_for_edges(
                S,
                replace(penalty, lam=lam),
                n_edges,
                count=partial(w_step.count_edges, spec),
                warm=sparse.diags_array(1 / S.variance, format="csr"),
                tol=_TOL_FOR_LAM,
                slack=int(_EDGE_SLACK * n_edges),
            )
    return replace(point, lam=lam)


def _refit(covariance: Covariance, point: Point, n: float, tol: float) -> Solution | None:
    """The refit, or None if there are too few rows for one.

    Duplicate or collinear columns have no refit however many rows there are, and their edges come
    first on a path. They are given a little noise of their own, so that the rest can be scored.
    """
    support = point.precision
    variance = covariance.variance
    assert support is not None
    if point.ridge is not None:
        S = covariance.with_variance(variance * (1 + point.ridge))
        return cheap_refit(S, support, tol) if point.nodewise is None else None
    if isinstance(covariance, Candidates):
        # Rare columns repeat each other in many ways, so a whole path shares one ridge.
        return refit(covariance.with_variance(variance * (1 + _WIDE_RIDGE)), support, tol=tol)
    entries = sparse.triu(support, 1, "coo")
    j, k = entries.row, entries.col
    is_twin = covariance.read(j, k) ** 2 > (1 - _JITTER) * variance[j] * variance[k]
    solution = None
    for jittered in (np.union1d(j[is_twin], k[is_twin]), np.arange(len(variance))):
        noisier = variance * (1 + _JITTER * np.isin(np.arange(len(variance)), jittered))
        solution = refit(covariance.with_variance(noisier), support, tol=tol)
        if (solution is not None and solution.converged) or n <= 2 * len(variance):
            break
    return solution
