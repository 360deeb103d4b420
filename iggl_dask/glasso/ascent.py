"""Solve one block, on the unit-diagonal scale: where to start, and when to stop sweeping."""

from typing import NamedTuple

import numpy as np

from iggl_dask._jit import kernel
from iggl_dask.glasso.certificate import certify, certify_densely, precision_from, regressions_of
from iggl_dask.glasso.collinear import move_groups, newton_step
from iggl_dask.glasso.host import host
from iggl_dask.glasso.relaxation import CEILING, Relaxation
from iggl_dask.glasso.sweep import Bounds, SparseRows, fill_bounds, sweep
from iggl_dask.glasso.symmetric import Symmetric, dense_log_det, invert, log_det

# Give up after this many sweeps without progress.
_PATIENCE = 40
# Collinear variables get joint steps from this sweep on.
_SLOW = 4
# They also get a Newton step this often, while a sweep leaves this share of the error.
_NEWTON_EVERY, _CRAWLING = 10, 0.85
# Each lasso is solved to this share of the last sweep's change.
_INNER_ACCURACY = 0.05
# When ΣW − I exceeds the last change by this factor, it overstates the error.
_OVERSTATED = 30
# Changes of Σ below this, if they no longer shrink, are rounding error.
_NOISE = 1e-11
# Entries of W above this let rounding error keep the gap above m·tol².
_HUGE = 1e3
# An eigenvalue further below zero is no rounding error.
_INDEFINITE = 1e-7
# Enough accuracy on the way to a start.
_ROUGH = 1e-2


class Fit(NamedTuple):
    """A block's precision matrix, with the bound of `certify` on its gap."""

    precision: Symmetric
    gap: float
    converged: bool


def _within_rounding(precision: Symmetric, gap: float, tol: float) -> bool:
    """The looser test, for a nearly singular Σ that float64 can improve no further."""
    return bool(precision.diagonal.max() > _HUGE and gap <= len(precision.diagonal) * tol)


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
        self._regressions = SparseRows.empty(len(correlation))
        self._variances = np.ones(len(correlation))
        self._distance = 1.0  # a guess at how far Σ is from the solution
        self._relaxation = Relaxation()
        self._relaxed = self._warm = self.feasible = False

    def start_from(
        self, precision: Symmetric, bounds: Bounds, known: Symmetric | None = None
    ) -> None:
        """With `known`, only those correlations are, and the start gives all others."""
        if len(precision.values) and invert(precision, self._sigma):
            if known is not None:
                self.correlation[:] = self._sigma
                known.write_over(self.correlation)
            share = _pull_within_bounds(self.correlation, bounds, self._sigma)
            self._variances = share / precision.diagonal
            self._regressions = regressions_of(precision)
            self._warm, self._distance = True, 1 - share

    def discard(self) -> None:
        """Forget Σ, which no longer belongs to the fit in hand."""
        self._warm = self.feasible = False

    def run(self, bounds: Bounds, tol: float) -> Fit:
        """Sweep until each column of ΣW − I has a norm of at most `tol`.

        Only plain steps from a feasible start are sure to keep Σ positive definite. Bolder attempts
        come first, and a sweep that finds Σ singular ends them.
        """
        if len(bounds.unit) and not bounds.unit.any() and not np.isinf(bounds.weights).any():
            return self._invert(tol)
        if self._warm:
            fit = self._iterate(bounds, tol, Relaxation(self._relaxation.factor))
            if self.feasible:
                return fit
        # C itself is the one start that meets bounds of zero, though it may be singular.
        for shrink in (True, False) if len(bounds.unit) else (False,):
            for ceiling in (CEILING, 1.0):
                self._start_cold(bounds, shrink)
                fit = self._iterate(bounds, tol, Relaxation(ceiling=ceiling))
                if self.feasible:
                    return fit
                if not self._relaxed:
                    break
        if len(bounds.unit) and self._start_from_above(bounds):
            return self._iterate(bounds, tol, Relaxation(ceiling=1.0))
        return fit

    def _start_from_above(self, bounds: Bounds) -> bool:
        """Find a positive definite Σ within the bounds of an indefinite C, if there is one.

        C + δI is definite for a large δ. Each solve then raises the least eigenvalue of Σ, and δ
        can fall by nearly that much.
        """
        identity, least = np.eye(len(self._sigma)), np.linalg.eigvalsh(self.correlation)[0]
        if least > -_INDEFINITE:
            return False
        excess, least = 0.1 - least, 0.1
        sigma = self.correlation + excess * identity
        while excess > 0:
            size = 1 + excess
            raised = Ascent((self.correlation + excess * identity) / size, self.max_iter)
            raised._sigma[:], raised._variances[:] = sigma / size, least / size
            listed = bounds.listed._replace(values=bounds.listed.values / size)
            within = Bounds(bounds.unit / size**0.5, bounds.weights, listed)
            raised._iterate(within, _ROUGH, Relaxation(ceiling=1.0))
            values = np.linalg.eigvalsh(size * raised._sigma)
            # With W = Σ⁻¹, the objective's linear part is m − δ·tr W. If negative, it has no floor.
            if not raised.feasible or values[0] < _INDEFINITE or excess * np.mean(1 / values) > 1.1:
                return False
            step = min(excess, 0.9 * values[0])
            sigma, excess, least = (
                size * raised._sigma - step * identity,
                excess - step,
                values[0] - step,
            )
        self._start_cold(bounds, shrink=False)
        self._sigma[:], self._variances[:] = sigma, least
        return True

    def _invert(self, tol: float) -> Fit:
        """With no penalty, Σ is C. A sweep would factorise it once for each column."""
        m = len(self._sigma)
        self._sigma[:] = self.correlation
        self._warm, self.feasible = False, dense_log_det(self._sigma) > -np.inf
        if self.feasible:
            inverse = np.linalg.inv(self._sigma)
            inverse = (inverse + inverse.T) / 2
            j, k = np.ascontiguousarray(np.tril(inverse, -1).nonzero())
            precision = Symmetric(inverse.diagonal().copy(), j, k, inverse[j, k])
            error, gap = certify_densely(self._sigma, precision)
            if gap < np.inf:
                return Fit(precision, gap, error <= tol or _within_rounding(precision, gap, tol))
        self.feasible = False
        return Fit(Symmetric.from_diagonal(np.ones(m)), np.inf, False)

    def _start_cold(self, bounds: Bounds, shrink: bool) -> None:
        m = len(self._sigma)
        if shrink:
            Symmetric.from_diagonal(np.ones(m)).write_to(self._sigma)
            share = _pull_within_bounds(self.correlation, bounds, self._sigma)
        else:
            self._sigma[:], share = self.correlation, 0.0
        self._regressions, self._variances = SparseRows.empty(m), np.full(m, share)
        self._distance = 1.0

    def _sweep(self, bounds: Bounds, accuracy: float, factor: float) -> tuple[float, float, int]:
        slack = _INNER_ACCURACY * min(accuracy, 1.0) * self._variances.min()
        host().tick(len(self._sigma) * (len(self._sigma) + len(self._regressions.values)) + 1e5)
        self._regressions, change, total_change, degenerate = sweep(
            self.correlation, bounds, self._sigma, self._regressions, self._variances, slack, factor
        )
        self.n_iter += 1
        self._warm = self.feasible = degenerate == 0
        return change, total_change, degenerate

    def _iterate(self, bounds: Bounds, tol: float, relaxation: Relaxation) -> Fit:
        m = len(self._sigma)
        self._relaxation, self._relaxed = relaxation, False
        change, factor, threshold = tol + self._distance, 1.0, tol
        self._distance = 0.0
        least_change, idle, fewest_degenerate = np.inf, 0, m
        for iteration in range(self.max_iter):
            if iteration >= _SLOW and self.feasible:
                if iteration % _NEWTON_EVERY == 0 and relaxation.rate > _CRAWLING:
                    newton_step(self.correlation, bounds, self._sigma, self._variances)
                    factor = 1.0
                move_groups(
                    self.correlation, bounds, self._sigma, self._regressions, self._variances
                )
            change, total_change, degenerate = self._sweep(bounds, change, factor)
            if degenerate:
                # From a singular start, each sweep can raise the rank of Σ.
                if degenerate >= fewest_degenerate:
                    break
                fewest_degenerate, change = degenerate, 0.0
                continue
            fewest_degenerate = 0
            relaxation.observe(total_change)
            factor, self._relaxed = relaxation.factor, True

            # The next change is a cheap forecast of the error, which costs a sweep to measure.
            if (forecast := change * relaxation.rate) <= threshold:
                fit, error = self._assess(change, tol)
                if fit.converged:
                    return fit
                threshold = forecast * min(0.7, max(0.1, tol / error))

            idle += 1
            if total_change < 0.99 * least_change:
                least_change, idle = total_change, 0
            if idle > _PATIENCE // 8 and change * self._variances.min() <= _NOISE:
                factor = 1.0  # over-relaxation amplifies rounding error
                if idle > _PATIENCE // 4:
                    fit = self._assess(change, tol)[0]
                    at_limit = _within_rounding(fit.precision, fit.gap, tol)
                    return fit._replace(converged=fit.converged or at_limit)
            if idle > _PATIENCE:
                break
        if not self.feasible:
            return Fit(precision_from(self._regressions, self._variances), np.inf, False)
        return self._assess(change, tol)[0]

    def _assess(self, change: float, tol: float) -> tuple[Fit, float]:
        precision = precision_from(self._regressions, self._variances)
        error, gap = certify(self._sigma, precision)
        if error > tol and error > _OVERSTATED * change:
            error, gap = certify_densely(self._sigma, precision)
        return Fit(precision, gap, error <= tol and gap < np.inf), error

    def finish(self, fit: Fit, bounds: Bounds) -> tuple[Fit, float | Symmetric]:
        """Make sure that W is positive definite, and give its log determinant. This spends Σ.

        A certificate proves it, and W then stands for its log determinant.
        """
        if self.feasible and fit.gap < np.inf:
            return fit, fit.precision
        uncertified = self.feasible and fit.gap == np.inf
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
    row, listed = np.full(len(matrix.diagonal), np.inf), bounds.listed
    for entry in range(len(out)):
        j, before = matrix.rows[entry], matrix.rows[entry - 1]
        if len(bounds.unit) and (entry == 0 or j != before):
            fill_bounds(bounds, j, row)
        elif entry == 0 or j != before:  # at the cost of the listed pairs alone
            for place in range(listed.starts[before], listed.starts[before + 1]):
                row[listed.columns[place]] = np.inf
            for place in range(listed.starts[j], listed.starts[j + 1]):
                row[listed.columns[place]] = listed.values[place]
        out[entry] = row[matrix.columns[entry]]


def near_their_bounds(correlation: np.ndarray, bounds: Bounds) -> tuple[Symmetric, np.ndarray]:
    """The penalised pairs with a correlation past half their bound: the bounds, and those."""
    is_near = np.zeros(correlation.shape, bool)
    _mark_near(correlation, bounds, is_near)
    rows, columns = np.divmod(np.flatnonzero(is_near), len(is_near))
    pairs = Symmetric(np.ones(len(is_near)), rows, columns, np.empty(len(rows)))
    return pairs._replace(values=bounds_at(bounds, pairs)), correlation[rows, columns]


@kernel
def _mark_near(correlation: np.ndarray, bounds: Bounds, is_near: np.ndarray) -> None:
    row = np.empty(len(correlation))
    for j in range(len(correlation)):
        fill_bounds(bounds, j, row)
        for k in range(j):
            is_near[j, k] = (2 * abs(correlation[j, k]) > row[k]) & (row[k] > 0)
