"""A finished fit, before it gets its names and units."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._sizes import Weighed
from iggl_dask.results.edges import edge_list
from iggl_dask.search.thresholds import Thresholds


class Listed(NamedTuple):
    """Edges between m variables."""

    keys: np.ndarray  # first·m + second, sorted
    sizes: np.ndarray  # partial correlations

    @classmethod
    def of(cls, sized: sparse.csr_array, owners: np.ndarray) -> "Listed":
        first, second, sizes = edge_list(sized, owners)
        return cls(first * (int(owners[-1]) + 1) + second, sizes.astype(np.float32))


@dataclass(frozen=True)
class Point(Weighed):
    """The fit at one λ, or a default graph. One that failed has only its `trouble`."""

    lam: float  # a default graph has none, unless `criteria.with_lam` has found a like one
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
    # What was taken out of S: factors, and then shares of the `variance` that they left.
    loadings: np.ndarray | None = None
    variance: np.ndarray | None = None
    noise_shares: np.ndarray | None = None
    # Of the default graph.
    thresholds: Thresholds | None = None
    tests: np.ndarray | None = None  # the edges' standard errors and p-values, as in `edge_list`
    nodewise: sparse.csr_array | None = None  # see `precision.Fitted`
    ridge: np.ndarray | None = None
    # The pairs `tried`; those `unread`, for lack of the rows; the `crowded` variables; and the
    # `least` correlation of a candidate.
    tallies: dict[str, float] = field(default_factory=dict)
    listed: Listed | None = None  # all that a replicate of it keeps, in place of `precision`
    left_out: float = 0.0  # of `Moments`
    traceback: str = ""  # of a numerical failure

    @property
    def sized(self) -> sparse.csr_array:
        """The matrix that has the edges' sizes."""
        assert self.precision is not None
        return self.precision if self.nodewise is None else self.nodewise
