"""What the solver takes and returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from iggl_dask.errors import InputError
from iggl_dask.glasso.symmetric import Symmetric, log_det

DEFAULT_TOL = 1e-5  # a tenth of a fit's, and far below the sampling error of any entry
DEFAULT_MAX_ITER = 1000  # a backstop: a solve that stalls is stopped much sooner
NO_WEIGHTS = np.empty((0, 0))
KINDS = ("l1", "adaptive", "mcp", "scad")


@dataclass(frozen=True)
class Penalty:
    """The sum of lam·scale_j·scale_k·weights_jk·|w_jk| over both triangles.

    A weight of 0 leaves an edge unpenalised and a weight of infinity forbids it. `free` and
    `forbidden` are symmetric lists of such pairs, which need no dense `weights` and override them.
    `diagonal` adds the terms j = k. The kinds "adaptive", "mcp" and "scad" reweight the
    off-diagonal terms by the size of scale_j·scale_k·w_jk.

    `surcharge(rows, columns, S there)` adds to the penalty of pairs, in the units of S. It never
    takes a penalty past 2·|S_jk|, which is enough to keep a pair out, so only the few pairs beyond
    half their penalty are asked about.
    """

    lam: float
    scale: np.ndarray | None = None
    weights: np.ndarray | None = None
    diagonal: bool = False
    kind: str = "l1"
    free: csr_array | None = None
    forbidden: csr_array | None = None
    surcharge: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"Unknown penalty {self.kind!r}. Choose one of: {', '.join(KINDS)}.")

    def scales(self, m: int) -> np.ndarray:
        return np.ones(m) if self.scale is None else np.asarray(self.scale, float)

    def on_diagonal(self, m: int) -> np.ndarray:
        """The penalty on each w_kk."""
        weights = 1.0 if self.weights is None else self.weights.diagonal()
        return self.lam * self.scales(m) ** 2 * weights if self.diagonal else np.zeros(m)

    def raised(
        self,
        bound: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        correlation: np.ndarray,
        deviation: np.ndarray,
    ) -> np.ndarray:
        """The bounds of pairs that are past half of them, with the surcharge, as correlations."""
        assert self.surcharge is not None
        extra = self.surcharge(rows, columns, correlation) / deviation[rows] / deviation[columns]
        return np.minimum(bound + extra, 2 * np.abs(correlation))

    def weights_between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A block of the weights. An empty one stands for ones."""
        block = NO_WEIGHTS if self.weights is None else self.weights[np.ix_(rows, columns)]
        for pairs, weight in ((self.free, 0.0), (self.forbidden, np.inf)):
            if pairs is not None and (inside := pairs[rows][:, columns]).nnz:
                block = block if len(block) else np.ones(inside.shape)
                block[inside.nonzero()] = weight
        return np.ascontiguousarray(block, float)


@dataclass(frozen=True)
class Solution:
    """A symmetric positive definite W, with exact zeros, and its certificate.

    `objective` is tr(SW) − log det W + penalty, and exceeds its minimum by at most `gap`. For MCP
    and SCAD, `gap` is that of the last weighted ℓ1 problem. `n_iter` counts the sweeps of the
    slowest connected component.
    """

    precision: csr_array
    gap: float
    linear: float  # the objective without its log determinant
    log_det_parts: Sequence[float | Symmetric]  # a matrix is factorised only if someone asks
    n_iter: int
    converged: bool

    @cached_property
    def log_det(self) -> float:
        return sum(
            log_det(part, np.empty((len(part.diagonal),) * 2))
            if isinstance(part, Symmetric)
            else part
            for part in self.log_det_parts
        )

    @property
    def objective(self) -> float:
        return self.linear - self.log_det
