"""Resampling studies: many replicates of one fit, as weights on the rows."""

import numpy as np
from scipy import sparse, special

from iggl_dask.design.resampling import Draw
from iggl_dask.errors import IgglError
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.planning.limits import kept_shares
from iggl_dask.results.public import Graph, Stability
from iggl_dask.selection.edge_counts import EdgeCounts, Estimates
from iggl_dask.selection.graphs import shared_rows_of
from iggl_dask.selection.halves import shift_of
from iggl_dask.selection.recurrence import log_odds_of
from iggl_dask.selection.replicating import Job, fit_many
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.study_design import (
    AS_VARIED_AS_A_BOOTSTRAP,
    design_of_default_graph,
    design_of_penalised_fit,
)


def run_study(runner: Runner, graph: Graph, full: Point) -> Stability:
    """Fit each replicate as all rows were: at their thresholds, or at their λ and any others."""
    plan = runner.run.plan
    lams = sorted({graph.lam, *(plan.lams or ())}, reverse=True)
    kept = kept_shares(plan)
    is_bootstrap = plan.resample == "bootstrap"
    share = AS_VARIED_AS_A_BOOTSTRAP if is_bootstrap else kept.min()
    if full.thresholds:
        design = design_of_default_graph(runner, full, share)
    else:
        design = design_of_penalised_fit(runner, full, lams, share)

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
    notes = [*graph.notes, *design.problem.notes]
    recurrence = None
    if full.thresholds and is_bootstrap:
        edges = np.searchsorted(keys, keys_of_graph)
        recurrence = np.full(len(keys), np.nan)
        log_odds = log_odds_of(runner.scan, full, counts.sum(axis=0)[edges], len(numbers))
        shift = shift_of(runner, graph.n_edges)
        recurrence[edges] = special.expit(log_odds + shift.size)
        notes += shift.notes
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
        notes=list(dict.fromkeys(notes)),
        warnings=list(dict.fromkeys(warnings)),
    )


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
