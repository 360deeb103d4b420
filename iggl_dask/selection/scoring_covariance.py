"""One covariance on which to score every point of a path, when cells are missing or rejected.

A point's own S has such cells filled from its own graph, which flatters a denser one: scored that
way, every criterion runs to the dense end. So a few EM steps at the path's smallest λ give a
common S, to which the variance that filling leaves out is restored.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from iggl_dask.covariance.moments import Moments
from iggl_dask.fitting import w_step
from iggl_dask.fitting.criteria import scored
from iggl_dask.fitting.exact_rows import negligible_phi
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.glasso import solve
from iggl_dask.passes.spec import Iterate
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.runner import Runner

_MOST_STEPS = 12  # each is a pass; with a third of the cells missing the error halves in one
_TOLERANCE = 5e-3  # in W; scores of nearby points share the error, so it need not be small


def needs_scoring_covariance(scan: Scan) -> bool:
    spec = scan.problem.solve_spec
    is_plain = not spec.steps_first and (spec.min_curvature > 0).all()
    return bool(is_plain and w_step.free_shares(spec, scan.moments).any())


def rescored(runner: Runner, points: Sequence[Point]) -> tuple[list[Point], list[str]]:
    """The points with their scores, and a warning if the common S is in doubt."""
    engine = runner.run.engine
    fitted = [point for point in points if point.converged]
    if not fitted:
        return list(points), []
    moments, trouble = _common_moments(runner, fitted[-1].lam)
    inputs = [runner.kept_spec, engine.keep("scoring_covariance", moments)]
    tasks = [engine.call("score", _scored, point, lazy=inputs, spread=True) for point in fitted]
    results = engine.compute("Scoring", tasks)
    scores_at = {point.lam: scores for point, scores in zip(fitted, results, strict=True)}
    doubts = []
    if trouble:
        doubts.append(
            f"PIC and EBIC may be off, because the covariance that they score {trouble}. Exclude "
            "mostly missing columns, or end the path sooner with max_edges (--max-edges)."
        )
    return [replace(point, scores=scores_at.get(point.lam, {})) for point in points], doubts


def _scored(point: Point, spec: SolveSpec, moments: Moments) -> dict[str, float]:
    return scored(spec, moments, point, keep_refit=False).scores


def _common_moments(runner: Runner, lam: float) -> tuple[Moments, str]:
    spec = runner.scan.problem.solve_spec
    first = runner.scan.moments
    penalty = replace(w_step.penalty_at(spec, first.frozen, lam), kind="l1")
    moments = w_step.completed(spec, first, None)
    trouble = ""
    at = Iterate.diagonal(moments.covariance.variance, len(first.coefficients), phi=0.0)
    for _ in range(_MOST_STEPS):
        solver = partial(solve, warm=at.precision, tol=_TOLERANCE / 10)
        solution = runner.run.engine.solve(solver, moments.covariance, penalty)
        precision = solution.precision
        if not solution.converged or moments.unsettled:
            trouble = f"could not be solved at λ = {lam:.4g}"
            break
        change = w_step.change(moments, precision, at)
        if change <= _TOLERANCE and at.phi:
            break
        phi = negligible_phi(spec, moments.spread, precision, None)
        at = Iterate(precision, moments.coefficients, phi, everywhere=False)
        moments = w_step.completed(spec, runner.run.rows.read_moments(runner.scan, at), at)
    else:
        # Cells at a rejection threshold flip for ever, which is harmless below the sampling noise.
        if change > 1 / np.sqrt(moments.weight * spec.rows_per_weight):
            trouble = f"still moved by {change:.2g} after {_MOST_STEPS} passes"
    # An edge is informed only by the rows in which both its cells are kept.
    informed = np.mean(1 - w_step.free_shares(spec, moments)) ** 2
    return replace(moments, weight=moments.weight * float(informed)), trouble
