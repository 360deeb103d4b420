"""A path of λs, and the choice of one point on it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from iggl_dask.glasso import lam_max
from iggl_dask.model.chain import Chain, Point
from iggl_dask.model.driver import Driver
from iggl_dask.model.graphs import GraphMaker
from iggl_dask.model.problem import Problem
from iggl_dask.model.reference import needs_reference, rescored
from iggl_dask.model.resampled_criteria import cross_validate, stars
from iggl_dask.model.solving import penalty_at
from iggl_dask.options import PathOptions
from iggl_dask.results.edges import edge_list
from iggl_dask.results.path import GraphPath

_EDGES_PER_VARIABLE = 10
_FEWEST_SHARED_ROWS, _FLIMSY_SHARE = 2, 0.1
_FEWEST_CHAINS, _LAMS_PER_CHAIN = 4, 3
_POINTS_PAST_BEST, _FAILURES_IN_A_ROW = 8, 4


def run_path(
    driver: Driver,
    lams: Sequence[float] | None,
    select: str,
    options: PathOptions,
    settings: Mapping[str, Any],
    stop_past_best: bool = False,
) -> tuple[GraphPath, list[Point]]:
    """Fit and score `lams` (falling), or an automatic grid."""
    problem, max_edges = driver.problem, options.max_edges
    if lams is None:
        lams = _grid(driver, options.n_lams)
        max_edges = max_edges or _EDGES_PER_VARIABLE * len(problem.names)
    criterion = select if stop_past_best and select in ("pic", "ebic") else None
    if needs_reference(driver):
        points = rescored(driver, _fit_points(driver, lams, max_edges, criterion, bool(criterion)))
    else:
        points = _fit_points(driver, lams, max_edges, criterion, scored=True)
    scores = pd.DataFrame(
        {
            "lam": [point.lam for point in points],
            "n_edges": [point.n_edges for point in points],
            "converged": [point.converged for point in points],
            **{name: [p.scores.get(name, math.nan) for p in points] for name in ("pic", "ebic")},
        }
    )
    if select == "cv":
        scores["cv"] = cross_validate(driver, list(scores["lam"]), options)
    elif select == "stars":
        scores["stars"] = stars(driver, points, options)
    scores[select] = scores[select].where(scores["converged"])
    scores["error"] = [point.trouble for point in points]
    selected = _selected(scores[select], options.stars_threshold if select == "stars" else None)
    notes = []
    if len(points) < len(lams) and criterion is None:
        notes.append(
            f"The path ends after {len(points)} of {len(lams)} points, where it passes "
            f"{max_edges:,} edges; max_edges (--max-edges) moves that end."
        )
    doubts = _doubts(scores, select, selected, len(problem.names))
    if selected is not None:
        doubts += _rare_doubts(problem, points[selected])
    make = GraphMaker(problem, settings)
    graphs = [make(point) for point in points]
    for graph, score in zip(graphs, scores[select], strict=True):
        graph.scores[select] = float(score)
    warnings = list(problem.warnings)
    if selected is not None:
        graphs[selected].selection = scores
        graphs[selected].warnings += doubts
        warnings = graphs[selected].warnings
    path = GraphPath(
        graphs=graphs,
        scores=scores,
        select=select,
        selected=selected,
        settings=dict(settings),
        notes=[*problem.notes, *notes],
        warnings=list(dict.fromkeys([*warnings, *doubts])),
    )
    return path, points


def _grid(driver: Driver, n_lams: int) -> list[float]:
    """From the empty graph down to where sampling noise alone would fill it, evenly in log λ."""
    if saved := driver.checkpoint.get("grid"):
        return saved  # type: ignore[no-any-return]
    moments, rules = driver.first_moments, driver.problem.rules
    top = lam_max(moments.covariance, penalty_at(rules, moments.frozen().spread, 1.0)) * (1 + 1e-6)
    span = min(0.1, 1 / math.sqrt(moments.weight * rules.rows_per_weight))
    lams = np.geomspace(top, top * span, n_lams).tolist() if top > 0 else [1.0]
    driver.checkpoint.put("grid", lams)
    return lams  # type: ignore[no-any-return]


def _fit_points(
    driver: Driver,
    lams: Sequence[float],
    max_edges: int | None,
    criterion: str | None,
    scored: bool,
) -> list[Point]:
    """Deal the λs to chains in turn, so that all reach the dense end together."""
    width = driver.checkpoint.get("chains")
    if width is None:
        most = min(driver.engine.slots, len(lams) // _LAMS_PER_CHAIN)
        width = min(len(lams), max(_FEWEST_CHAINS, most))
        driver.checkpoint.put("chains", width)
    chains = [
        Chain(f"path-{number}", list(lams[number::width]), max_edges=max_edges, scored=scored)
        for number in range(width)
    ]

    def so_far(chains: Sequence[Chain]) -> tuple[list[Point], float]:
        done = {point.lam: point for chain in chains for point in chain.points}
        points: list[Point] = []
        for lam in lams:
            if lam not in done:
                break
            if points and max_edges is not None and done[lam].n_edges > max_edges:
                return points, points[-1].lam
            points.append(done[lam])
            if criterion is not None and _is_past_best(points, criterion):
                return points, lam
        too_dense = [p.lam for p in done.values() if max_edges and p.n_edges > max_edges]
        return points, max(too_dense, default=0.0)

    def review(chains: Sequence[Chain]) -> None:
        end = so_far(chains)[1]
        for chain in chains:
            chain.lams = [lam for lam in chain.lams if lam >= end]

    return so_far(list(driver.fit_many(chains, "Fitting the path", len(lams), review)))[0]


def _is_past_best(points: Sequence[Point], criterion: str) -> bool:
    """Whether the criterion has had time to come down again, and has not, or fits keep failing."""
    scores = np.array([point.scores.get(criterion, math.nan) for point in points])
    if np.isnan(scores).all():
        return False
    if not any(point.converged for point in points[-_FAILURES_IN_A_ROW:]):
        return True
    best = int(np.nanargmin(scores))
    has_doubled = points[-1].n_edges > 2 * points[best].n_edges + 20
    return has_doubled and len(points) - 1 - best >= _POINTS_PAST_BEST


def _selected(scores: pd.Series, threshold: float | None) -> int | None:
    if scores.isna().all():
        return None
    if threshold is None:
        # Refits of one support score alike but for rounding; take the least shrunken of them.
        return int(np.flatnonzero(scores <= scores.min() + 1e-9 * abs(scores.min()))[-1])
    stable = np.flatnonzero(scores <= threshold)
    return int(stable[-1] if len(stable) else np.flatnonzero(scores.notna())[0])


def _doubts(scores: pd.DataFrame, select: str, selected: int | None, m: int) -> list[str]:
    doubts, failed = [], scores[~scores["converged"]]
    name = {"stars": "StARS", "cv": "Cross-validation"}.get(select, select.upper())
    if len(failed):
        doubts.append(
            f"{len(failed)} of {len(scores)} points did not converge and cannot be chosen. "
            f"The first is λ = {failed['lam'].iloc[0]:.4g}: {failed['error'].iloc[0]}"
        )
    if selected is None:
        return [
            *doubts,
            f"{name} could score no point of the path. A point needs a converged fit, and enough "
            "rows to refit its edges without a penalty. Try larger λs, or set lam or n_edges.",
        ]
    edges, eligible = scores["n_edges"], np.flatnonzero(scores[select].notna())
    if edges[selected] == 0:
        doubts.append(
            f"{name} chose the empty graph: no edge stands clear of the noise. To see the "
            "strongest candidates, set n_edges (--edges) and check them with bootstrap."
        )
    elif selected == eligible[-1] and len(scores) > 1 and edges[selected] < math.comb(m, 2):
        doubts.append(
            f"{name} chose the dense end of the path ({edges[selected]:,} edges), as any criterion "
            "may on large real data. Set n_edges (--edges) for a readable graph, keep the edges "
            "that are stable under bootstrap, or extend the path with max_edges or lams."
        )
    elif selected == 0 and len(scores) > 1:
        doubts.append(f"{name} chose the sparse end of the path. Add larger values to lams.")
    return doubts


def _rare_doubts(problem: Problem, point: Point) -> list[str]:
    """The criteria take correlations as Gaussian, and those of rare events have longer tails."""
    assert point.precision is not None
    first, second, _ = edge_list(point.precision, problem.rules.owners)
    product = problem.n_unusual[first] * problem.n_unusual[second]
    by_chance, for_an_edge = product / problem.n_rows, point.lam * np.sqrt(product)
    n_flimsy = int(np.sum(np.maximum(by_chance, for_an_edge) < _FEWEST_SHARED_ROWS))
    if n_flimsy <= _FLIMSY_SHARE * len(first) or not problem.rules.method.standardize:
        return []
    return [
        f"{n_flimsy:,} of the {len(first):,} edges join columns so rare that one or two shared "
        "rows make an edge, and the criterion cannot tell those from chance. Leave rare columns "
        "out with min_df (--min-df), or check the edges with bootstrap."
    ]
