"""What an edge of the default graph must reach: a level against chance, and a size."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from iggl_dask.pruning.edge_tests import EdgeTests

# The rule controls the false share on average. Aiming at half keeps a single graph under `fdr`.
_AIM = 0.5
_TWIN_SIZE = 0.3  # larger edges count as this, or a few near-twins would make all others look small
PINNED = 0.2  # a variable that its neighbours leave less of its variance is nearly a copy
RIDGES = (0.01, 0.1, 1.0)  # shares of a variance. The last makes any S definite


@dataclass(frozen=True)
class Thresholds:
    """What the full data decides, and a replicate takes over."""

    proposal_level: float
    n_proposed: int
    dispersion: float  # multiplies every standard error
    background: float  # the dispersion about the pruned graph, from which a pair must stand out
    level: float
    size: float  # of a partial correlation
    ridge: np.ndarray  # the share that was added to each variance so that a refit exists


def false_discovery_level(levels: np.ndarray, n_pairs: int, rate: float) -> float:
    """Benjamini and Hochberg's rule, as the level to reach. Pairs without a level fail."""
    ranks = np.arange(1, len(levels) + 2)
    bars = -special.ndtri(np.minimum(rate * ranks / n_pairs, 1) / 2)
    passing = np.flatnonzero(np.sort(levels)[::-1] >= bars[:-1])
    return float(bars[passing[-1] if len(passing) else 0])


def typical_size(partials: np.ndarray) -> float:
    """The size above which half of the sum of squares lies."""
    squares = np.sort(np.minimum(np.abs(partials), _TWIN_SIZE) ** 2)
    total = np.cumsum(squares)
    return float(np.sqrt(squares[np.searchsorted(total, total[-1] / 2)])) if len(squares) else 0.0


def with_bars(
    found: Thresholds, tests: EdgeTests, n_pairs: int, fdr: float, min_size: float
) -> Thresholds:
    on_trial = ~tests.is_free & (tests.rows < tests.columns)
    levels = tests.levels_of_edges
    level = false_discovery_level(levels[on_trial], n_pairs, _AIM * fdr)
    size = min_size * typical_size(tests.partial[on_trial & (levels >= level)])
    return replace(found, level=level, size=size)
