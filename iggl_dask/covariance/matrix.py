"""The interface of S, and its plainest form. `unformed.py` and `candidates.py` have the others."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from iggl_dask._jit import lean_kernel, read_only
from iggl_dask._sizes import Weighed
from iggl_dask._small_matrices import add_row_products
from iggl_dask.covariance.pair_table import PairTable

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values
_ROWS_IN_A_STRIP = 128  # so that no m×m temporary is made


@dataclass(frozen=True)
class Covariance(Weighed, ABC):
    """S in any form. Only a method whose name begins with `read` can start a pass over the rows."""

    variance: np.ndarray

    level = 0.0  # every pair with a higher score of `Screen` is held in memory
    least_lam = 0.0  # under it, pairs that are not held would be edges

    def __len__(self) -> int:
        return len(self.variance)

    @property
    @abstractmethod
    def whole(self) -> "Whole":
        """S on every pair."""

    @property
    def n_pairs(self) -> int:
        """Those that can be edges."""
        return math.comb(len(self), 2)

    @abstractmethod
    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """S at some pairs, or on the diagonal. One that cannot be had gives NaN."""

    @abstractmethod
    def all_pairs(self, scale: np.ndarray) -> Iterator[Pairs]:
        """The pairs held in memory, some at a time, with S_jk·scale_j·scale_k as their values."""

    def read_table(self, keys: np.ndarray) -> PairTable:
        """S at the pairs with these sorted keys."""
        return PairTable(keys, self.read(*ends_of(keys)))

    def with_table(self, table: PairTable) -> Self:
        """The same, with these pairs at hand so that they are not read again."""
        return self

    def with_variance(self, variance: np.ndarray) -> Self:
        return replace(self, variance=variance)

    def detached(self) -> Self:
        """The same for a task or a file, which cannot make passes."""
        return self

    def lacks(self, pairs: sparse.csr_array) -> bool:
        """Whether some pair of a symmetric matrix cannot be an edge."""
        return False

    def trace_with(self, precision: sparse.csr_array) -> float:
        """tr(SW)."""
        listed = precision.tocoo()
        return float(listed.data @ self.read(listed.row, listed.col))


@dataclass(frozen=True)
class Rescaled(Covariance):
    """Another S, with each pair multiplied by the `factors` of its two ends."""

    original: Covariance
    factors: np.ndarray

    @property
    def whole(self) -> "Whole":
        raise TypeError("a rescaled S gives only listed pairs")

    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        entries = self.original.read(rows, columns) * self.factors[rows] * self.factors[columns]
        return np.where(rows == columns, self.variance[rows], entries)

    def all_pairs(self, scale: np.ndarray) -> Iterator[Pairs]:
        return self.original.all_pairs(scale * self.factors)


@dataclass(frozen=True)
class Whole(Covariance):
    """Off its diagonal, S is a subclass's *entries* + `left`ᵀ·`right`.

    The terms stay beside the entries, so changing them copies nothing of size m×m.
    """

    left: np.ndarray  # rank × m
    right: np.ndarray

    @abstractmethod
    def _entries_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _off_diagonal_times(self, vectors: np.ndarray) -> np.ndarray: ...

    @property
    def whole(self) -> "Whole":
        return self

    def plus_outer(self, vectors: np.ndarray, weights: np.ndarray | float = 1.0) -> Self:
        """S + Σ weight·uuᵀ over the rows u of `vectors`."""
        right = np.atleast_2d(vectors)
        left, used = right * np.reshape(weights, (-1, 1)), right.any(axis=1)
        variance = self.variance + (left * right).sum(axis=0)
        left, right = stacked(self.left, left[used]), stacked(self.right, right[used])
        return replace(self, variance=variance, left=left, right=right)

    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        entries, sides = (
            self._entries_at(rows, columns),
            map(read_only, (self.left.T, self.right.T)),
        )
        add_row_products(entries, *sides, rows.astype(np.intp), columns.astype(np.intp))
        return np.where(rows == columns, self.variance[rows], entries)

    def read_among(self, members: np.ndarray | None = None) -> "Dense":
        """The square of these variables, or of all."""
        members = np.arange(len(self)) if members is None else members
        sides = self.left[:, members], self.right[:, members]
        return Dense(self.variance[members], *sides, self._entries_at(*np.ix_(members, members)))

    def read_product(self, vectors: np.ndarray) -> np.ndarray:
        """S times a vector or columns."""
        rest = self.variance - np.einsum("tk,tk->k", self.left, self.right)
        low_rank = self.left.T @ (self.right @ vectors)
        return self._off_diagonal_times(vectors) + low_rank + (rest * vectors.T).T


@dataclass(frozen=True)
class Dense(Whole):
    entries: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Dense":
        no_terms = np.empty((0, len(matrix)))
        return cls(matrix.diagonal().copy(), no_terms, no_terms, matrix)

    def _entries_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.entries[rows, columns]

    def _off_diagonal_times(self, vectors: np.ndarray) -> np.ndarray:
        return self.entries @ vectors - (self.entries.diagonal() * vectors.T).T

    def read_among(self, members: np.ndarray | None = None) -> "Dense":
        return self if members is None else super().read_among(members)

    def strips(self, scale: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some rows at a time, with their `block` up to the diagonal. The rest of it is zero."""
        for start in range(0, len(self), _ROWS_IN_A_STRIP):
            columns = np.arange(min(start + _ROWS_IN_A_STRIP, len(self)))
            block = self.block(columns[start:], columns, scale)
            block[:, start:] = np.tril(block[:, start:], -1)
            yield columns[start:], block

    def all_pairs(self, scale: np.ndarray) -> Iterator[Pairs]:
        for rows, block in self.strips(scale):
            is_below = np.arange(block.shape[1]) < rows[:, None]
            columns = np.broadcast_to(np.arange(block.shape[1]), block.shape)
            yield rows.repeat(rows), columns[is_below], block[is_below]

    def plus(self, matrix: sparse.csr_array) -> "Dense":
        """S + a symmetric matrix."""
        entries, variance = self.entries + matrix, self.variance + matrix.diagonal()
        return replace(self, entries=entries, variance=variance)

    def block(self, rows: np.ndarray, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """S_jk·scale_j·scale_k for these rows and columns, as a dense array."""
        out = np.empty((len(rows), len(columns)))
        sides = read_only(self.left[:, rows]), read_only(self.right[:, columns])
        _gather(read_only(self.entries), rows, columns, *sides, scale[rows], scale[columns], out)
        own, j, k = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
        out[j, k] = self.variance[own] * scale[own] ** 2
        return out


def distinct_pairs(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, Any]:
    """A sorted key for each unordered pair, and the index that spreads them to those given."""
    keys = keys_of(rows, columns).ravel()
    if (keys[1:] > keys[:-1]).all():
        return keys, slice(None)
    return np.unique(keys, return_inverse=True)


def keys_of(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """One number for each unordered pair."""
    return np.maximum(rows, columns).astype(np.int64) << 32 | np.minimum(rows, columns)


def ends_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys >> 32, keys & (2**32 - 1)


def stacked(*terms: np.ndarray) -> np.ndarray:
    """Rows of terms, laid out so that each variable's lie together."""
    shape = sum(map(len, terms)), terms[0].shape[1]
    return np.concatenate(terms, out=np.empty(shape, order="F"))


@lean_kernel
def _gather(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray,
    row_scale: np.ndarray, column_scale: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for j in range(len(rows)):
        row, line = entries[rows[j]], out[j]
        for k in range(len(columns)):
            line[k] = row[np.uintp(columns[k])] * row_scale[j] * column_scale[k]
        for term in range(len(left)):
            for k in range(len(columns)):
                line[k] += left[term, j] * row_scale[j] * right[term, k] * column_scale[k]
