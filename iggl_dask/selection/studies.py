"""Resampling studies: many replicates of one fit, as weights on the rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.design.resampling import Draw
from iggl_dask.errors import IgglError
from iggl_dask.fitting.default_fit import DefaultFit, SearchedPass
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.planning.limits import kept_shares
from iggl_dask.results.edges import edge_list
from iggl_dask.results.public import Graph, Stability
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.batching import batches_for, weighs_rows
from iggl_dask.selection.edge_counts import EdgeCounts
from iggl_dask.selection.graphs import shared_rows_of
from iggl_dask.selection.runner import Runner


def run_study(runner: Runner, graph: Graph, full: Point) -> Stability:
    """Fit each replicate at the λ of the fit on all rows, and at any others of the plan."""
    plan, guides = runner.run.plan, [full]
    lams, kept = sorted({graph.lam, *(plan.lams or ())}, reverse=True), kept_shares(plan)
    resample, n_replicates, seed = plan.resample, plan.n_replicates, plan.options.method.seed
    if len(lams) > 1 and not weighs_rows(runner):
        guides = runner.fit_one(FitSequence("guides", list(lams))).points
    batches, problem = batches_for(runner, guides, 0.5 if resample == "bootstrap" else kept.min())
    if full.thresholds and batches:
        runner = Runner(runner.run, _with_pairs_for_replicates(runner.scan, full))
    stream, start = (
        "bootstrap" if resample == "bootstrap" else "subsample",
        guides[0] if batches else full,
    )

    def replicate(number: int) -> Fit:
        name = f"replicate-{number}"
        draw = Draw(stream, seed, number, high=kept[number])
        if full.thresholds:
            return DefaultFit(name, draw=draw, given=full.thresholds)
        warm = start.precision if lams[0] == start.lam else None
        return FitSequence(name, list(lams), draw=draw, warm=warm)

    sequences = map(replicate, range(n_replicates))
    seen_edges, reference = EdgeCounts(graph.owners, len(lams)), list(lams).index(graph.lam)
    estimates, union_sizes, failures = {}, {}, {}
    n_points = n_replicates * len(lams)
    for sequence in runner.fit_many(sequences, "Fitting replicates", n_points, batches=batches):
        assert sequence.draw is not None
        number = sequence.draw.replicate
        if failed := next((point for point in sequence.points if not point.converged), None):
            failures[number] = f"At λ = {failed.lam:.4g}: {failed.trouble}"
            continue
        union_sizes[number] = seen_edges.add(sequence.points)
        keys, values = seen_edges.keyed(sequence.points[reference])
        estimates[number] = keys, values.astype(np.float32)
    failures = dict(sorted(failures.items()))
    if not estimates:
        raise IgglError(f"All {n_replicates} replicates failed. {failures[0]}")
    numbers, m = sorted(estimates), seen_edges.n_nodes
    first, second, _ = edge_list(graph.precision, graph.owners)
    seen = np.union1d(seen_edges.counts.indices, first * m + second).astype(np.int64)
    counts = seen_edges.counts
    warnings = list(dict.fromkeys([*graph.warnings, *problem.warnings]))
    if failures:
        number, cause = next(iter(failures.items()))
        warnings.append(
            f"{len(failures)} of {n_replicates} replicates failed and count in no frequency; "
            f"`failures` has each cause. Replicate {number}: {cause}"
        )
    return Stability(
        graph=graph,
        resample=resample,
        lams=np.array(lams),
        pairs=(pairs := np.column_stack(np.divmod(seen, m))),
        shared_rows=shared_rows_of(runner.run.origin, pairs),
        counts=_over(seen, counts.data, counts.indices, counts.indptr),
        estimates=_over(
            seen,
            np.concatenate([estimates[number][1] for number in numbers]),
            np.concatenate([estimates[number][0] for number in numbers]),
            np.cumsum([0, *(len(estimates[number][0]) for number in numbers)]),
        ),
        kept=kept[numbers],
        union_sizes=np.array([union_sizes[number] for number in numbers]),
        failures=failures,
        cutoff=plan.cutoff,
        settings={
            **graph.settings,
            "n_replicates": int(n_replicates),
            "cutoff": float(plan.cutoff),
        },
        notes=list(dict.fromkeys([*graph.notes, *problem.notes])),
        warnings=warnings,
    )


def _with_pairs_for_replicates(scan: Scan, full: Point) -> Scan:
    """Tasks cannot read S, so what their searches begin with is read now."""
    spec = scan.problem.solve_spec
    question = SearchedPass.of(DefaultFit(""), spec, scan.moments).question
    S = scan.moments.covariance
    moments = replace(scan.moments, covariance=S.with_table(S.read_table(question.first_pairs())))
    return replace(scan, moments=moments)


def _over(
    seen: np.ndarray, data: np.ndarray, keys: np.ndarray, indptr: np.ndarray
) -> sparse.csr_array:
    """A CSR matrix whose columns are the positions of `keys` in `seen`."""
    shape = len(indptr) - 1, len(seen)
    return sparse.csr_array((data, np.searchsorted(seen, keys), indptr), shape)
