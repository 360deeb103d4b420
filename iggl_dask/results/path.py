"""Graphs along a grid of λ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from iggl_dask.errors import IgglError
from iggl_dask.results.base import ResultData
from iggl_dask.results.graph import GraphData

G = TypeVar("G", bound=GraphData)


@dataclass(kw_only=True, eq=False, repr=False)
class PathData(ResultData, Sequence[G]):
    """The numbers of a `GraphPath`, whose docstring describes them."""

    graphs: list[G]
    scores: pd.DataFrame
    select: str
    selected: int | None

    def __len__(self) -> int:
        return len(self.graphs)

    def __getitem__(self, position: Any) -> Any:
        return self.graphs[position]

    @property
    def lams(self) -> np.ndarray:
        return self.scores["lam"].to_numpy()

    @property
    def best(self) -> G:
        """The graph that the criterion chose."""
        if self.selected is None:
            raise IgglError(" ".join(self.warnings) or "No point of this path is eligible.")
        return self.graphs[self.selected]

    def __repr__(self) -> str:
        choice = "none"
        if self.selected is not None:
            choice = f"lam={self.best.lam:.4g} with {self.best.n_edges:,} edges"
        return f"<GraphPath: {len(self)} graphs, {self.select} chose {choice}>"

    def _fit(self) -> G:
        return self.graphs[self.selected or 0]

    def _table(self) -> pd.DataFrame:
        edges = self._fit().edges
        return edges.iloc[:0] if self.selected is None else edges
