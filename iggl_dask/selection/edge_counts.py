"""Counting edges across replicates, in memory that grows with the edges seen."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from iggl_dask.fitting.point import Listed, Point


class EdgeCounts:
    """`counts` has a row for each λ, and a column for each pair's key, as `Listed` has them."""

    def __init__(self, owners: np.ndarray, n_lams: int) -> None:
        self._owners = owners
        self.n_nodes = int(owners[-1]) + 1
        self.counts = sparse.csr_array((n_lams, self.n_nodes**2), dtype=np.int64)

    def listed(self, point: Point) -> Listed:
        return point.listed or Listed.of(point.sized, self._owners)

    def add(self, points: Sequence[Point]) -> int:
        """Count one replicate's points, from the first λ on. Returns its distinct edges."""
        keys = [self.listed(point).keys for point in points]
        keys += [np.empty(0, np.int64)] * (self.counts.shape[0] - len(keys))
        starts = np.cumsum([0, *map(len, keys)])
        joined = np.concatenate(keys)
        ones = np.ones(len(joined), np.int64)
        self.counts = self.counts + sparse.csr_array((ones, joined, starts), self.counts.shape)
        return len(joined) if len(points) == 1 else len(np.unique(joined))


class Estimates:
    """The sizes of each replicate's edges, in eight bytes for each."""

    def __init__(self) -> None:
        # The pairs so far, sorted, with their numbers in the order in which they were first seen.
        self._keys = np.empty(0, np.int64)
        self._numbers = np.empty(0, np.int32)
        self._rows: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def add(self, replicate: int, edges: Listed) -> None:
        new = edges.keys[~np.isin(edges.keys, self._keys, assume_unique=True)]
        places = np.searchsorted(self._keys, new)
        self._numbers = np.insert(self._numbers, places, len(self._keys) + np.arange(len(new)))
        self._keys = np.insert(self._keys, places, new)
        self._rows[replicate] = self._numbers[np.searchsorted(self._keys, edges.keys)], edges.sizes

    def emptied_into_matrix(self, keys: np.ndarray) -> sparse.csr_array:
        """A row for each replicate, in their order, and a column for each of these sorted keys."""
        column_of = np.empty(len(self._keys), np.int32)
        column_of[self._numbers] = np.searchsorted(keys, self._keys)
        replicates = sorted(self._rows)
        starts = np.cumsum([0, *(len(self._rows[each][0]) for each in replicates)])
        if starts[-1] < 2**31:
            starts = starts.astype(np.int32)  # or SciPy would widen the columns too
        columns = np.empty(starts[-1], np.int32)
        sizes = np.empty(starts[-1], np.float32)
        for replicate, start, stop in zip(replicates, starts, starts[1:], strict=False):
            numbers, sizes[start:stop] = self._rows.pop(replicate)
            columns[start:stop] = column_of[numbers]
        return sparse.csr_array((sizes, columns, starts), (len(replicates), len(keys)))
