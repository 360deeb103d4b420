"""The robust location, slopes and scale of one column."""

import numpy as np

from iggl_dask.losses.base import Loss, Sample

_MAD_TO_SD = 1.482602218505602
_KEPT_WITHIN = 4.685  # scales from the fit; cells beyond do not count towards the scale
_MANY_TIES = 0.25  # a share at which ties shrink the MAD by a third
_MAX_ROUNDS = 50  # a backstop for columns whose kept cells flip
_TOLERANCE = 1e-3  # in scales, far below the sampling error of a location


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """The median of `values` repeated `weights` times."""
    if weights.min() == weights.max():
        return float(np.median(values))
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]  # type: ignore[call-overload]
    return float(values[order[middle]].mean())


def robust_fit(
    sample: Sample, loss: Loss, fixed_scale: float | None, fallback_scale: float
) -> tuple[np.ndarray, float]:
    """Return (coefficients on the design, scale).

    The median and the MAD are pulled away by one-sided outliers, so they only start the search.
    It then alternates the loss's own location with the MAD of the cells that are kept.
    """
    y, weights, design = sample.y, sample.weights, sample.design
    coefficients = np.zeros(design.shape[1])
    if not len(y):
        return coefficients, fixed_scale or fallback_scale
    median = weighted_median(y, weights)
    coefficients[:1] = median
    # In a mostly-zero column the zeros would give a scale of 0, and reject all else.
    commonest = 0.0 if np.mean(y == 0) >= np.mean(y == median) else median
    tied = y == commonest
    if tied.all():
        return coefficients, fixed_scale or fallback_scale
    least_scale = 1e-8 * float(np.median(np.abs(y[~tied] - commonest)))
    if weights[tied].sum() > _MANY_TIES * weights.sum() and tied.sum() > 1:
        least_scale = _MAD_TO_SD * weighted_median(np.abs(y[~tied] - commonest), weights[~tied])

    def spread(residuals: np.ndarray, within: float) -> float:
        kept = np.abs(residuals) <= within
        mad = weighted_median(np.abs(residuals[kept]), weights[kept]) if kept.any() else 0.0
        return fixed_scale or max(_MAD_TO_SD * mad, least_scale)

    residuals = y - design @ coefficients
    scale = spread(residuals, np.inf)
    for _ in range(_MAX_ROUNDS):
        standard = residuals / scale
        psi = loss.gradient(standard, 0.0)
        trust = weights * np.divide(psi, standard, out=np.ones(len(y)), where=standard != 0)
        trusted = design.T * trust
        step = np.linalg.lstsq(trusted @ design, trusted @ residuals)[0]
        coefficients += step
        residuals = y - design @ coefficients
        previous, scale = scale, spread(residuals, _KEPT_WITHIN * scale)
        if max(np.abs(step).max(initial=0.0), abs(scale - previous)) < _TOLERANCE * scale:
            break
    return coefficients, scale
