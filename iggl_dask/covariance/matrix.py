"""The owner of S. Everything that reads or changes a covariance goes through it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel, read_only
from iggl_dask._small_matrices import add_row_products
from iggl_dask.covariance.candidates import Candidates

_ROWS_IN_A_STRIP = 128  # so that no m×m temporary is made


@dataclass(frozen=True)
class Covariance:
    """S, which is `variance` on the diagonal and `entries` + `left`ᵀ·`right` off it.

    The terms stay beside the entries, so changing them copies nothing of size m×m. Of an
    `Unformed` S, blocks and strips cannot be had.
    """

    entries: Any  # a dense array, or `Unformed`
    variance: np.ndarray
    left: np.ndarray  # rank × m
    right: np.ndarray

    least_lam = 0.0  # as on `Candidates`

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Covariance":
        return cls(matrix, matrix.diagonal().copy(), *np.empty((2, 0, matrix.shape[0])))

    def __len__(self) -> int:
        return len(self.variance)

    def __sizeof__(self) -> int:
        return self.entries.nbytes  # Dask weighs transfers and memory by this

    def strips(self, scale: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some rows at a time, with their `block` up to the diagonal. The rest of it is zero."""
        for start in range(0, len(self), _ROWS_IN_A_STRIP):
            columns = np.arange(min(start + _ROWS_IN_A_STRIP, len(self)))
            block = self.block(columns[start:], columns, scale)
            block[:, start:] = np.tril(block[:, start:], -1)
            yield columns[start:], block

    def all_pairs(self, scale: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some pairs at a time: their rows and columns, and S_jk·scale_j·scale_k."""
        for rows, block in self.strips(scale):
            is_below = np.arange(block.shape[1]) < rows[:, None]
            columns = np.broadcast_to(np.arange(block.shape[1]), block.shape)
            yield rows.repeat(rows), columns[is_below], block[is_below]

    def detached(self) -> "Covariance":
        return self

    def among(self, members: np.ndarray) -> "Covariance":
        entries, sides = self.entries[np.ix_(members, members)], (self.left, self.right)
        return Covariance(entries, self.variance[members], *(side[:, members] for side in sides))

    def with_variance(self, variance: np.ndarray) -> "Covariance":
        return replace(self, variance=variance)

    def plus_outer(self, vectors: np.ndarray, weights: np.ndarray | float = 1.0) -> "Covariance":
        """S + Σ weight·uuᵀ over the rows u of `vectors`."""
        right = np.atleast_2d(vectors)
        left, used = right * np.reshape(weights, (-1, 1)), right.any(axis=1)
        sides = np.vstack([self.left, left[used]]), np.vstack([self.right, right[used]])
        return Covariance(self.entries, self.variance + (left * right).sum(axis=0), *sides)

    def plus(self, matrix: sparse.csr_array) -> "Covariance":
        """S + a symmetric matrix."""
        entries, variance = self.entries + matrix, self.variance + matrix.diagonal()
        return replace(self, entries=entries, variance=variance)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """S times a vector or columns."""
        rest = self.variance - self.entries.diagonal() - (self.left * self.right).sum(axis=0)
        return self.entries @ vectors + self.left.T @ (self.right @ vectors) + (rest * vectors.T).T

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """S at some pairs, or on the diagonal."""
        entries, sides = (
            self.entries[rows, columns],
            (read_only(self.left.T), read_only(self.right.T)),
        )
        add_row_products(entries, *sides, rows.astype(np.intp), columns.astype(np.intp))
        return np.where(rows == columns, self.variance[rows], entries)

    def block(self, rows: np.ndarray, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """S_jk·scale_j·scale_k for these rows and columns, as a dense array."""
        out = np.empty((len(rows), len(columns)))
        sides = read_only(self.left[:, rows]), read_only(self.right[:, columns])
        _gather(read_only(self.entries), rows, columns, *sides, scale[rows], scale[columns], out)
        own, j, k = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
        out[j, k] = self.variance[own] * scale[own] ** 2
        return out


def trace_with(S: Covariance | Candidates, precision: sparse.csr_array) -> float:
    """tr(SW)."""
    listed = precision.tocoo()
    return float(listed.data @ S.at(listed.row, listed.col))


@kernel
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
