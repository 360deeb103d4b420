"""A generous support, from an ℓ1 fit with a low penalty."""

import math

import numpy as np
from scipy import sparse

from iggl_dask.glasso import solve
from iggl_dask.pruning.evidence import Evidence

_LOWEST_LEVEL = 2.0  # an edge that can end up significant seldom starts below it
# More edges than this for each variable only cost time, as a missed one can still come back.
_EDGES_PER_VARIABLE = 5
# A block of near-copies, such as boilerplate, would use up the budget. Pairs that correlate more
# than this get a second one.
_ALIKE = 0.6
_NEAR_ENOUGH = 0.05  # of the budget, as a ratio's logarithm
_MOST_TRIES = 8


def proposal_at(
    evidence: Evidence, level: float, warm: sparse.csr_array | None = None
) -> sparse.csr_array:
    return solve(evidence.observed, evidence.penalty_at(level), warm=warm, rough=True).precision


def propose(evidence: Evidence) -> tuple[float, sparse.csr_array]:
    """The lowest level whose graph is within the budget of edges, and its precision matrix."""
    budget = _EDGES_PER_VARIABLE * len(evidence.noise)
    level = max(_LOWEST_LEVEL, _ranked_correlation(evidence, budget) * math.sqrt(evidence.chance.n))
    precision, power, before = None, 1.5, None
    for attempt in range(1, _MOST_TRIES + 1):
        precision = proposal_at(evidence, level, precision)
        sizes = np.abs(evidence.correlations(precision)[2])
        n_edges = max(np.sum(sizes < _ALIKE), len(sizes) / 2)
        shortfall = math.log(budget / (n_edges + 1))
        if (
            abs(shortfall) < _NEAR_ENOUGH
            or attempt == _MOST_TRIES
            or (shortfall > 0 and level == _LOWEST_LEVEL)
        ):
            break
        # A secant step, as if the count were a power of the level; it halves the level at most.
        if before is not None:
            power = max((shortfall - before[1]) / math.log(level / before[0]), 0.1)
        before = level, shortfall
        level = max(_LOWEST_LEVEL, level * float(np.clip(math.exp(-shortfall / power), 0.5, 2)))
    assert precision is not None
    return level, precision


def _ranked_correlation(evidence: Evidence, rank: int) -> float:
    """The size of the correlation that has this rank, or 0 if there are fewer pairs."""
    largest = np.zeros(rank)
    for _, block in evidence.observed.strips(1 / evidence.spread):
        sizes = np.abs(block)
        largest = np.partition(np.append(largest, sizes[sizes > largest.min()]), -rank)[-rank:]
    return float(largest.min())
