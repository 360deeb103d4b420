"""The pass over dense rows: the row solver, then a BLAS product or an update of a few cells."""

from collections.abc import Sequence

import numpy as np

from iggl_dask._jit import kernel
from iggl_dask.losses.rows import TILE, Coupling, Noted, RowSolver
from iggl_dask.losses.sums import Cells, Sums
from iggl_dask.losses.table import Coordinates

_PANEL_CELLS = 1_000_000
_STRIP = 128  # columns of the Gram matrix updated at a time, to stay in the L2 cache


def panel_rows(n_coordinates: int) -> int:
    """Enough rows to outweigh the m×m addition that follows each product, and few enough
    that single precision loses little within one."""
    return int(np.clip(_PANEL_CELLS // n_coordinates, 8 * TILE, 16 * TILE))


class DensePass:
    """Adds rows to `Sums`, in panels of type `dtype`."""

    def __init__(self, table: Coordinates, dtype: type) -> None:
        self._table, self._size = table, len(table.column) + table.mean.shape[1] - 1
        self._max_rows = panel_rows(len(table.column))
        self._solver = RowSolver(table, self._max_rows)
        self._memory: np.ndarray = np.empty((2, self._size * self._max_rows), dtype)

    def add(
        self,
        cells: Cells,
        link: Coupling,
        weights: Sequence[np.ndarray],
        totals: Sequence[Sums],
        *,
        changes_only: bool = False,
        list_outliers: bool = False,
    ) -> None:
        """Solve the rows once, and add them to each of `totals` under its own weights.

        With `changes_only`, `half` gains only what the sweeps changed since the first pass.
        """
        drawn = np.flatnonzero(np.any(weights, axis=0))
        if len(drawn) < len(cells.positions):
            cells, weights = cells.take(drawn), [each[drawn] for each in weights]
        for rows, some in cells.panels(self._max_rows):
            panel = self._memory[0, : self._size * len(some.positions)].reshape(self._size, -1)
            loss, noted, unsettled = self._solver.solve(
                link, some.values, some.terms, some.known, panel
            )
            flagged = noted.coordinate[noted.down_weighted], noted.row[noted.down_weighted]
            for all_weights, sums in zip(weights, totals, strict=True):
                own = all_weights[rows]
                if changes_only:
                    self._add_changes(sums.half, panel, noted, own)
                else:
                    sums.add_panel(panel, own)
                sums.weight += own.sum()
                sums.loss += own @ loss
                sums.unsettled += unsettled
                sums.add_down_weighted(self._table, some, own, flagged, list_outliers)

    def _add_changes(
        self, half: np.ndarray, panel: np.ndarray, noted: Noted, weights: np.ndarray
    ) -> None:
        """For Z = Z⁰ + Δ, ZᵀZ − Z⁰ᵀZ⁰ is Δᵀ(Z − Δ/2) plus its transpose."""
        midway = self._memory[1, : panel.size].reshape(-1, self._size)
        _transpose(panel, midway)
        midway[noted.row, noted.coordinate] -= noted.moved / 2
        weighted = (noted.moved * weights[noted.row]).astype(panel.dtype)
        indptr = np.searchsorted(noted.coordinate, np.arange(self._size + 1, dtype=np.int32))
        _add_product(half, indptr, noted.row.view(np.uint32), weighted, midway)


@kernel
def _transpose(source: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, source.shape[0], 32):
        strip = source[start : start + 32]
        for i in range(source.shape[1]):
            for k in range(len(strip)):
                out[i, np.uint64(start + k)] = strip[k, i]


@kernel
def _add_product(
    half: np.ndarray, indptr: np.ndarray, rows: np.ndarray, values: np.ndarray, dense: np.ndarray
) -> None:
    """half += (the CSR matrix) @ dense."""
    strip, total = np.zeros((len(dense), _STRIP), dense.dtype), np.empty(_STRIP, dense.dtype)
    for start in range(0, len(half), _STRIP):
        width = min(_STRIP, len(half) - start)
        for i in range(len(dense)):
            for k in range(width):
                strip[i, k] = dense[i, np.uint64(start + k)]
        for j in range(len(half)):
            if indptr[j] == indptr[j + 1]:
                continue
            total[:] = 0
            for entry in range(indptr[j], indptr[j + 1]):
                value, row = values[entry], rows[entry]
                for k in range(_STRIP):
                    total[k] += value * strip[row, k]
            for k in range(width):
                half[j, np.uint64(start + k)] += total[k]
