"""One fitted graph."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.results.base import Labels, Result
from iggl_dask.results.edges import edge_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class Graph(Result):
    """A sparse dependency graph.

    Attributes:
        precision: W, in the data's units for Gaussian and robust losses. A constant column
            is an isolated node with a 1 on the diagonal.
        names: The variables.
        coordinates: Labels of the rows of `precision`. They equal `names`, unless a
            categorical variable takes one row for each level but its commonest.
        owners: For each row of `precision`, the position of its variable in `names`.
        losses: The name of each variable's loss.
        lam: The penalty level λ.
        phi: The shrinkage φ, on standardised columns.
        converged: Whether both the outer loop and the solver met their tolerances.
        history: The objective 2F/n after each pass.
        gap: The duality gap of the last solve.
        n_rows: Rows that took part.
        n_passes: Passes over the data, after the survey and the marginal fit.
        scores: Selection criteria of this graph, by name. Lower is better.
        coefficients: The fitted mean, with a row for the intercept and for each covariate.
        outlier_share: For each variable, the share of cells that a robust loss down-weighted.
        outliers: The most extreme of those cells: `row` (from 0), `column` and `value`.
        selection: The `scores` table of the path from which this graph was chosen, if any.
        settings: The options of the run, as JSON values. "select" names the criterion.
        notes: What was decided on the user's behalf.
        warnings: What needs a second look.
    """

    precision: sparse.csr_array
    names: list[str]
    coordinates: list[str]
    owners: np.ndarray
    losses: list[str]
    lam: float
    phi: float
    converged: bool
    history: np.ndarray
    gap: float
    n_rows: int
    n_passes: int
    scores: dict[str, float] = field(default_factory=dict)
    coefficients: pd.DataFrame
    outlier_share: pd.Series
    outliers: pd.DataFrame
    selection: pd.DataFrame | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def edges(self) -> pd.DataFrame:
        """`source`, `target` and `partial_correlation` of each edge, strongest first."""
        first, second, strength = edge_list(self.precision, self.owners)
        order = np.argsort(-np.abs(strength), kind="stable")
        names = np.array(self.names, dtype=object)
        return pd.DataFrame(
            {
                "source": names[first[order]],
                "target": names[second[order]],
                "partial_correlation": strength[order],
            }
        )

    @property
    def n_edges(self) -> int:
        return len(self.edges)

    def plot(self, *, ax: "Axes | None" = None, labels: Labels = None) -> "Axes":
        """Draw the network. Negative edges are red, and wider edges are stronger."""
        from iggl_dask.results.plots import plot_network

        return plot_network(self, ax, labels)

    def plot_outliers(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the columns that a robust loss down-weighted most, and their extreme cells."""
        from iggl_dask.results.plots import plot_outliers

        return plot_outliers(self, ax)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"<Graph: {len(self.names):,} nodes, {self.n_edges:,} edges, lam={self.lam:.4g}{state}>"
        )

    def _fit(self) -> "Graph":
        return self

    def _table(self) -> pd.DataFrame:
        return self.edges
