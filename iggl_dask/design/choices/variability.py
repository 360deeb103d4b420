"""How much each column varies beyond counting noise, to keep the most variable."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import sparse

from iggl_dask.data.source import Piece
from iggl_dask.design.layout import as_float_rows
from iggl_dask.design.survey import Survey
from iggl_dask.engine.engine import Engine

_SIZE = 100.0  # of a negative binomial: technical noise, which is felt only in large counts


def variability(engine: Engine, survey: Survey, is_number: np.ndarray) -> np.ndarray:
    """For counts, the variance of their Pearson residuals less two standard errors of it.

    A cell is expected to hold its row's total times its column's share. If most columns are no
    counts, it is the plain variance.
    """
    is_count = is_number & survey.is_count
    if 2 * is_count.sum() <= is_number.sum():
        return np.where(is_number, survey.variance, np.inf)
    n, sums = survey.n_rows, np.where(is_count, survey.sums, 0)

    def read() -> np.ndarray:
        shares = sums / max(sums.sum(), 1)
        n_runs = engine.n_runs(8 * len(sums))
        found = engine.reduce(
            "variability", _of_nonzeros, partial(np.sum, axis=0), n_runs, shares, n
        )
        return engine.compute("Finding the variable columns", [found])[0]  # type: ignore[no-any-return]

    variance = (engine.stages.remembered("variability", is_count, read) + sums) / n
    error = np.sqrt(2 / n + 1 / np.maximum(sums, 1e-9))
    return np.where(is_count, variance - 2 * error, np.inf)  # measurements beside them all stay


def _of_nonzeros(pieces: Iterable[Piece], shares: np.ndarray, most: float) -> np.ndarray:
    """The squared residuals of the non-zeros, less what zeros there would add: their mean."""
    total = np.zeros(len(shares))
    for piece in pieces:
        cells = sparse.coo_array(as_float_rows(piece.matrix))
        own = (shares[cells.col] > 0) & ~np.isnan(cells.data)
        rows, columns, counts = cells.row[own], cells.col[own], cells.data[own]
        mean = np.bincount(rows, counts)[rows] * shares[columns] + 1e-300
        squares = np.minimum((counts - mean) ** 2 / (mean + mean**2 / _SIZE), most)
        total += np.bincount(columns, squares - mean, len(shares))
    return total
