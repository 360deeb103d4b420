"""Passes that give a part of the Gram matrix, where the whole would not fit.

Z = D + T·Cᵀ, as in `sparse_gram.py`; for dense rows D is Z itself. These passes give parts of DᵀD.
The first pass has given the rest, which is of low rank.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._small_matrices import add_row_products
from iggl_dask.data.source import Matrix, Piece
from iggl_dask.passes.dense_gram import panel_rows
from iggl_dask.passes.ranges import Range, add_sums, add_triangle
from iggl_dask.passes.rows import RowSolver
from iggl_dask.passes.sparse_gram import SolvedCells
from iggl_dask.passes.spec import Iterate, PassSpec
from iggl_dask.passes.tasks import cells_from, coupling_at

_STRIP = 512  # rows of a tile that one product gives, so that no second tile is made


class Part(NamedTuple):
    """Some rows, of which D and `thin` carry the roots of the weights."""

    D: Any
    thin: np.ndarray  # T if D is sparse, and then X
    weights: np.ndarray
    units: np.ndarray


def times(pieces: Iterable[Piece], vectors: np.ndarray, spec: PassSpec) -> np.ndarray:
    """DᵀD times these columns."""
    return sum((D.T @ (D @ vectors) for D, *_ in parts_of(pieces, spec)), np.zeros(vectors.shape))


def at(
    pieces: Iterable[Piece], rows: np.ndarray, columns: np.ndarray, spec: PassSpec
) -> np.ndarray:
    """DᵀD at some pairs, which are sorted and lie on or below the diagonal."""
    out, ends = np.zeros(len(rows)), (rows.astype(np.intp), columns.astype(np.intp))
    for part in parts_of(pieces, spec):
        add_at(out, part.D, *ends)
    return out


def add_at(out: np.ndarray, D: Matrix, rows: np.ndarray, columns: np.ndarray) -> None:
    if isinstance(D, sparse.csr_array):
        add_sums(out, Range.of(D), np.searchsorted(rows, np.arange(D.shape[1] + 1)), columns)
    else:
        add_row_products(out, D.T, D.T, rows, columns)


def tile(pieces: Iterable[Piece], rows: range, spec: PassSpec) -> np.ndarray:
    """These rows of DᵀD, up to the diagonal. What lies on and past it means nothing."""
    out = np.zeros((len(rows), rows.stop))
    for D, *_ in parts_of(pieces, spec, rows):
        if isinstance(D, sparse.csr_array):
            add_triangle(out, Range.of(D), rows.start)
            continue
        for first in range(rows.start, rows.stop, _STRIP):
            last = min(first + _STRIP, rows.stop)
            out[first - rows.start : last - rows.start, :last] += D[:, first:last].T @ D[:, :last]
    return out


def parts_of(
    pieces: Iterable[Piece], spec: PassSpec, tile: range | None = None, at: Iterate | None = None
) -> Iterator[Part]:
    """Some rows at a time, solved for `at`. What a `tile` needs is enough."""
    m, coupling = len(spec.table), coupling_at(spec, at)
    with spec.table.bound() as table:
        solver = (
            None if spec.curves and at is None else RowSolver(table, panel_rows(m), spec.absorbed)
        )
        for piece in pieces:
            rows = spec.layout.rows(piece)
            cells, roots, units = cells_from(rows), np.sqrt(rows.weights), spec.units_of(rows)
            if solver:
                for some, dense in cells.panels(panel_rows(m)):
                    panel: np.ndarray = np.empty((m + spec.n_terms, len(dense.values)), spec.dtype)
                    solver.solve(coupling, dense, panel)
                    panel *= roots[some]
                    yield Part(panel[:m].T, panel[m:].T, rows.weights[some], units[some])
                continue
            assert spec.curves is not None
            values, needed = sparse.csr_array(cells.values), np.arange(len(roots))
            if tile is not None:
                values = values[:, : tile.stop]
                last = np.append(values.indices, 0)[values.indptr[1:] - 1]
                needed = np.flatnonzero((last >= tile.start) & (np.diff(values.indptr) > 1))
                values, roots = values[needed], roots[needed]
            solved = SolvedCells.of(table, spec.curves, values, rows.offset[needed])
            scaled = solved.differences * roots.repeat(np.diff(values.indptr))
            D = sparse.csr_array((scaled, values.indices, values.indptr), values.shape)
            thin = np.hstack([solved.basis, rows.design.T[needed]]) * roots[:, None]
            yield Part(D, thin, rows.weights[needed], units[needed])
