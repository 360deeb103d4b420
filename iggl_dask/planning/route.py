"""Dense or wide: whether S is formed whole, or in parts and kept on candidate pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iggl_dask.engine.engine import Engine
from iggl_dask.errors import InputError
from iggl_dask.losses.table import Assigned
from iggl_dask.options import MethodOptions
from iggl_dask.planning.plan import Plan

WIDE_FROM = 3000  # coordinates; the dense route serves fewer in seconds
# Rough seconds: to form S, for each entry; for a penalised solve, on each route; and the reads that
# the wide route adds, for each stored cell.
_FORMING, _DENSE_SOLVE, _WIDE_SOLVE, _REREADING = 5e-8, 2e-7, 1e-3, 2e-7
_SOLVES_IN_A_SEARCH = 8
# A graph with more edges for each variable, or a λ of fewer standard errors, has a dense factor.
_MANY_EDGES, _LOW_LEVEL = 5, 4.0


class Route(NamedTuple):
    """The budgets that go with a route. Counts are for each variable."""

    description: str
    path_edges: int  # at which a path ends; most of a whole vocabulary is too rare for any edge
    scan_edges: tuple[float, float]  # of the graphs that a scan is made for
    # Batch sums are kept on so many of the pairs nearest to being edges; on so many of each
    # variable's own; and on all that are within so many standard errors.
    nearest_pairs: int
    own_pairs: int
    needed_within: float
    usual_place: str  # of a single fit's solve or search. The wide route's candidates are large


DENSE = Route(
    "The dense route was taken: S is formed whole.",
    path_edges=10,
    scan_edges=(0.5, 3),
    nearest_pairs=16,
    own_pairs=0,
    needed_within=1.0,
    usual_place="scheduler",
)
WIDE = Route(
    "The wide route was taken: S is formed in parts, and kept on candidate pairs.",
    path_edges=2,
    scan_edges=(0.25, 1),
    nearest_pairs=8,
    own_pairs=16,
    needed_within=-np.inf,
    usual_place="client",
)


def rereading_in_call(method: MethodOptions) -> str:
    """Why one pass cannot serve a call, with the remedy; or nothing."""
    if method.algorithm != "newton" or method.phi is not None:
        return "algorithm and phi make it read the rows again for each W; keep their defaults"
    return ""


def obstacle_in_call(method: MethodOptions) -> str:
    """What else keeps a call from the wide route."""
    if method.resample_by == "rows":
        return "it resamples batches; drop resample_by"
    if method.penalty_weights is not None or not method.standardize:
        return "it keeps pairs by their correlation; drop penalty_weights and standardize=False"
    return ""


def rereading_in_data(names: Sequence[str], losses: Assigned, n_missing: np.ndarray) -> str:
    for column in np.flatnonzero(n_missing)[:1]:
        return (
            f"the missing cells of {names[column]!r} need several passes; fill them in, or leave "
            "out their rows or columns"
        )
    for loss, columns in losses.groups():
        if not loss.anchor and (loss._is_robust or not loss._is_location):
            return (
                f"the {loss.name} loss of {names[columns[0]]!r} has no anchor, and so needs "
                'several passes; give loss="huber" (--loss huber) for outliers, or another '
                "anchored loss"
            )
    return ""


def check_route(plan: Plan, lack: str = "", rereads: str = "") -> None:
    """Refuse a call that no route can serve, by what is known so far.

    `lack` says why m×m matrices do not fit, and `rereads` why one pass does not serve the data.
    """
    method = plan.options.method
    plan.check_one_pass(rereads := rereading_in_call(method) or rereads)
    obstacle, asked = rereads or obstacle_in_call(method), plan.resumed_route or method.route
    if obstacle and asked == "wide":
        raise InputError(f'The wide route cannot serve this fit: {obstacle}. Or drop route="wide".')
    if lack and obstacle:
        raise InputError(f"{lack} The wide route has no such limit, but {obstacle}.")
    if lack and asked == "dense":
        anew = "The checkpoint began on the dense route; without it (--restart) the wide one serves"
        raise InputError(f"{lack} {'Or drop route' if method.route == 'dense' else anew}.")


def takes_wide_route(plan: Plan, engine: Engine, n_rows: int, m: int, rereads: str) -> bool:
    asked, lack = plan.resumed_route or plan.options.method.route, engine.lack_of_room(m)
    check_route(plan, lack, rereads)
    if asked != "auto" or rereads or obstacle_in_call(plan.options.method):
        return asked == "wide"
    return bool(lack) or _wide_is_cheaper(plan, m, n_rows, engine.data_bytes / 12)


def _wide_is_cheaper(plan: Plan, m: int, n_rows: int, n_cells: float) -> bool:
    is_crowded = plan.least_lam * n_rows**0.5 < _LOW_LEVEL
    if m <= WIDE_FROM or is_crowded or (plan.n_edges or 0) > _MANY_EDGES * m:
        return False
    # The default graph is fitted on candidates by either route.
    n_solves = 0 if plan.select == "auto" else _SOLVES_IN_A_SEARCH if plan.lam is None else 1
    dense = (_FORMING + n_solves * _DENSE_SOLVE) * m * m
    return bool(_REREADING * n_cells + n_solves * _WIDE_SOLVE * m < dense)
