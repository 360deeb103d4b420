"""The entries of an S that is never formed: each use of them is a pass over the rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from iggl_dask._jit import kernel, read_only

_CELLS_IN_A_STRIP = 2**22


@dataclass(frozen=True)
class Unformed:
    """Stands for the matrix `weight_j`·`weight_k`·(DᵀD)_jk, with the D of `passes/products.py`."""

    times: Callable[[np.ndarray], np.ndarray]
    at: Callable[[np.ndarray, np.ndarray], np.ndarray]  # for sorted pairs, on or below the diagonal
    squares: np.ndarray  # the diagonal of DᵀD
    weight: np.ndarray

    nbytes = 0

    def diagonal(self) -> np.ndarray:
        return self.squares * self.weight**2

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        return (self.weight * self.times(np.ascontiguousarray((self.weight * vectors.T).T)).T).T

    def __getitem__(self, ends: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The entries at some rows and columns, which broadcast. One pass gets them all."""
        high, low, m = np.maximum(*ends).astype(np.int64), np.minimum(*ends), len(self.weight)
        keys, places = np.unique(high * m + low, return_inverse=True)
        entries = self.at(*np.divmod(keys, m))[places].reshape(high.shape)
        return entries * self.weight[high] * self.weight[low]


def strips_of(
    tile: np.ndarray, weight: np.ndarray, left: np.ndarray, right: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As `Covariance.strips`, from a tile of DᵀD. The other arguments come scaled already."""
    stop = tile.shape[1]
    first, height = stop - len(tile), max(16, min(128, _CELLS_IN_A_STRIP // stop))
    for start in range(first, stop, height):
        end = min(start + height, stop)
        block = left[:, start:end].T @ right[:, :end]
        _add_below_diagonal(block, read_only(tile[start - first : end - first]), read_only(weight))
        yield np.arange(start, end), block


@kernel
def _add_below_diagonal(block: np.ndarray, tile: np.ndarray, weight: np.ndarray) -> None:
    for row in range(len(block)):
        j = block.shape[1] - len(block) + row
        for k in range(j):
            block[row, k] += tile[row, k] * weight[j] * weight[k]
        for k in range(j, block.shape[1]):
            block[row, k] = 0.0
