"""Minimise tr(SW) − log det W + penalty, block by block."""

import numpy as np
from scipy.sparse import csr_array

from iggl_dask.glasso import blocks
from iggl_dask.glasso.ascent import Ascent
from iggl_dask.glasso.problem import DEFAULT_MAX_ITER, DEFAULT_TOL, Penalty, Solution
from iggl_dask.glasso.reweighting import minimise, only_listed
from iggl_dask.glasso.sweep import Bounds, Rows


def solve(
    S: np.ndarray,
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
    m, lam = len(S), float(penalty.lam)
    scale, weights = blocks.scale_and_weights(penalty, m)
    variance = S.diagonal()
    if penalty.diagonal:
        # The diagonal of W is positive, so its penalty is linear and joins tr(SW).
        variance = variance + lam * scale**2 * (weights.diagonal() if len(weights) else 1.0)
    deviation = np.sqrt(variance)
    labels = blocks.components(S, scale, weights, lam)
    start = None if warm is None else blocks.from_csr(warm).scaled(deviation)

    parts = []
    gap, log_det, linear, n_iter, converged = 0.0, -float(np.log(variance).sum()), float(m), 0, True
    for members in blocks.batches(labels):
        unit = scale[members] / deviation[members]
        block_weights = weights[np.ix_(members, members)] if len(weights) else weights
        bounds = Bounds(lam**0.5 * unit, block_weights, Rows.empty(len(members)))
        ascent = Ascent(blocks.correlation_of(S, members, labels, deviation), max_iter)
        if start is not None:
            ascent.start_from(blocks.restrict(start, members), bounds)
        fit, block_log_det, block_penalty = minimise(ascent, bounds, penalty.kind, lam, unit, tol)
        parts.append((members, fit.precision))
        gap += fit.gap
        log_det += block_log_det
        linear += fit.precision.inner(ascent.correlation) + block_penalty - len(members)
        n_iter, converged = max(n_iter, ascent.n_iter), converged and fit.converged
    precision = blocks.to_csr(blocks.join(m, parts).scaled(1 / deviation))
    return Solution(precision, gap, linear - log_det, log_det, n_iter, converged)


def refit(S: np.ndarray, precision: csr_array, *, tol: float = DEFAULT_TOL) -> Solution | None:
    """The maximum-likelihood fit on the support of `precision`, or None where there is none.

    The objective is within about m·tol²/2 of its minimum.
    """
    from scipy.sparse.csgraph import connected_components

    m = len(S)
    deviation = np.sqrt(S.diagonal())
    support = blocks.from_csr(precision)
    labels = connected_components(precision, directed=False)[1].astype(np.intp)
    parts = []
    gap, log_det, n_iter, converged = 0.0, -float(np.log(S.diagonal()).sum()), 0, True
    for members in blocks.batches(labels):
        edges = blocks.restrict(support, members)
        bounds = only_listed(edges._replace(values=np.zeros(len(edges.rows))))
        ascent = Ascent(blocks.correlation_of(S, members, labels, deviation), DEFAULT_MAX_ITER)
        fit = ascent.run(bounds, tol)
        if not ascent.feasible:
            return None
        fit, block_log_det = ascent.finish(fit, bounds)
        parts.append((members, fit.precision))
        gap += fit.gap
        log_det += block_log_det
        n_iter, converged = max(n_iter, ascent.n_iter), converged and fit.converged
    result = blocks.join(m, parts).scaled(1 / deviation)
    objective = result.inner(S) - log_det
    return Solution(blocks.to_csr(result), gap, objective, log_det, n_iter, converged)
