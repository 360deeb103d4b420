"""The groups that a comparison compares, and the thinning that makes their rows equally long.

Counting noise weakens every edge, and more so in short rows. So each row is thinned at random to
the length that the shortest group has at the same rank. docs/comparing.md has the reasons.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel
from iggl_dask.design.resampling import mix, uniform

BINS_IN_A_UNIT = 50  # of the log length; totals up to this each have a bin of their own
_MANY_COUNTS = 1000  # in a cell, from which the number that is kept is drawn as if normal


@dataclass(frozen=True)
class Thinning:
    key: np.uint64
    bins: np.ndarray  # sorted, each a rounded multiple of a log length
    below: np.ndarray  # for each part, the share of its rows under each bin; and last a 1

    def shortening(self, parts: np.ndarray, offset: np.ndarray, index: np.ndarray) -> np.ndarray:
        """The log of the share of each row that stays."""
        own = np.searchsorted(self.bins, np.rint(offset * BINS_IN_A_UNIT))
        own = np.minimum(own, len(self.bins) - 1)
        low, high = self.below[parts, own], self.below[parts, own + 1]
        rank = low + uniform(index.astype(np.uint64), self.key) * (high - low)
        shortest = np.minimum(np.searchsorted(self.below.max(axis=0)[1:], rank), own)
        return (self.bins[shortest] - self.bins[own]) / BINS_IN_A_UNIT * (parts >= 0)

    def thinned(
        self, matrix: sparse.csr_array, is_count: np.ndarray, shares: np.ndarray,
        index: np.ndarray, is_exact: bool,
    ) -> sparse.csr_array:  # fmt: skip
        """Keep each count with its row's chance; or if `is_exact`, just that share of them."""
        matrix = matrix.sorted_indices()
        listed = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
        _thin(*listed, is_count, shares, index.astype(np.uint64), self.key, is_exact)
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Parts:
    """Rows are parted by their value of `by`."""

    values: np.ndarray  # sorted
    labels: list[object]
    thinning: Thinning | None = None
    only: int | None = None  # the part that a pass reads, if not all

    def of(self, by: np.ndarray) -> np.ndarray:
        """Each row's part, or −1 if it has none or is not read."""
        parts = np.minimum(np.searchsorted(self.values, by), len(self.values) - 1)
        is_read = (self.values[parts] == by) & ((self.only is None) | (parts == self.only))
        return np.where(is_read, parts, -1)


@kernel
def _thin(
    indptr: np.ndarray, columns: np.ndarray, counts: np.ndarray, is_count: np.ndarray,
    shares: np.ndarray, index: np.ndarray, key: np.uint64, is_exact: bool,
) -> None:  # fmt: skip
    for row in np.flatnonzero(shares < 1):
        state, left = mix(mix(index[row]) + key), 0.0
        for cell in range(indptr[row], indptr[row + 1]):
            left += counts[cell] if is_count[columns[cell]] and counts[cell] > 0 else 0.0
        wanted = max(np.rint(shares[row] * left), 1.0)
        for cell in range(indptr[row], indptr[row + 1]):
            count, kept = counts[cell], 0.0
            if not (is_count[columns[cell]] and count > 0):
                continue
            if count < _MANY_COUNTS:
                for drawn in range(int(count)):
                    chance = (wanted - kept) / (left - drawn) if is_exact else shares[row]
                    state = mix(state)
                    kept += state * 2.0**-64 < chance
            else:
                chance, others = (wanted / left, left - count) if is_exact else (shares[row], left)
                turn, state = mix(state), mix(mix(state))
                radius = math.sqrt(-2 * math.log(1 - (state >> np.uint64(11)) * 2.0**-53))
                spread = math.sqrt(max(count * chance * (1 - chance) * others / left, 0.0))
                kept = count * chance + spread * radius * math.cos(2 * math.pi * turn * 2.0**-64)
                kept = min(max(np.rint(kept), 0.0), count)
            counts[cell], wanted, left = kept, wanted - kept, left - count
