"""Resampling studies: many replicates of one fit, as weights on the rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.covariance.batches import Batches
from iggl_dask.design.resampling import Draw
from iggl_dask.errors import IgglError
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.planning.limits import kept_shares
from iggl_dask.results.public import Graph, Stability
from iggl_dask.selection.batching import batches_for, batches_for_pool, keeps_all, weighs_rows
from iggl_dask.selection.edge_counts import EdgeCounts, Estimates
from iggl_dask.selection.graphs import shared_rows_of
from iggl_dask.selection.pooling import as_replicates_see_it, pool_for
from iggl_dask.selection.recurrence import recurrence_of
from iggl_dask.selection.replicating import Job, fit_many
from iggl_dask.selection.runner import Runner

_AS_VARIED_AS_A_BOOTSTRAP = 0.5  # the share of the rows in a subsample that is


class _Design(NamedTuple):
    """How a study's replicates are fitted."""

    runner: Runner
    batches: Batches | None
    problem: Problem  # with notes on that
    replicate: Callable[[str, Draw], Fit]


def run_study(runner: Runner, graph: Graph, full: Point) -> Stability:
    """Fit each replicate as all rows were: at their thresholds, or at their λ and any others."""
    plan = runner.run.plan
    lams = sorted({graph.lam, *(plan.lams or ())}, reverse=True)
    kept = kept_shares(plan)
    is_bootstrap = plan.resample == "bootstrap"
    share = _AS_VARIED_AS_A_BOOTSTRAP if is_bootstrap else kept.min()
    if full.thresholds:
        design = _of_default_graph(runner, full, share)
    else:
        design = _of_penalised_fit(runner, full, lams, share)

    def replicate(number: int) -> Fit:
        stream = "bootstrap" if is_bootstrap else "subsample"
        draw = Draw(stream, plan.options.method.seed, number, high=kept[number])
        return design.replicate(f"replicate-{number}", draw)

    seen_edges = EdgeCounts(graph.owners, len(lams))
    estimates = Estimates()
    union_sizes: dict[int, int] = {}
    failures: dict[int, str] = {}
    fits = map(replicate, range(plan.n_replicates))
    job = Job("Fitting replicates", plan.n_replicates, len(lams))
    for fit in fit_many(design.runner, fits, job, design.batches):
        assert fit.draw is not None
        number = fit.draw.replicate
        if cause := _failure_of(fit):
            failures[number] = cause
            continue
        union_sizes[number] = seen_edges.add(fit.points)
        estimates.add(number, seen_edges.listed(fit.points[lams.index(graph.lam)]))
    if not union_sizes:
        raise IgglError(f"All {plan.n_replicates} replicates failed. {failures[0]}")

    numbers = sorted(union_sizes)
    counts = seen_edges.counts
    keys_of_graph = seen_edges.listed(full).keys
    keys = np.union1d(counts.indices, keys_of_graph).astype(np.int64)
    pairs = np.column_stack(np.divmod(keys, seen_edges.n_nodes))
    columns = np.searchsorted(keys, counts.indices)
    counts = sparse.csr_array((counts.data, columns, counts.indptr), (len(lams), len(keys)))
    recurrence = None
    if full.thresholds and is_bootstrap:
        edges = np.searchsorted(keys, keys_of_graph)
        recurrence = np.full(len(keys), np.nan)
        recurrence[edges] = recurrence_of(
            runner.scan, full, counts.sum(axis=0)[edges], len(numbers)
        )
    failures = dict(sorted(failures.items()))
    warnings = [*graph.warnings, *design.problem.warnings, *_of_failures(failures, len(kept))]
    return Stability(
        graph=graph,
        resample=plan.resample,
        lams=np.array(lams),
        pairs=pairs,
        shared_rows=shared_rows_of(runner.run.origin, pairs),
        counts=counts,
        recurrence=recurrence,
        estimates=estimates.emptied_into_matrix(keys),
        kept=kept[numbers],
        union_sizes=np.array([union_sizes[number] for number in numbers]),
        failures=failures,
        cutoff=plan.cutoff,
        settings={
            **graph.settings,
            "n_replicates": int(plan.n_replicates),
            "cutoff": float(plan.cutoff),
        },
        notes=list(dict.fromkeys([*graph.notes, *design.problem.notes])),
        warnings=list(dict.fromkeys(warnings)),
    )


def _of_default_graph(runner: Runner, full: Point, share: float) -> _Design:
    """Among few variables a replicate searches all pairs, and otherwise it chooses from a pool."""

    def replicate(name: str, draw: Draw) -> Fit:
        return DefaultFit(name, draw=draw, given=full.thresholds)

    if keeps_all(runner.scan.problem):
        batches, problem = batches_for(runner, [], share)
        return _Design(as_replicates_see_it(runner, full, None), batches, problem, replicate)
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
    return _Design(runner, batches, problem.noting([note]), replicate)


def _of_penalised_fit(runner: Runner, full: Point, lams: list[float], share: float) -> _Design:
    guides = [full]
    if len(lams) > 1 and not weighs_rows(runner):
        guides = runner.fit_one(FitSequence("guides", list(lams))).points
    batches, problem = batches_for(runner, guides, share)
    start = guides[0] if batches else full
    warm = start.precision if lams[0] == start.lam else None

    def replicate(name: str, draw: Draw) -> Fit:
        return FitSequence(name, list(lams), draw=draw, warm=warm)

    return _Design(runner, batches, problem, replicate)


def _failure_of(fit: Fit) -> str:
    for point in fit.points:
        if not point.converged:
            is_penalised = isinstance(fit, FitSequence)
            return f"At λ = {point.lam:.4g}: {point.trouble}" if is_penalised else point.trouble
    return ""


def _of_failures(failures: dict[int, str], n_replicates: int) -> list[str]:
    if not failures:
        return []
    number, cause = next(iter(failures.items()))
    return [
        f"{len(failures)} of {n_replicates} replicates failed and count in no frequency; "
        f"`failures` has each cause. Replicate {number}: {cause}"
    ]
