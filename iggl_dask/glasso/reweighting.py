"""The adaptive lasso, MCP and SCAD, as sequences of weighted ℓ1 problems."""

import numpy as np

from iggl_dask.glasso.ascent import Ascent, Fit, bounds_at
from iggl_dask.glasso.sweep import Bounds, SparseRows
from iggl_dask.glasso.symmetric import Symmetric, off_diagonal_rows
from iggl_dask.glasso.wide.descent import Descent

MCP_GAMMA = 3.0  # the customary values of these two penalties
SCAD_A = 3.7


def only_listed(bounds: Symmetric) -> Bounds:
    """Bounds that forbid every pair but those given."""
    return Bounds(np.empty(0), np.empty((0, 0)), off_diagonal_rows(bounds))


def _overridden(bounds: Bounds, pairs: Symmetric) -> Bounds:
    """Of two entries for one pair in a row of `listed`, the later one counts."""
    old, new = bounds.listed, off_diagonal_rows(pairs)
    places = np.repeat(old.starts[1:], np.diff(new.starts))
    merged = (np.insert(a, places, b) for a, b in zip(old[1:], new[1:], strict=True))
    return bounds._replace(listed=SparseRows(old.starts + new.starts, *merged))


def _concave(kind: str, level: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The penalty and its slope. The slope is `level` up to a knee, then falls linearly to 0."""
    knee, width = (0.0, MCP_GAMMA) if kind == "mcp" else (1.0, SCAD_A - 1)
    past_knee = np.clip(size - knee * level, 0.0, width * level)
    value = level * (np.minimum(size, knee * level) + past_knee) - past_knee**2 / (2 * width)
    return value, np.where(past_knee < width * level, level - past_knee / width, 0.0)


def minimise(
    solver: Ascent | Descent, bounds: Bounds, kind: str, lam: float, scale: np.ndarray, tol: float
) -> tuple[Fit, float | Symmetric, float]:
    """Fit one block. Returns the fit, its log determinant and its off-diagonal penalty.

    `bounds` are those of the ℓ1 penalty, and scale_j·scale_k·|w_jk| is the size of an edge.
    """
    fit = solver.run(bounds, tol)
    if kind in ("mcp", "scad"):
        return _approximate_linearly(solver, fit, bounds, kind, scale, tol)
    if kind == "adaptive":
        pilot, pilot_converged = fit.precision, fit.converged
        weights = lam / np.abs(pilot.scaled(scale).values)
        bounds = only_listed(pilot._replace(values=bounds_at(bounds, pilot) * weights))
        fit = solver.run(bounds, tol)
        fit = fit._replace(converged=fit.converged and pilot_converged)
    fit, log_det = solver.finish(fit, bounds)
    return fit, log_det, 2 * float(bounds_at(bounds, fit.precision) @ np.abs(fit.precision.values))


def _approximate_linearly(
    solver: Ascent | Descent, fit: Fit, l1: Bounds, kind: str, scale: np.ndarray, tol: float
) -> tuple[Fit, float | Symmetric, float]:
    """Replace the penalty by its tangent at the last fit, until the tangent stops moving."""

    def tangent(precision: Symmetric) -> tuple[float, np.ndarray]:
        unit = scale[precision.rows] * scale[precision.columns]
        level = bounds_at(l1, precision) / unit
        value, slope = _concave(kind, level, unit * np.abs(precision.values))
        return 2 * float(value.sum()), slope * unit

    bounds, accuracy, settled = l1, tol, False
    for _ in range(solver.max_iter):
        if not fit.converged:
            break
        slopes = tangent(fit.precision)[1]
        moved = np.abs(slopes - bounds_at(bounds, fit.precision)).max(initial=0.0)
        if settled := bool(moved <= tol and accuracy <= tol):
            break
        # There is no use in solving exactly for a tangent that is about to move.
        accuracy = tol if moved <= tol else max(tol, min(moved, 1e-2))
        next_bounds = _overridden(l1, fit.precision._replace(values=slopes))
        next_fit = solver.run(next_bounds, accuracy)
        if next_fit.gap == np.inf:
            # Large edges go unpenalised, so with a singular S there may be no minimum.
            solver.discard()
            break
        fit, bounds = next_fit, next_bounds
    fit, log_det = solver.finish(fit._replace(converged=settled), bounds)
    return fit, log_det, tangent(fit.precision)[0]
