"""The first pass over sparse rows, at the cost of their non-zeros.

A zero's value in Z = Ξ − M⁰ depends only on its column and, smoothly, on its row's offset. So
Z = D + T·Cᵀ, where T holds Chebyshev polynomials of the offset and D is as sparse as the data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import sparse

from iggl_dask._jit import kernel, lean_kernel
from iggl_dask.losses.prox import VALUE, WEIGHT, WORK_ROWS, prox
from iggl_dask.losses.table import Coordinates, add_anchor, encode
from iggl_dask.losses.vector_math import add_lanes, prefetch
from iggl_dask.passes.profile import N_POWERS, add_listed_powers, by_class
from iggl_dask.passes.rows import REJECTED_BELOW, TILE
from iggl_dask.passes.sums import Cells, Flagged, Sums

LANES = 8  # weightings that one vector instruction serves
_FEWEST_LANES_USED = 3  # with fewer, scalar additions are quicker
_NODES = 96  # the series must die out within two thirds of these, or the dense pass runs
_NONZEROS_AT_ONCE = 400_000  # the rows that a column visits then stay in cache
_STRIP = 512  # rows of the low-rank product at a time, so that no m×m temporary is made
_LOOK_AHEAD = 6  # entries; about the latency of memory
_LINE = 8  # doubles in a cache line


@dataclass(frozen=True)
class ZeroCurves:
    """Z and the loss of a zero cell, as Chebyshev series in the offset."""

    middle: float
    radius: float
    kinds: np.ndarray  # of the coordinates; words of equal frequency share their curves
    series: np.ndarray  # (Z, the loss) × kinds × degree
    row_loss: np.ndarray  # of a row of zeros

    @property
    def degree(self) -> int:
        return len(self.row_loss)

    @property
    def shifts(self) -> np.ndarray:
        """C: the series of Z for each coordinate."""
        return self.series[0][self.kinds]

    def basis(self, offset: np.ndarray) -> np.ndarray:
        position = (offset - self.middle) / self.radius
        return np.ascontiguousarray(chebyshev.chebvander(position, self.degree - 1))


def zero_curves(table: Coordinates, low: float, high: float, tolerance: float) -> ZeroCurves | None:
    """Interpolate over offsets from `low` to `high`; None if `tolerance` cannot be met."""
    facts = pd.DataFrame(np.column_stack(table[3:]))  # all but the coordinates' places
    kinds = facts.groupby(list(facts), sort=False, dropna=False).ngroup().to_numpy()
    examples, counts = np.unique(kinds, return_index=True, return_counts=True)[1:]
    table = Coordinates(*(array[examples] for array in table))
    m, nodes = len(examples), chebyshev.chebpts1(_NODES)
    middle, radius = (low + high) / 2, max((high - low) / 2, 1e-9)
    rows = np.tile(np.arange(_NODES, dtype=np.int32), m)
    shifts, losses, rejected = np.zeros(m * _NODES), np.empty(m * _NODES), np.empty(len(rows))
    starts = np.arange(m + 1, dtype=np.int64) * _NODES
    _solve_cells(table, starts, rows, middle + radius * nodes, shifts, losses, rejected)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)).T
    shifts, losses = (each.reshape(m, _NODES) @ to_series for each in (shifts, losses))
    tails = np.cumsum(np.abs(shifts[:, ::-1]), axis=1)[:, ::-1].max(axis=0)
    degree = max(1, int(np.sum(tails > tolerance)))
    if degree > 2 * _NODES // 3 or rejected.any():
        return None
    series = np.array([shifts[:, :degree], losses[:, :degree]])
    return ZeroCurves(middle, radius, kinds.astype(np.int32), series, counts @ series[1])


class SolvedCells(NamedTuple):
    """The non-zeros of some rows. They are listed by column, but for `differences`."""

    indptr: np.ndarray
    columns: np.ndarray
    starts: np.ndarray  # this and the next two are those of `by_column`
    rows: np.ndarray
    places: np.ndarray
    values: np.ndarray
    shifts: np.ndarray  # Z
    differences: np.ndarray  # D, by row
    basis: np.ndarray  # T
    row_loss: np.ndarray
    rejected: np.ndarray
    unsettled: int

    @classmethod
    def of(
        cls, table: Coordinates, curves: ZeroCurves, matrix: sparse.csr_array, offset: np.ndarray
    ) -> "SolvedCells":
        indptr, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)
        starts, rows, places = by_column(indptr, columns, matrix.shape[1])
        values = matrix.data[places].astype(np.float64, copy=False)
        shifts = values.copy()
        losses, rejected = np.empty((2, len(rows)))
        unsettled = _solve_cells(table, starts, rows, offset, shifts, losses, rejected)
        basis = curves.basis(offset)
        differences, row_loss = np.empty(len(rows)), basis @ curves.row_loss
        _less_zeros(
            starts, rows, places, basis, curves.kinds, curves.series, shifts, losses,
            differences, row_loss,
        )  # fmt: skip
        listed = indptr, columns, starts, rows, places, values, shifts, differences
        return cls(*listed, basis, row_loss, rejected, unsettled)


class SparsePass:
    """Adds sparse rows to each of `totals`. Call `close` after the last."""

    def __init__(
        self, table: Coordinates, curves: ZeroCurves, totals: Sequence[Sums], is_noisy: np.ndarray
    ) -> None:
        self._table, self._curves, self._totals, self._is_noisy = table, curves, totals, is_noisy
        # For each profile, the sums of T in each class.
        self._basis_sums = [
            np.zeros((curves.degree, sums.profile.design.shape[1] if sums.profile else 0))
            for sums in totals
        ]
        m, n_thin = len(table.column), curves.degree + table.mean.shape[1] - 1
        self._thin = np.zeros((len(totals), n_thin, n_thin))
        # Replicates share their products of cells and differ only in weight, so they are added
        # side by side: the last axis of these runs over a batch of weightings.
        width = LANES if len(totals) >= _FEWEST_LANES_USED else 1
        n_batches, size = -(-len(totals) // width), len(totals[0].half)
        self._cross = _aligned_zeros((n_batches, m, n_thin, width))  # Dᵀ[T, X]
        self._halves = [(sums.margins or sums).half[:, :, None] for sums in totals]
        if width > 1:
            self._halves = list(_aligned_zeros((n_batches, size, size, width)))

    def add(self, cells: Cells, weights: Sequence[np.ndarray], *, list_outliers: bool) -> None:
        cells = cells._replace(values=sparse.csr_array(cells.values))
        n_rows, n_parts = len(cells.positions), 1 + cells.values.nnz // _NONZEROS_AT_ONCE  # type: ignore[union-attr]
        for part in range(n_parts):
            rows = slice(part * n_rows // n_parts, (part + 1) * n_rows // n_parts)
            self._add(cells.take(rows), [each[rows] for each in weights], list_outliers)

    def _add(self, cells: Cells, weights: Sequence[np.ndarray], list_outliers: bool) -> None:
        offset = cells.terms[-1]
        solved = SolvedCells.of(self._table, self._curves, sparse.csr_array(cells.values), offset)
        indptr, columns, starts, rows, places, values, shifts, differences = solved[:8]
        basis, row_loss, rejected, unsettled = solved[8:]
        thin = np.ascontiguousarray(np.hstack([basis, cells.terms[:-1].T]))
        far = np.flatnonzero(rejected)
        coordinate = np.searchsorted(starts, far, side="right").astype(np.int32) - 1
        flagged = Flagged(coordinate, rows[far], rejected[far])
        width = self._cross.shape[-1]
        for batch, (half, cross) in enumerate(zip(self._halves, self._cross, strict=True)):
            some = weights[batch * width : (batch + 1) * width]
            lanes = _aligned_zeros((len(thin), width))
            lanes[:, : len(some)] = np.transpose(some)
            _scatter(
                half.reshape(len(half), -1), cross.reshape(len(cross), -1), starts, rows, places,
                indptr, columns, differences, thin.ravel(), lanes.ravel(), (0,) * width,
            )  # fmt: skip
        for own, sums, square in zip(weights, self._totals, self._thin, strict=True):
            square += (thin.T * own) @ thin
            sums.weight += own.sum()
            sums.loss += own @ row_loss
            sums.unsettled += unsettled
            sums.add_down_weighted(self._table, cells, own, flagged, list_outliers)
        for own, sums, basis_sums in zip(weights, self._totals, self._basis_sums, strict=True):
            if profile := sums.profile:
                zeros = shifts - differences[places]
                add_listed_powers(starts, rows, shifts, zeros, cells.classes, own, profile.powers)
                profile.add_design(cells.terms[:-1], cells.classes, own)
                basis_sums += by_class(basis.T, cells.classes, own, basis_sums.shape[1])
                if self._is_noisy.any():
                    below = self._one_count_less(starts, rows, offset, values, zeros)
                    _add_noise(starts, rows, values, shifts - below, own, profile.noise)

    def _one_count_less(
        self,
        starts: np.ndarray,
        rows: np.ndarray,
        offset: np.ndarray,
        counts: np.ndarray,
        zeros: np.ndarray,
    ) -> np.ndarray:
        """Z at y − 1. Most counts are 1, and a zero's Z is known."""
        several = np.flatnonzero(counts > 1)
        lowered, spare = counts[several] - 1, np.empty((2, len(several)))
        _solve_cells(
            self._table, np.searchsorted(several, starts), rows[several], offset, lowered, *spare
        )
        zeros[several] = lowered
        return zeros

    def close(self) -> None:
        """Add the products with T and X, which were kept thin until now."""
        series = self._curves.shifts
        m, degree = series.shape
        width = self._cross.shape[-1]
        for number, (sums, square) in enumerate(zip(self._totals, self._thin, strict=True)):
            batch, lane = divmod(number, width)
            if width > 1:
                sums.half += self._halves[batch][:, :, lane]
            cross = self._cross[batch, :, :, lane]
            left = cross[:, :degree] + 0.5 * series @ square[:degree, :degree]
            with_design = cross[:, degree:] + series @ square[:degree, degree:]
            if sums.margins:
                sums.margins.design += np.hstack([with_design.T, square[degree:, degree:]])
                sums.margins.along_curves = left
            else:
                for start in range(0, m, _STRIP):
                    strip = slice(start, min(start + _STRIP, m))
                    sums.half[strip, :m] += left[strip] @ series.T
                sums.half[:m, m:] += with_design
                sums.half[m:, m:] += 0.5 * square[degree:, degree:]
            if sums.profile:
                # A power of a zero's Z is a smooth curve too, so interpolate it at the same nodes.
                at_nodes = chebyshev.chebvander(chebyshev.chebpts1(degree), degree - 1)
                node_weights = np.linalg.solve(at_nodes.T, self._basis_sums[number])
                zeros = self._curves.series[0] @ at_nodes.T
                powers = [zeros ** (power + 1) @ node_weights for power in range(N_POWERS)]
                by_kind = np.stack(powers, axis=-1)
                for start in range(0, m, _STRIP):
                    strip = slice(start, start + _STRIP)
                    sums.profile.powers[strip] += by_kind[self._curves.kinds[strip]]
                sums.profile.noise *= self._is_noisy


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + _LINE)
    start = -memory.ctypes.data // memory.itemsize % _LINE
    return memory[start : start + math.prod(shape)].reshape(shape)


@kernel
def by_column(
    indptr: np.ndarray, columns: np.ndarray, n_columns: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's start, then the row and the CSR position of each entry in column order."""
    starts = np.zeros(n_columns + 1, np.int64)
    for column in columns:
        starts[column + 1] += 1
    for column in range(n_columns):
        starts[column + 1] += starts[column]
    filled = starts.copy()
    rows, places = np.empty(len(columns), np.int32), np.empty(len(columns), np.uint32)
    for row in range(len(indptr) - 1):
        for place in range(indptr[row], indptr[row + 1]):
            entry = filled[columns[place]]
            rows[entry], places[entry] = row, place
            filled[columns[place]] = entry + 1
    return starts, rows, places


@kernel
def _solve_cells(
    table: Coordinates,
    starts: np.ndarray,
    rows: np.ndarray,
    offset: np.ndarray,
    cells: np.ndarray,
    losses: np.ndarray,
    rejected: np.ndarray,
) -> int:
    """Replace each of the data's `cells`, listed by column, with its Z.

    `rejected` gets the sizes of `Flagged`.
    """
    y, base, theta = np.empty(TILE), np.empty(TILE), np.empty(TILE)
    work, unsettled = np.empty((WORK_ROWS, TILE)), 0
    for k in range(len(starts) - 1):
        intercept, slope = table.mean[k, 0], table.mean[k, -1]
        for start in range(starts[k], starts[k + 1], TILE):
            n = min(TILE, starts[k + 1] - start)
            for i in range(n):
                y[i] = cells[start + i]
                theta[i] = base[i] = intercept + slope * offset[rows[start + i]]
            encode(table, k, n, y)
            address, parameters, pull = table.address[k], table.parameters[k], table.anchor[k]
            unsettled += prox(address, parameters, table.reach[k], pull, n, theta, y, base, work)
            add_anchor(table, k, n, theta, y, base, work)
            for i in range(n):
                cells[start + i], losses[start + i] = theta[i] - base[i], work[VALUE, i]
                is_far = table.robust[k] and work[WEIGHT, i] < REJECTED_BELOW
                rejected[start + i] = abs(y[i] - base[i]) if is_far else 0.0
    return unsettled


@lean_kernel
def _less_zeros(
    starts: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    basis: np.ndarray,
    kinds: np.ndarray,
    series: np.ndarray,
    shifts: np.ndarray,
    losses: np.ndarray,
    differences: np.ndarray,
    row_loss: np.ndarray,
) -> None:
    """Take from each non-zero what a zero in its place would have given."""
    for k in range(len(starts) - 1):
        for entry in range(starts[k], starts[k + 1]):
            row, shift, loss = np.uint32(rows[entry]), 0.0, 0.0
            for degree in range(basis.shape[1]):
                shift += basis[row, degree] * series[0, kinds[k], degree]
                loss += basis[row, degree] * series[1, kinds[k], degree]
            differences[places[entry]] = shifts[entry] - shift
            row_loss[row] += losses[entry] - loss


@lean_kernel
def _add_noise(
    starts: np.ndarray,
    rows: np.ndarray,
    counts: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
) -> None:
    for k in range(len(noise)):
        for entry in range(starts[k], starts[k + 1]):
            noise[k] += weights[rows[entry]] * counts[entry] * steps[entry] ** 2


@lean_kernel
def _scatter(
    half: np.ndarray,
    cross: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    thin: np.ndarray,
    weights: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """Add DᵀD and Dᵀ·thin a column at a time, so that all writes go to one cached row.

    A `half` of one column gets only the diagonal.
    """
    width = len(lanes)
    n_thin = cross.shape[1] // width
    for k in range(len(starts) - 1):
        out, thin_out, has_pairs = half[k], cross[k], half.shape[1] > len(starts) - 2
        for entry in range(starts[k], starts[k + 1]):
            ahead = min(entry + _LOOK_AHEAD, len(rows) - 1)
            for line in range(0, 3 * _LINE, _LINE):
                prefetch(values, places[ahead] + line)
                prefetch(thin, rows[ahead] * n_thin + line)
            prefetch(columns, places[ahead])
            prefetch(columns, places[ahead] + 2 * _LINE)
            prefetch(weights, rows[ahead] * width)
            row, place = rows[entry], np.uint64(places[entry])
            value, own, along = values[place], row * width, thin[row * n_thin :]
            add_lanes(out, k * width * has_pairs, weights, own, 0.5 * value * value, lanes)
            for later in range(place + np.uint64(1), np.uint64(indptr[row + 1] * has_pairs)):
                add_lanes(out, columns[later] * width, weights, own, value * values[later], lanes)
            for term in range(n_thin):
                if width == 1:  # left to the compiler, which vectorises along the terms
                    thin_out[term] += weights[own] * value * along[term]
                else:
                    add_lanes(thin_out, term * width, weights, own, value * along[term], lanes)
