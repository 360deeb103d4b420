"""What a pass is told: about the problem once, and about each Gram matrix that is wanted."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iggl_dask._sizes import Weighed
from iggl_dask.design.layout import ModelRows, RowLayout
from iggl_dask.design.resampling import Draw
from iggl_dask.losses.table import LossTable
from iggl_dask.passes.profile import N_POWERS, ProfileSpec
from iggl_dask.passes.rows import Absorbed
from iggl_dask.passes.sparse_gram import ZeroCurves

STARTS = ("mean", "data")


@dataclass(frozen=True)
class PassSpec(Weighed):
    """What a pass needs."""

    layout: RowLayout
    table: LossTable
    n_terms: int
    dtype: type
    curves: ZeroCurves | None  # set if the first pass is cheaper as sparse plus low rank
    n_cells: np.ndarray  # of each variable, that are not zero
    centre: np.ndarray  # for `column_powers`
    n_units: int  # that resampling draws from
    groups: np.ndarray | None  # their sorted values, if rows are drawn in groups
    profiled: np.ndarray  # coordinates with the reparameterised Poisson loss
    first_phi: float | None  # set if even the first pass depends on φ
    tolerance: float
    profile: ProfileSpec | None
    is_wide: bool = False
    absorbed: Absorbed | None = None

    def units_of(self, rows: ModelRows) -> np.ndarray:
        """The number of each row's unit."""
        return rows.units if self.groups is None else np.searchsorted(self.groups, rows.units)

    @property
    def result_bytes(self) -> int:
        if not self.is_wide:
            return 8 * (len(self.table) + self.n_terms) ** 2
        n_sums = 2 + self.n_terms + (self.curves.degree if self.curves else 0)
        if self.profile:
            n_sums += N_POWERS * (self.profile.n_strata + self.profile.n_buckets)
        return 8 * len(self.table) * n_sums


@dataclass(frozen=True)
class Iterate:
    """Where a pass is made."""

    precision: sparse.csr_array
    coefficients: np.ndarray
    phi: float
    everywhere: bool = True  # whether W may move ordinary cells beyond the tolerance
    generation: str = ""  # in Algorithm 1: the stored Ξ, or one of `STARTS`
    prior: float = math.inf  # in Algorithm 1: −log det W plus the penalty

    @classmethod
    def diagonal(cls, variance: np.ndarray, n_terms: int, phi: float, start: str = "") -> "Iterate":
        precision = sparse.diags_array(1 / variance, format="csr")
        return cls(precision, np.zeros((n_terms, len(variance))), phi, generation=start)


@dataclass(frozen=True)
class Request:
    """One Gram matrix to compute: under which row weights, and at which W (None: the first)."""

    draw: Draw | None = None
    at: Iterate | None = None
    changes_only: bool = False
    write_to: str | None = None  # the generation that a step of Algorithm 1 makes
    damping: float = 1.0
    for_em: bool = False  # add the covariance of the filled cells too

    @property
    def is_a_step(self) -> bool:
        """Of Algorithm 1."""
        return self.at is not None and bool(self.at.generation)
