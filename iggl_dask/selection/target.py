"""The one graph that a call asks for: by tests, by its λ, by its number of edges, or by a rule."""

from dataclasses import replace

from iggl_dask.errors import IgglError, UnansweredError
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.options import CRITERIA
from iggl_dask.results.public import Graph
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.graphs import GraphMaker, read_support
from iggl_dask.selection.paths import run_path
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.searching import find_edges

_ANY_LAM = 1.0  # where the search for a number of edges begins


def graph_of(run: Run, scan: Scan) -> tuple[Graph, Point]:
    plan = run.plan
    if plan.select in CRITERIA:
        path, points = run_path(Runner(run, scan), stop_past_best=True)
        return path.best, points[path.selected or 0]
    if plan.select == "auto":
        point = find_edges(run, scan, DefaultFit("fit", scored=True)).point
    else:
        lam = _ANY_LAM if plan.lam is None else float(plan.lam)
        (point,) = Runner(run, scan).fit_one(FitSequence("fit", [lam], plan.n_edges)).points
    if point.precision is None:
        error = IgglError(point.trouble)
        error.add_note(point.traceback)
        raise error

    problem = scan.problem
    if plan.n_edges and isinstance(run.origin, Scan) and point.lam < scan.least_lam:
        raise UnansweredError(
            f"{plan.n_edges:,} edges need a λ under {scan.least_lam:.3g}, the threshold of this "
            f"scan. Ask for fewer, or scan again with n_edges={plan.n_edges} (--edges)."
        )
    if plan.n_edges is not None and point.n_edges != plan.n_edges:
        miss = f"No λ was found with {plan.n_edges:,} edges; the nearest has {point.n_edges:,}."
        if abs(point.n_edges - plan.n_edges) > max(2, 0.02 * plan.n_edges):
            problem = problem.noting(warnings=[miss])
        else:
            problem = problem.noting([miss])
    support = read_support(run.origin, [point])
    return GraphMaker(replace(scan, problem=problem), support)(point), point
