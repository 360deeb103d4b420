"""Sets of pairs, and values on them, as symmetric sparse matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask._jit import read_only
from iggl_dask.covariance.candidates import places_in


def pattern(rows: Any, columns: Any, m: int) -> sparse.csr_array:
    """A symmetric matrix that marks these pairs."""
    return mirrored(rows, columns, np.ones(len(rows), bool), m)


def no_pairs(m: int) -> sparse.csr_array:
    return pattern([], [], m)


def mirrored(rows: Any, columns: Any, values: np.ndarray, m: int) -> sparse.csr_array:
    """The symmetric matrix with these values, of which each pair has one."""
    ends = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    half = sparse.csr_array((values, ends), (m, m))
    return half + half.T


def pairs_in(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The ends j < k of its pairs, in the order of j and then of k."""
    return sparse.triu(matrix, 1, "csr").sorted_indices().nonzero()  # type: ignore[no-any-return]


def entries(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Its values at these places, and zero where it stores none."""
    if not matrix.nnz:
        return np.zeros(len(rows), matrix.dtype)
    if not matrix.has_sorted_indices:
        matrix = matrix.sorted_indices()
    places = places_in(matrix, rows, columns)
    return matrix.data[places] * (places >= 0)


def order_of(numbers: np.ndarray) -> np.ndarray:
    """A stable `argsort` of small numbers, by counting them."""
    ones = np.ones(len(numbers), bool)
    starts = np.arange(len(numbers) + 1)
    shape = len(numbers), numbers.max(initial=0) + 1
    return sparse.csr_array((ones, numbers, starts), shape).tocsc().indices.astype(np.intp)


def parts_of(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its row starts, columns and values, in the types for which the kernels are compiled."""
    starts = read_only(matrix.indptr, np.intp)
    columns = read_only(matrix.indices, np.int32)
    return starts, columns, read_only(matrix.data)
