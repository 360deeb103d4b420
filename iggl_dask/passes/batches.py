"""The pass that sums the products of residuals in each batch of rows, on some pairs.

With the D and the thin terms U of `products.py`, the residuals are R = D + U·Kᵀ.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iggl_dask._sizes import Weighed
from iggl_dask._small_matrices import add_row_products
from iggl_dask.data.source import Piece
from iggl_dask.design.resampling import batch_of
from iggl_dask.passes.products import Part, add_at, parts_of
from iggl_dask.passes.spec import Iterate, PassSpec

_CELLS_AT_ONCE = 2**22  # each batch then has enough rows to outweigh a visit to every pair
_DENSE_CELLS_AT_ONCE = 2**24


@dataclass(frozen=True)
class BatchSpec(Weighed):
    seed: int
    n_batches: int
    ends: np.ndarray  # the rows and columns of sorted pairs, on or below the diagonal
    coefficients: np.ndarray  # B
    # R loses (R·scorer)·removed, which is what takes the factors out of S.
    scorer: np.ndarray
    removed: np.ndarray
    at: Iterate | None = None


def batch_sums(pieces: Iterable[Piece], spec: PassSpec, wanted: BatchSpec) -> np.ndarray:
    """A row for each batch: RᵀR at the pairs, and last its weight."""
    out = np.zeros((wanted.n_batches, wanted.ends.shape[1] + 1))
    for D, thin, weights, units in _joined(parts_of(pieces, spec, at=wanted.at)):
        is_sparse = isinstance(D, sparse.csr_array)
        K = -wanted.coefficients.T
        K = np.hstack([spec.curves.shifts, K]) if spec.curves and is_sparse else K
        thin = np.hstack([thin, D @ wanted.scorer + thin @ (K.T @ wanted.scorer)])
        K = np.hstack([K, -wanted.removed.T])
        batch = batch_of(units, spec.n_units, wanted.seed, wanted.n_batches)
        order = np.argsort(batch, kind="stable")
        starts = np.searchsorted(batch[order], np.arange(wanted.n_batches + 1))
        out[:, -1] += np.bincount(batch, weights, wanted.n_batches)
        for number in np.flatnonzero(np.diff(starts)):
            own, sums = order[starts[number] : starts[number + 1]], out[number, :-1]
            some, U, ends = D[own], thin[own], wanted.ends
            if not is_sparse:
                R = np.ascontiguousarray((some + U @ K.T).T, D.dtype)
                add_at(sums, R.T, *ends)
                continue
            add_at(sums, some, *ends)
            left = some.T @ U + K @ (U.T @ U / 2)
            add_row_products(sums, np.hstack([left, K]), np.hstack([K, left]), *ends)
    return out


def _joined(parts: Iterable[Part]) -> Iterator[Part]:
    held: list[Part] = []
    for part in parts:
        held.append(part)
        most = _CELLS_AT_ONCE if sparse.issparse(part.D) else _DENSE_CELLS_AT_ONCE
        if sum(each.D.size for each in held) >= most:
            yield _stacked(held)
    if held:
        yield _stacked(held)


def _stacked(held: list[Part]) -> Part:
    """This empties `held`, so that the rows are in memory only once."""
    blocks, *rest = zip(*held, strict=True)
    held.clear()
    if sparse.issparse(blocks[0]):
        return Part(sparse.vstack(blocks, "csr"), *map(np.concatenate, rest))
    rows = np.empty((sum(map(len, blocks)), blocks[0].shape[1]), blocks[0].dtype)
    return Part(np.concatenate(blocks, out=rows), *map(np.concatenate, rest))
