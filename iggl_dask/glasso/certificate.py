"""From the dual iterate Σ to a precision matrix W, and the duality gap between them.

For a feasible Σ the gap is tr(CW) + penalty − log det W − log det Σ − m. Where Σ sits on its bound
at each edge of W, that is Σ(e − log(1 + e)) over the eigenvalues e of E = ΣW − I. These are real
and Σe² ≤ ‖E‖², in the Frobenius norm, so the gap is at most ‖E‖² / 2(1 − ‖E‖). The bound needs no
factorisation, and stays accurate far below the rounding error of the objective.
"""

import numpy as np

from iggl_dask._jit import kernel
from iggl_dask.glasso.sweep import Rows, combine_rows
from iggl_dask.glasso.symmetric import Symmetric, off_diagonal_rows


def precision_from(regressions: Rows, variances: np.ndarray) -> Symmetric:
    """Take each pair from the later of its two regressions, which set its entry of Σ."""
    starts, columns, values = regressions
    rows = np.arange(len(variances)).repeat(starts[1:] - starts[:-1])
    later = np.flatnonzero(columns < rows)
    rows = rows[later]
    return Symmetric(
        1 / variances, rows, columns[later].astype(np.intp), -values[later] / variances[rows]
    )


@kernel
def _squared_residuals(sigma: np.ndarray, diagonal: np.ndarray, edges: Rows) -> np.ndarray:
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


def certify(sigma: np.ndarray, precision: Symmetric) -> tuple[float, float]:
    """The largest norm of a column of E, and the bound on the gap (infinite if ‖E‖ ≥ 1)."""
    squares = _squared_residuals(sigma, precision.diagonal, off_diagonal_rows(precision))
    norm = float(squares.sum()) ** 0.5
    return float(squares.max()) ** 0.5, norm**2 / (2 * (1 - norm)) if norm < 1 else np.inf
