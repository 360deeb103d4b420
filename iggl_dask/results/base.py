"""What every result can do. The work is imported on first use, to keep start-up quick."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    import networkx as nx

    from iggl_dask.results.graph import Graph

Location: TypeAlias = str | os.PathLike[str]
Labels: TypeAlias = Mapping[Any, Any] | pd.Series | Sequence[Any] | None


class Result:
    """The methods that `Graph`, `GraphPath` and `Stability` share.

    `labels` colours the nodes: a mapping or Series from name to label, or a sequence in the
    order of the names. Without it, nodes are coloured by community.
    """

    settings: dict[str, Any]
    notes: list[str]
    warnings: list[str]

    def save(self, out: Location, *, overwrite: bool = False, labels: Labels = None) -> None:
        """Write `edges.csv`, `report.html` and `result.zarr` into a folder or an fsspec URL.

        A path adds `scores.csv`, and a study `stable_edges.csv`. `overwrite` replaces an
        earlier result, and never touches another file.
        """
        from iggl_dask.results.storage import save

        save(self, out, overwrite=overwrite, labels=labels)

    def export(self, path: Location, *, overwrite: bool = False, labels: Labels = None) -> None:
        """Write one file, by its suffix: `.graphml`, `.parquet`, `.csv` or `.html`."""
        from iggl_dask.results.exports import export

        export(self, path, overwrite=overwrite, labels=labels)

    def to_networkx(self) -> "nx.Graph":
        """The network, with the signed partial correlation as each edge's `weight`.

        A path gives its chosen graph, and a study its stable graph.
        """
        from iggl_dask.results.exports import to_networkx

        return to_networkx(self)

    def summary(self) -> str:
        """A short account of the result, in plain text."""
        from iggl_dask.results.summary import summary

        return summary(self)

    def _repr_html_(self) -> str:
        from iggl_dask.results.report import notebook_html

        return notebook_html(self)

    def _fit(self) -> "Graph":
        """The fit that gives the names, the losses and the size of the data."""
        raise NotImplementedError

    def _table(self) -> pd.DataFrame:
        """The rows of `edges.csv`."""
        raise NotImplementedError

    def _network(self) -> pd.DataFrame:
        """The edges to draw, with their signed `weight`."""
        table = self._table()
        return table.assign(weight=table["partial_correlation"])
