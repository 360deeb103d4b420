"""How much more the absent pairs scatter than chance alone would have them.

No real graph is exactly sparse. Its many faint links add to every estimate as noise would.
"""

import numpy as np
from scipy import sparse

from iggl_dask.search.correlations import Correlations
from iggl_dask.search.edge_tests import Tested
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import pattern
from iggl_dask.search.team import Team
from iggl_dask.search.trials import explained, observed_residuals

_PROBES = 30_000  # pairs of each band, which give its dispersion to 0.4%
_CLIPPED_AT = 2.75  # standard errors; a larger residual is a missing edge, not the background


def probes_of(evidence: Evidence) -> sparse.csr_array:
    """Random pairs within each band, or all those of a small one, above the diagonal."""
    rng = np.random.default_rng(0)
    found = [np.empty((2, 0), int)]
    for band in range(1, evidence.bands.max() + 1):
        members = np.flatnonzero(evidence.bands == band)
        n_ordered = len(members) ** 2
        drawn = rng.choice(n_ordered, min(n_ordered, 2 * _PROBES), replace=False)
        found.append(members[np.array(np.divmod(drawn, max(len(members), 1)))])
    j, k = np.hstack(found)
    return sparse.triu(pattern(j[j < k], k[j < k], len(evidence)), format="csr")


def dispersions(
    evidence: Evidence, known: Correlations, tests: Tested, probes: sparse.csr_array, team: Team
) -> np.ndarray:
    """How many times larger than chance each family's residuals are, and 1 if not clearly so.

    Pairs with a rare column seldom meet and show little, so a family takes its commoner band's.
    """
    j, k = (probes > tests.edges + evidence.settled).nonzero()
    spreads = np.sqrt(observed_residuals(evidence, tests))
    chance = evidence.chance.unfilled()

    def squares_of(some: slice) -> np.ndarray:
        residuals = explained(known, tests, j[some], k[some]).left / spreads[j[some]]
        deviations, _ = chance.null(j[some], k[some], residuals)
        return np.minimum(np.abs(residuals) / deviations, _CLIPPED_AT) ** 2

    squares = np.concatenate(team.over_count(squares_of, len(j)))
    bands = np.arange(evidence.bands.max() + 1)
    counts = np.maximum(np.bincount(evidence.bands[j], minlength=len(bands)), 1)
    means = np.bincount(evidence.bands[j], squares, len(bands)) / counts
    errors = np.sqrt(2 / counts)
    within_bands = np.sqrt(np.maximum(means - 2 * errors, 1))
    return within_bands[np.maximum.outer(bands, bands)]
