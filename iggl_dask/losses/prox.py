"""The scalar problem of one cell, solved for many cells at once."""

import numpy as np

from iggl_dask._jit import lean_kernel
from iggl_dask.losses.compiled import evaluate

# Rows of the work array: what `evaluate` writes, then the bracket and the step limit.
VALUE, GRADIENT, WEIGHT, _LOW, _HIGH, _LIMIT = range(6)
WORK_ROWS = 6

_MAX_STEPS = 500  # more than doubling the reach and then bisecting can need
_STEP_TOLERANCE = 1e-8  # Newton's error after such a step is rounding


@lean_kernel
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
            # Loads first and stores last, or LLVM's overlap checks reject the vector loop.
            now, low, high, limit = t[i], lows[i], highs[i], limits[i]
            slope, present = gradient[i] + pull * (now - centre[i]), y[i] == y[i]
            curvature, least = weight[i] + pull, 0.1 * pull + 1e-300
            slope = slope if present else 0.0
            step = -slope / max(curvature, least)
            too_long, step = abs(step) > limit, max(-limit, min(step, limit))
            low, high = now if slope < 0.0 else low, now if slope > 0.0 else high
            tolerance, moved = _STEP_TOLERANCE * (1.0 + abs(now)), now + step
            outside = (abs(step) > tolerance) & ((moved <= low) | (moved >= high))
            moved = 0.5 * (low + high) if outside else moved
            unsettled += abs(moved - now) > tolerance
            t[i], lows[i], highs[i], limits[i] = moved, low, high, limit * (1.0 + too_long)
        if unsettled == 0:
            break
    return unsettled
