"""S where it is too large to keep whole: the variances, and the pairs that could be edges."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel, lean_kernel, read_only
from iggl_dask.covariance.matrix import Covariance, Pairs, Whole, ends_of, keys_of
from iggl_dask.covariance.pair_table import NO_PAIRS, PairTable

_PAIRS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Candidates(Covariance):
    """S on the diagonal and on some pairs. No other pair can be an edge at a given λ."""

    lower: sparse.csr_array  # each pair once, below the diagonal, in sorted order
    level: float = 0.0
    least_lam: float = 0.0
    others: PairTable = NO_PAIRS  # further pairs that are at hand, but cannot be edges at a given λ
    source: Covariance | None = None  # the S that they were picked from, while it is within reach
    is_dense: bool = False  # whether there is room for the dense solver

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Candidates":
        """The stored pairs of a symmetric matrix."""
        lower = sparse.csr_array(sparse.tril(matrix, -1), dtype=float)
        lower.sum_duplicates()
        return cls(matrix.diagonal().astype(float), lower)

    @property
    def whole(self) -> Whole:
        assert self.source is not None
        return self.source.whole.with_variance(self.variance)

    @property
    def n_pairs(self) -> int:
        return int(self.lower.nnz)

    def pairs(self, scale: np.ndarray) -> Pairs:
        """Each pair's row and column, and S_jk·scale_j·scale_k."""
        counts, columns = np.diff(self.lower.indptr), self.lower.indices
        values = self.lower.data * scale.repeat(counts)
        values *= scale[columns]
        return np.arange(len(self), dtype=columns.dtype).repeat(counts), columns, values

    def all_pairs(self, scale: np.ndarray) -> Iterator[Pairs]:
        n_parts = 1 + self.lower.nnz // _PAIRS_AT_ONCE
        return zip(*(np.array_split(each, n_parts) for each in self.pairs(scale)), strict=True)

    def detached(self) -> "Candidates":
        return replace(self, source=None)

    def with_table(self, table: PairTable) -> "Candidates":
        rows, columns = ends_of(table.keys)
        is_other = (self.places(rows, columns) < 0) & (rows != columns)
        further = PairTable(table.keys[is_other], table.values[is_other])
        return replace(self, others=PairTable.joined([self.others, further]))

    def only(self, kept: np.ndarray) -> "Candidates":
        """The same, without the pairs that are not marked in `kept`."""
        lower, places = self.lower, np.flatnonzero(kept)
        starts = np.searchsorted(places, lower.indptr).astype(lower.indptr.dtype)
        parts = lower.data[places], lower.indices[places], starts
        return replace(self, lower=sparse.csr_array(parts, lower.shape))

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each of these is among `pairs`, or −1."""
        return places_in(self.lower, np.maximum(rows, columns), np.minimum(rows, columns))

    def marks(self, pairs: sparse.csr_array | None) -> np.ndarray:
        """Whether each listed pair is a non-zero of `pairs`."""
        marked = np.zeros(self.lower.nnz + 1, bool)
        if pairs is not None:
            marked[self.places(*pairs.nonzero())] = True
        return marked[:-1]

    def lacks(self, pairs: sparse.csr_array) -> bool:
        return bool(2 * self.marks(pairs).sum() < pairs.nnz)

    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Only the pairs that are neither candidates nor `others` are asked of the source."""
        entries = np.where(rows == columns, self.variance[rows], np.nan)
        places = self.places(rows, columns)
        entries[places >= 0] = self.lower.data[places[places >= 0]]
        lacking = np.flatnonzero(np.isnan(entries))
        entries[lacking] = self.others.at(keys_of(rows[lacking], columns[lacking]))
        lacking = np.flatnonzero(np.isnan(entries))
        if self.source is not None and len(lacking):
            entries[lacking] = self.source.read(rows[lacking], columns[lacking])
        return entries


def places_in(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where each entry is stored in a matrix with sorted rows, or −1. SciPy's lookup scans rows."""
    listed = matrix.indices, rows, columns
    return _find(read_only(matrix.indptr, np.intp), *(read_only(each, np.int32) for each in listed))


def best_of_each(
    rows: np.ndarray, columns: np.ndarray, scores: np.ndarray, m: int, count: int
) -> np.ndarray:
    """Whether each pair is among the `count` highest scoring of either of its variables."""
    places, chosen = np.full((m, count), -1), np.zeros(len(scores) + 1, bool)
    ends, tags = np.array([rows, columns], np.intp), np.tile(np.arange(len(scores)), (2, 1))
    _rank(ends, tags, scores.astype(float), np.full((m, count), -np.inf), places)
    chosen[places] = True
    return chosen[:-1]


def untied(scores: np.ndarray, rows: np.ndarray, columns: np.ndarray, m: int) -> np.ndarray:
    """Of equal columns the first goes ahead, whichever way the sums were rounded."""
    return scores * (1 - 1e-6 * (rows + columns) / m)


def closest(S: Covariance, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each variable, the `count` that it correlates with most, and by how much."""
    others, sizes = np.zeros((len(S), count), np.intp), np.zeros((len(S), count))
    for rows, columns, values in S.all_pairs(S.variance**-0.5):
        ends = np.array([rows, columns], np.intp)
        _rank(ends, ends[::-1].copy(), untied(np.abs(values), rows, columns, len(S)), sizes, others)
    return others, sizes


@lean_kernel
def _rank(
    ends: np.ndarray, tags: np.ndarray, scores: np.ndarray, best: np.ndarray, best_tags: np.ndarray
) -> None:
    """Keep each variable's `best` scores in falling order, with the tags of its ends of them."""
    last = best.shape[1] - 1
    for pair in range(len(scores)):
        for end in range(2):
            j, place = ends[end, pair], last + 1
            while place and best[j, place - 1] < scores[pair]:
                place -= 1
                below = min(place + 1, last)
                best[j, below], best_tags[j, below] = best[j, place], best_tags[j, place]
                best[j, place], best_tags[j, place] = scores[pair], tags[end, pair]


@kernel
def _find(
    starts: np.ndarray, listed: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    places = np.empty(len(rows), np.intp)
    for pair in range(len(rows)):
        start, stop = starts[rows[pair]], starts[rows[pair] + 1]
        count = stop - start
        while count > 1:  # a search without branches, which the pairs of one row overlap in
            start += count // 2 * (listed[start + count // 2] <= columns[pair])
            count -= count // 2
        places[pair] = start if count and listed[start] == columns[pair] else -1
    return places
