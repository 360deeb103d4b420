"""Minimise tr(SW) − log det W + penalty, block by block."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from iggl_dask.covariance.matrix import Covariance
from iggl_dask.glasso import blocks
from iggl_dask.glasso.ascent import Ascent, Fit, near_their_bounds
from iggl_dask.glasso.problem import DEFAULT_MAX_ITER, DEFAULT_TOL, Penalty, Solution
from iggl_dask.glasso.reweighting import minimise, only_listed
from iggl_dask.glasso.sweep import Bounds, SparseRows
from iggl_dask.glasso.symmetric import invert, off_diagonal_rows


def solve(
    S: Covariance | np.ndarray,
    penalty: Penalty,
    *,
    warm: csr_array | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Solution:
    """The penalised fit to S, which must be float64, symmetric and have a positive diagonal.

    `warm` is the precision matrix of a nearby problem. On the unit-diagonal scale, the solver stops
    when each column of ΣW − I has a norm of at most `tol`, where Σ is the dual point. The gap is
    then at most about m·tol²/2. `max_iter` limits the sweeps of each attempt on each block.
    """
    S = Covariance.of(S)
    lam, scale = float(penalty.lam), penalty.scales(len(S))
    # The diagonal of W is positive, so its penalty is linear and joins tr(SW).
    S = S.with_variance(S.variance + penalty.on_diagonal(len(S)))
    deviation = np.sqrt(S.variance)
    start = None if warm is None else blocks.from_csr(warm).scaled(deviation)

    def fit_block(members: np.ndarray, ascent: Ascent) -> tuple[Fit, float, float]:
        unit, weights = (
            scale[members] / deviation[members],
            penalty.weights_between(members, members),
        )
        if isinstance(S.entries, csr_array):
            weights = np.where(np.isnan(ascent.correlation), np.inf, weights if len(weights) else 1)
            np.nan_to_num(ascent.correlation, copy=False)
        bounds = Bounds(lam**0.5 * unit, weights, SparseRows.empty(len(members)))
        if penalty.surcharge and lam:
            pairs, values = near_their_bounds(ascent.correlation, bounds)
            rows, columns = members[pairs.rows], members[pairs.columns]
            extra = penalty.surcharge(rows, columns, values) / deviation[rows] / deviation[columns]
            raised = np.minimum(pairs.values + extra, 2 * np.abs(values))
            bounds = bounds._replace(listed=off_diagonal_rows(pairs._replace(values=raised)))
        if start is not None:
            ascent.start_from(blocks.restrict(start, members), bounds)
        return minimise(ascent, bounds, penalty.kind, lam, unit, tol)

    return _by_blocks(S, blocks.components(S, penalty), fit_block, max_iter)


def refit(
    S: Covariance | np.ndarray,
    precision: csr_array,
    *,
    tol: float = DEFAULT_TOL,
    warm: csr_array | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Solution | None:
    """The maximum-likelihood fit on the support of `precision`, or None where there is none.

    The objective is within about m·tol²/2 of its minimum.
    """
    S, support = Covariance.of(S), blocks.from_csr(precision)
    start = None if warm is None else blocks.from_csr(warm).scaled(np.sqrt(S.variance))

    def fit_block(members: np.ndarray, ascent: Ascent) -> tuple[Fit, float, float]:
        edges = blocks.restrict(support, members)
        bounds = only_listed(edges._replace(values=np.zeros(len(edges.rows))))
        if start is not None:
            ascent.start_from(blocks.restrict(start, members), bounds)
        fit = ascent.run(bounds, tol)
        if not ascent.feasible:
            raise _NoMaximumError
        return *ascent.finish(fit, bounds), 0.0

    with suppress(_NoMaximumError):
        return _by_blocks(S, blocks.connected(precision, np.arange(len(S))), fit_block, max_iter)
    return None


class _NoMaximumError(Exception):
    """A block's likelihood is unbounded."""


def _by_blocks(
    S: Covariance,
    labels: np.ndarray,
    fit_block: Callable[..., Any],
    max_iter: int = DEFAULT_MAX_ITER,
) -> Solution:
    """Join the blocks' fits, each of which comes with its log determinant and its penalty."""
    m, deviation, parts = len(S), np.sqrt(S.variance), []
    gap, log_det, linear, n_iter, converged = (
        0.0,
        -float(np.log(S.variance).sum()),
        float(m),
        0,
        True,
    )
    for members in blocks.batches(labels):
        ascent = Ascent(blocks.correlation_of(S, members, labels, deviation), max_iter)
        fit, block_log_det, block_penalty = fit_block(members, ascent)
        parts.append((members, fit.precision))
        gap, log_det = gap + fit.gap, log_det + block_log_det
        linear += fit.precision.inner(ascent.correlation) + block_penalty - len(members)
        n_iter, converged = max(n_iter, ascent.n_iter), converged and fit.converged
    precision = blocks.to_csr(blocks.join(m, parts).scaled(1 / deviation))
    return Solution(precision, gap, linear - log_det, log_det, n_iter, converged)


def inverse_of(precision: csr_array, deviation: np.ndarray) -> np.ndarray:
    """W⁻¹ over deviation_j·deviation_k, for a positive definite W."""
    out = np.empty(precision.shape)
    if not invert(blocks.from_csr(precision).scaled(deviation), out):
        raise FloatingPointError("a fitted precision matrix is singular")
    return out
