"""A sequence is one weighting of the rows, fitted at a run of λs, each warm-started by the last.

A fit at a given λ, a share of a path, a fold and a replicate of those are all sequences.
"""

from dataclasses import KW_ONLY, dataclass

from iggl_dask.fitting.point import Point
from iggl_dask.fitting.state import Fit
from iggl_dask.passes.spec import Iterate


@dataclass
class FitSequence(Fit):
    lams: list[float]  # still to do
    n_edges: int | None = None  # if set, `lams` holds the latest guess of the one λ
    _: KW_ONLY
    max_edges: int | None = None  # the sequence ends at a point with more
    keeps_refit: bool = False
    best: Point | None = None  # the present λ's pass with the lowest F
    # The line search of Algorithm 1.
    accepted: Iterate | None = None
    damping: float = 1.0
    n_held: int = 0

    @property
    def is_finished(self) -> bool:
        return not self.lams

    @property
    def lam(self) -> float:
        return self.lams[0]

    def finish(self, point: Point) -> None:
        """Record the present λ, and move on to the next."""
        super().finish(point)
        is_too_dense = self.max_edges is not None and point.n_edges > self.max_edges
        self.lams = [] if is_too_dense else self.lams[1:]

    def forget_progress(self) -> None:
        super().forget_progress()
        self.best = None
        self.accepted = None
        self.damping = 1.0
        self.n_held = 0

    def shift_history(self, shift: float) -> None:
        super().shift_history(shift)
        self.best = None
