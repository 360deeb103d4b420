"""What the regressions leave unexplained of the absent pairs, and which deserve a trial."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.covariance.candidates import best_of_each, untied
from iggl_dask.covariance.matrix import Pairs
from iggl_dask.search import slots
from iggl_dask.search.correlations import Correlations
from iggl_dask.search.edge_tests import Tested
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import entries, order_of, parts_of, pattern
from iggl_dask.search.regressions import Explained, explain
from iggl_dask.search.team import Team
from iggl_dask.search.thresholds import Thresholds

_RETRIED_FROM = 1.0  # of its level, for a pair that has had a trial


class RoughTests(NamedTuple):
    """About what the test of each absent pair would find."""

    alone: np.ndarray  # its own correlation
    correlations: np.ndarray  # that of a lone pair with the same test
    sizes: np.ndarray


@dataclass(frozen=True)
class Absent:
    """The pairs that are no edges of `tests`, and how near they come to the `thresholds`."""

    evidence: Evidence
    known: Correlations
    tests: Tested
    thresholds: Thresholds
    tried: sparse.csr_array  # those that have had a trial

    def likeliest(self, count: int, ease: float, team: Team) -> sparse.csr_array:
        """Each variable's `count` best among those that seem to reach `ease` of their level."""
        m = len(self.evidence)

        def best_among(some: slice) -> Pairs:
            j, k, scores = self._promising(some, ease)
            best = best_of_each(j, k, scores, m, count)
            return j[best], k[best], scores[best]

        parts = team.over_count(best_among, len(self.known.open_pairs.rows))
        j, k, scores = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        best = best_of_each(j, k, scores, m, count)
        return pattern(j[best], k[best], m)

    def _promising(self, some: slice, ease: float) -> Pairs:
        """Those of some open pairs that seem to reach it, with a score for each."""
        evidence = self.evidence
        bands = evidence.bands
        chance = evidence.chance.unfilled()
        eased = self.thresholds.eased(ease)

        # A rare pair must stand out by itself too. The linear model cannot be trusted to lift one.
        j, k, levels_alone = (array[some] for array in self.known.open_pairs)
        stands_out = np.flatnonzero(levels_alone > eased.levels[bands[j], bands[k]])
        j, k = j[stands_out], k[stands_out]

        # The least that any pair needs, which spares working out the tails of nearly all.
        rough = self._rough_tests(j, k)
        family = bands[j], bands[k]
        least = eased.levels * eased.dispersions * chance.informed.min() / math.sqrt(chance.n)
        is_near = np.abs(rough.correlations) > least[family]
        is_near &= np.abs(rough.sizes) > eased.sizes[family]
        is_near &= (rough.alone * rough.correlations > 0) | ~slots.keeps_its_sign(evidence, j, k)
        j, k, correlations = j[is_near], k[is_near], rough.correlations[is_near]

        family = bands[j], bands[k]
        levels = chance.levels(j, k, correlations, eased.dispersions[family])
        needed = np.where(
            entries(self.tried, j, k),
            _RETRIED_FROM * self.thresholds.levels[family],
            eased.levels[family],
        )
        is_absent = ~entries(self.tests.edges + evidence.settled, j, k)
        is_due = is_absent & (levels > needed)
        j, k = j[is_due], k[is_due]
        return j, k, untied(levels[is_due], j, k, len(evidence))

    def _rough_tests(self, j: np.ndarray, k: np.ndarray) -> RoughTests:
        """Without proxies, and with one neighbour standing for all that explain the other end."""
        latent = 1 - self.evidence.noise_shares
        if self.known.unfilled is not None:
            latent = self.known.matrix.diagonal()
        conditional = self.tests.conditional
        residual = observed_residuals(self.evidence, self.tests)
        covariance = np.zeros(len(j))
        variance = 2 * residual[j] * residual[k]
        gain = np.zeros(len(j))
        for own, other in (j, k), (k, j):
            end = explained(self.known, self.tests, own, other)
            left_of_other = np.maximum(latent[other] - end.closest, conditional[other])
            covariance += end.left
            variance += residual[own] * (left_of_other + self.evidence.noise_shares[other])
            gain += conditional[own] * left_of_other
        sizes = covariance / gain * np.sqrt(conditional[j] * conditional[k])
        return RoughTests(end.correlation, covariance / np.sqrt(variance), sizes)


def explained(known: Correlations, tests: Tested, j: np.ndarray, k: np.ndarray) -> Explained:
    """What j's regression says of each pair (j, k).

    Nothing is read for it: a pair that is neither a candidate nor known counts as uncorrelated.
    """
    out = Explained(*np.empty((len(Explained._fields), len(j))))
    pairs = j.astype(np.int32), k.astype(np.int32)
    explain(*parts_of(known.matrix), *parts_of(tests.slopes), *pairs, order_of(k), out)
    return out


def observed_residuals(evidence: Evidence, tests: Tested) -> np.ndarray:
    """The variance of each variable's residual, with the counting noise in it."""
    return tests.conditional + evidence.noise_shares + tests.slopes.power(2) @ evidence.noise_shares
