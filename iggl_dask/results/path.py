"""Graphs along a grid of λ."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iggl_dask.errors import IgglError
from iggl_dask.results.base import Result
from iggl_dask.results.graph import Graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class GraphPath(Result, Sequence[Graph]):
    """A sequence of `Graph`, from the largest λ to the smallest.

    Attributes:
        scores: A row for each graph: `lam`, `n_edges`, `converged`, `pic`, `ebic`, then `cv`
            or `stars` if that was the criterion, and `error` (empty unless the point failed).
            A score is NaN where the point is not eligible.
        select: The criterion, which is also the name of its column in `scores`.
        selected: The position of the chosen graph, or None if no point was eligible.
        settings, notes, warnings: As on `Graph`.
    """

    graphs: list[Graph]
    scores: pd.DataFrame
    select: str
    selected: int | None
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.graphs)

    def __getitem__(self, position: Any) -> Any:
        return self.graphs[position]

    @property
    def lams(self) -> np.ndarray:
        return self.scores["lam"].to_numpy()

    @property
    def best(self) -> Graph:
        """The graph that the criterion chose."""
        if self.selected is None:
            raise IgglError(" ".join(self.warnings) or "No point of this path is eligible.")
        return self.graphs[self.selected]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion and the edge count against λ. `best.plot()` draws the network."""
        from iggl_dask.results.plots import plot_path

        return plot_path(self, ax)

    def __repr__(self) -> str:
        choice = "none"
        if self.selected is not None:
            choice = f"lam={self.best.lam:.4g} with {self.best.n_edges:,} edges"
        return f"<GraphPath: {len(self)} graphs, {self.select} chose {choice}>"

    def _fit(self) -> Graph:
        return self.graphs[self.selected or 0]

    def _table(self) -> pd.DataFrame:
        edges = self._fit().edges
        return edges.iloc[:0] if self.selected is None else edges
