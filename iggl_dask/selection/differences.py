"""Tests of whether each edge has one size in all groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

_FOR_SHARED = 0.8  # the share of the false discovery rate that the pooled graph's edges may use
_LEAST_VARIANCE = 1e-24


class Sizes(NamedTuple):
    """One group's partial correlations."""

    estimates: np.ndarray
    variances: np.ndarray
    weight: float
    n_batches: int


def differences(groups: Sequence[Sizes], n_behind: np.ndarray) -> pd.DataFrame:
    """The difference, its standard error, and Cochran's test.

    Two groups give the second less the first, and more give the largest less the smallest.
    `n_behind` is the number of rows, in all groups, on which each edge rests.
    """
    estimates, own, weights, n_batches = map(np.array, zip(*groups, strict=True))
    shares, edges = weights / weights.sum(), np.arange(estimates.shape[1])
    # A small group that happens to lack a rare pair would claim to know its size exactly.
    pooled = np.outer(1 / shares, shares**2 @ own)
    variances = np.maximum(np.maximum(own, pooled), _LEAST_VARIANCE)
    low, high = (0, 1) if len(groups) == 2 else (estimates.argmin(axis=0), estimates.argmax(axis=0))
    difference = estimates[high, edges] - estimates[low, edges]
    common = (estimates / variances).sum(axis=0) / (1 / variances).sum(axis=0)
    statistic = ((estimates - common) ** 2 / variances).sum(axis=0) / (len(groups) - 1)
    p_values = special.fdtrc(len(groups) - 1, n_batches.min() - 1, statistic)
    # No difference is rarer than a group's lacking all the rows that would make it up.
    least = np.exp(-np.abs(difference) * n_behind * np.minimum(shares[low], shares[high]))
    return pd.DataFrame(
        {
            "difference": difference,
            "standard_error": np.sqrt(variances[high, edges] + variances[low, edges]),
            "p_value": np.maximum(p_values, least),
        }
    )


def q_values(p_values: np.ndarray, is_shared: np.ndarray, n_shared: int, m: int) -> np.ndarray:
    """The least false discovery rate at which each edge counts as changed.

    This is Benjamini and Hochberg's rule with weights. The pooled graph's `n_shared` edges were
    chosen without regard to the groups. Any other edge was chosen for standing out in one group, so
    it is one try among all pairs.
    """
    n_others = math.comb(m, 2) - n_shared
    share = _FOR_SHARED if n_others and n_shared else float(bool(n_shared))
    with np.errstate(divide="ignore", invalid="ignore"):
        n_tries = np.divide([n_others, n_shared], [1 - share, share])
    scaled = p_values * n_tries[is_shared.astype(int)]
    order, result = np.argsort(scaled, kind="stable"), np.empty(len(scaled))
    rates = scaled[order] / np.arange(1, len(order) + 1)
    result[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return np.clip(result, p_values, 1)
