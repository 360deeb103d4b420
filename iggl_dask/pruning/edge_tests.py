"""The standard error of each edge of an unpenalised fit, and which weak edges to drop together.

The variance of w_jk is h_jk·h_kj/n. Here h_jk is the variance, for a unit residual, of k's slope in
the regression of j on its neighbours: large if the other neighbours nearly determine k. That is
exact for a lone pair, for the complete graph and between distant variables, and needs only each
variable's neighbourhood.
"""

from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel
from iggl_dask._small_matrices import invert_in_place, pairs_within
from iggl_dask.pruning.evidence import Evidence

_EXPLAINED = 0.5  # of the level
_LEAST_LEFT = 1e-3  # of a variance; without its noise, a block of S can be slightly indefinite


class EdgeTests:
    """Arrays have an entry for each edge in each direction, in the order of a CSR matrix."""

    def __init__(self, evidence: Evidence, precision: sparse.csr_array, ridge: np.ndarray) -> None:
        spread, listed = evidence.spread, precision.sorted_indices().tocoo()
        off_diagonal = listed.row != listed.col
        self.rows, self.columns = (each[off_diagonal].astype(np.intp) for each in listed.coords)
        rows, columns, self._chance = self.rows, self.columns, evidence.chance
        self.is_free = np.zeros(len(rows), bool)
        if evidence.free is not None and len(rows):
            self.is_free = evidence.free[rows, columns]
        self._starts = np.searchsorted(rows, np.arange(len(spread) + 1))
        self._mirror = np.lexsort((rows, columns))
        # From here on, each variable has an observed variance of 1.
        self._noise = evidence.noise_shares[columns]
        latent = evidence.latent.with_variance(evidence.latent.variance + ridge * spread**2)
        first, second = pairs_within(self._starts, columns)
        self._inverses = latent.at(first, second) / spread[first] / spread[second]
        self._variances = np.empty(len(rows))
        _invert_neighbourhoods(self._starts, self._noise, self._inverses, self._variances)
        self._estimate(evidence, latent, listed)
        self._deviation = np.sqrt(self._variances * self._across)
        self.levels = self._chance.levels(
            rows, columns, -self._entries * self._absent / self._deviation
        )

    def _estimate(self, evidence: Evidence, latent: Any, precision: sparse.coo_array) -> None:
        rows, columns, spread = self.rows, self.columns, evidence.spread
        self._entries = (
            precision.data[precision.row != precision.col] * spread[rows] * spread[columns]
        )
        root = np.sqrt(precision.diagonal()) * spread
        self._roots, self._across = root[rows] * root[columns], self._variances[self._mirror]
        self.partial = -self._entries / self._roots
        # A test takes the standard error that the edge would have if it were absent.
        self._absent = 1 - self.partial**2 * (1 - self._noise) * (1 - self._noise[self._mirror])

    @property
    def levels_of_edges(self) -> np.ndarray:
        """The higher of each edge's two levels."""
        return np.maximum(self.levels, self.levels[self._mirror])

    @property
    def standard_errors(self) -> np.ndarray:
        """Of the partial correlations."""
        deviation, skewness = self._chance.null(self.rows, self.columns, self.partial)
        # An edge between rare columns rests on the few rows that they share. The last term is
        # what that adds to the variance of two 0/1 columns' correlation.
        r = np.sqrt(1 - self._absent)
        rare = 1 + skewness / deviation * r * (1 - r) * (1 - r / 2) / self._absent**2
        return deviation * np.sqrt(rare) * self._deviation / self._roots

    def weak(self, level: float, size: float) -> np.ndarray:
        """The edges to drop for falling short of `level` or `size`.

        Edges to like variables mask each other, and could all fall at once. So each variable drops
        its weakest edge, lets the others take up its part, and repeats. An edge goes only if both
        its variables drop it.
        """
        needed = self._chance.needed(self.rows, self.columns, self.partial, level)
        to_level = needed * np.sqrt(self._across) / self._absent
        bars = np.array([to_level, size * self._roots]) * ~self.is_free
        dropped = np.zeros(len(self.rows), bool)
        _drop_weakest(
            self._starts, self._noise, self._inverses.copy(), self._entries.copy(), bars, dropped
        )
        return self._agreed(dropped, level)

    def _agreed(self, dropped: np.ndarray, level: float) -> np.ndarray:
        return dropped & dropped[self._mirror]


class NodewiseTests(EdgeTests):
    """The same with no fit: each end of an edge estimates it by its own regression.

    The matrix that is given then only marks the edges.
    """

    def _estimate(self, evidence: Evidence, latent: Any, precision: sparse.coo_array) -> None:
        rows, columns, spread, m = self.rows, self.columns, evidence.spread, len(evidence.noise)
        correlations = latent.at(rows, columns) / spread[rows] / spread[columns]
        owners, others = pairs_within(self._starts, np.arange(len(rows)))
        slopes = np.bincount(owners, self._inverses * correlations[others], len(rows))
        left = latent.variance / spread**2 - np.bincount(rows, slopes * correlations, m)
        self.conditional = np.maximum(left, _LEAST_LEFT)
        self.slopes = sparse.csr_array((slopes, columns, self._starts), (m, m))
        own = self.conditional[rows]
        self._entries, self._roots = -slopes / own, (own * self.conditional[columns]) ** -0.5
        swell = np.sqrt(
            1 + (latent.variance - evidence.latent.variance) / spread**2
        )  # by the ridge
        self.partial, self._absent = -self._entries / self._roots, swell[rows] * swell[columns]
        noise = evidence.noise_shares + np.bincount(rows, slopes**2 * self._noise, m)
        # With this, an edge's test is that of its ends' correlation given the other neighbours.
        self._across = (own + noise[rows] + slopes**2 / self._variances) / own**2

    @property
    def sizes(self) -> np.ndarray:
        """Each edge's partial correlation: the mean of what its two ends find."""
        return np.clip((self.partial + self.partial[self._mirror]) / 2, -1, 1)

    def precision(self, spread: np.ndarray) -> sparse.csr_array:
        """The matrix with these `sizes`. It need not be definite."""
        root, m = sparse.diags_array(self.conditional**-0.5 / spread), len(spread)
        sizes = sparse.csr_array((self.sizes, self.columns, self._starts), (m, m))
        return sparse.csr_array(root @ (sparse.eye_array(m) - sizes) @ root)

    def _agreed(self, dropped: np.ndarray, level: float) -> np.ndarray:
        """One end is enough if its neighbours explain the edge away, as the other's then should."""
        vetoed = dropped & (self.levels < _EXPLAINED * level)
        return super()._agreed(dropped, level) | vetoed | vetoed[self._mirror]


@kernel
def _slope_variance(inverse: np.ndarray, noise: np.ndarray, k: int) -> float:
    """Entry k of A⁻¹(A + noise)A⁻¹, for the neighbours' latent covariance A."""
    total = inverse[k, k]
    for other in range(len(noise)):
        total += inverse[k, other] ** 2 * noise[other]
    return total


@kernel
def _invert_neighbourhoods(
    starts: np.ndarray, noise: np.ndarray, blocks: np.ndarray, variances: np.ndarray
) -> None:
    """Invert each variable's block in place, and read off its slopes' variances."""
    offset = 0
    for j in range(len(starts) - 1):
        size = starts[j + 1] - starts[j]
        block = blocks[offset : offset + size * size].reshape(size, size)
        offset += size * size
        invert_in_place(block, size)
        for k in range(size):
            variances[starts[j] + k] = max(
                _slope_variance(block, noise[starts[j] : starts[j + 1]], k), 1.0
            )


@kernel
def _drop_weakest(
    starts: np.ndarray,
    noise: np.ndarray,
    inverses: np.ndarray,
    entries: np.ndarray,
    bars: np.ndarray,
    dropped: np.ndarray,
) -> None:
    """Backward elimination. An entry must reach bars[0]·√(its slope's variance), and bars[1]."""
    offset = 0
    for j in range(len(starts) - 1):
        first, size = starts[j], starts[j + 1] - starts[j]
        inverse = inverses[offset : offset + size * size].reshape(size, size)
        offset += size * size
        while True:
            weakest, least = -1, 1.0
            for k in range(size):
                if not dropped[first + k]:
                    variance = max(_slope_variance(inverse, noise[first : first + size], k), 1.0)
                    bar = max(bars[0, first + k] * np.sqrt(variance), bars[1, first + k])
                    if abs(entries[first + k]) < least * bar:
                        weakest, least = k, abs(entries[first + k]) / bar
            if weakest < 0:
                break
            dropped[first + weakest] = True
            for k in range(size):
                if not dropped[first + k]:
                    share = inverse[k, weakest] / max(inverse[weakest, weakest], 1.0)
                    entries[first + k] -= share * entries[first + weakest]
                    for column in range(size):
                        inverse[k, column] -= share * inverse[weakest, column]
