"""What an edge must reach: a level against chance, and a size. Each family of pairs has its own.

Columns lie in *bands*, by the rows in which they are not zero. A *family* is the pairs between two
bands. Judged together, the many pairs of rare columns would set the common ones' thresholds.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import order_of

# In rows: the bands start at 2, 8, 32, 128 and so on.
_FIRST_BAND = 2
_BAND_RATIO = 4
# Common columns all lie in one band. They are in so many rows, kept within these shares of all.
_COMMON_ROWS = 128
_LEAST_COMMON_SHARE = 1 / 64
_MOST_COMMON_SHARE = 1 / 4
# The rule controls the false share on average. Aiming lower keeps a single graph under `fdr`.
_AIM = 0.6
_FEW_EDGES = 100  # while a graph has fewer, its families share one false discovery rate
_TWIN_SIZE = 0.3  # larger edges count as this, or a few near-twins would make all others look small
# Where there are faint links between all pairs, the typical size is at least so many times theirs.
_OVER_BACKGROUND = 27
SPARED = 0.88  # of its level: what an edge of common columns needs while the graph grows


class Goal(NamedTuple):
    fdr: float
    min_size: float


@dataclass(frozen=True)
class Thresholds:
    """What the full data decides, and a replicate takes over. Arrays are bands × bands."""

    levels: np.ndarray
    sizes: np.ndarray  # of a partial correlation
    dispersions: np.ndarray  # these multiply the standard errors

    @classmethod
    def lowest(cls, bands: np.ndarray, level: float) -> "Thresholds":
        shape = (bands.max() + 1,) * 2
        levels = np.full(shape, float(level))
        levels[0] = levels[:, 0] = np.inf
        return cls(levels, sizes=np.zeros(shape), dispersions=np.ones(shape))

    def eased(self, share: float) -> "Thresholds":
        """With this share of the common columns' level. Rarer ones reach theirs at `SPARED`.

        So where a common pair and a rarer one mask each other, the rarer goes first.
        """
        shares = np.full(self.levels.shape, min(share / SPARED, 1.0))
        shares[-1, -1] = share
        return replace(self, levels=shares * self.levels)


def bands_of(n_nonzero: np.ndarray, n: float) -> np.ndarray:
    """Each column's band. Band 0 has no edges: its columns are constant, or in one row only."""
    common = np.clip(_COMMON_ROWS, _LEAST_COMMON_SHARE * n, _MOST_COMMON_SHARE * n)
    rows = np.minimum(n_nonzero, max(common, _FIRST_BAND)) * (1 + 1e-9)
    return np.searchsorted(fewest_rows(np.arange(1, 30)), rows, side="right")


def fewest_rows(bands: Any) -> Any:
    return _FIRST_BAND * _BAND_RATIO ** (bands - 1)


def false_discovery_level(
    levels: np.ndarray, n_pairs: int, rate: float, n_families: int, n_edges: int
) -> float:
    """Benjamini and Hochberg's rule in one family, as the level to reach. Other pairs fail.

    Each family without an edge has its own chance of false ones. So the families share the first
    rank, and the others too while the whole graph's `n_edges` are few.
    """
    step = (n_edges**2 + _FEW_EDGES**2 / n_families) / (n_edges**2 + _FEW_EDGES**2)
    ranks = 1 / n_families + step * np.arange(len(levels) + 1)
    tails = np.minimum(rate * ranks / n_pairs, 1) / 2
    passing = np.flatnonzero(special.ndtr(np.sort(-levels)) <= tails[:-1])
    last = passing[-1] if len(passing) else 0
    return float(-special.ndtri(tails[last]))


def typical_size(partials: np.ndarray) -> float:
    """The size above which half of the sum of squares lies."""
    squares = np.sort(np.minimum(np.abs(partials), _TWIN_SIZE) ** 2)
    total = np.cumsum(squares)
    return float(np.sqrt(squares[np.searchsorted(total, total[-1] / 2)]))


def thresholds_for(
    goal: Goal,
    evidence: Evidence,
    dispersions: np.ndarray,
    bands: np.ndarray,
    levels: np.ndarray,
    partials: np.ndarray,
) -> Thresholds:
    """The thresholds that edges set, with ends in these `bands`, and these levels and sizes."""
    n_pairs = _pairs_on_trial(evidence)
    families = np.argwhere(np.triu(n_pairs))
    codes = np.ravel_multi_index((bands.min(axis=0), bands.max(axis=0)), n_pairs.shape)
    by_family = np.split(order_of(codes), np.cumsum(np.bincount(codes, minlength=n_pairs.size)))

    needed = np.full(n_pairs.shape, np.inf)
    typical = np.zeros(n_pairs.shape)
    for a, b in families:
        edges = by_family[np.ravel_multi_index((a, b), n_pairs.shape)]
        needed[a, b] = needed[b, a] = false_discovery_level(
            levels[edges], n_pairs[a, b], _AIM * goal.fdr, len(families), len(levels)
        )
        passing = edges[levels[edges] >= needed[a, b]]
        if len(passing):
            typical[a, b] = typical[b, a] = typical_size(partials[passing])

    background = np.sqrt((dispersions**2 - 1) / evidence.chance.n)
    typical = np.minimum(np.maximum(typical, _OVER_BACKGROUND * background), _TWIN_SIZE)
    return Thresholds(needed, goal.min_size * typical, dispersions)


def _pairs_on_trial(evidence: Evidence) -> np.ndarray:
    """Their number in each family."""
    bands = evidence.bands
    counts = np.bincount(bands)
    ordered = np.outer(counts, counts) - np.diag(counts)
    j, k = sparse.coo_array(evidence.settled).coords
    np.subtract.at(ordered, (bands[j], bands[k]), 1)
    ordered[0] = ordered[:, 0] = 0
    return ordered // (1 + np.eye(len(counts), dtype=int))
