"""Resampling studies: many replicates of one fit, as weights on the rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.data.resampling import Draw
from iggl_dask.errors import IgglError, InputError
from iggl_dask.model.chain import Chain, Point
from iggl_dask.model.driver import Driver
from iggl_dask.model.tally import EdgeTally
from iggl_dask.results.edges import edge_list
from iggl_dask.results.graph import Graph
from iggl_dask.results.stability import Stability

_DROPPED_SHARES = np.linspace(0.05, 0.75, 10)  # those of R's bootnet
_FEWEST_UNITS = 3


def run_study(
    driver: Driver,
    graph: Graph,
    full: Point,
    lams: Sequence[float],
    resample: str,
    fraction: float,
    n_replicates: int,
    cutoff: float,
    settings: Mapping[str, Any],
) -> Stability:
    """Fit each replicate at `lams` (falling), which include the λ of the full fit `graph`."""
    problem, seed = driver.problem, driver.problem.rules.method.seed
    kept = np.full(n_replicates, 1.0 if resample == "bootstrap" else fraction)
    if resample == "case_drop":
        kept = 1 - np.resize(_DROPPED_SHARES, n_replicates)
    if kept.min() * problem.plan.n_units < _FEWEST_UNITS:
        raise InputError(
            f"{kept.min():.0%} of {problem.plan.n_units} rows or groups is too few to resample. "
            "Raise fraction, or use more rows or finer groups."
        )
    stream = "bootstrap" if resample == "bootstrap" else "subsample"
    warm = full.precision if lams[0] == full.lam else None
    chains = (
        Chain(f"replicate-{n}", list(lams), draw=Draw(stream, seed, n, high=kept[n]), warm=warm)
        for n in range(n_replicates)
    )
    tally, reference = EdgeTally(graph.owners, len(lams)), list(lams).index(graph.lam)
    estimates, union_sizes, failures = {}, {}, {}
    for chain in driver.fit_many(chains, "Fitting replicates", n_replicates * len(lams)):
        assert chain.draw is not None
        number = chain.draw.replicate
        if failed := next((point for point in chain.points if not point.converged), None):
            failures[number] = f"At λ = {failed.lam:.4g}: {failed.trouble}"
            continue
        union_sizes[number] = tally.add(chain.points)
        keys, values = tally.keyed(chain.points[reference])
        estimates[number] = keys, values.astype(np.float32)
    failures = dict(sorted(failures.items()))
    if not estimates:
        raise IgglError(f"All {n_replicates} replicates failed. {failures[0]}")
    numbers, m = sorted(estimates), tally.n_nodes
    first, second, _ = edge_list(graph.precision, graph.owners)
    seen = np.union1d(tally.counts.indices, first * m + second).astype(np.int64)
    counts = tally.counts
    warnings = list(graph.warnings)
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
        pairs=np.column_stack(np.divmod(seen, m)),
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
        cutoff=cutoff,
        settings={**settings, "n_replicates": int(n_replicates), "cutoff": float(cutoff)},
        notes=list(graph.notes),
        warnings=warnings,
    )


def _over(
    seen: np.ndarray, data: np.ndarray, keys: np.ndarray, indptr: np.ndarray
) -> sparse.csr_array:
    """A CSR matrix whose columns are the positions of `keys` in `seen`."""
    shape = len(indptr) - 1, len(seen)
    return sparse.csr_array((data, np.searchsorted(seen, keys), indptr), shape)
