"""Tests of whether each edge has one size in all groups."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from iggl_dask.selection.jackknife import Sizes

_FOR_SHARED = 0.8  # the share of the false discovery rate that the pooled graph's edges may use
_LEAST_VARIANCE = 1e-24


def variances_of(deviations: np.ndarray, shares: np.ndarray, are_paired: bool) -> np.ndarray:
    """From a jackknife's groups × batches × estimates, in groups with these shares of the rows.

    What paired groups have in common cancels in every difference, and so is left out.
    """
    if are_paired:
        deviations = (deviations - deviations.mean(axis=0)) / math.sqrt(1 - 1 / len(shares))
    variances = np.square(deviations, dtype=float).sum(axis=1)
    if not are_paired:
        # A small group that happens to lack a rare pair would claim to know its size exactly.
        pooled = np.outer(1 / shares, shares**2 @ variances)
        variances = np.maximum(variances, pooled)
    return np.maximum(variances, _LEAST_VARIANCE)  # type: ignore[no-any-return]


def cochran(estimates: np.ndarray, variances: np.ndarray, n_batches: int) -> np.ndarray:
    """The p-values of all groups' having one value."""
    common = (estimates / variances).sum(axis=0) / (1 / variances).sum(axis=0)
    statistic = ((estimates - common) ** 2 / variances).sum(axis=0) / (len(estimates) - 1)
    return special.fdtrc(len(estimates) - 1, n_batches - 1, statistic)  # type: ignore[no-any-return]


def differences(groups: Sequence[Sizes], n_behind: np.ndarray, are_paired: bool) -> pd.DataFrame:
    """The difference, its standard error, and Cochran's test.

    Two groups give the second less the first, and more give the largest less the smallest.
    `n_behind` is the number of rows, in all groups, on which each edge rests.
    """
    estimates = np.array([group.estimates for group in groups])
    deviations = np.array([group.deviations for group in groups])
    weights = np.array([group.weight for group in groups])
    n_batches = min(group.n_batches for group in groups)
    shares = weights / weights.sum()
    variances = variances_of(deviations, shares, are_paired)
    edges = np.arange(estimates.shape[1])
    low = 0 if len(groups) == 2 else estimates.argmin(axis=0)
    high = 1 if len(groups) == 2 else estimates.argmax(axis=0)
    difference = estimates[high, edges] - estimates[low, edges]
    p_values = cochran(estimates, variances, n_batches)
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
    n_others = max(math.comb(m, 2) - n_shared, 0)
    if not n_shared:
        share = 0.0
    elif not n_others:
        share = 1.0
    else:
        share = _FOR_SHARED
    with np.errstate(divide="ignore", invalid="ignore"):
        shared_tries = np.divide(n_shared, share)
        other_tries = np.divide(n_others, 1 - share)
    scaled = p_values * np.where(is_shared, shared_tries, other_tries)
    order = np.argsort(scaled, kind="stable")
    rates = scaled[order] / np.arange(1, len(order) + 1)
    result = np.empty(len(scaled))
    result[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return np.clip(result, p_values, 1)
