"""The methods that `benchmarks.paper` sets beside iGGL. Each returns a graph of `n_edges`."""

import numpy as np
from scipy import stats
from scipy.special import expit

import iggl_dask as ig

_MOST_HALVINGS = 20
_MOST_STEPS, _TOLERANCE = 500, 1e-4


def graphical_lasso(data: np.ndarray, n_edges: int) -> ig.Graph:
    """The graphical lasso on the correlation matrix."""
    return ig.fit(data, "gaussian", n_edges=n_edges)


def rank_based(data: np.ndarray, n_edges: int) -> ig.Graph:
    """The nonparanormal: the graphical lasso on normal scores of the ranks."""
    return graphical_lasso(stats.norm.ppf(stats.rankdata(data, axis=0) / (len(data) + 1)), n_edges)


def log_counts(counts: np.ndarray, n_edges: int, degree: int = 1) -> ig.Graph:
    """The graphical lasso on log(1 + y), less a polynomial in the log row total."""
    counts = counts[counts.any(axis=1)]
    logs = np.log1p(counts)
    design = np.vander(np.log(counts.sum(axis=1)), degree + 1)
    return graphical_lasso(logs - design @ np.linalg.lstsq(design, logs)[0], n_edges)


def nodewise_logistic(spins: np.ndarray, n_edges: int) -> np.ndarray:
    """An ℓ1 logistic regression of each ±1 column on the others; either direction makes an edge."""
    centred = spins - spins.mean(axis=0)
    ones = (spins > 0).astype(float)
    low, high = 0.0, 0.5
    slopes = nearest = np.zeros((spins.shape[1],) * 2)
    for _ in range(_MOST_HALVINGS):
        lam = (low + high) / 2
        slopes = logistic_slopes(centred, ones, lam, slopes)
        nearest = min(nearest, slopes, key=lambda each: abs(_n_edges(each) - n_edges))
        if _n_edges(slopes) == n_edges:
            break
        low, high = (lam, high) if _n_edges(slopes) > n_edges else (low, lam)
    return nearest


def logistic_slopes(
    centred: np.ndarray, ones: np.ndarray, lam: float, start: np.ndarray
) -> np.ndarray:
    """All the regressions at once, one a column, by accelerated proximal gradient steps."""
    n, m = centred.shape
    design = np.column_stack([centred, np.ones(n)])
    step = 4 * n / np.linalg.norm(design, 2) ** 2
    thresholds = np.vstack([np.full((m, m), step * lam), np.zeros(m)])
    np.fill_diagonal(thresholds, np.inf)
    current = ahead = np.vstack([start, np.zeros(m)])
    for k in range(_MOST_STEPS):
        moved = ahead - step / n * (design.T @ (expit(design @ ahead) - ones))
        moved -= np.clip(moved, -thresholds, thresholds)
        is_settled = np.abs(moved - ahead).max() < _TOLERANCE * step
        current, ahead = moved, moved + k / (k + 3) * (moved - current)
        if is_settled:
            break
    return current[:m]


def _n_edges(slopes: np.ndarray) -> int:
    return np.count_nonzero(np.abs(slopes) + np.abs(slopes.T)) // 2
