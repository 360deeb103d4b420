"""Whether to resample rows or batches, and the pairs on which batch sums are kept."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.candidates import Candidates, best_of_each
from iggl_dask.covariance.moments import Moments
from iggl_dask.errors import InputError, UnansweredError
from iggl_dask.fitting import w_step
from iggl_dask.fitting.default_fit import as_searched, evidence_from
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import Problem, SolveSpec
from iggl_dask.glasso import inverse_of
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.rivals import with_runners_up
from iggl_dask.selection.runner import Runner

# In standard errors short of being an edge: a pair is then in 1 replicate of 30,000.
_FAR = 4.0
_EDGE, _BESIDE_EDGES = -np.inf, -1e9  # the distances of the pairs that are kept in any case
_FEWEST_PAIRS, _MOST_PAIRS = 2**14, 2**21
_MOST_BATCHES, _FEWEST_BATCHES, _MOST_SUMS = 256, 64, 2**25
_MAY_LACK = 0.02  # of the near pairs
_TOO_MANY_EDGES_LACKING = 0.2  # of a default graph, which an earlier search may have chosen
_MOST_GUIDES = 4  # neighbouring fits of a path have much the same near pairs
_OF_A_DEFAULT_GRAPH = (
    "A replicate chooses from the pairs that have batch sums, and so its edges have fewer rivals "
    "than the graph's. Frequencies run slightly high."
)


class Nearness(NamedTuple):
    """Pairs below the diagonal, and by how many standard errors each falls short of an edge."""

    rows: np.ndarray
    columns: np.ndarray
    distance: np.ndarray

    def only(self, kept: np.ndarray) -> "Nearness":
        return Nearness(*(each[kept] for each in self))


def weighs_rows(runner: Runner) -> bool:
    """Whether that is settled. A run keeps its way."""
    return "rows" in (runner.scan.problem.resample_by, runner.run.checkpoint.get("resampling"))


def batches_for(
    runner: Runner, points: Sequence[Point], share: float
) -> tuple[Batches | None, Problem]:
    """The batch sums for replicates of these fits, or None if they are to weigh rows.

    A replicate has this `share` of the rows; 0.5 stands for a bootstrap, which varies as much.
    The problem comes back with notes on the way that is taken.
    """
    run, scan, problem = runner.run, runner.scan, runner.scan.problem
    if weighs_rows(runner):
        return None, problem
    near = nearness(scan, [] if keeps_all(problem) else points, math.sqrt(1 / share - 1) or 1.0)
    kept, may_choose = kept_pairs(problem, near), problem.resample_by == "auto"
    n_batches, needed = n_batches_for(kept, problem.n_units), problem.route.needed_within
    if may_choose and (share * n_batches < 1 or _lacking(near, kept, needed) > _MAY_LACK):
        run.checkpoint.put("resampling", "rows")
        return None, problem
    run.checkpoint.put("resampling", "batches")
    batches = scan.batches or run.rows.read_batches(scan.moments, None, kept, n_batches)
    if share * len(batches) < 1:
        raise InputError(
            f"{share:.2%} of the rows is less than one of their {len(batches)} batches. Resample "
            'a larger share, select by pic or ebic, or fit the rows with resample_by="rows".'
        )
    is_default = bool(points[0].thresholds)
    note = (
        f"Rows were resampled in {len(batches)} random batches, from their sums on the "
        f"{batches.pairs.nnz - len(problem.coordinates):,} pairs nearest to being edges."
        + ' resample_by="rows" (--resample-by rows) weighs each row.'
        * may_choose
    )
    notes = [*[_OF_A_DEFAULT_GRAPH] * (is_default and not keeps_all(problem)), note]
    return batches, problem.noting(notes, _doubts(scan, near, batches, is_default))


def nearness(scan: Scan, points: Sequence[Point], error: float = 1.0) -> Nearness:
    """The pairs that are not far from being edges of any of these fits.

    `error` is a replicate's standard error, in those of the full data.
    """
    spec, moments = scan.problem.solve_spec, scan.moments
    fits = [point for point in points if point.precision is not None]
    found = [Nearness(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for k in set(np.linspace(0, len(fits) - 1, min(len(fits), _MOST_GUIDES)).round().astype(int)):
        found += [] if fits[k].thresholds else _near_a_fit(spec, moments, fits[k], error)
    for point in fits:
        marked = {_EDGE: point.precision}
        if point.thresholds:
            evidence = evidence_from(spec, as_searched(spec, moments), math.inf)
            rivals = with_runners_up(evidence, point.thresholds, point.sized != 0, _MOST_PAIRS)
            # A regression on neighbours needs the pairs between them too.
            marked[_BESIDE_EDGES] = rivals @ rivals
        for distance, pairs in marked.items():
            j, k = sparse.tril(pairs, -1).nonzero()
            found.append(Nearness(j, k, np.full(len(j), distance)))
    near = Nearness(*map(np.concatenate, zip(*found, strict=True)))
    near = near.only(np.argsort(near.distance, kind="stable"))
    keys = near.rows.astype(np.int64) * len(spec.owners) + near.columns
    return near.only(np.sort(np.unique(keys, return_index=True)[1]))


def keeps_all(problem: Problem) -> bool:
    return math.comb(problem.n_varying, 2) <= _FEWEST_PAIRS


def kept_pairs(problem: Problem, near: Nearness) -> sparse.csr_array:
    """The diagonal and the nearest pairs, as many as are needed or cheap."""
    m = len(problem.coordinates)
    route = problem.route
    if keeps_all(problem):
        varying = np.flatnonzero(~problem.solve_spec.constant)
        rows, columns = (varying[ends] for ends in np.tril_indices(len(varying), -1))
    else:
        needed = min(int(np.sum(near.distance < route.needed_within)), _MOST_PAIRS)
        count = max(needed, route.nearest_pairs * problem.n_varying, _FEWEST_PAIRS)
        kept = (np.arange(len(near.rows)) < count) | (near.distance <= _BESIDE_EDGES)
        if route.own_pairs:  # or common columns' indirect correlations would take up all the room
            kept |= best_of_each(near.rows, near.columns, -near.distance, m, route.own_pairs)
        rows, columns = near.rows[kept], near.columns[kept]
    ends = np.append(rows, np.arange(m)), np.append(columns, np.arange(m))
    return sparse.csr_array((np.ones(len(rows) + m, bool), ends), (m, m))


def n_batches_for(pairs: sparse.csr_array, n_units: int) -> int:
    return min(n_units, int(np.clip(_MOST_SUMS // pairs.nnz, _FEWEST_BATCHES, _MOST_BATCHES)))


def _near_a_fit(
    spec: SolveSpec, moments: Moments, point: Point, error: float
) -> Iterator[Nearness]:
    """An absent pair enters when its residual passes its penalty; if wide, its correlation."""
    assert point.precision is not None
    S, spread, chance = moments.covariance, moments.spread, spec.chance
    penalty = w_step.penalty_at(spec, moments.frozen, point.lam)
    usual, unit = (moments.weight * spec.rows_per_weight) ** -0.5, penalty.scales(len(S)) / spread
    fitted = None if isinstance(S, Candidates) else inverse_of(point.precision, spread)
    for j, k, values in S.all_pairs(1 / spread):
        values = values if fitted is None else values - fitted[j, k]
        sizes, bound = np.abs(values), penalty.lam * unit[j] * unit[k]
        bound = bound if penalty.weights is None else bound * np.minimum(penalty.weights[j, k], 1e9)
        deviation, skewness = chance.null(j, k, values) if chance else (usual, 0.0)
        # The few rows that rare columns share vary as a Poisson count does.
        noise = error * np.sqrt(deviation * (deviation + skewness * sizes))
        near = np.flatnonzero(bound - sizes < _FAR * noise)
        j, k, values, bound = j[near], k[near], values[near], bound[near]
        if penalty.surcharge:
            bound += penalty.surcharge(j, k, values) / spread[j] / spread[k]
        distance = (bound - np.abs(values)) / noise[near]
        is_open = ~moments.frozen.isolated[j] & ~moments.frozen.isolated[k]
        yield Nearness(j, k, distance.astype(np.float32)).only(is_open & (distance < _FAR))


def _lacking(near: Nearness, kept: sparse.csr_array, within: float) -> float:
    """The share of the pairs within this distance that are not kept."""
    needed = near.only(near.distance <= within)
    return float(1 - kept[needed.rows, needed.columns].mean()) if len(needed.rows) else 0.0


def _doubts(scan: Scan, near: Nearness, batches: Batches, is_default: bool) -> Iterator[str]:
    """Of batch sums that were made for another graph, or for which there was too little room."""
    bounds = _EDGE, _BESIDE_EDGES, scan.problem.route.needed_within
    edges, around, needed = (_lacking(near, batches.pairs, within) for within in bounds)
    share = edges if is_default else max(edges, needed)
    if scan.batches and share > (_TOO_MANY_EDGES_LACKING if is_default else _MAY_LACK):
        raise UnansweredError(
            f"The scan lacks the batch sums of {share:.0%} of the pairs that could be edges of so "
            "dense a graph. Scan again with this lam, n_edges or fdr; for folds or small "
            "subsamples, with a smaller lam still. Or ask for a sparser graph."
        )
    if is_default and around > _MAY_LACK:
        yield (
            f"There are no batch sums for {around:.0%} of the pairs around this graph's edges. "
            "They are not resampled, so frequencies are rough. Read the rows afresh, with the "
            "fdr and min_size of this graph."
        )
    if share > _MAY_LACK or edges:
        remedy = "scan again with this lam or n_edges" if scan.batches else "drop resample_by"
        yield (
            f"{share:.1%} of the pairs that could be edges have no batch sums, so their "
            f"frequencies are too low. Ask for a sparser graph, or {remedy}."
        )
