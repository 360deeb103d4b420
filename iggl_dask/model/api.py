"""`fit`, `fit_path` and `bootstrap`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from iggl_dask.errors import IgglError, InputError
from iggl_dask.model.chain import Chain, Point
from iggl_dask.model.driver import Driver
from iggl_dask.model.graphs import GraphMaker, warn_of
from iggl_dask.model.paths import run_path
from iggl_dask.model.problem import Problem
from iggl_dask.model.session import open_session
from iggl_dask.model.studies import run_study
from iggl_dask.options import (
    CRITERIA,
    RESAMPLINGS,
    Options,
    check_choice,
    check_number,
    check_whole,
)
from iggl_dask.results.graph import Graph
from iggl_dask.results.path import GraphPath
from iggl_dask.results.stability import Stability


def fit(
    data: Any,
    loss: Any = "auto",
    lam: float | None = None,
    n_edges: int | None = None,
    select: str = "pic",
    client: Any = None,
    **options: Any,
) -> Graph:
    """Learn one graph.

    With Θ = M + R(I − φW), this minimises over R, W and the mean M

        Σ l(θ, y)/φ + tr(R(I − φW)WRᵀ)/2 − (n/2)·log det W + (n/2)·λ·Σ_{j≠k} d_j·d_k·|w_jk|,

    where d holds the standard deviations of R after the first pass.

    Args:
        data: A path or URL, a Zarr, Dask or NumPy array, a SciPy sparse matrix, a DataFrame or
            an AnnData. Rows are observations, and NaN is a missing cell.
        loss: A name, an object from `iggl_dask.losses`, or a mapping from columns (names or
            positions; `...` for the rest) to these. "auto" picks one for each column.
        lam: The penalty level λ, on the scale of a correlation.
        n_edges: Find the λ that gives nearest this many edges.
        select: With neither, choose λ along a path by "pic", "ebic", "cv" or "stars".
        client: A `dask.distributed.Client`. Default: the existing one, or else threads.
        **options: Keywords for reading, choosing columns, the mean, the method, paths and
            running, such as `top=1000`, `covariates=["age"]` or `checkpoint="folder"`.
            `iggl_dask.options` lists them. An unknown one raises TypeError.
    """
    graph = fit_point(data, loss, lam, n_edges, select, client, options)[0]
    warn_of(graph.warnings)
    return graph


def fit_point(
    data: Any,
    loss: Any,
    lam: float | None,
    n_edges: int | None,
    select: str,
    client: Any,
    options: Mapping[str, Any],
) -> tuple[Graph, Point, Problem]:
    """`fit`, with what lies behind the graph."""
    chosen, task = Options.from_keywords(options), {"task": "fit", **_target(lam, n_edges, select)}
    with open_session(data, loss, client, chosen, task) as (driver, settings):
        return *_fit_graph(driver, lam, n_edges, select, chosen, settings), driver.problem


def fit_path(
    data: Any,
    loss: Any = "auto",
    lams: Iterable[float] | None = None,
    select: str = "pic",
    client: Any = None,
    **options: Any,
) -> GraphPath:
    """Learn a graph at each λ, from the largest to the smallest, and score them.

    Without `lams`, `n_lams` values run down from the empty graph, and the path ends early past
    `max_edges`. The other arguments are those of `fit`.
    """
    chosen, grid = Options.from_keywords(options), _falling(lams)
    task = {"task": "path", "lams": grid, **_target(None, None, select)}
    with open_session(data, loss, client, chosen, task) as (driver, settings):
        path, _ = run_path(driver, grid, select, chosen.path, settings)
    warn_of(path.warnings)
    return path


def bootstrap(
    data: Any,
    loss: Any = "auto",
    lam: float | None = None,
    n_replicates: int = 100,
    seed: int = 0,
    client: Any = None,
    *,
    n_edges: int | None = None,
    select: str = "pic",
    lams: Iterable[float] | None = None,
    resample: str = "bootstrap",
    fraction: float = 0.5,
    cutoff: float = 0.8,
    **options: Any,
) -> Stability:
    """Refit on resampled rows, and report how stable each edge is.

    `lam`, `n_edges` or `select` sets λ on all rows, as in `fit`, and every replicate uses that λ.

    Args:
        n_replicates: With a checkpoint, a larger number extends a finished study.
        seed: With the replicate and the row, it fixes each weight on any cluster.
        lams: Also fit each replicate at these λs. An edge's frequency is then its largest.
        resample: "bootstrap"; "subsample", which keeps `fraction` of the rows and bounds the
            false edges; or "case_drop", for the correlation stability coefficient.
        cutoff: The frequency that makes an edge stable.
        **options: As in `fit`. `groups` resamples dependent rows together.
    """
    chosen, grid = Options.from_keywords({**options, "seed": seed}), _falling(lams)
    check_whole("n_replicates", n_replicates, 1)
    check_choice("resample", resample, RESAMPLINGS)
    check_number("fraction", fraction, most=1)
    check_number("cutoff", cutoff, most=1)
    task = {"task": "bootstrap", "lams": grid, "resample": resample, "fraction": fraction}
    task |= _target(lam, n_edges, select)
    with open_session(data, loss, client, chosen, task) as (driver, settings):
        graph, point = _fit_graph(driver, lam, n_edges, select, chosen, settings, grid)
        grid = sorted({graph.lam, *(grid or ())}, reverse=True)
        study = run_study(
            driver, graph, point, grid, resample, fraction, n_replicates, cutoff, settings
        )
    warn_of(study.warnings)
    return study


def _fit_graph(
    driver: Driver,
    lam: float | None,
    n_edges: int | None,
    select: str,
    options: Options,
    settings: Mapping[str, Any],
    grid: list[float] | None = None,
) -> tuple[Graph, Point]:
    if lam is None and n_edges is None:
        path, points = run_path(driver, grid, select, options.path, settings, stop_past_best=True)
        return path.best, points[path.selected or 0]
    (point,) = driver.fit_one(Chain("fit", [1.0 if lam is None else float(lam)], n_edges)).points
    if point.precision is None:
        raise IgglError(point.trouble)
    graph = GraphMaker(driver.problem, settings)(point)
    if n_edges is not None and point.n_edges != n_edges:
        is_far = abs(point.n_edges - n_edges) > max(2, 0.02 * n_edges)
        (graph.warnings if is_far else graph.notes).append(
            f"No λ was found with {n_edges:,} edges; the nearest has {point.n_edges:,}."
        )
    return graph, point


def _target(lam: float | None, n_edges: int | None, select: str) -> dict[str, Any]:
    check_choice("select", select, CRITERIA)
    if lam is not None and n_edges is not None:
        raise InputError("Both lam and n_edges (--lam and --edges) set λ; give only one.")
    if lam is not None:
        check_number("lam", lam, zero=True)
    if n_edges is not None:
        check_whole("n_edges", n_edges, 0)
    is_selected = lam is None and n_edges is None
    return {"lam": lam, "n_edges": n_edges, "select": select if is_selected else None}


def _falling(lams: Iterable[float] | None) -> list[float] | None:
    if lams is None:
        return None
    values = list(lams) if np.iterable(lams) else []
    if not values:
        raise InputError(f"lams is {lams!r}; list some values of λ, or set n_lams for a grid.")
    for value in values:
        check_number("A value in lams", value, zero=True)
    return sorted({float(value) for value in values}, reverse=True)
