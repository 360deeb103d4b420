"""A path of λs, and the choice of one point on it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from iggl_dask.fitting.point import Point
from iggl_dask.fitting.records import remembered
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.w_step import penalty_at
from iggl_dask.glasso import lam_max
from iggl_dask.results.public import GraphPath
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.graphs import NOTHING_FOUND, GraphMaker, read_support
from iggl_dask.selection.resampled_criteria import cross_validate, stars
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.scoring_covariance import needs_scoring_covariance, rescored

# Sequences share their reads, and a warm start needs a few λs to pay.
_FEWEST_SEQUENCES = 4
_LAMS_PER_SEQUENCE = 3
_POINTS_PAST_BEST = 8  # two rounds of sequences
_FAILURES_IN_A_ROW = 4  # one round


class _PathSoFar(NamedTuple):
    points: list[Point]  # from the sparse end, with no gap
    least_lam: float  # no smaller λ need be fitted


def run_path(runner: Runner, stop_past_best: bool = False) -> tuple[GraphPath, list[Point]]:
    """Fit and score the plan's λs, or an automatic grid."""
    plan = runner.run.plan
    scan = runner.scan
    problem = scan.problem
    options = plan.options.path
    select = str(plan.select)
    lams = plan.lams
    max_edges = options.max_edges
    if lams is None:
        lams = remembered(runner.run.checkpoint, "grid", lambda: _grid(scan, options.n_lams))
        max_edges = max_edges or problem.route.path_edges * problem.n_varying_names

    criterion = select if stop_past_best and select in ("pic", "ebic") else None
    if needs_scoring_covariance(scan):
        points = _fit_points(runner, lams, max_edges, criterion, scored=criterion is not None)
        points, doubts = rescored(runner, points)
    else:
        points = _fit_points(runner, lams, max_edges, criterion, scored=True)
        doubts = []

    scores = _score_table(points)
    if select == "cv":
        scores[select], problem = cross_validate(runner, points)
    elif select == "stars":
        scores[select], problem = stars(runner, points)
    scores[select] = scores[select].where(scores["converged"])
    scores["error"] = [point.trouble for point in points]
    selected = _selected(scores[select], options.stars_threshold if select == "stars" else None)
    notes = []
    if len(points) < len(lams) and criterion is None:
        notes.append(
            f"The path ends after {len(points)} of {len(lams)} points, where it passes "
            f"{max_edges:,} edges; max_edges (--max-edges) moves that end."
        )
    doubts += _doubts(scores, select, selected, problem.n_varying_names)

    make = GraphMaker(replace(scan, problem=problem), read_support(runner.run.origin, points))
    graphs = [
        make(replace(point, scores={**point.scores, select: float(score)}))
        for point, score in zip(points, scores[select], strict=True)
    ]
    warnings = list(problem.warnings)
    if selected is not None:
        warnings = [*graphs[selected].warnings, *doubts]
        graphs[selected] = replace(graphs[selected], selection=scores, warnings=warnings)
    path = GraphPath(
        graphs=graphs,
        scores=scores,
        select=select,
        selected=selected,
        settings=dict(scan.settings),
        notes=[*problem.notes, *notes],
        warnings=list(dict.fromkeys([*warnings, *doubts])),
    )
    return path, points


def _score_table(points: Sequence[Point]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "lam": [point.lam for point in points],
            "n_edges": [point.n_edges for point in points],
            "converged": [point.converged for point in points],
            "pic": [point.scores.get("pic", math.nan) for point in points],
            "ebic": [point.scores.get("ebic", math.nan) for point in points],
        }
    )


def _grid(scan: Scan, n_lams: int) -> list[float]:
    """From the empty graph down to where sampling noise alone would fill it, evenly in log λ."""
    moments = scan.moments
    spec = scan.problem.solve_spec
    top = lam_max(moments.latent, penalty_at(spec, moments.frozen, 1.0)) * (1 + 1e-6)
    span = min(0.1, 1 / math.sqrt(moments.weight * spec.rows_per_weight))
    bottom = max(top * span, moments.covariance.least_lam)
    if top > bottom:
        return np.geomspace(top, bottom, n_lams).tolist()  # type: ignore[no-any-return]
    return [max(top, bottom) or 1.0]


def _fit_points(
    runner: Runner,
    lams: Sequence[float],
    max_edges: int | None,
    criterion: str | None,
    scored: bool,
) -> list[Point]:
    """Deal the λs to sequences in turn, so that all reach the dense end together."""
    most = max(_FEWEST_SEQUENCES, min(runner.run.engine.slots, len(lams) // _LAMS_PER_SEQUENCE))
    width = remembered(runner.run.checkpoint, "chains", lambda: min(len(lams), most))
    sequences = [
        FitSequence(f"path-{number}", list(lams[number::width]), max_edges=max_edges, scored=scored)
        for number in range(width)
    ]

    def so_far(sequences: Sequence[FitSequence]) -> _PathSoFar:
        done = {point.lam: point for sequence in sequences for point in sequence.points}
        points: list[Point] = []
        for lam in lams:
            if lam not in done:
                break
            if points and max_edges is not None and done[lam].n_edges > max_edges:
                return _PathSoFar(points, points[-1].lam)
            points.append(done[lam])
            if criterion is not None and _is_past_best(points, criterion):
                return _PathSoFar(points, lam)
        too_dense = [p.lam for p in done.values() if max_edges and p.n_edges > max_edges]
        return _PathSoFar(points, max(too_dense, default=0.0))

    def review(sequences: Sequence[FitSequence]) -> None:
        least_lam = so_far(sequences).least_lam
        for sequence in sequences:
            sequence.lams = [lam for lam in sequence.lams if lam >= least_lam]

    fitted = runner.fit_together(sequences, "Fitting the path", len(lams), review)
    return so_far(fitted).points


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
        best = scores.min()
        tied = np.flatnonzero(scores <= best + 1e-9 * abs(best))
        return int(tied[-1])
    stable = np.flatnonzero(scores <= threshold)
    if len(stable):
        return int(stable[-1])
    return int(np.flatnonzero(scores.notna())[0])


def _doubts(scores: pd.DataFrame, select: str, selected: int | None, m: int) -> list[str]:
    doubts = []
    failed = scores[~scores["converged"]]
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
    edges = scores["n_edges"]
    eligible = np.flatnonzero(scores[select].notna())
    if edges[selected] == 0:
        doubts.append(f"{name} chose the empty graph: {NOTHING_FOUND}")
    elif selected == eligible[-1] and len(scores) > 1 and edges[selected] < math.comb(m, 2):
        doubts.append(
            f"{name} chose the dense end of the path ({edges[selected]:,} edges), as any criterion "
            "may on large real data. Use the default graph, which tests each edge; or keep the "
            "edges that are stable under bootstrap, or extend the path with max_edges or lams."
        )
    elif selected == 0 and len(scores) > 1:
        doubts.append(f"{name} chose the sparse end of the path. Add larger values to lams.")
    return doubts
