"""Minimise the objective over the diagonal and a fixed set of pairs, by a quasi-Newton method.

This is L-BFGS, started from `Curvature`. An entry keeps its sign within a step, and stops at zero.
"""

from collections import deque

import numpy as np

from iggl_dask.cholesky import Inverse, Pattern
from iggl_dask.glasso.host import host
from iggl_dask.glasso.symmetric import Symmetric
from iggl_dask.glasso.wide.curvature import Curvature

UNBOUNDED = 1e8  # a diagonal entry this large shows that there is no minimum
_MEMORY = 12  # steps; more saved few iterations
_STALE = 0.4  # the change in the log of a diagonal entry that calls for new curvature
_SHORTEST_STEP = 1e-4
_PATIENCE = 60  # steps in which neither the longest Newton step nor the objective falls by much
_MUCH = 0.1, 1e-3  # as a share of that step; and of all that the objective has fallen
_MANY = 0.02  # and the share of entries that must have been freed or stopped to do so
_ROUNDING = 1e-12  # of the objective, relative to the sum of its terms' sizes


def violation(
    values: np.ndarray, sigma: np.ndarray, correlation: np.ndarray, bound: np.ndarray
) -> np.ndarray:
    """What Σ lacks to meet the optimality conditions of these entries of W."""
    gap = correlation - sigma
    return gap - np.where(values == 0, np.clip(gap, -bound, bound), -np.copysign(bound, values))


def diagonal_without(edges: Symmetric, sigma: np.ndarray) -> np.ndarray:
    """The diagonal that keeps that of ΣW as it is, when these edges are taken out."""
    shares, m = edges.values * sigma, len(edges.diagonal)
    return (
        edges.diagonal + np.bincount(edges.rows, shares, m) + np.bincount(edges.columns, shares, m)
    )


class Newton:
    """W is the vector `x`: the diagonal, and then an entry for each pair of `correlation`."""

    inverse: Inverse

    def __init__(self, pattern: Pattern, correlation: Symmetric, bound: np.ndarray) -> None:
        self._pattern, self._m = pattern, len(correlation.diagonal)
        everyone = np.arange(self._m)
        self._rows = np.append(everyone, correlation.rows)
        self._columns = np.append(everyone, correlation.columns)
        self._places = pattern.places(self._rows, self._columns)
        self._target = np.append(correlation.diagonal, correlation.values)
        self._bound = np.append(np.zeros(self._m), bound)
        self._copies = np.where(self._rows == self._columns, 1.0, 2.0)
        self._steps: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        self._free = self._curved = np.zeros(len(self._rows), bool)
        self._curved_at = np.ones(self._m)
        self.n_iter = 0

    def move_to(self, x: np.ndarray, most: float = np.inf) -> bool:
        """Make `x` the iterate, if it is positive definite and its objective is under `most`."""
        host().tick(self._pattern.n_core**3 / 30 + 200 * (len(self._pattern.later) + len(x)) + 3e5)
        matrix = self._pattern.zeros()
        matrix[self._places] = x
        try:
            inverse = Inverse(self._pattern, matrix)
        except np.linalg.LinAlgError:
            return False
        linear = self._copies @ (self._target * x + self._bound * np.abs(x))
        if not linear - inverse.log_det <= most:
            return False
        self.x, self.inverse, self._objective = x, inverse, linear - inverse.log_det
        self._sigma = inverse.on_pattern[self._places]
        return True

    def run(self, accuracy: float, max_iter: int) -> bool:
        """Step until no block's Newton step is longer than `accuracy`. False if that fails."""
        insists, start, shortest, marked, since = True, self._objective, np.inf, np.inf, 0
        while self.x[: self._m].max() <= UNBOUNDED:
            gradient = self._copies * violation(self.x, self._sigma, self._target, self._bound)
            wanted = (self.x != 0) | (gradient != 0)
            is_current = self._refresh(wanted, insists)
            gradient *= self._free
            lengths = self._curvature.lengths(gradient)
            if insists := lengths.max() <= accuracy:
                if is_current:
                    return True
                continue
            has_fallen = marked - self._objective > _MUCH[1] * (start - self._objective)
            if has_fallen or lengths.max() < (1 - _MUCH[0]) * shortest:
                shortest, marked, since = min(shortest, lengths.max()), self._objective, self.n_iter
            if self.n_iter >= min(max_iter, since + _PATIENCE):
                break
            self.n_iter += 1
            # A long Newton step would leave the positive definite matrices.
            direction = self._direction(gradient, 1 / (1 + lengths)) * self._free
            if insists := not self._search(gradient, direction, compensates=bool(self._steps)):
                if is_current and not self._steps:
                    break
                self._steps.clear()
        return False

    def _refresh(self, wanted: np.ndarray, insists: bool) -> bool:
        """Set which entries move. Returns whether the curvature is that of the `wanted` ones."""
        m, n_changed = self._m, int(np.count_nonzero(wanted != self._curved))
        is_stale = np.abs(np.log(self.x[:m] / self._curved_at)).max() > _STALE
        if is_stale or n_changed > (0 if insists else _MANY * (len(wanted) - m)):
            edges = m + np.flatnonzero(wanted[m:])
            ends = self._rows[edges], self._columns[edges]
            self._curvature = Curvature.at(self.inverse, *ends, edges)
            self._curved, self._curved_at, n_changed = wanted, self.x[:m], 0
        stopped, self._free = np.flatnonzero(self._free & ~wanted), wanted & self._curved
        for step, change in self._steps:
            step[stopped] = change[stopped] = 0.0
        return n_changed == 0

    def _direction(self, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """The two loops of L-BFGS."""
        steps = [(s, y, curved) for s, y in self._steps if (curved := s @ y) > 0]
        direction, weights = -gradient, []
        for step, change, curved in reversed(steps):
            weights.append(step @ direction / curved)
            direction -= weights[-1] * change
        scale = 0.5  # blocks overlap, so their steps add up to too much
        if steps:
            _, change, curved = steps[-1]
            scale = curved / (change @ self._curvature.solve(change, damping))
        direction = self._curvature.solve(direction, scale * damping)
        for (step, change, curved), weight in zip(steps, reversed(weights), strict=True):
            direction += (weight - change @ direction / curved) * step
        return direction

    def _search(self, gradient: np.ndarray, direction: np.ndarray, compensates: bool) -> bool:
        x, sigma, m, length = self.x, self._sigma, self._m, 1.0
        signs = np.where(x == 0, -gradient, x) * (self._bound > 0)
        rounding = _ROUNDING * (self._copies @ np.abs(x) + abs(self._objective))
        while length > _SHORTEST_STEP:
            trial = x + length * direction
            crossed = np.flatnonzero(trial * signs < 0)
            if compensates:
                edges = Symmetric(
                    trial[:m], self._rows[crossed], self._columns[crossed], trial[crossed]
                )
                trial[:m] = diagonal_without(edges, self._target[crossed])
            trial[crossed] = 0.0
            slope = gradient @ (trial - x)
            if slope < 0 and self.move_to(trial, self._objective + 1e-4 * slope + rounding):
                self._steps.append((trial - x, self._copies * (sigma - self._sigma) * self._free))
                return True
            length *= 0.4
        return False
