"""Counting edges across replicates, in memory that grows with the edges seen."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from iggl_dask.fitting.point import Point
from iggl_dask.results.edges import edge_list


class EdgeCounts:
    """`counts` has a row for each λ, and a column for the key first·m + second of each pair."""

    def __init__(self, owners: np.ndarray, n_lams: int) -> None:
        self._owners, self.n_nodes = owners, int(owners[-1]) + 1
        self.counts = sparse.csr_array((n_lams, self.n_nodes**2), dtype=np.int64)

    def keyed(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The sorted keys of a point's edges, and their partial correlations."""
        first, second, strength = edge_list(point.sized, self._owners)
        return first * self.n_nodes + second, strength

    def add(self, points: Sequence[Point]) -> int:
        """Count one replicate's points, from the first λ on. Returns its distinct edges."""
        keys = [self.keyed(point)[0] for point in points]
        keys += [np.empty(0, np.int64)] * (self.counts.shape[0] - len(keys))
        indptr, joined = np.cumsum([0, *map(len, keys)]), np.concatenate(keys)
        ones = np.ones(len(joined), np.int64)
        self.counts = self.counts + sparse.csr_array((ones, joined, indptr), self.counts.shape)
        return len(joined if len(points) == 1 else np.unique(joined))
