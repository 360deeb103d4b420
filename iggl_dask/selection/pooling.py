"""What the replicates of a default graph choose from."""

import math
from dataclasses import replace

from iggl_dask.engine.backends import threads_here
from iggl_dask.fitting.default_fit import as_searched, evidence_from
from iggl_dask.fitting.point import Point
from iggl_dask.search.pool import Pool, pool_of
from iggl_dask.search.rounds import Question
from iggl_dask.search.team import team_of
from iggl_dask.selection.runner import Runner, filling_of

_FINDING = "Finding the edges' rivals"


def pool_for(runner: Runner, point: Point) -> Pool:
    assert point.thresholds is not None and point.precision is not None
    spec = runner.scan.problem.solve_spec
    progress = runner.run.engine.progress
    progress.update(_FINDING, 0, None)
    moments = runner.moments_at(filling_of(runner.scan, point))
    evidence = evidence_from(spec, as_searched(spec, moments), math.inf)
    with team_of(threads_here()) as team:
        pool = pool_of(Question(evidence, point.thresholds, point.precision), point.sized, team)
    progress.finish(_FINDING)
    return pool


def as_replicates_see_it(runner: Runner, point: Point, pool: Pool | None) -> Runner:
    """They take out the counting noise that the graph did, even if an earlier release fitted it."""
    problem = runner.scan.problem.solving(pool=pool, noise_shares=point.noise_shares)
    return Runner(runner.run, replace(runner.scan, problem=problem))
