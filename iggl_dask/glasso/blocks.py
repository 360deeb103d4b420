"""Split a problem into independent blocks, and join their solutions.

The graph of the solution has the same connected components as the graph of the pairs whose |S_jk|
exceeds their penalty.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from iggl_dask._jit import kernel
from iggl_dask.glasso.problem import Penalty
from iggl_dask.glasso.symmetric import Symmetric

# Small components share a block of about this size, and so the cost of a call.
_BATCH = 64
NO_WEIGHTS = np.empty((0, 0))


def scale_and_weights(penalty: Penalty, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The penalty's arrays as the kernels take them."""
    scale = np.ones(m) if penalty.scale is None else np.asarray(penalty.scale, float)
    if penalty.weights is None:
        return scale, NO_WEIGHTS
    return scale, np.ascontiguousarray(penalty.weights, float)


def read_only(array: np.ndarray) -> np.ndarray:
    """Arrays off the network are read-only, and Numba would compile once for each sort."""
    view = array.view()
    view.flags.writeable = False
    return view


@kernel
def _root(parent: np.ndarray, j: int) -> int:
    while parent[j] != j:
        parent[j] = parent[parent[j]]
        j = parent[j]
    return j


@kernel
def _screen(
    S: np.ndarray, inverse_scale: np.ndarray, weights: np.ndarray, lam: float, parent: np.ndarray
) -> None:
    m = len(S)
    strength = np.empty(m)
    for j in range(m):
        for k in range(j):
            strength[k] = abs(S[j, k]) * inverse_scale[j] * inverse_scale[k]
        for k in range(j if len(weights) else 0):
            strength[k] /= weights[j, k]
        found = 0
        for k in range(j):
            found += strength[k] > lam
        for k in range(j if found else 0):
            if strength[k] > lam and parent[k] != parent[j]:
                parent[_root(parent, j)] = _root(parent, k)
    for j in range(m):
        parent[j] = _root(parent, j)


def components(S: np.ndarray, scale: np.ndarray, weights: np.ndarray, lam: float) -> np.ndarray:
    """Label each variable with one member of its connected component."""
    labels = np.arange(len(S))
    # The margin keeps a pair apart when lam is its strength, however that was rounded.
    _screen(read_only(S), 1 / scale, read_only(weights), lam * (1 + 1e-14), labels)
    return labels


def batches(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The variables of each block: whole components of at least two variables."""
    sizes = np.bincount(labels)
    linked = np.flatnonzero(sizes[labels] > 1)
    linked = linked[np.lexsort((labels[linked], sizes[labels[linked]]))]
    start = stop = 0
    for size in np.sort(sizes[sizes > 1]).tolist():
        if stop > start and stop - start + size > _BATCH:
            yield linked[start:stop]
            start = stop
        stop += size
    if stop > start:
        yield linked[start:stop]


@kernel
def _gather(
    matrix: np.ndarray, members: np.ndarray, labels: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(members)):
        row = matrix[members[j]]
        for k in range(len(members)):
            entry = row[np.uintp(members[k])] * scale[j] * scale[k]
            out[j, k] = entry if labels[j] == labels[k] else 0.0
        out[j, j] = 1.0


def correlation_of(
    S: np.ndarray, members: np.ndarray, labels: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """A block of S on the unit-diagonal scale, with zeros between its components."""
    out = np.empty((len(members), len(members)))
    _gather(read_only(S), members, labels[members], 1 / deviation[members], out)
    return out


def from_csr(matrix: csr_array) -> Symmetric:
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    lower = np.flatnonzero((matrix.indices < rows) & (matrix.data != 0))
    columns = matrix.indices[lower].astype(np.intp)
    return Symmetric(matrix.diagonal().astype(float), rows[lower], columns, matrix.data[lower])


def restrict(matrix: Symmetric, members: np.ndarray) -> Symmetric:
    """The principal submatrix on `members`."""
    position = np.full(len(matrix.diagonal), -1)
    position[members] = np.arange(len(members))
    rows, columns = position[matrix.rows], position[matrix.columns]
    inside = np.flatnonzero((rows >= 0) & (columns >= 0))
    return Symmetric(matrix.diagonal[members], rows[inside], columns[inside], matrix.values[inside])


def join(m: int, parts: list[tuple[np.ndarray, Symmetric]]) -> Symmetric:
    """The identity, with each part in place of the block on its members."""
    diagonal = np.ones(m)
    pieces = [Symmetric.from_diagonal(diagonal)[1:]]
    for members, part in parts:
        diagonal[members] = part.diagonal
        pieces.append((members[part.rows], members[part.columns], part.values))
    return Symmetric(diagonal, *(np.concatenate(arrays) for arrays in zip(*pieces, strict=True)))


def to_csr(matrix: Symmetric) -> csr_array:
    m = len(matrix.diagonal)
    rows = np.concatenate([matrix.rows, matrix.columns, np.arange(m)], dtype=np.int32)
    columns = np.concatenate([matrix.columns, matrix.rows, np.arange(m)], dtype=np.int32)
    values = np.concatenate([matrix.values, matrix.values, matrix.diagonal])
    result = csr_array((values, (rows, columns)), shape=(m, m))
    result.eliminate_zeros()
    return result
