"""A chain is one weighting of the rows, fitted at a run of λs, each warm-started by the last.

A single fit, a share of a path, a fold and a replicate are all chains. Their state is small,
travels between tasks, and is what a checkpoint keeps.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.data.resampling import Draw

STARTS = ("mean", "data")


@dataclass(frozen=True)
class Iterate:
    """Where a pass is made."""

    precision: sparse.csr_array
    coefficients: np.ndarray
    phi: float
    everywhere: bool = True  # whether W may move ordinary cells beyond the tolerance
    generation: str = ""  # under "mm": the stored Ξ, or one of `STARTS`
    prior: float = math.inf  # under "mm": −log det W plus the penalty

    @classmethod
    def diagonal(cls, variance: np.ndarray, n_terms: int, phi: float, start: str = "") -> "Iterate":
        precision = sparse.diags_array(1 / variance, format="csr")
        return cls(precision, np.zeros((n_terms, len(variance))), phi, generation=start)


@dataclass(frozen=True)
class Frozen:
    """What the first pass fixes, so that F stays one function. See `Moments`."""

    spread: np.ndarray  # d, the penalty's scale
    isolated: np.ndarray
    missing_share: np.ndarray
    closure: np.ndarray


@dataclass(frozen=True)
class Point:
    """The fit at one λ. If it failed, `precision` is None and `trouble` is the cause."""

    lam: float
    precision: sparse.csr_array | None = None
    coefficients: np.ndarray | None = None
    n_edges: int = 0
    phi: float = 0.0
    gap: float = np.nan
    converged: bool = False
    trouble: str = ""
    cycled: bool = False
    history: tuple[float, ...] = ()
    n_passes: int = 0
    down_weighted: np.ndarray | None = None
    outliers: np.ndarray | None = None
    scores: dict[str, float] = field(default_factory=dict)
    refit: sparse.csr_array | None = None
    refit_log_det: float = np.nan


@dataclass
class Chain:
    name: str
    lams: list[float]  # still to do
    n_edges: int | None = None  # if set, `lams` holds the latest guess of the one λ
    max_edges: int | None = None  # the chain ends at a point with more
    draw: Draw | None = None
    scored: bool = False
    keeps_refit: bool = False
    points: list[Point] = field(default_factory=list)
    frozen: Frozen | None = None
    warm: sparse.csr_array | None = None
    phi: float | None = None
    at: Iterate | None = None  # the next pass; None while the first pass will do
    free_share: float = 0.0  # of all cells: those that follow their neighbours
    # The present λ's progress.
    n_passes: int = 0
    history: list[float] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    best: Point | None = None
    # The line search of "mm".
    accepted: Iterate | None = None
    damping: float = 1.0
    n_held: int = 0

    def copy(self) -> "Chain":
        lists = {
            name: list(getattr(self, name)) for name in ("lams", "points", "history", "changes")
        }
        return replace(self, **lists)  # type: ignore[arg-type]

    def finish(self, point: Point) -> None:
        """Record the present λ, and move on to the next."""
        self.points.append(point)
        too_dense = self.max_edges is not None and point.n_edges > self.max_edges
        self.lams = [] if too_dense else self.lams[1:]
        self.forget_progress()

    def forget_progress(self) -> None:
        self.n_passes, self.history, self.changes, self.best = 0, [], [], None
        self.accepted, self.damping, self.n_held = None, 1.0, 0

    def record(self) -> dict[str, Any]:
        """Plain data for a checkpoint."""
        record = {**vars(self), "points": [vars(point) for point in self.points]}
        return record | {name: vars(record[name]) for name in _PARTS if record[name] is not None}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Chain":
        parts = {name: kind(**record[name]) for name, kind in _PARTS.items() if record[name]}
        return cls(**{**record, **parts, "points": [Point(**each) for each in record["points"]]})


_PARTS: dict[str, Any] = {
    "draw": Draw,
    "frozen": Frozen,
    "at": Iterate,
    "accepted": Iterate,
    "best": Point,
}
