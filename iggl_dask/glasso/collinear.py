"""Joint steps for nearly collinear variables.

Such variables pin each other's rows of Σ, so a sweep, which moves one at a time, hardly moves them.
"""

import numpy as np

from iggl_dask.glasso.sweep import Bounds, Rows, fill_bounds

# A variable is pinned when the others leave less than this share of its variance unexplained.
_PINNED = 0.1
_MOST_PINNED = 256


def move_groups(
    correlation: np.ndarray,
    bounds: Bounds,
    sigma: np.ndarray,
    regressions: Rows,
    variances: np.ndarray,
) -> None:
    """Raise log det Σ over the rows of each pinned variable and its main regressors together."""
    starts, columns, values = regressions
    pinned = np.flatnonzero(variances < _PINNED)
    moved = np.zeros(len(sigma), bool)
    for j in pinned[np.argsort(variances[pinned], kind="stable")][:_MOST_PINNED]:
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
    room = np.empty_like(step)
    for row, j in zip(room, group.tolist(), strict=True):
        fill_bounds(bounds, j, row)
    room = np.maximum(room - np.sign(step) * (rows - correlation[group]), 0.0)
    blocked = np.abs(step) > room
    rows += step * (room[blocked] / np.abs(step[blocked])).min(initial=1.0)
    sigma[group], sigma[:, group] = rows, rows.T
