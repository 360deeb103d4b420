"""The chance that the graph of a new sample of the same size has an edge too.

A frequency is no such chance. An edge near its threshold was kept partly by luck, which every
replicate shares, and a new sample may prefer any of several variables that are nearly alike. So the
chance is a logistic function of the frequency and some other signs. `benchmarks/recurrence.py` fits
its weights to parts of data sets. What is left is mostly one shift of the log odds for each data
set, which `halves.py` measures on the user's own rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from iggl_dask.covariance.matrix import Covariance
from iggl_dask.fitting.default_fit import as_searched
from iggl_dask.fitting.point import Point
from iggl_dask.results.edges import edge_list, strongest_between
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.patterns import entries
from iggl_dask.search.thresholds import bands_of

_AS_CLOSE = 0.7  # of an edge's correlation, for a variable that could take the other end's place
_SUREST = 0.99  # as a frequency; more replicates should not make an edge seem ever surer
_MARGIN_FROM_TO = 4, 30  # standard errors; up to the first, the frequency tells of the margin
_DIRECT_FROM_TO = 0.1, 1.5


class Signs(NamedTuple):
    """Of each edge between variables, in the order of `edge_list`; or their weights."""

    constant: np.ndarray | float
    frequency: np.ndarray | float  # as a normal quantile
    margin: np.ndarray | float  # the log of that over its nearer threshold
    alternatives: np.ndarray | float  # the log of their number, at the end that has more
    threshold: np.ndarray | float  # its family's level, which is high where few pairs are edges
    directness: np.ndarray | float  # the log of its partial over its plain correlation
    degrees: np.ndarray | float  # the mean of the logs of its ends' numbers of edges
    direct_margin: np.ndarray | float  # `margin` times `directness`


WEIGHTS = Signs(
    constant=4.4,
    frequency=0.82,
    margin=4.92,
    alternatives=-0.72,
    threshold=-1.05,
    directness=0.71,
    degrees=0.66,
    direct_margin=3.06,
)


def log_odds_of(scan: Scan, point: Point, counts: np.ndarray, n_replicates: int) -> np.ndarray:
    """`counts` has the number of replicates with each edge."""
    signs = signs_of(scan, point, counts, n_replicates)
    return np.sum([weight * sign for weight, sign in zip(WEIGHTS, signs, strict=True)], axis=0)  # type: ignore[no-any-return]


def signs_of(scan: Scan, point: Point, counts: np.ndarray, n_replicates: int) -> Signs:
    spec = scan.problem.solve_spec
    assert spec.chance is not None and point.thresholds is not None
    j, k, sizes = edge_list(point.sized)
    shown = strongest_between(spec.owners[j], spec.owners[k], sizes)
    j, k, sizes = j[shown], k[shown], np.abs(sizes[shown])

    S = as_searched(spec, scan.moments).covariance
    correlations = np.abs(S.read(j, k)) / np.sqrt(S.variance[j] * S.variance[k])
    correlations = np.fmax(correlations, 1e-9)  # also where a scan lacks the pair
    n_alternatives = _n_partners(S, np.array([j, k]), _AS_CLOSE * correlations).max(axis=0)
    ends = spec.owners[np.array([j, k])]
    degrees = np.bincount(ends.ravel())[ends]
    bands = bands_of(spec.n_nonzero, spec.chance.n)
    frequencies = np.clip((counts + 0.5) / (n_replicates + 1), 1 - _SUREST, _SUREST)
    levels = point.thresholds.levels[bands[j], bands[k]]
    assert point.tests is not None
    errors, p_values = point.tests
    over_chance = -special.ndtri(p_values / 2) - levels
    over_size = (sizes - point.thresholds.sizes[bands[j], bands[k]]) / np.maximum(errors, 1e-9)
    margins = np.clip(np.fmin(over_chance, over_size), *_MARGIN_FROM_TO)
    if spec.penalty.free is not None:
        levels[entries(spec.penalty.free, j, k) != 0] = -np.inf  # a forced edge always recurs
    margin = np.log(margins / _MARGIN_FROM_TO[0])
    directness = np.log(np.clip(sizes / correlations, *_DIRECT_FROM_TO))
    return Signs(
        constant=np.ones(len(j)),
        frequency=special.ndtri(frequencies),
        margin=margin,
        alternatives=np.log(np.maximum(n_alternatives, 1)),
        threshold=levels,
        directness=directness,
        degrees=np.log(degrees).mean(axis=0),
        direct_margin=margin * directness,
    )


def _n_partners(S: Covariance, variables: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The number of each variable's candidates that correlate with it by at least so much."""
    # One sorted list serves all: j's correlations lie from 2j to 2j + 1, the largest first.
    places = [np.empty(0)]
    for rows, columns, correlations in S.all_pairs(S.variance**-0.5):
        distances = 1 - np.minimum(np.abs(correlations), 1)
        places += [2.0 * rows + distances, 2.0 * columns + distances]
    ordered = np.sort(np.concatenate(places))
    starts = 2.0 * variables
    return np.searchsorted(ordered, starts + 1 - least) - np.searchsorted(ordered, starts)
