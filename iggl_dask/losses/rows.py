"""The row solver: Ξ − M⁰ for a panel of rows, exactly, given W.

Every cell is first solved on its own. Then the cells that W can still move (missing, rejected
or categorical ones, or all when φ is large) are swept by coordinate descent until they settle.
Loops run across the rows of a tile, so that they vectorise.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel
from iggl_dask.losses.prox import GRADIENT, VALUE, WEIGHT, WORK_ROWS, prox
from iggl_dask.losses.table import Coordinates, add_anchor, cell_losses, load_cells, sibling_level

TILE = 256
_MAX_SWEEPS = 1000
REJECTED_BELOW = 1e-9  # weight of a robust loss


class Coupling(NamedTuple):
    """What the row solver needs of W, B and φ."""

    # A CSR matrix: row k predicts coordinate k from the other rows of the panel [Ξ − M⁰; X].
    indptr: np.ndarray
    indices: np.ndarray
    slopes: np.ndarray
    shrinkage: np.ndarray  # φ·w_kk
    everywhere: bool  # whether φ is large enough for W to move ordinary cells
    tolerance: float


class Noted(NamedTuple):
    """The cells that were swept or down-weighted."""

    coordinate: np.ndarray
    row: np.ndarray
    moved: np.ndarray  # by the sweeps
    down_weighted: np.ndarray


def coupling(
    precision: sparse.csr_array | None,
    coefficients: np.ndarray,
    phi: float,
    everywhere: bool,
    tolerance: float,
) -> Coupling:
    """Prepare W and B (terms × coordinates). With no `precision`, cells are independent."""
    n_terms, m = coefficients.shape
    if precision is None:
        predictor, shrinkage = sparse.csr_array((m, m + n_terms)), np.zeros(m)
    else:
        diagonal = precision.diagonal()
        ratios = sparse.diags_array(1 / diagonal) @ precision
        neighbours = sparse.diags_array(ratios.diagonal()) - ratios
        predictor = sparse.hstack([neighbours, sparse.csr_array(ratios @ coefficients.T)], "csr")
        shrinkage = phi * diagonal
    indptr, indices = predictor.indptr.astype(np.int64), predictor.indices.astype(np.int64)
    return Coupling(indptr, indices, predictor.data, shrinkage, bool(everywhere), float(tolerance))


class _Loose(NamedTuple):
    """The cells of one tile that the sweeps may move, packed to the front of each row."""

    size: np.ndarray
    row: np.ndarray
    y: np.ndarray
    base: np.ndarray
    theta: np.ndarray
    alone: np.ndarray  # Ξ − M⁰ before the sweeps


class RowSolver:
    """Solves panels of up to `max_rows` rows, reusing its memory."""

    def __init__(self, table: Coordinates, max_rows: int) -> None:
        m = len(table.column)
        self._table = table
        self._has_siblings = bool((table.stop - table.first > 1).any())
        rows, cells = np.empty((m, TILE), np.int32), np.empty((4, m, TILE))
        self._loose = _Loose(np.zeros(m, np.int64), rows, *cells)
        self._noted = Noted(*(np.empty(m * max_rows, t) for t in (np.int32, np.int32, float, bool)))

    def solve(
        self,
        link: Coupling,
        values: np.ndarray,
        terms: np.ndarray,
        known: np.ndarray,
        panel: np.ndarray,
    ) -> tuple[np.ndarray, Noted, int]:
        """Fill `panel` (coordinates, then design terms × rows) with [Ξ − M⁰; X].

        Returns each row's Σ(l − l'²/2), the noted cells (valid until the next call), and the
        number of scalar problems and tiles that did not settle.
        """
        table, loose, n = self._table, self._loose, len(values)
        panel[len(table.column) :] = terms[:-1]
        loss, work, spare = np.zeros(n), np.empty((WORK_ROWS, TILE)), np.empty((4, TILE))
        tolerance = max(link.tolerance, 10 * float(np.finfo(panel.dtype).eps))
        needs_sweeps = self._has_siblings or link.shrinkage.any()
        n_noted = unsettled = 0
        for start in range(0, n, TILE):
            unsettled += _solve_alone(
                table, link, values, terms, known, start, panel, loose, loss, work, spare
            )
            if not loose.size.any():
                continue
            if needs_sweeps:
                unsettled += _sweep(table, link, tolerance, panel, loose, work, spare)
            n_noted = _close(table, link, panel, loose, loss, self._noted, n_noted, work, spare[0])
        return loss, Noted(*(each[:n_noted] for each in self._noted)), unsettled


@kernel
def _pull(table: Coordinates, link: Coupling, k: int) -> float:
    """φ·w_kk / (1 − φ·w_kk), against the unscaled loss."""
    return table.scale[k] * link.shrinkage[k] / (1.0 - link.shrinkage[k])


@kernel
def _solve_alone(
    table: Coordinates,
    link: Coupling,
    values: np.ndarray,
    terms: np.ndarray,
    known: np.ndarray,
    start: int,
    panel: np.ndarray,
    loose: _Loose,
    loss: np.ndarray,
    work: np.ndarray,
    spare: np.ndarray,
) -> int:
    n = min(TILE, len(values) - start)
    y, base, theta, is_loose = spare[0], spare[1], spare[2], spare[3]
    value, weight, tile_loss = work[VALUE], work[WEIGHT], loss[start : start + n]
    unsettled = 0
    for k in range(len(table.column)):
        load_cells(table, k, values, terms, known, start, n, y, base)
        for i in range(n):
            theta[i] = base[i]
        has_siblings = table.stop[k] - table.first[k] > 1
        pull = table.anchor[k] + (_pull(table, link, k) if link.everywhere else 0.0)
        if not has_siblings:
            address, parameters = table.address[k], table.parameters[k]
            unsettled += prox(address, parameters, table.reach[k], pull, n, theta, y, base, work)
            add_anchor(table, k, n, theta, y, base, work)
        all_loose = link.everywhere or has_siblings
        least_weight = REJECTED_BELOW if table.robust[k] else -np.inf
        out, n_loose = panel[k, start : start + n], 0
        for i in range(n):
            moves = all_loose | (y[i] != y[i]) | (weight[i] < least_weight)
            is_loose[i] = moves
            n_loose += moves
            tile_loss[i] += 0.0 if moves else value[i]
            out[i] = theta[i] - base[i]
        loose.size[k], slot = n_loose, 0
        for i in range(n if n_loose else 0):
            if is_loose[i]:
                loose.row[k, slot], loose.y[k, slot] = start + i, y[i]
                loose.base[k, slot], loose.theta[k, slot] = base[i], theta[i]
                loose.alone[k, slot] = out[i]
                slot += 1
    return unsettled


@kernel
def _sweep(
    table: Coordinates,
    link: Coupling,
    tolerance: float,
    panel: np.ndarray,
    loose: _Loose,
    work: np.ndarray,
    spare: np.ndarray,
) -> int:
    predicted, level, centre, t = spare[0], spare[1], spare[2], spare[3]
    # A coordinate is revisited only if it moved, or a neighbour did, since its last visit.
    last_moved = np.zeros(len(panel), np.int64)
    for sweep in range(1, _MAX_SWEEPS):
        unsettled, any_moved = 0, False
        for k in range(len(table.column)):
            n = loose.size[k]
            if n == 0:
                continue
            latest = last_moved[table.first[k]]
            for sibling in range(table.first[k], table.stop[k]):
                latest = max(latest, last_moved[sibling])
            for entry in range(link.indptr[k], link.indptr[k + 1]):
                latest = max(latest, last_moved[link.indices[entry]])
            if latest < sweep - 1:
                continue
            _predict(link, k, n, loose.row[k], panel, predicted)
            sibling_level(table, k, n, loose.theta, level)
            pull, y = _pull(table, link, k), loose.y[k]
            whole_pull = pull + table.anchor[k]
            share = pull / whole_pull if whole_pull > 0.0 else 0.0
            for i in range(n):
                centre[i] = loose.base[k, i] + share * predicted[i] - level[i]
                t[i] = loose.theta[k, i] - level[i]
            address, parameters = table.address[k], table.parameters[k]
            unsettled += prox(
                address, parameters, table.reach[k], whole_pull, n, t, y, centre, work
            )
            for i in range(n):
                target, row = loose.base[k, i] + predicted[i], loose.row[k, i]
                theta = t[i] + level[i] if y[i] == y[i] else target
                solved = predicted[i] + (theta - target) / (1.0 - link.shrinkage[k])
                if abs(solved - panel[k, row]) > tolerance * (1.0 + abs(solved)):
                    last_moved[k], any_moved = sweep, True
                loose.theta[k, i], panel[k, row] = theta, solved
        if not any_moved:
            return unsettled
    return 1


@kernel
def _predict(
    link: Coupling, k: int, n: int, rows: np.ndarray, panel: np.ndarray, out: np.ndarray
) -> None:
    out[:n] = 0.0
    adjacent = rows[n - 1] - rows[0] == n - 1
    for entry in range(link.indptr[k], link.indptr[k + 1]):
        slope, neighbour = link.slopes[entry], link.indices[entry]
        if adjacent:
            run = panel[neighbour, rows[0] : rows[0] + n]
            for i in range(n):
                out[i] += slope * run[i]
        else:
            for i in range(n):
                out[i] += slope * panel[neighbour, rows[i]]


@kernel
def _close(
    table: Coordinates,
    link: Coupling,
    panel: np.ndarray,
    loose: _Loose,
    loss: np.ndarray,
    noted: Noted,
    n_noted: int,
    work: np.ndarray,
    level: np.ndarray,
) -> int:
    """Add the loss of the loose cells, and note them."""
    for k in range(len(table.column)):
        n = loose.size[k]
        if n == 0:
            continue
        sibling_level(table, k, n, loose.theta, level)
        cell_losses(table, k, n, loose.theta, loose.y[k], loose.base[k], level, work)
        for i in range(n):
            row, y = loose.row[k, i], loose.y[k, i]
            loss[row] += work[VALUE, i] - 0.5 * work[GRADIENT, i] ** 2
            down_weighted = table.robust[k] and y == y and work[WEIGHT, i] < REJECTED_BELOW
            if down_weighted or not link.everywhere:
                noted.coordinate[n_noted], noted.row[n_noted] = k, row
                noted.moved[n_noted] = panel[k, row] - loose.alone[k, i]
                noted.down_weighted[n_noted] = down_weighted
                n_noted += 1
    return n_noted
