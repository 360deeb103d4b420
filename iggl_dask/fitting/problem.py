"""What is to be solved, apart from S."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iggl_dask.covariance.chance import Chance, Grouped, SampleSize
from iggl_dask.covariance.moments import CovarianceSpec
from iggl_dask.covariance.screen import Screen
from iggl_dask.design.penalty_weights import penalty_weights
from iggl_dask.glasso import Penalty
from iggl_dask.options import MethodOptions, Options, PathOptions
from iggl_dask.planning.route import DENSE, WIDE, Route
from iggl_dask.search.pool import Pool

# Without an anchor, a loss may have no finite minimum, and the answer then depends on φ.
# This is the paper's choice of φ‖W‖₂, and the most that "newton" takes unasked.
PHI_TIMES_NORM = 1e-3


@dataclass(frozen=True, kw_only=True)
class SolveSpec(CovarianceSpec):
    """What the m×m step needs. Arrays have an entry for each coordinate."""

    method: MethodOptions
    penalty: Penalty  # without its λ and its scale
    min_curvature: np.ndarray  # see `LossTable`
    rejects: np.ndarray  # whether a down-weighted cell is free to follow its neighbours
    data_scale: np.ndarray  # turns a standardised value into the data's units
    variance: np.ndarray  # of y as the loss sees it
    n_nonzero: np.ndarray  # rows, as `rows_per_weight` counts them; a missing cell is not zero
    choice: PathOptions
    guarded: np.ndarray  # whether a pair of such coordinates pays more for being rare
    steps_first: bool = False  # whether the first pass is a step of Algorithm 1
    chance: Chance | None = None  # known after the first pass, if that keeps a profile
    screen: Screen | None = None
    grouped: Grouped | None = None  # for the default graph
    pool: Pool | None = None  # for its replicates, unless they search all pairs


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
    n_rows: int
    n_units: int  # that resampling draws from
    size: SampleSize
    is_wide: bool
    digest: int
    notes: Sequence[str]
    warnings: Sequence[str]
    rereads: str = ""  # why one pass does not serve, with the remedy
    resample_by: str = "batches"  # or "rows", or "auto" if batches are to be used where they serve
    n_units_present: int = 0  # in a group of a comparison, if rows come in `groups`

    @property
    def route(self) -> Route:
        return WIDE if self.is_wide else DENSE

    @property
    def n_varying(self) -> int:
        """The coordinates that are not constant. Only these count in any choice."""
        return int(np.sum(~self.solve_spec.constant))

    @property
    def n_varying_names(self) -> int:
        return len(np.unique(self.solve_spec.owners[~self.solve_spec.constant]))

    @property
    def rank(self) -> int:
        """The most directions in which the data can vary."""
        return min(self.n_varying, self.n_rows - len(self.mean.names))

    def names_of(self, marked: np.ndarray) -> list[str]:
        """The variables that own a marked coordinate."""
        return [self.names[k] for k in np.unique(self.solve_spec.owners[marked])]

    def noting(self, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> "Problem":
        return replace(self, notes=(*self.notes, *notes), warnings=(*self.warnings, *warnings))

    def solving(self, **changes: Any) -> "Problem":
        return replace(self, solve_spec=replace(self.solve_spec, **changes))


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
