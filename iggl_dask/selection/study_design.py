"""How a study's replicates are fitted: from rows or batches, and from which pairs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iggl_dask.covariance.batches import Batches
from iggl_dask.design.resampling import Draw
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.selection.batching import batches_for, batches_for_pool, keeps_all, weighs_rows
from iggl_dask.selection.pooling import as_replicates_see_it, pool_for
from iggl_dask.selection.runner import Runner

AS_VARIED_AS_A_BOOTSTRAP = 0.5  # the share of the rows in a subsample that is


class Design(NamedTuple):
    runner: Runner
    batches: Batches | None
    problem: Problem  # with notes on that
    replicate: Callable[[str, Draw], Fit]


def design_of_default_graph(runner: Runner, full: Point, share: float) -> Design:
    """Among few variables a replicate searches all pairs, and otherwise it chooses from a pool."""

    def replicate(name: str, draw: Draw) -> Fit:
        return DefaultFit(name, draw=draw, given=full.thresholds)

    if keeps_all(runner.scan.problem):
        batches, problem = batches_for(runner, [], share)
        return Design(as_replicates_see_it(runner, full, None), batches, problem, replicate)
    pool = pool_for(runner, full)
    batches, problem = batches_for_pool(runner, pool, share)
    note = (
        f"Each replicate chose among the graph's edges and {pool.n_rivals:,} rivals, the absent "
        "pairs that came nearest to being edges."
    )
    runner = as_replicates_see_it(runner, full, pool)
    if batches:  # the workers then need no more of S than these hold
        moments = replace(runner.scan.moments, covariance=batches.listed(np.ones(len(batches))))
        runner = Runner(runner.run, replace(runner.scan, moments=moments))
    return Design(runner, batches, problem.noting([note]), replicate)


def design_of_penalised_fit(runner: Runner, full: Point, lams: list[float], share: float) -> Design:
    guides = [full]
    if len(lams) > 1 and not weighs_rows(runner):
        guides = runner.fit_one(FitSequence("guides", list(lams))).points
    batches, problem = batches_for(runner, guides, share)
    start = guides[0] if batches else full
    warm = start.precision if lams[0] == start.lam else None

    def replicate(name: str, draw: Draw) -> Fit:
        return FitSequence(name, list(lams), draw=draw, warm=warm)

    return Design(runner, batches, problem, replicate)
