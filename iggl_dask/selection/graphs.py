"""From a fitted point to the `Graph` that users see."""

import warnings
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.covariance.corrections import simple_structure
from iggl_dask.data.reading import listed
from iggl_dask.design.layout import with_cells
from iggl_dask.errors import IgglWarning
from iggl_dask.fitting.point import Point
from iggl_dask.passes.sums import OUTLIER
from iggl_dask.results.edges import edge_list
from iggl_dask.results.public import Graph, Result
from iggl_dask.results.support import Support
from iggl_dask.scanning.rows import Rows
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.noise_notes import notes_of_noise
from iggl_dask.selection.search_notes import notes_of_search

R = TypeVar("R", bound=Result | Scan)
NOTHING_FOUND = (
    "no edge stands clear of the noise. To see the strongest candidates, set n_edges (--edges) "
    "and check them with bootstrap."
)
_MUCH_LEFT_OUT = 0.05  # of the filled cells and their links
# A pair past both could well be an edge.
_HIGH_CORRELATION = 0.2
_HIGH_LEVEL = 5.0
_MANY_REJECTED = 0.3  # half again the most contamination that the paper tries


class GraphMaker:
    """Makes the graphs of one problem, which share their names and labels."""

    def __init__(self, scan: Scan, support: Support | None) -> None:
        problem = scan.problem
        self._scan = scan
        self._problem = problem
        self._settings = scan.settings
        self._support = support
        self._names = pd.Index(problem.names)
        self._coordinates = pd.Index(problem.coordinates)

    def __call__(self, point: Point) -> Graph:
        problem = self._problem
        spec = problem.solve_spec
        node_rows = shared_rows = None
        if self._support is not None:
            node_rows = self._support.rows
            shared_rows = self._support.at(_keys_of_edges(point, spec.owners))
        precision = point.precision
        if precision is None:
            precision = sparse.eye_array(len(spec.owners), format="csr")
        shares = np.zeros(len(problem.names))
        if point.down_weighted is not None:
            shares[spec.owners] = point.down_weighted
        outliers = np.empty(0, OUTLIER) if point.outliers is None else point.outliers
        cells = pd.DataFrame({name: outliers[name] for name in ("row", "column", "value")})
        return Graph(
            precision=self._in_units(precision),
            nodewise=None if point.nodewise is None else self._in_units(point.nodewise),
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
            selection=self._stages(point),
            loadings=self._loadings(point),
            edge_tests=point.tests,
            node_rows=node_rows,
            shared_rows=shared_rows,
            settings=dict(self._settings),
            notes=[*problem.notes, *self._notes(point)],
            warnings=[*problem.warnings, *self._doubts(point, shares)],
        )

    def _in_units(self, precision: sparse.csr_array) -> sparse.csr_array:
        scale = self._problem.solve_spec.data_scale
        divisors = scale.repeat(np.diff(precision.indptr)) * scale[precision.indices]
        return sparse.csr_array(with_cells(precision, precision.data / divisors))

    def _coefficients(self, point: Point) -> pd.DataFrame:
        """B on the covariates as they were given, in the data's units for continuous losses."""
        mean = self._problem.mean
        spec = self._problem.solve_spec
        values = np.full(mean.start.shape, np.nan)
        if point.coefficients is not None:
            values = mean.start + mean.transform @ (point.coefficients * spec.data_scale)
            values[:, spec.constant] = np.nan
        return pd.DataFrame(values, mean.names, self._coordinates)

    def _stages(self, point: Point) -> pd.DataFrame | None:
        """The pairs that the search tried and its result, in the columns of a path's scores."""
        if point.thresholds is None:
            return None
        proposal = {"lam": point.tallies["least"], "n_edges": point.tallies["tried"]}
        result = {"lam": point.lam, "n_edges": point.n_edges, "converged": point.converged}
        table = pd.DataFrame([proposal | {"converged": True}, result | point.scores])
        return table.assign(error=["", point.trouble], stage=["proposed", "pruned"])

    def _loadings(self, point: Point) -> pd.DataFrame | None:
        if point.loadings is None or not self._settings.get("factors"):
            return None
        whole = point.variance + np.square(point.loadings).sum(axis=0)
        rotated = simple_structure(point.loadings / np.sqrt(whole)).T
        names = [f"factor_{number + 1}" for number in range(rotated.shape[1])]
        return pd.DataFrame(rotated, self._coordinates, names)

    def _notes(self, point: Point) -> list[str]:
        notes = []
        if point.cycled:
            kept = "the last pass" if point.thresholds else "the pass with the lowest objective"
            notes.append(
                f"Cells near the rejection threshold kept flipping between passes, so {kept} was "
                "kept."
            )
        notes += notes_of_noise(self._scan, point)
        if point.thresholds:
            notes += notes_of_search(self._problem, point, bool(self._settings.get("factors")))
        return notes

    def _doubts(self, point: Point, shares: np.ndarray) -> list[str]:
        doubts = [point.trouble] if point.trouble else []
        if point.left_out > _MUCH_LEFT_OUT:
            doubts.append(
                "So many linked cells are missing together that their covariance was only "
                "approximated, and the edges' sizes may be biased. Leave out the columns or rows "
                "with most gaps."
            )
        if point.thresholds and not point.n_edges:
            doubts.append(f"This is the empty graph: {NOTHING_FOUND}")
        least = point.tallies.get("least", 0)
        if least > _HIGH_CORRELATION and least * self._problem.size.n**0.5 > _HIGH_LEVEL:
            doubts.append(
                f"So many pairs correlate strongly that under {least:.2f} only each variable's "
                "best few were candidates, and edges may be missing. Leave out columns that repeat "
                'others, or remove common causes with factors="auto" (--factors auto).'
            )
        if n_unread := int(point.tallies.get("unread", 0)):
            doubts.append(
                f"The scan lacks S at {n_unread:,} faint pairs that this search needed, and they "
                "were taken as 0. For the exact graph, scan again with this fdr and min_size."
            )
        spec = self._problem.solve_spec
        rejecting = self._problem.names_of(spec.rejects & (shares[spec.owners] > _MANY_REJECTED))
        if rejecting:
            doubts.append(
                f"Over {_MANY_REJECTED:.0%} of the cells were rejected as outliers in "
                f"{listed(rejecting, 5)}. If these columns are skewed or have "
                "two clusters, transform them or choose another loss."
            )
        return doubts


def read_support(
    origin: Rows | Scan, points: Sequence[Point], others: np.ndarray | None = None
) -> Support | None:
    """The rows behind these points' edges, and behind the pairs of variables `others`, in one read.

    A scan has counted them for the pairs that it expected.
    """
    if isinstance(origin, Scan):
        return origin.support
    keys = [_keys_of_edges(point, origin.problem.solve_spec.owners) for point in points]
    if others is not None:
        keys.append(Support.keys_of(others.T, len(origin.problem.names)))
    return origin.read_support(np.hstack(keys))


def shared_rows_of(origin: Rows | Scan, pairs: np.ndarray) -> np.ndarray | None:
    """The rows behind some pairs of variables."""
    support = read_support(origin, [], pairs)
    m = len(origin.problem.names)
    return None if support is None else support.at(Support.keys_of(pairs.T, m))


def _keys_of_edges(point: Point, owners: np.ndarray) -> np.ndarray:
    if point.precision is None:
        return np.empty(0, np.int64)
    first, second, _ = edge_list(point.sized, owners)
    return Support.keys_of((first, second), int(owners[-1]) + 1)


def warned(result: R) -> R:
    """Raise each of its warnings at the user's own line."""
    for message in dict.fromkeys(result.warnings):
        warnings.warn(message, IgglWarning, stacklevel=3)
    return result
