"""The standard error of each edge of an unpenalised fit, and which weak edges to drop together.

The variance of w_jk is h_jk·h_kj/n. Here h_jk is the variance, for a unit residual, of k's slope in
the regression of j on its neighbours: large if the other neighbours nearly determine k. That is
exact for a lone pair, for the complete graph and between distant variables, and needs only each
variable's neighbourhood.
"""

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel
from iggl_dask._small_matrices import invert_in_place
from iggl_dask.pruning.evidence import Evidence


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
        self._entries = listed.data[off_diagonal] * spread[rows] * spread[columns]
        root = np.sqrt(precision.diagonal()) * spread
        self._roots = root[rows] * root[columns]
        self.partial = -self._entries / self._roots
        self._noise = evidence.noise_shares[columns]

        # Each variable's block lists all pairs of its neighbours, row by row.
        degree = np.diff(self._starts)[rows]
        first = np.repeat(columns, degree)
        second = columns[
            np.arange(len(first))
            - np.repeat(np.cumsum(degree) - degree - self._starts[rows], degree)
        ]
        latent = evidence.latent.with_variance(evidence.latent.variance + ridge * spread**2)
        self._inverses = latent.at(first, second) / spread[first] / spread[second]
        self._variances = np.empty(len(rows))
        _invert_neighbourhoods(self._starts, self._noise, self._inverses, self._variances)

        self._deviation = np.sqrt(self._variances * self._variances[self._mirror])
        # A test takes the standard error that the edge would have if it were absent.
        self._absent = 1 - self.partial**2 * (1 - self._noise) * (1 - self._noise[self._mirror])
        self.levels = self._chance.levels(
            rows, columns, -self._entries * self._absent / self._deviation
        )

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
        to_level = needed * np.sqrt(self._variances[self._mirror]) / self._absent
        bars = np.array([to_level, size * self._roots]) * ~self.is_free
        dropped = np.zeros(len(self.rows), bool)
        _drop_weakest(
            self._starts, self._noise, self._inverses.copy(), self._entries.copy(), bars, dropped
        )
        return dropped & dropped[self._mirror]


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
