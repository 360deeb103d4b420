"""From the dual iterate Σ to a precision matrix W, and the duality gap between them.

For a feasible Σ the gap is tr(CW) + penalty − log det W − log det Σ − m. Where Σ sits on its bound
at each edge of W, that is Σ(e − log(1 + e)) over the eigenvalues e of E = ΣW − I. These are real
and Σe² ≤ ‖E‖², in the Frobenius norm, so the gap is at most ‖E‖² / 2(1 − ‖E‖). The bound needs no
factorisation, and stays accurate far below the rounding error of the objective.
"""

import numpy as np

from iggl_dask._jit import kernel
from iggl_dask.glasso.sweep import SparseRows, combine_rows
from iggl_dask.glasso.symmetric import Symmetric, off_diagonal_rows


def regressions_of(precision: Symmetric) -> SparseRows:
    """The regression of each variable on the others."""
    starts, columns, values = off_diagonal_rows(precision)
    return SparseRows(
        starts, columns, -values / precision.diagonal.repeat(starts[1:] - starts[:-1])
    )


def precision_from(regressions: SparseRows, variances: np.ndarray) -> Symmetric:
    """W, with the support and signs of the later regression of each pair, which set Σ there.

    The two estimates of an entry are averaged. When Σ is nearly singular, each regression errs
    along its null space, and only the average keeps that error away from the rest.
    """
    starts, columns, values = regressions
    rows = np.arange(len(variances)).repeat(starts[1:] - starts[:-1])
    columns, values = columns.astype(np.intp), -values / variances[rows]
    later, earlier = (
        Symmetric(1 / variances, rows[half], columns[half], values[half])
        for half in ((columns < rows).nonzero(), (columns > rows).nonzero())
    )
    _average(later, off_diagonal_rows(earlier))
    return later


@kernel
def _average(later: Symmetric, earlier: SparseRows) -> None:
    _, rows, columns, values = later
    m = len(earlier.starts) - 1
    other, owner = np.empty(m), np.empty(m, np.intp)
    for k in range(m):
        owner[k] = -1
    for entry in range(len(rows)):
        j, k = rows[entry], columns[entry]
        if entry == 0 or j != rows[entry - 1]:
            for i in range(earlier.starts[j], earlier.starts[j + 1]):
                other[earlier.columns[i]], owner[earlier.columns[i]] = earlier.values[i], j
        agrees = owner[k] == j and other[k] * values[entry] > 0.0
        values[entry] = 0.5 * (values[entry] + (other[k] if agrees else 0.0))


@kernel
def _squared_residuals(sigma: np.ndarray, diagonal: np.ndarray, edges: SparseRows) -> np.ndarray:
    m = len(sigma)
    squares, column = np.empty(m), np.empty(m)
    for j in range(m):
        start, stop = edges.starts[j], edges.starts[j + 1]
        combine_rows(sigma, edges.columns[start:], edges.values[start:], stop - start, column)
        column[j] -= 1.0
        total = 0.0
        for k in range(m):
            entry = column[k] + diagonal[j] * sigma[j, k]
            total += entry * entry
        squares[j] = total
    return squares


def error_and_gap(squares: np.ndarray) -> tuple[float, float]:
    """From each variable's part of ‖E‖²: the root of the largest, and the bound on the gap."""
    norm = float(squares.sum()) ** 0.5
    return float(squares.max()) ** 0.5, norm**2 / (2 * (1 - norm)) if norm < 1 else np.inf


def certify(sigma: np.ndarray, precision: Symmetric) -> tuple[float, float]:
    """The largest norm of a column of E, and the bound on the gap (infinite if ‖E‖ ≥ 1)."""
    return error_and_gap(
        _squared_residuals(sigma, precision.diagonal, off_diagonal_rows(precision))
    )


def certify_densely(sigma: np.ndarray, precision: Symmetric) -> tuple[float, float]:
    """As `certify`, for LᵀWL − I with Σ = LLᵀ.

    That has the eigenvalues of E and is symmetric, so the bound is sharp however ill-conditioned
    Σ is. It costs m³.
    """
    try:
        factor = np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        return np.inf, np.inf
    residual = np.empty_like(sigma)
    precision.write_to(residual)
    np.matmul(factor.T, residual @ factor, out=residual)
    residual.ravel()[:: len(sigma) + 1] -= 1.0
    return error_and_gap(np.einsum("jk,jk->j", residual, residual))
