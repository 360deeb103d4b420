"""Everything about a fit that is fixed before the first pass."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iggl_dask.covariance.chance import Chance, Units
from iggl_dask.covariance.moments import CovarianceSpec
from iggl_dask.covariance.screen import Screen
from iggl_dask.design.penalty_weights import penalty_weights
from iggl_dask.glasso import Penalty
from iggl_dask.options import MethodOptions, Options, PathOptions

# Without an anchor, a loss may have no finite minimum, and the answer then depends on φ.
# This is the paper's choice of φ‖W‖₂, and the most that "newton" takes unasked.
PHI_TIMES_NORM = 1e-3


@dataclass(frozen=True)
class SolveSpec(CovarianceSpec):
    """What the m×m step needs. Arrays have an entry for each coordinate."""

    method: MethodOptions
    penalty: Penalty  # without its λ and its scale
    firmness: np.ndarray  # see `LossTable`
    rejects: np.ndarray  # whether a down-weighted cell is free to follow its neighbours
    units: np.ndarray
    variance: np.ndarray  # of y as the loss sees it
    n_nonzero: np.ndarray  # rows, as `rows_per_weight` counts them; a missing cell is not zero
    choice: PathOptions
    guarded: np.ndarray  # whether a pair of such coordinates pays more for being rare
    steps_first: bool  # whether the first pass is a step of Algorithm 1
    chance: Chance | None = None  # known after the first pass, if that keeps a profile
    screen: Screen | None = None  # and then, for the default graph or the wide route


@dataclass(frozen=True)
class MeanModel:
    """A fit's coefficients on the terms as they were given are `start` + `transform`·B·units."""

    names: list[str]  # of the terms
    start: np.ndarray
    transform: np.ndarray


@dataclass(frozen=True)
class Problem:
    """What is to be solved, and what results say of it. It knows nothing of reading rows."""

    solve_spec: SolveSpec
    names: list[str]
    coordinates: list[str]
    loss_names: list[str]
    mean: MeanModel
    levels: Mapping[int, Sequence[str]]  # of the stored columns that hold text
    n_rows: int
    n_units: int  # that resampling draws from
    units: Units
    is_wide: bool
    rereads: str  # why one pass does not serve, with the remedy; or nothing
    digest: int
    notes: list[str]
    warnings: list[str]
    is_scanned: bool = False  # the rows are gone


def asked_by(options: Options, names: Sequence[str], owners: np.ndarray) -> dict[str, Any]:
    """The fields of a `SolveSpec` that need no look at the rows."""
    method, weighting = options.method, penalty_weights(options.method, names, owners)
    return {
        "method": replace(method, penalty_weights=None, forced=None, forbidden=None),
        "penalty": Penalty(
            0.0, diagonal=method.penalize_diagonal, kind=method.penalty, **weighting
        ),
        "choice": options.path,
    }
