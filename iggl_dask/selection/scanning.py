"""A scan that can stand for its rows, with batch sums on the pairs that its questions may need."""

import math
from dataclasses import replace

import numpy as np

from iggl_dask.covariance.pair_table import PairTable
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.results.support import Support
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.batching import (
    keeps_all,
    kept_pairs,
    n_batches_for,
    nearness,
    pairs_of_pool,
)
from iggl_dask.selection.pooling import pool_for
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.searching import tables_of_search


def without_rows(run: Run, scan: Scan) -> Scan:
    problem = scan.problem
    if keeps_all(problem):
        pairs = kept_pairs(problem, nearness(scan, []))
    else:
        point, tables = tables_of_search(run, scan, DefaultFit("default"))
        scan = _with_table(scan, PairTable.joined(tables))  # for the scan's own searches
        runner = Runner(run, scan)
        pairs = kept_pairs(problem, nearness(scan, _penalised_guides(runner)))
        if point.thresholds:
            pairs = pairs + pairs_of_pool(pool_for(runner, point))

    n_batches = n_batches_for(pairs, problem.n_units)
    batches = run.rows.read_batches(scan.moments, None, pairs, n_batches)
    scan = _with_table(scan, batches.table)
    ends = problem.solve_spec.owners[np.array(pairs.nonzero())]
    return Scan(
        problem=replace(problem.solving(screen=None), resample_by="batches"),
        moments=replace(scan.moments, covariance=scan.moments.covariance.detached()),
        settings={k: v for k, v in scan.settings.items() if k not in ("task", "select")},
        noise=scan.noise,
        batches=batches,
        support=run.rows.read_support(Support.keys_of(ends, len(problem.names))),
    )


def _with_table(scan: Scan, table: PairTable) -> Scan:
    S = scan.moments.covariance.with_table(table)
    return replace(scan, moments=replace(scan.moments, covariance=S))


def _penalised_guides(runner: Runner) -> list[Point]:
    """The graphs that it is made for, beside the default one."""
    plan = runner.run.plan
    m = runner.scan.problem.n_varying_names
    sequences = []
    for per_variable in runner.scan.problem.route.scan_edges:
        n_edges = min(int(per_variable * m), math.comb(m, 2) // 2)
        sequences.append(FitSequence(f"guide-{n_edges}", [1.0], n_edges))
    if plan.lam is not None or plan.n_edges is not None:
        sequences.append(FitSequence("densest", [float(plan.lam or 0)], plan.n_edges))
    return [runner.fit_one(sequence).points[0] for sequence in sequences]
