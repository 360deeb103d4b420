"""What a fitted graph leaves unexplained between the pairs that it does not join."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.glasso import inverse_of
from iggl_dask.pruning.evidence import Evidence, pattern

_SAMPLED_PAIRS = 200_000  # give the dispersion to a fifth of a percent
_CLIPPED_AT = 2.5  # standard errors; a larger residual is a missing edge, not the background
_RETURNS_PER_VARIABLE = 2  # at a time, since each one explains some of the others


class Residuals:
    """S less the fitted covariance, on the scale of an observed correlation."""

    def __init__(self, evidence: Evidence, precision: sparse.csr_array) -> None:
        self._evidence, self._edges = evidence, precision != 0
        self._chance = replace(
            evidence.chance, n_fillings=1
        )  # no cell was filled by an absent edge
        self._fitted = inverse_of(precision, evidence.spread)
        self._conditional = 1 / (precision.diagonal() * evidence.observed.variance)

    def dispersion(self) -> float:
        """How many times larger than chance the residuals are, and 1 if not clearly so.

        No real graph is exactly sparse. Its many faint links add to every estimate as noise would.
        """
        spread, m = self._evidence.spread, len(self._fitted)
        if m * m <= 2 * _SAMPLED_PAIRS:
            j, k = np.tril_indices(m, -1)
        else:
            j, k = np.random.default_rng(0).integers(m, size=(2, _SAMPLED_PAIRS))
        absent = np.flatnonzero(~self._settled()[j, k])
        j, k = j[absent], k[absent]
        residuals = self._evidence.observed.at(j, k) / spread[j] / spread[k] - self._fitted[j, k]
        j, k, residuals = (each[residuals != 0] for each in (j, k, residuals))  # isolated variables
        if not len(residuals):
            return 1.0
        z = np.minimum(np.abs(residuals) / self._chance.null(j, k, residuals)[0], _CLIPPED_AT)
        return math.sqrt(max(1.0, np.mean(z**2) - 2 * math.sqrt(2 / len(z))))

    def returning(
        self, level: float, size: float, dispersion: float, tried: sparse.csr_array
    ) -> sparse.csr_array:
        """The absent pairs likeliest to reach `level` and `size` if they were edges."""
        evidence, chance = self._evidence, replace(self._chance, n=self._chance.n / dispersion**2)
        excluded, near = self._settled() + tried, self._edges @ self._edges
        root = np.sqrt(self._conditional)
        # Between variables with a common neighbour, only what the neighbours leave can vary.
        left = np.sqrt(self._conditional + evidence.noise_shares)
        found = []
        for rows, block in evidence.observed.strips(1 / evidence.spread):
            part = slice(rows[0], rows[-1] + 1), slice(block.shape[1])
            residuals = np.where(block != 0, block - self._fitted[part], 0.0)
            residuals[excluded[part].nonzero()] = 0.0
            is_large = np.abs(residuals) > size * np.outer(root[rows], root[part[1]])
            j, k = near[part].nonzero()
            residuals[j, k] /= left[rows[j]] * left[k]
            # The least that any pair needs, which spares working out the tails of nearly all.
            least = level * chance.informed.min() / math.sqrt(chance.n)
            j, k = np.nonzero(is_large & (np.abs(residuals) > least))
            levels = chance.levels(rows[j], k, residuals[j, k])
            found.append(np.array([rows[j], k, levels])[:, levels > level])
        first, second, levels = np.hstack(found)
        j, k = np.array([np.append(first, second), np.append(second, first)], np.intp)
        order = np.lexsort((-np.tile(levels, 2), j))
        j, k = j[order], k[order]
        best = np.arange(len(j)) - np.searchsorted(j, j) < _RETURNS_PER_VARIABLE
        return pattern(j[best], k[best], len(root))

    def _settled(self) -> sparse.csr_array:
        forbidden = self._evidence.forbidden
        return self._edges if forbidden is None else self._edges + forbidden
