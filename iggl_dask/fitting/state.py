"""What the outer loop carries from one pass to the next, whichever way it finds W.

It is small, travels between tasks, and is what a checkpoint keeps.
"""

import traceback
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from iggl_dask._sizes import Weighed
from iggl_dask.covariance.moments import Frozen
from iggl_dask.design.resampling import Draw
from iggl_dask.errors import InputError, UnansweredError
from iggl_dask.fitting.point import Point
from iggl_dask.passes.spec import Iterate

# These cost one λ or one replicate. Any other error is a fault of ours, and ends the run.
NUMERICAL_FAILURES = (FloatingPointError, np.linalg.LinAlgError, InputError)


@dataclass
class Fit(Weighed, ABC):
    """One weighting of the rows on its way to its `points`: a `FitSequence` or a `DefaultFit`."""

    name: str  # of its record in a checkpoint
    _: KW_ONLY
    draw: Draw | None = None
    scored: bool = False  # whether its points get their criteria
    points: list[Point] = field(default_factory=list)
    frozen: Frozen | None = None
    warm: sparse.csr_array | None = None  # the last W
    phi: float | None = None
    at: Iterate | None = None  # the next pass; None while the first pass will do
    free_share: float = 0.0  # of all cells: those that follow their neighbours
    # The progress towards the next point.
    n_passes: int = 0
    history: list[float] = field(default_factory=list)  # of F
    changes: list[float] = field(default_factory=list)  # in W

    @property
    @abstractmethod
    def is_finished(self) -> bool: ...

    @property
    @abstractmethod
    def lam(self) -> float:
        """That of the next point."""

    def copy(self) -> Self:
        lists = {name: list(each) for name, each in vars(self).items() if isinstance(each, list)}
        return replace(self, **lists)  # type: ignore[arg-type]

    def after_pass(self, frozen: Frozen) -> Self:
        """A copy that has had its pass. The original stays, for a task that is run again."""
        return replace(self.copy(), at=None, frozen=frozen, n_passes=self.n_passes + 1)

    def finish(self, point: Point) -> None:
        self.points.append(point)
        self.forget_progress()

    def forget_progress(self) -> None:
        self.n_passes = 0
        self.history = []
        self.changes = []

    def shift_history(self, shift: float) -> None:
        self.history = [objective + shift for objective in self.history]

    def failed(self, error: Exception) -> Self:
        """A copy whose next point is this failure."""
        if isinstance(error, UnansweredError):
            raise error
        cause = str(error)
        if not isinstance(error, InputError):
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = (
                f"The fit degenerated in {place.name} ({type(error).__name__}: {error}). Keep the "
                "default anchor, phi and start; if you did, the data may be too few for this λ."
            )
        fit = replace(self.copy(), at=None)
        fit.finish(Point(self.lam, trouble=cause, traceback=traceback.format_exc()))
        return fit
