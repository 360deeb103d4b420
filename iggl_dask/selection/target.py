"""The one graph that a call asks for: by its λ, by its number of edges, or by a rule."""

from typing import Any, NamedTuple

from iggl_dask.errors import IgglError, InputError, UnansweredError
from iggl_dask.fitting.drivers.base import Driver
from iggl_dask.fitting.sequence import FitSequence, Point
from iggl_dask.options import CRITERIA, SELECTIONS, check_choice, check_number, check_whole
from iggl_dask.results.public import Graph
from iggl_dask.selection.corrections import settle_corrections
from iggl_dask.selection.graphs import GraphMaker
from iggl_dask.selection.paths import run_path


class Target(NamedTuple):
    lam: float | None
    n_edges: int | None
    select: str

    def checked(self) -> dict[str, Any]:
        """The settings that apply."""
        lam, n_edges, select = self
        check_choice("select", select, SELECTIONS)
        if lam is not None and n_edges is not None:
            raise InputError("Both lam and n_edges (--lam and --edges) set λ; give only one.")
        if lam is not None:
            check_number("lam", lam, zero=True)
        if n_edges is not None:
            check_whole("n_edges", n_edges, 0)
        is_selected = lam is None and n_edges is None
        return {"lam": lam, "n_edges": n_edges, "select": select if is_selected else None}


def fit_graph(
    driver: Driver, target: Target, grid: list[float] | None = None
) -> tuple[Graph, Point]:
    lam, n_edges, select = *target[:2], driver.settings["select"]
    settle_corrections(driver)
    if select in CRITERIA:
        path, points = run_path(driver, grid, select, stop_past_best=True)
        return path.best, points[path.selected or 0]
    sequence = FitSequence("fit", [1.0 if lam is None else float(lam)], n_edges)
    sequence.prunes = sequence.scored = select == "auto"
    (point,) = driver.fit_one(sequence).points
    if point.precision is None:
        error = IgglError(point.trouble)
        error.add_note(point.traceback)
        raise error
    if driver.problem.is_scanned and n_edges and not sequence.prunes:
        _check_reach(driver, point, n_edges)
    graph = GraphMaker(driver.problem, driver.settings)(point)
    if n_edges is not None and point.n_edges != n_edges:
        is_far = abs(point.n_edges - n_edges) > max(2, 0.02 * n_edges)
        (graph.warnings if is_far else graph.notes).append(
            f"No λ was found with {n_edges:,} edges; the nearest has {point.n_edges:,}."
        )
    return graph, point


def _check_reach(driver: Driver, point: Point, n_edges: int) -> None:
    if point.lam < (least := driver.first_moments.covariance.least_lam):
        raise UnansweredError(
            f"{n_edges:,} edges need a λ under {least:.3g}, the threshold of this scan. Ask for "
            f"fewer, or scan again with n_edges={n_edges} (--edges)."
        )
