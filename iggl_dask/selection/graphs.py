"""From a fitted point to the `Graph` that users see."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.data.reading import listed
from iggl_dask.design.layout import with_cells
from iggl_dask.errors import IgglWarning
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.sequence import Point
from iggl_dask.passes.sums import OUTLIER
from iggl_dask.results.public import Graph

_MANY_REJECTED = 0.3  # half again the most contamination that the paper tries


class GraphMaker:
    """Makes the graphs of one problem, which share their names and labels."""

    def __init__(self, problem: Problem, settings: Mapping[str, Any]) -> None:
        self._problem, self._settings = problem, settings
        self._names, self._coordinates = pd.Index(problem.names), pd.Index(problem.coordinates)

    def __call__(self, point: Point) -> Graph:
        problem, spec = self._problem, self._problem.solve_spec
        precision = point.precision
        if precision is None:
            precision = sparse.eye_array(len(spec.owners), format="csr")
        rows = np.repeat(np.arange(precision.shape[0]), np.diff(precision.indptr))
        in_units = precision.data / (spec.units[rows] * spec.units[precision.indices])
        shares = np.zeros(len(problem.names))
        if point.down_weighted is not None:
            shares[spec.owners] = point.down_weighted
        outliers = np.empty(0, OUTLIER) if point.outliers is None else point.outliers
        cells = pd.DataFrame({name: outliers[name] for name in ("row", "column", "value")})
        return Graph(
            precision=sparse.csr_array(with_cells(precision, in_units)),
            names=problem.names,
            coordinates=problem.coordinates,
            owners=spec.owners,
            losses=problem.loss_names,
            lam=float(point.lam),
            phi=float(point.phi),
            converged=bool(point.converged),
            history=np.array(point.history, float),
            gap=float(point.gap),
            n_rows=problem.n_rows,
            n_passes=point.n_passes,
            scores=dict(point.scores),
            coefficients=self._coefficients(point),
            outlier_share=pd.Series(shares, self._names),
            outliers=cells.assign(column=self._names[cells["column"]]),
            settings=dict(self._settings),
            notes=[*problem.notes, *([_CYCLED] if point.cycled else [])],
            warnings=[*problem.warnings, *self._doubts(point, shares)],
        )

    def _coefficients(self, point: Point) -> pd.DataFrame:
        """B on the covariates as they were given, in the data's units for continuous losses."""
        problem, pass_spec = self._problem, self._problem.pass_spec
        table, layout = pass_spec.table.coordinates, pass_spec.layout
        values = np.full((pass_spec.n_terms, len(pass_spec.table)), np.nan)
        if point.coefficients is not None and pass_spec.n_terms:
            assert layout.design_scale is not None and layout.design_centre is not None
            values = (table.mean[:, :-1].T + point.coefficients) * pass_spec.table.units
            values /= layout.design_scale[:, None]
            values[0] -= layout.design_centre[1:] @ values[1:]
            values[0] += np.where(pass_spec.table.is_location, table.shift, 0.0)
            values[:, problem.solve_spec.constant] = np.nan
        return pd.DataFrame(values, problem.term_names, self._coordinates)

    def _doubts(self, point: Point, shares: np.ndarray) -> list[str]:
        doubts = [point.trouble] if point.trouble else []
        spec = self._problem.solve_spec
        rejecting = spec.owners[spec.rejects & (shares[spec.owners] > _MANY_REJECTED)]
        if len(rejecting):
            doubts.append(
                f"Over {_MANY_REJECTED:.0%} of the cells were rejected as outliers in "
                f"{listed(list(self._names[rejecting]), 5)}. If these columns are skewed or have "
                "two clusters, transform them or choose another loss."
            )
        return doubts


_CYCLED = (
    "Cells near the rejection threshold kept flipping between passes, "
    "so the pass with the lowest objective was kept."
)


def warn_of(messages: Iterable[str]) -> None:
    """Raise each as a warning at the user's own line."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, IgglWarning, stacklevel=3)
