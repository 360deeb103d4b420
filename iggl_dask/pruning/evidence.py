"""What the data says about edges: S, the noise in it, and what chance alone would give."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.covariance.chance import Chance
from iggl_dask.covariance.corrections import noisy_solve
from iggl_dask.covariance.matrix import Covariance
from iggl_dask.glasso import Penalty

_LEAST_KEPT = 0.05  # of a variance
_STEPS_WITHOUT_EDGES = 30  # ample unless there are only two or three columns


@dataclass(frozen=True)
class Evidence:
    observed: Any  # a `Covariance` or `Candidates`
    noise: np.ndarray  # the part of each variance that is counting noise
    chance: Chance
    free: sparse.csr_array | None = None  # pairs that are edges in any case
    forbidden: sparse.csr_array | None = None
    n_isolated: int = 0
    # In rows, the directions along which S is only a guess: the row total's, and any factor's.
    hidden: np.ndarray | None = None

    @property
    def latent(self) -> Any:
        return self.observed.with_variance(self.observed.variance - self.noise)

    @property
    def noise_shares(self) -> np.ndarray:
        return self.noise / self.observed.variance

    @property
    def has_hidden(self) -> bool:
        return self.hidden is not None and len(self.hidden) > 0

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.observed.variance)

    @property
    def n_pairs(self) -> int:
        """Those that are on trial."""
        n_settled = sum(each.nnz // 2 for each in (self.free, self.forbidden) if each is not None)
        return max(1, math.comb(len(self.noise) - self.n_isolated, 2) - n_settled)

    def correlations(self, edges: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of each edge, and their observed correlation."""
        (j, k), spread = sparse.triu(edges, 1).coords, self.spread
        return j, k, self.observed.at(j, k) / spread[j] / spread[k]

    def among(self, members: np.ndarray) -> "Evidence":
        """The evidence on a few variables, each scaled to a unit variance."""
        everyone, scale = np.arange(len(members)), 1 / self.spread[members]
        correlation = Covariance.of(self.observed.among(members).block(everyone, everyone, scale))
        free = None if self.free is None else self.free[members][:, members]
        hidden = None if self.hidden is None else self.hidden[:, members] * scale
        shares, chance = self.noise_shares[members], self.chance.among(members)
        return Evidence(correlation, shares, chance, free, hidden=hidden)

    def given(self, precision: sparse.csr_array) -> "Evidence":
        """The evidence with its hidden directions filled in from this fit, as a step of EM.

        Taking out the row total or a factor also takes the graph's own variance in that direction.
        A guess at it leaves a small false link between every pair.
        """
        if self.hidden is None or not self.has_hidden:
            return self
        along = np.linalg.qr(self.hidden.T).Q
        weights = np.transpose([noisy_solve(precision, self.noise, each) for each in along.T])
        uncertainty = np.linalg.inv(along.T @ weights)
        estimator = weights @ uncertainty  # of a row's position along the directions
        shared = self.observed @ estimator
        # S gains along·halfᵀ + half·alongᵀ, which is a difference of squares.
        half = along @ (estimator.T @ shared + uncertainty) / 2 - shared
        filled = self.observed.plus_outer((along + half).T, 0.5).plus_outer((along - half).T, -0.5)
        # A direction that is nearly one variable hides it altogether, and would shrink it away.
        has_collapsed = filled.variance - self.noise < _LEAST_KEPT * self.latent.variance
        return self if has_collapsed.any() else replace(self, observed=filled)

    def no_edges(self) -> sparse.csr_array:
        """The precision matrix of the empty graph."""
        return sparse.diags_array(1 / self.latent.variance, format="csr")

    def given_no_edges(self) -> "Evidence":
        """The filling that the empty graph gives."""
        filled = self
        for _ in range(_STEPS_WITHOUT_EDGES):
            filled = self.given(filled.no_edges())
        return filled

    def widened(self, dispersion: float) -> "Evidence":
        return replace(self, chance=self.chance.widened(dispersion))

    def penalty_at(self, level: float) -> Penalty:
        """The ℓ1 penalty that a lone pair overcomes when it reaches `level`."""
        extra = partial(surcharge, self.chance, level, level, self.spread)
        lam = level / math.sqrt(self.chance.n)
        return Penalty(lam, self.spread, free=self.free, forbidden=self.forbidden, surcharge=extra)


def surcharge(
    chance: Chance,
    level: float,
    paid: float,
    spread: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    signs: np.ndarray,
) -> np.ndarray:
    """What each pair needs to reach `level`, beyond `paid` standard errors of normal columns."""
    extra = chance.needed(rows, columns, signs, level) - paid / math.sqrt(chance.n)
    return np.maximum(extra, 0.0) * spread[rows] * spread[columns]


def pattern(rows: np.ndarray, columns: np.ndarray, m: int) -> sparse.csr_array:
    """A symmetric matrix that marks these pairs."""
    half = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (m, m))
    return half + half.T
