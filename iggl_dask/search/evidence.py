"""What the data says about edges: S, the noise in it, and what chance alone would give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from iggl_dask.covariance.chance import Chance
from iggl_dask.covariance.matrix import Covariance, Dense
from iggl_dask.search.patterns import no_pairs

# Rare columns repeat each other by chance. A ridge of this over √k, for one in k rows, parts them.
_RIDGE = 0.2
_LEAST_RIDGE = 1e-4
MOST_NOISE_SHARE = 0.9  # of a variance, so that some of it is left to regress on


@dataclass(frozen=True)
class Evidence:
    observed: Covariance
    noise_shares: np.ndarray  # the part of each variance that is counting noise
    chance: Chance
    bands: np.ndarray  # of `thresholds.bands_of`
    # In rows, the directions along which S is only a guess: the row total's, and any factor's.
    hidden: np.ndarray
    free: sparse.csr_array | None = None  # pairs that are edges in any case
    forbidden: sparse.csr_array | None = None
    isolated: np.ndarray | None = None  # marks the constant columns

    def __len__(self) -> int:
        return len(self.bands)

    @cached_property
    def varying(self) -> np.ndarray:
        """The columns that are not constant. Only these count in any choice."""
        return np.arange(len(self)) if self.isolated is None else np.flatnonzero(~self.isolated)

    @cached_property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.observed.variance)

    @cached_property
    def ridge(self) -> np.ndarray:
        """The share that regressions add to each variance."""
        rarity = np.minimum(self.chance.own_skewness / self.chance.n**0.5, 1)
        ridge = _LEAST_RIDGE + _RIDGE * np.sqrt(rarity)
        # The slope lets their order, and not rounding error, decide between equal columns.
        ridge[self.varying] *= np.linspace(1, 1.001, len(self.varying))
        return ridge

    @cached_property
    def settled(self) -> sparse.csr_array:
        """The pairs that are not on trial."""
        settled = no_pairs(len(self))
        for pairs in self.free, self.forbidden:
            if pairs is not None:
                settled = settled + pairs
        return settled

    def read_among(self, members: np.ndarray) -> "Evidence":
        """The evidence on a few variables, each scaled to a unit variance."""
        everyone = np.arange(len(members))
        scale = 1 / self.spread[members]
        square = self.observed.whole.read_among(members)
        return Evidence(
            Dense.of(square.block(everyone, everyone, scale)),
            self.noise_shares[members],
            self.chance.among(members),
            self.bands[members],
            self.hidden[:, members] * scale,
            None if self.free is None else self.free[members][:, members],
        )
