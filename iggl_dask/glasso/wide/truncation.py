"""How much of the factor's fill to keep, and what leaving the rest out does to Σ."""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array

from iggl_dask.cholesky import Inverse, Pattern, pattern_of
from iggl_dask.glasso.blocks import to_csr
from iggl_dask.glasso.host import host
from iggl_dask.glasso.symmetric import Symmetric

# Sizes of a core, whose inverse costs their cube: as quick as the rest of an iteration; quicker
# than trying truncations; and 300 MB.
_SMALL_CORE, _FAIR_CORE, _LARGEST_CORE = 600, 2000, 6000
_ROUGH_DROP, _FINER_DROPS = 2e-3, (3e-4, 2e-5, 4e-6)
_MOST_FILL = 40  # pairs for each variable and edge
_HUBS_CHECKED, _OTHERS_CHECKED = 8, 24


class Truncation:
    """Chooses the patterns of one block. Each search starts where the last one ended."""

    def __init__(self) -> None:
        self._rough_drop = 0.0
        self._fine: tuple[float, float] | None = None

    def rough(self, precision: Symmetric) -> Pattern:
        """One that is quick to work on, and whole if that can be."""
        while True:
            most_core = _SMALL_CORE * max(1.0, self._rough_drop / _ROUGH_DROP)
            if pattern := _pattern(precision, self._rough_drop, most_core):
                return pattern
            self._rough_drop = max(2 * self._rough_drop, _ROUGH_DROP)

    def fine(self, precision: Symmetric, tol: float) -> Pattern:
        """The quickest one that gives Σ within `tol`, or else the best that can be afforded."""
        if self._fine and (pattern := _pattern(precision, *self._fine)):
            return pattern
        # If even a rough pattern fills its core, there are hubs, and they sum up any faint fill.
        rough = self.rough(precision)
        most_core = _LARGEST_CORE if rough.n_core >= _SMALL_CORE else _FAIR_CORE
        if pattern := self._try(precision, 0.0, most_core):
            return pattern
        columns, best = ExactColumns(precision, tol), None
        for drop in _FINER_DROPS if columns.is_definite else ():
            error = np.inf
            with suppress(np.linalg.LinAlgError):
                if pattern := self._try(precision, drop, _FAIR_CORE):
                    error, best = columns.errors(Inverse.of(pattern, *precision)).max(), pattern
            if error <= tol:
                assert best is not None
                return best
            if error * _FINER_DROPS[-1] / drop > 2 * tol:  # it falls about as the drop does
                break
        whole = most_core < _LARGEST_CORE and self._try(precision, 0.0, _LARGEST_CORE)
        return whole or best or rough

    def _try(self, precision: Symmetric, drop: float, most_core: float) -> Pattern | None:
        if pattern := _pattern(precision, drop, most_core):
            self._fine = drop, 1.2 * most_core
        return pattern


class ExactColumns:
    """Σ on the edges of a random sample of variables and of the hubs, by conjugate gradients.

    They also show whether W is positive definite, which a truncated factor can miss.
    """

    def __init__(self, precision: Symmetric, tol: float) -> None:
        W, m = to_csr(precision), len(precision.diagonal)
        hubs = np.argsort(np.diff(W.indptr), kind="stable")[-_HUBS_CHECKED:]
        sample = np.append(np.random.default_rng(0).integers(m, size=_OTHERS_CHECKED), hubs)
        self._numbers, self._near = W[sample].nonzero()
        self._rows, self._sigma, self.is_definite = sample[self._numbers], np.empty(0), False
        with suppress(np.linalg.LinAlgError):
            near = (self._near[self._numbers == number] for number in range(len(sample)))
            columns = [
                _column(W, j, tol)[own] for j, own in zip(sample.tolist(), near, strict=True)
            ]
            self._sigma, self.is_definite = np.concatenate(columns), True

    def errors(self, inverse: Inverse) -> np.ndarray:
        """The largest error of `inverse` in each column."""
        errors = np.full(_OTHERS_CHECKED + _HUBS_CHECKED, 0.0 if self.is_definite else np.inf)
        if self.is_definite:
            wrong = np.abs(inverse.at(self._rows, self._near) - self._sigma)
            np.maximum.at(errors, self._numbers, wrong)
        return errors

    @staticmethod
    def mean_square(errors: np.ndarray) -> float:
        """Over all variables, as the random ones estimate it."""
        return float(np.mean(errors[:_OTHERS_CHECKED] ** 2))


def _column(W: csr_array, j: int, tol: float) -> np.ndarray:
    from scipy.sparse.linalg import cg

    host().tick(200 * W.nnz)
    unit, last = np.zeros(W.shape[0]), [0.0]
    unit[j] = 1.0

    def watch(column: np.ndarray) -> None:
        # Each step raises the estimate of Σ_jj, unless it meets negative curvature.
        if column[j] < last[0] * (1 - 1e-9):
            raise np.linalg.LinAlgError
        last[0] = column[j]

    column, failed = cg(W, unit, rtol=tol / 10, maxiter=5000, callback=watch)
    if failed:
        raise np.linalg.LinAlgError
    return column


def _pattern(precision: Symmetric, drop: float, most_core: float) -> Pattern | None:
    size = len(precision.diagonal) + len(precision.values)
    return pattern_of(*precision, drop, _MOST_FILL * size + 1e6, most_core)
