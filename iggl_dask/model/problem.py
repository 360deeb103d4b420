"""Everything about a fit that is fixed before the first pass."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from iggl_dask.data.layout import Layout
from iggl_dask.losses.sparse_gram import ZeroCurves
from iggl_dask.losses.table import LossTable
from iggl_dask.options import MethodOptions

# Without an anchor, a loss may have no finite minimum, and the answer then depends on φ.
# This is the paper's choice of φ‖W‖₂, and the most that "newton" takes unasked.
PHI_TIMES_NORM = 1e-3


@dataclass(frozen=True)
class Plan:
    """What a pass needs."""

    layout: Layout
    table: LossTable
    n_terms: int
    dtype: type
    curves: ZeroCurves | None  # set if the first pass is cheaper as sparse plus low rank
    centre: np.ndarray  # for `column_powers`
    n_units: int  # that resampling draws from
    groups: np.ndarray | None  # their sorted values, if rows are drawn in groups
    profiled: np.ndarray  # coordinates with the reparameterised Poisson loss
    first_phi: float | None  # set if even the first pass depends on φ
    tolerance: float

    @property
    def result_bytes(self) -> int:
        return 8 * (len(self.table) + self.n_terms) ** 2


@dataclass(frozen=True)
class Rules:
    """What the m×m step needs. Arrays have an entry for each coordinate."""

    method: MethodOptions
    owners: np.ndarray
    firmness: np.ndarray
    constant: np.ndarray
    missing_share: np.ndarray
    total_direction: np.ndarray  # each standardised count's part in the row total, if that is in X
    rejects: np.ndarray  # whether a down-weighted cell is free to follow its neighbours
    units: np.ndarray
    variance: np.ndarray  # of y as the loss sees it
    penalty_weights: np.ndarray | None
    rows_per_weight: float  # turns a sum of weights into the n of a criterion
    rounding: float  # relative error of the Gram matrix
    ebic_gamma: float
    steps_first: bool  # whether the first pass is a step of Algorithm 1

    @property
    def max_iter(self) -> int:
        return self.method.max_iter or (10_000 if self.method.algorithm == "mm" else 200)


@dataclass(frozen=True)
class Problem:
    """A plan, its rules, and what results say of them."""

    plan: Plan
    rules: Rules
    names: list[str]
    coordinates: list[str]
    loss_names: list[str]
    term_names: list[str]
    levels: Mapping[int, Sequence[str]]  # of the stored columns that hold text
    n_rows: int
    n_unusual: (
        np.ndarray
    )  # for each variable, the rows that are not at its commonest value, or more
    digest: int
    notes: list[str]
    warnings: list[str]
