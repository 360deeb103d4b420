"""Batch sums, from which any weighting of the batches gives its S without reading a row.

Rows are dealt into batches at random, so batches are independent and alike. B and the total's
loading keep their full-data values, as their errors reach S only in second order. So do the
factors' directions, whose errors are about 1/√m of an entry's own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel
from iggl_dask._sizes import Weighed
from iggl_dask.covariance.candidates import Candidates, places_in
from iggl_dask.covariance.matrix import Covariance, Dense, Rescaled, keys_of
from iggl_dask.covariance.moments import Moments
from iggl_dask.covariance.pair_table import PairTable
from iggl_dask.errors import InputError

_STEPS = 2**15 - 1
# A variable whose rows were not drawn keeps about this much variance, from its fitted mean.
_LEFT_OF_ABSENT, _ROWS_OF_ABSENT, _MOST_LEFT = 0.01, 30, 0.1


@dataclass(frozen=True)
class Batches(Weighed):
    """What each batch has beyond its share of n·S, on the diagonal and on the *kept pairs*."""

    pairs: sparse.csr_array  # marks them, on and below the diagonal
    values: np.ndarray  # S of all rows
    weights: np.ndarray
    steps: np.ndarray  # batches × pairs, in 16 bits: far finer than any sampling error
    step_sizes: np.ndarray  # for each pair

    @classmethod
    def of(cls, pairs: sparse.csr_array, values: np.ndarray, sums: list[np.ndarray]) -> "Batches":
        """From what `batch_sums` gave for successive runs of the pairs."""
        weights, steps, sizes = sums[0][:, -1].copy(), [], []
        for part in sums:
            excess = np.outer(weights, part[:, :-1].sum(axis=0) / -weights.sum())
            excess += part[:, :-1]
            size = np.maximum(excess.max(axis=0), -excess.min(axis=0)) / _STEPS
            excess /= np.where(size > 0, size, 1)
            steps.append(np.rint(excess, out=excess).astype(np.int16))
            sizes.append(size)
        return cls(pairs, values, weights, np.hstack(steps), np.concatenate(sizes))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def table(self) -> PairTable:
        return PairTable(keys_of(*self.pairs.tocoo().coords), self.values)

    def only(self, pairs: sparse.csr_array, S: Covariance) -> "Batches":
        """On just these pairs. Any that has no sums keeps its value in `S`, or else 0."""
        j, k = pairs.tocoo().coords
        places = places_in(self.pairs, j, k)
        if np.array_equal(places, np.arange(self.pairs.nnz)):
            return self
        values = self.values[places]
        lacking = np.flatnonzero(places < 0)
        values[lacking] = np.nan_to_num(S.read(j[lacking], k[lacking]))
        steps = self.steps.take(places, axis=1)
        return Batches(pairs, values, self.weights, steps, self.step_sizes[places] * (places >= 0))

    def listed(self, weights: np.ndarray) -> Candidates:
        """S on the kept pairs, under a weight for each batch."""
        total = weights @ self.weights
        if not total > 0:
            raise InputError("No row was drawn. There are too few rows or groups to resample.")
        values = self.values + _weighted(self.steps, weights) * self.step_sizes / total
        half = sparse.csr_array((values, self.pairs.indices, self.pairs.indptr), self.pairs.shape)
        return Candidates.of(half)

    def reweighted(self, moments: Moments, weights: np.ndarray) -> Moments:
        """The moments under a weight for each batch.

        S has the kept pairs as its candidates. The others keep their correlations.
        """
        full, frozen = moments.covariance, moments.frozen
        drawn = self.listed(weights)
        least = min(_LEFT_OF_ABSENT + _ROWS_OF_ABSENT / moments.weight, _MOST_LEFT)
        isolated = frozen.isolated | (drawn.variance < least * full.variance)
        variance = np.where(isolated, full.variance, drawn.variance)
        growth = np.sqrt(variance / full.variance)
        scale = variance**-0.5 * ~isolated
        rows, columns, correlations = drawn.pairs(scale)
        drawn.lower.data[:] = np.clip(correlations, -1, 1) * np.sqrt(
            variance[rows] * variance[columns]
        )
        others = Rescaled(variance, full, growth * ~isolated)
        is_dense = isinstance(full, Dense)
        return replace(
            moments,
            covariance=replace(drawn, variance=variance, source=others, is_dense=is_dense),
            frozen=replace(frozen, spread=frozen.spread * growth, isolated=isolated),
            weight=float(weights @ self.weights),
            is_of_batches=True,
        )


def factor_directions(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """The `scorer` and `removed` of a `BatchSpec`, which undo what `loadings_of` did."""
    spread = np.sqrt(moments.covariance.variance + np.square(moments.loadings).sum(axis=0))
    loadings = moments.loadings / spread
    sizes = np.square(loadings).sum(axis=1, keepdims=True)
    rest = 1 - sizes.sum() / np.count_nonzero(~moments.frozen.isolated)
    vectors = loadings / np.sqrt(np.maximum(sizes, 1e-300))
    return (vectors / spread).T, (1 - np.sqrt(rest / (rest + sizes))) * vectors * spread


@kernel
def _weighted(steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros(steps.shape[1])
    for batch in np.flatnonzero(weights):
        for pair in range(len(total)):
            total[pair] += weights[batch] * steps[batch, pair]
    return total
