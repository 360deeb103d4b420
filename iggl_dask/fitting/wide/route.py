"""Dense or wide: whether S is formed whole, or tile by tile and kept on candidate pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iggl_dask.engine.engine import Engine
from iggl_dask.errors import InputError
from iggl_dask.losses import Loss
from iggl_dask.options import MethodOptions

WIDE_FROM = 3000  # coordinates; the dense route serves fewer in seconds
# Rough seconds: to form S, for each entry; for a penalised solve, on each route; and the reads that
# the wide route adds, for each stored cell.
_FORMING, _DENSE_SOLVE, _WIDE_SOLVE, _REREADING = 5e-8, 2e-7, 1e-3, 2e-7
_SOLVES_IN_A_SEARCH = 8
# A graph with more edges for each variable, or a λ of fewer standard errors, has a dense factor.
_MANY_EDGES, _LOW_LEVEL = 5, 4.0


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


def rereading_in_data(names: Sequence[str], losses: Sequence[Loss], n_missing: np.ndarray) -> str:
    for column in np.flatnonzero(n_missing)[:1]:
        return (
            f"the missing cells of {names[column]!r} need several passes; fill them in, or leave "
            "out their rows or columns"
        )
    for name, loss in zip(names, losses, strict=True):
        if not loss.anchor and (loss._is_robust or not loss._is_location):
            return (
                f"the {loss.name} loss of {name!r} has no anchor, and so needs several passes; "
                'give loss="huber" (--loss huber) for outliers, or another anchored loss'
            )
    return ""


def choose_route(
    engine: Engine, n_rows: int, wish: str, task: Mapping[str, Any], obstacle: str, m: int
) -> str:
    """`wish` is a route or "auto". Raises if no route will do."""
    lack = "" if wish == "wide" else engine.lack_of_room(m)
    if obstacle and wish == "wide":
        raise InputError(f'The wide route cannot serve this fit: {obstacle}. Or drop route="wide".')
    if lack and (obstacle or wish == "dense"):
        other = f"The wide route has no such limit, but {obstacle}" if obstacle else "Or drop route"
        raise InputError(f"{lack} {other}.")
    if wish != "auto":
        return wish
    is_wide = lack or (not obstacle and _wide_is_cheaper(m, n_rows, engine.data_bytes / 12, task))
    return "wide" if is_wide else "dense"


def describe(is_wide: bool) -> str:
    if is_wide:
        return "The wide route was taken: S is formed tile by tile, and kept on candidate pairs."
    return "The dense route was taken: S is formed whole."


def least_lam(task: Mapping[str, Any]) -> float:
    """The smallest λ that the call names."""
    return min(
        each for each in (task.get("lam"), *(task.get("lams") or ()), np.inf) if each is not None
    )


def _wide_is_cheaper(m: int, n_rows: int, n_cells: float, task: Mapping[str, Any]) -> bool:
    is_crowded = least_lam(task) * n_rows**0.5 < _LOW_LEVEL
    if m <= WIDE_FROM or is_crowded or (task.get("n_edges") or 0) > _MANY_EDGES * m:
        return False
    # The default graph is fitted on candidates by either route.
    n_solves = {"auto": 0}.get(
        task.get("select", ""), _SOLVES_IN_A_SEARCH if task.get("lam") is None else 1
    )
    dense = (_FORMING + n_solves * _DENSE_SOLVE) * m * m
    return bool(_REREADING * n_cells + n_solves * _WIDE_SOLVE * m < dense)
