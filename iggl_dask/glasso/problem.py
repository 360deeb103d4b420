"""What the solver takes and returns."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from iggl_dask.errors import InputError

DEFAULT_TOL = 1e-5
DEFAULT_MAX_ITER = 1000
KINDS = ("l1", "adaptive", "mcp", "scad")


@dataclass(frozen=True)
class Penalty:
    """The sum of lam·scale_j·scale_k·weights_jk·|w_jk| over both triangles.

    A weight of 0 leaves an edge unpenalised and a weight of infinity forbids it. `diagonal` adds
    the terms j = k. The kinds "adaptive", "mcp" and "scad" reweight the off-diagonal terms by the
    size of scale_j·scale_k·w_jk.
    """

    lam: float
    scale: np.ndarray | None = None
    weights: np.ndarray | None = None
    diagonal: bool = False
    kind: str = "l1"

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"Unknown penalty {self.kind!r}. Choose one of: {', '.join(KINDS)}.")


@dataclass(frozen=True)
class Solution:
    """A symmetric positive definite W, with exact zeros, and its certificate.

    `objective` is tr(SW) − log det W + penalty, and exceeds its minimum by at most `gap`. For MCP
    and SCAD, `gap` is that of the last weighted ℓ1 problem. `n_iter` counts the sweeps of the
    slowest connected component.
    """

    precision: csr_array
    gap: float
    objective: float
    log_det: float
    n_iter: int
    converged: bool
