"""Joint steps for nearly collinear variables.

Such variables pin each other's rows of Σ, so a sweep, which moves one at a time, hardly moves them.
"""

import numpy as np

from iggl_dask.glasso.sweep import Bounds, SparseRows, fill_bounds

# A variable is pinned when the others leave less than this share of its variance unexplained.
_PINNED = 0.1
_MOST_PINNED = 256  # with the next, keeps a joint step's cubic cost near that of a sweep
_MOST_UNKNOWNS = 1200


def _pinned(variances: np.ndarray) -> np.ndarray:
    """The pinned variables, worst first."""
    pinned = np.flatnonzero(variances < _PINNED)
    return pinned[np.argsort(variances[pinned], kind="stable")][:_MOST_PINNED]


def _rows_of(bounds: Bounds, variables: np.ndarray, m: int) -> np.ndarray:
    rows = np.empty((len(variables), m))
    for row, j in zip(rows, variables.tolist(), strict=True):
        fill_bounds(bounds, j, row)
    return rows


def move_groups(
    correlation: np.ndarray,
    bounds: Bounds,
    sigma: np.ndarray,
    regressions: SparseRows,
    variances: np.ndarray,
) -> None:
    """Raise log det Σ over the rows of each pinned variable and its main regressors together."""
    starts, columns, values = regressions
    moved = np.zeros(len(sigma), bool)
    for j in _pinned(variances):
        if moved[j]:
            continue
        own = slice(starts[j], starts[j + 1])
        # Its near copies if it has any, or else whatever moves it by more than its residual.
        main = sigma[j, columns[own]] ** 2 > 1 - _PINNED
        if not main.any():
            main = values[own] ** 2 > variances[j]
        group = np.append(columns[own][main], j)
        moved[group] = True
        neighbours = np.setdiff1d(
            np.concatenate([columns[starts[k] : starts[k + 1]] for k in group]), group
        )
        if len(group) > 1 and len(group) + len(neighbours) < len(sigma):
            _move(correlation, bounds, sigma, group, neighbours)


def _move(
    correlation: np.ndarray,
    bounds: Bounds,
    sigma: np.ndarray,
    group: np.ndarray,
    neighbours: np.ndarray,
) -> None:
    """Step toward the group's independence of the rest, given its neighbours, within the bounds."""
    around = sigma[neighbours]
    try:
        coefficients = np.linalg.solve(around[:, neighbours], around[:, group])
    except np.linalg.LinAlgError:
        return
    rows = sigma[group]
    step = coefficients.T @ around - rows
    step[:, group] = step[:, neighbours] = 0.0
    room = _rows_of(bounds, group, len(sigma))
    room = np.maximum(room - np.sign(step) * (rows - correlation[group]), 0.0)
    blocked = np.abs(step) > room
    rows += step * (room[blocked] / np.abs(step[blocked])).min(initial=1.0)
    sigma[group], sigma[:, group] = rows, rows.T


def newton_step(
    correlation: np.ndarray, bounds: Bounds, sigma: np.ndarray, variances: np.ndarray
) -> None:
    """Raise log det Σ over the pairs of pinned variables that are inside their bounds.

    This reaches what `move_groups` cannot, but only for so many pairs.
    """
    pinned = _pinned(variances)
    block = np.ix_(pinned, pinned)
    bound, offset = (
        _rows_of(bounds, pinned, len(sigma))[:, pinned],
        sigma[block] - correlation[block],
    )
    inside = np.abs(offset) < bound * (1 - 1e-6)
    j, k = (index[:_MOST_UNKNOWNS] for index in np.tril(inside, -1).nonzero())
    if len(j) == 0:
        return
    selector = np.zeros((len(sigma), len(pinned)))
    selector[pinned, np.arange(len(pinned))] = 1.0
    try:
        W = np.linalg.solve(sigma, selector)[pinned]
        W = (W + W.T) / 2
        factor = np.linalg.cholesky(W)
        hessian = W[np.ix_(j, j)] * W[np.ix_(k, k)] + W[np.ix_(j, k)] * W[np.ix_(k, j)]
        low, high = -bound[j, k] - offset[j, k], bound[j, k] - offset[j, k]
        step = np.zeros_like(W)
        step[j, k] = step[k, j] = _ascend_in_box(hessian, W[j, k], low, high)
        # A step of length t adds Σ log(1 + t·e) to log det Σ.
        e = np.linalg.eigvalsh(factor.T @ step @ factor)
    except np.linalg.LinAlgError:
        return
    if e.sum() > 0:
        sigma[block] += step / max(1.0, 2 * float(np.abs(e).max()))


def _ascend_in_box(
    hessian: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Raise gᵀx − ½xᵀHx from x = 0, holding each entry from the moment it meets a bound."""
    hessian.ravel()[:: len(hessian) + 1] *= 1 + 1e-13  # or rounding may leave it indefinite
    inverse = np.linalg.inv(hessian)
    x, direction = np.zeros(len(gradient)), inverse @ gradient
    held = np.zeros(len(x), bool)
    for _ in range(min(len(x), 50)):
        room = np.where(direction > 0, high, low) - x
        blocked = np.flatnonzero(np.abs(direction) > np.abs(room))
        if len(blocked) == 0:
            return x + direction
        shares = np.abs(room[blocked] / direction[blocked])
        first = blocked[shares.argmin()]
        x += shares.min() * direction
        direction *= 1 - shares.min()
        column = inverse[first].copy()
        if not column[first] > 0:
            break
        direction -= column * (direction[first] / column[first])
        inverse -= np.outer(column, column / column[first])
        held[first] = True
        direction[held] = 0.0
    return x
