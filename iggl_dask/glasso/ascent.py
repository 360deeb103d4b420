"""Solve one block, on the unit-diagonal scale: where to start, and when to stop sweeping."""

from typing import NamedTuple

import numpy as np

from iggl_dask._jit import kernel
from iggl_dask.glasso.certificate import certify, precision_from
from iggl_dask.glasso.sweep import Bounds, Rows, fill_bounds, sweep
from iggl_dask.glasso.symmetric import Symmetric, dense_log_det, invert, log_det

# Give up after this many sweeps without progress: rounding error has taken over.
_PATIENCE = 40


class Fit(NamedTuple):
    """A block's precision matrix, with the bound of `certify` on its gap."""

    precision: Symmetric
    gap: float
    converged: bool


@kernel
def _pull_within_bounds(correlation: np.ndarray, bounds: Bounds, sigma: np.ndarray) -> float:
    """Scale Σ to a unit diagonal, and move it straight toward C until each positive bound holds.

    A mixture with C stays positive definite, where clipping would not. Returns Σ's share.
    """
    m = len(sigma)
    bound, scale = np.empty(m), np.empty(m)
    for j in range(m):
        scale[j] = 1.0 / np.sqrt(sigma[j, j])
    share = 1.0
    for j in range(m):
        fill_bounds(bounds, j, bound)
        beyond = 0
        for k in range(j):
            distance = abs(sigma[j, k] * scale[j] * scale[k] - correlation[j, k])
            beyond += share * distance > bound[k]
        for k in range(j if beyond else 0):
            distance = abs(sigma[j, k] * scale[j] * scale[k] - correlation[j, k])
            if share * distance > bound[k] > 0.0:
                share = bound[k] / distance
    for j in range(m):
        for k in range(m):
            entry = sigma[j, k] * scale[j] * scale[k]
            sigma[j, k] = correlation[j, k] + share * (entry - correlation[j, k])
        sigma[j, j] = 1.0
    return share


class Ascent:
    """The dual iterate of one block. It outlives a change of bounds, as a warm start."""

    def __init__(self, correlation: np.ndarray, max_iter: int) -> None:
        self.correlation = correlation
        self.max_iter = max_iter
        self.n_iter = 0
        self._sigma = np.empty_like(correlation)
        self._regressions = Rows.empty(len(correlation))
        self._variances = np.ones(len(correlation))
        self._warm = self._feasible = False

    def start_from(self, precision: Symmetric, bounds: Bounds) -> None:
        if len(precision.values) and invert(precision, self._sigma):
            share = _pull_within_bounds(self.correlation, bounds, self._sigma)
            self._variances = share / precision.diagonal
            self._warm = True

    def discard(self) -> None:
        """Forget Σ, which no longer belongs to the fit in hand."""
        self._warm = self._feasible = False

    def run(self, bounds: Bounds, tol: float) -> Fit:
        """Sweep until each column of ΣW − I has a norm of at most `tol`."""
        if self._warm:
            fit = self._iterate(bounds, tol, cautious=False)
            if self._feasible:
                return fit
        # Only a feasible start is sure to keep Σ positive definite.
        m = len(self._sigma)
        self._regressions = Rows.empty(m)
        if len(bounds.unit):
            Symmetric.from_diagonal(np.ones(m)).write_to(self._sigma)
            share = _pull_within_bounds(self.correlation, bounds, self._sigma)
            self._variances = np.full(m, share)
            fit = self._iterate(bounds, tol, cautious=False)
            if self._feasible:
                return fit
        self._sigma[:] = self.correlation
        self._regressions = Rows.empty(m)
        self._variances = np.zeros(m)
        return self._iterate(bounds, tol, cautious=True)

    def _iterate(self, bounds: Bounds, tol: float, *, cautious: bool) -> Fit:
        change, best, best_at = 1.0, np.inf, 0
        threshold = tol
        fewest_degenerate = len(self._sigma) + 1
        for iteration in range(1, self.max_iter + 1):
            slack = 0.01 * min(change, 1.0) * self._variances.min()
            self._regressions, change, degenerate = sweep(
                self.correlation,
                bounds,
                self._sigma,
                self._regressions,
                self._variances,
                slack,
                1.0,
            )
            self.n_iter += 1
            self._warm = self._feasible = degenerate == 0
            if degenerate:
                # From a singular C, each sweep can raise the rank of Σ.
                if not cautious or degenerate >= fewest_degenerate:
                    break
                fewest_degenerate, change = degenerate, 0.0
                continue
            if change <= threshold:
                precision = precision_from(self._regressions, self._variances)
                error, gap = certify(self._sigma, precision)
                if error <= tol and gap < np.inf:
                    return Fit(precision, gap, True)
                threshold = change * min(0.5, tol / error)
            if change < 0.99 * best:
                best, best_at = change, iteration
            elif iteration - best_at > _PATIENCE:
                break
        precision = precision_from(self._regressions, self._variances)
        error, gap = certify(self._sigma, precision) if self._feasible else (np.inf, np.inf)
        return Fit(precision, gap, error <= tol and gap < np.inf)

    def finish(self, fit: Fit, bounds: Bounds) -> tuple[Fit, float]:
        """Make sure that W is positive definite, and give its log determinant. This spends Σ."""
        uncertified = self._feasible and fit.gap == np.inf
        dual = dense_log_det(self._sigma) + len(self._sigma) if uncertified else -np.inf
        self.discard()
        precision, shrinkage = fit.precision, 1e-6
        while not (determinant := log_det(precision, self._sigma)) > -np.inf:
            # Regressions from different stages of an unfinished ascent need not agree.
            precision = precision._replace(diagonal=fit.precision.diagonal * (1 + shrinkage))
            fit, shrinkage = fit._replace(gap=np.inf, converged=False), 4 * shrinkage
        if fit.gap == np.inf:
            penalty = 2 * bounds_at(bounds, precision) @ np.abs(precision.values)
            primal = precision.inner(self.correlation) - determinant + penalty
            fit = Fit(precision, max(float(primal - dual), 0.0), False)
        return fit, determinant


def bounds_at(bounds: Bounds, matrix: Symmetric) -> np.ndarray:
    """The bound on each off-diagonal pair of `matrix`, which lists them row by row."""
    result = np.empty(len(matrix.rows))
    _read_bounds(bounds, matrix, result)
    return result


@kernel
def _read_bounds(bounds: Bounds, matrix: Symmetric, out: np.ndarray) -> None:
    row = np.empty(len(matrix.diagonal))
    for entry in range(len(out)):
        if entry == 0 or matrix.rows[entry] != matrix.rows[entry - 1]:
            fill_bounds(bounds, matrix.rows[entry], row)
        out[entry] = row[matrix.columns[entry]]
