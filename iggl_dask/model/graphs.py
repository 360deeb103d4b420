"""From a fitted point to the `Graph` that users see."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.errors import IgglWarning
from iggl_dask.losses.sums import OUTLIER
from iggl_dask.model.chain import Point
from iggl_dask.model.prepare import listing
from iggl_dask.model.problem import Problem
from iggl_dask.results.graph import Graph

_MANY_REJECTED = 0.3


class GraphMaker:
    """Makes the graphs of one problem, which share their names and labels."""

    def __init__(self, problem: Problem, settings: Mapping[str, Any]) -> None:
        self._problem, self._settings = problem, settings
        self._names, self._coordinates = pd.Index(problem.names), pd.Index(problem.coordinates)

    def __call__(self, point: Point) -> Graph:
        problem, rules = self._problem, self._problem.rules
        precision = point.precision
        if precision is None:
            precision = sparse.eye_array(len(rules.owners), format="csr")
        rows = np.repeat(np.arange(precision.shape[0]), np.diff(precision.indptr))
        in_units = precision.data / (rules.units[rows] * rules.units[precision.indices])
        shares = np.zeros(len(problem.names))
        if point.down_weighted is not None:
            shares[rules.owners] = point.down_weighted
        outliers = np.empty(0, OUTLIER) if point.outliers is None else point.outliers
        return Graph(
            precision=sparse.csr_array(
                (in_units, precision.indices, precision.indptr), precision.shape
            ),
            names=problem.names,
            coordinates=problem.coordinates,
            owners=rules.owners,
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
            outliers=pd.DataFrame(
                {
                    "row": outliers["row"],
                    "column": self._names[outliers["column"]],
                    "value": outliers["value"],
                }
            ),
            settings=dict(self._settings),
            notes=[*problem.notes, *([_CYCLED] if point.cycled else [])],
            warnings=[*problem.warnings, *self._doubts(point, shares)],
        )

    def _coefficients(self, point: Point) -> pd.DataFrame:
        """B on the covariates as they were given, in the data's units for continuous losses."""
        problem, plan = self._problem, self._problem.plan
        table, layout = plan.table.coordinates, plan.layout
        values = np.full((plan.n_terms, len(plan.table)), np.nan)
        if point.coefficients is not None and plan.n_terms:
            assert layout.design_scale is not None and layout.design_centre is not None
            values = (table.mean[:, :-1].T + point.coefficients) * plan.table.units
            values /= layout.design_scale[:, None]
            values[0] -= layout.design_centre[1:] @ values[1:]
            values[0] += np.where(plan.table.is_location, table.shift, 0.0)
            values[:, problem.rules.constant] = np.nan
        return pd.DataFrame(values, problem.term_names, self._coordinates)

    def _doubts(self, point: Point, shares: np.ndarray) -> list[str]:
        doubts = [point.trouble] if point.trouble else []
        rules = self._problem.rules
        rejecting = rules.owners[rules.rejects & (shares[rules.owners] > _MANY_REJECTED)]
        if len(rejecting):
            doubts.append(
                f"Over {_MANY_REJECTED:.0%} of the cells were rejected as outliers in "
                f"{listing(list(self._names[rejecting]))}. If these columns are skewed or have "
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
