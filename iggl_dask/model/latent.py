"""A fitted model applied to new rows, for the scikit-learn estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iggl_dask.data.layout import Piece
from iggl_dask.data.source import Matrix
from iggl_dask.errors import InputError
from iggl_dask.losses.dense_gram import panel_rows
from iggl_dask.losses.rows import RowSolver
from iggl_dask.model.api import fit_point
from iggl_dask.model.chain import Iterate
from iggl_dask.model.graphs import warn_of
from iggl_dask.model.passes import cells_from, link_at
from iggl_dask.model.problem import Plan
from iggl_dask.results.graph import Graph


@dataclass(frozen=True)
class Encoder:
    plan: Plan
    at: Iterate
    levels: Mapping[int, Sequence[str]]

    def residuals(self, matrix: Matrix, solved: bool) -> np.ndarray:
        """R = Ξ − M in the units of the graph's precision; zeros for rows that a fit leaves out.

        If `solved`, missing and rejected cells follow their neighbours. Otherwise they stay at the
        marginal fit, and R does not depend on W.
        """
        plan, m = self.plan, len(self.plan.table)
        rows = replace(plan.layout, has_missing=True).rows(Piece(0, matrix, {}))
        if len(rows.design) != plan.n_terms:
            raise InputError("To transform new rows, name the covariates as columns of the data.")
        link, result = link_at(plan, self.at if solved else None), np.zeros((matrix.shape[0], m))
        with plan.table.bound() as table:
            max_rows = max(1, min(len(rows.positions), panel_rows(m)))
            solver = RowSolver(table, max_rows)
            for _, some in cells_from(rows).panels(max_rows):
                panel = np.empty((m + plan.n_terms, len(some.positions)))
                solver.solve(link, some.values, some.terms, some.known, panel)
                residuals = panel[:m] - self.at.coefficients.T @ panel[m:]
                result[some.positions] = residuals.T * plan.table.units
        return result


def fit_with_encoder(
    data: Any,
    loss: Any,
    lam: float | None,
    n_edges: int | None,
    select: str,
    client: Any,
    **options: Any,
) -> tuple[Graph, Encoder]:
    graph, point, problem = fit_point(data, loss, lam, n_edges, select, client, options)
    assert point.precision is not None and point.coefficients is not None
    warn_of(graph.warnings)
    at = Iterate(point.precision, point.coefficients, point.phi)
    return graph, Encoder(problem.plan, at, problem.levels)
