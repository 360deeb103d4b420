"""S where it is too large to keep whole: the variances, and the pairs that could be edges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel

_PAIRS_AT_ONCE = 2**18


@dataclass
class Others:
    """S at pairs that are no candidates. What `fetch` has given once is kept."""

    fetch: Callable[[np.ndarray, np.ndarray], np.ndarray]
    keys: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # sorted
    values: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        wanted = np.maximum(rows, columns).astype(np.int64) << 32 | np.minimum(rows, columns)
        keys, places = np.unique(wanted, return_inverse=True)
        if len(new := np.setdiff1d(keys, self.keys, assume_unique=True)):
            values, where = self.fetch(*np.divmod(new, 2**32)), np.searchsorted(self.keys, new)
            self.keys = np.insert(self.keys, where, new)
            self.values = np.insert(self.values, where, values)
        return self.values[np.searchsorted(self.keys, keys)][places]


@dataclass(frozen=True)
class Candidates:
    """S on the diagonal and on some pairs. No other pair can be an edge."""

    lower: sparse.csr_array  # each pair once, below the diagonal, in sorted order
    variance: np.ndarray
    level: float = 0.0  # of `Screen`: every pair with a higher score is listed
    least_lam: float = 0.0  # under it, pairs that are not listed would be edges
    others: Others | None = None
    is_dense: bool = False  # whether there is room for the dense solver

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Candidates":
        """The stored pairs of a symmetric matrix."""
        lower = sparse.csr_array(sparse.tril(matrix, -1), dtype=float)
        lower.sum_duplicates()
        return cls(lower, matrix.diagonal().astype(float))

    def __len__(self) -> int:
        return len(self.variance)

    def __sizeof__(self) -> int:
        return 12 * self.lower.nnz  # Dask weighs transfers and memory by this

    def with_variance(self, variance: np.ndarray) -> "Candidates":
        return replace(self, variance=variance)

    def pairs(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair's row and column, and S_jk·scale_j·scale_k."""
        counts, columns = np.diff(self.lower.indptr), self.lower.indices
        values = self.lower.data * scale.repeat(counts)
        values *= scale[columns]
        return np.arange(len(self), dtype=columns.dtype).repeat(counts), columns, values

    def all_pairs(self, scale: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """`pairs`, some at a time."""
        n_parts = 1 + self.lower.nnz // _PAIRS_AT_ONCE
        return zip(*(np.array_split(each, n_parts) for each in self.pairs(scale)), strict=True)

    def detached(self) -> "Candidates":
        """The same for a task, which cannot make passes."""
        return replace(self, others=None)

    def partners(self) -> sparse.csr_array:
        """Both triangles, with each pair's place among `pairs` as its entry."""
        lower = self.lower
        numbered = np.arange(1, lower.nnz + 1, dtype=np.int32), lower.indices, lower.indptr
        half = sparse.csr_array(numbered, lower.shape)
        both = sparse.csr_array(half + half.T)
        both.data -= 1
        return both

    def only(self, kept: np.ndarray) -> "Candidates":
        """The same, without the pairs that are not marked in `kept`."""
        lower, places = self.lower, np.flatnonzero(kept)
        starts = np.searchsorted(places, lower.indptr).astype(lower.indptr.dtype)
        parts = lower.data[places], lower.indices[places], starts
        return replace(self, lower=sparse.csr_array(parts, lower.shape))

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each of these is among `pairs`, or −1."""
        ends = np.maximum(rows, columns).astype(np.intp), np.minimum(rows, columns).astype(np.intp)
        return _find(self.lower.indptr.astype(np.intp), self.lower.indices.astype(np.int32), *ends)

    def marks(self, pairs: sparse.csr_array | None) -> np.ndarray:
        """Whether each listed pair is a non-zero of `pairs`."""
        marked = np.zeros(self.lower.nnz + 1, bool)
        if pairs is not None:
            marked[self.places(*pairs.nonzero())] = True
        return marked[:-1]

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """S at some pairs, or on the diagonal. Without `others`, an unlisted pair gives NaN."""
        entries, places = np.full(len(rows), np.nan), self.places(rows, columns)
        entries[places >= 0] = self.lower.data[places[places >= 0]]
        if self.others and len(unlisted := np.flatnonzero((places < 0) & (rows != columns))):
            entries[unlisted] = self.others(rows[unlisted], columns[unlisted])
        return np.where(rows == columns, self.variance[rows], entries)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """S times a vector or columns, with the unknown pairs taken as 0."""
        return self.lower @ vectors + self.lower.T @ vectors + (self.variance * vectors.T).T


def leaders_of(
    rows: np.ndarray, columns: np.ndarray, scores: np.ndarray, m: int, count: int
) -> np.ndarray:
    """The places of each variable's `count` highest scoring pairs, with −1 where it has fewer."""
    leaders = np.full((m, count), -1)
    _rank(rows.astype(np.intp), columns.astype(np.intp), np.append(scores, -np.inf), leaders)
    return leaders


def best_of_each(
    rows: np.ndarray, columns: np.ndarray, scores: np.ndarray, m: int, count: int
) -> np.ndarray:
    """Whether each pair is among the `count` highest scoring of either of its variables."""
    chosen = np.zeros(len(scores) + 1, bool)
    chosen[leaders_of(rows, columns, scores, m, count)] = True
    return chosen[:-1]


@kernel
def _rank(rows: np.ndarray, columns: np.ndarray, scores: np.ndarray, leaders: np.ndarray) -> None:
    for pair in range(len(rows)):
        for j in (rows[pair], columns[pair]):
            place = leaders.shape[1]
            while place and scores[leaders[j, place - 1]] < scores[pair]:
                place -= 1
                leaders[j, min(place + 1, leaders.shape[1] - 1)] = leaders[j, place]
                leaders[j, place] = pair


@kernel
def _find(
    starts: np.ndarray, listed: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    places = np.empty(len(rows), np.intp)
    for pair in range(len(rows)):
        start, stop = starts[rows[pair]], starts[rows[pair] + 1]
        place = start + np.searchsorted(listed[start:stop], columns[pair])
        places[pair] = place if place < stop and listed[place] == columns[pair] else -1
    return places
