"""The scalar problem of one cell, solved for many cells at once."""

import numpy as np

from iggl_dask._jit import kernel
from iggl_dask.losses.compiled import evaluate

# Rows of the work array: what `evaluate` writes, then the bracket and the step limit.
VALUE, GRADIENT, WEIGHT, _LOW, _HIGH, _LIMIT = range(6)
WORK_ROWS = 6

_MAX_STEPS = 500
_STEP_TOLERANCE = 1e-8


@kernel
def prox(
    address: int,
    parameters: np.ndarray,
    reach: float,
    pull: float,
    n: int,
    t: np.ndarray,
    y: np.ndarray,
    centre: np.ndarray,
    work: np.ndarray,
) -> int:
    """Move each `t[i]` downhill to a local minimum of l(t, y) + pull/2 · (t − centre)².

    Steps are Newton's, at most `reach` long at first, and fall back on bisection. A cell whose
    y is NaN stays. `work` is left with the loss's terms. Returns the cells that did not settle.
    """
    for i in range(n):
        work[_LOW, i], work[_HIGH, i], work[_LIMIT, i] = -np.inf, np.inf, reach
    unsettled = 0
    for _ in range(_MAX_STEPS):
        evaluate(address, parameters, n, t, y, work)
        gradient, weight = work[GRADIENT], work[WEIGHT]
        lows, highs, limits = work[_LOW], work[_HIGH], work[_LIMIT]
        unsettled = 0
        for i in range(n):
            now, limit = t[i], limits[i]
            slope = gradient[i] + pull * (now - centre[i])
            slope = slope if y[i] == y[i] else 0.0
            curvature, least = weight[i] + pull, 0.1 * pull + 1e-300
            step = -slope / (curvature if curvature > least else least)
            too_long = abs(step) > limit
            step = np.copysign(limit, step) if too_long else step
            limits[i] = 2.0 * limit if too_long else limit
            low = now if slope < 0.0 else lows[i]
            high = now if slope > 0.0 else highs[i]
            lows[i], highs[i] = low, high
            tolerance = _STEP_TOLERANCE * (1.0 + abs(now))
            moved = now + step
            outside = (abs(step) > tolerance) & ((moved <= low) | (moved >= high))
            moved = 0.5 * (low + high) if outside else moved
            unsettled += abs(moved - now) > tolerance
            t[i] = moved
        if unsettled == 0:
            break
    return unsettled
