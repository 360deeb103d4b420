"""What a fitted graph leaves unexplained between the pairs that it does not join."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.covariance.candidates import best_of_each
from iggl_dask.glasso import inverse_of
from iggl_dask.pruning.evidence import Evidence, pattern

_SAMPLED_PAIRS = 200_000  # give the dispersion to a fifth of a percent
_CLIPPED_AT = 2.5  # standard errors; a larger residual is a missing edge, not the background
_RETURNS_PER_VARIABLE = 2  # at a time, since each one explains some of the others

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and residuals


def sampled_pairs(m: int, count: int) -> np.ndarray:
    """All pairs, or if they are more than `count`, so many at random."""
    if m * m <= 2 * count:
        return np.array(np.tril_indices(m, -1))
    ends = np.random.default_rng(0).integers(m, size=(2, count))
    return ends[:, ends[0] != ends[1]]


class Residuals(ABC):
    """On the scale of an observed correlation, as is each variable's `conditional` variance."""

    def __init__(
        self, evidence: Evidence, edges: sparse.csr_array, conditional: np.ndarray
    ) -> None:
        self._evidence, self._edges, self._root = evidence, edges, np.sqrt(conditional)
        # No cell was filled by an absent edge.
        self._chance = replace(evidence.chance, n_fillings=1)
        # Between variables with a common neighbour, only what the neighbours leave can vary.
        self._left = np.sqrt(conditional + evidence.noise_shares)

    def dispersion(self) -> float:
        """How many times larger than chance the residuals are, and 1 if not clearly so.

        No real graph is exactly sparse. Its many faint links add to every estimate as noise would.
        """
        j, k, residuals = self._sample()
        absent = np.flatnonzero(~self._settled()[j, k] & (residuals != 0))  # 0 if isolated
        if not len(absent):
            return 1.0
        j, k, residuals = j[absent], k[absent], residuals[absent]
        z = np.minimum(np.abs(residuals) / self._chance.null(j, k, residuals)[0], _CLIPPED_AT)
        return math.sqrt(max(1.0, np.mean(z**2) - 2 * math.sqrt(2 / len(z))))

    def returning(
        self,
        level: float,
        size: float,
        dispersion: float,
        tried: sparse.csr_array,
        per_variable: int = _RETURNS_PER_VARIABLE,
    ) -> sparse.csr_array:
        """The absent pairs likeliest to reach `level` and `size` if they were edges."""
        chance, m, found = self._chance.widened(dispersion), len(self._root), []
        # The least that any pair needs, which spares working out the tails of nearly all.
        least = level * chance.informed.min() / math.sqrt(chance.n)
        excluded, near = self._settled() + tried, self._edges @ self._edges
        for j, k, residuals in self._beyond(excluded, near, size, least):
            levels = chance.levels(j, k, residuals)
            found.append(np.array([j, k, levels])[:, levels > level])
        first, second, levels = np.hstack(found)
        j, k = first.astype(np.intp), second.astype(np.intp)
        # Of equal columns the first goes ahead, whichever way the sums were rounded.
        best = best_of_each(j, k, levels * (1 - 1e-6 * (j + k) / m), m, per_variable)
        return pattern(j[best], k[best], m)

    @abstractmethod
    def _sample(self) -> Pairs:
        """Random pairs."""

    @abstractmethod
    def _beyond(
        self, excluded: sparse.csr_array, near: sparse.csr_array, size: float, least: float
    ) -> Iterator[Pairs]:
        """The pairs that would reach `size` as edges, with residuals past `least`."""

    def _settled(self) -> sparse.csr_array:
        forbidden = self._evidence.forbidden
        return self._edges if forbidden is None else self._edges + forbidden


class ResidualsOfFit(Residuals):
    """S less the fitted covariance."""

    def __init__(self, evidence: Evidence, precision: sparse.csr_array) -> None:
        conditional = 1 / (precision.diagonal() * evidence.observed.variance)
        super().__init__(evidence, precision != 0, conditional)
        self._fitted = inverse_of(precision, evidence.spread)

    def _sample(self) -> Pairs:
        (j, k), spread = sampled_pairs(len(self._root), _SAMPLED_PAIRS), self._evidence.spread
        return j, k, self._evidence.observed.at(j, k) / spread[j] / spread[k] - self._fitted[j, k]

    def _beyond(
        self, excluded: sparse.csr_array, near: sparse.csr_array, size: float, least: float
    ) -> Iterator[Pairs]:
        for rows, block in self._evidence.observed.strips(1 / self._evidence.spread):
            part = slice(rows[0], rows[-1] + 1), slice(block.shape[1])
            residuals = np.where(block != 0, block - self._fitted[part], 0.0)
            residuals[excluded[part].nonzero()] = 0.0
            is_large = np.abs(residuals) > size * np.outer(self._root[rows], self._root[part[1]])
            j, k = near[part].nonzero()
            residuals[j, k] /= self._left[rows[j]] * self._left[k]
            j, k = np.nonzero(is_large & (np.abs(residuals) > least))
            yield rows[j], k, residuals[j, k]
