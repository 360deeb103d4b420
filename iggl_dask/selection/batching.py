"""Whether to resample rows or batches, and the pairs on which batch sums are kept."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.candidates import Candidates, best_of_each, places_in
from iggl_dask.covariance.matrix import keys_of
from iggl_dask.covariance.moments import Moments
from iggl_dask.errors import InputError, UnansweredError
from iggl_dask.fitting import w_step
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import Problem, SolveSpec
from iggl_dask.glasso import inverse_of
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.pool import Pool
from iggl_dask.selection.runner import Runner

# In standard errors short of being an edge: a pair is then in 1 replicate of 30,000.
_FAR = 4.0
_EDGE = -np.inf  # the distance of the pairs that are kept in any case
_FEWEST_PAIRS = 2**14
_MOST_PAIRS = 2**21
_MOST_BATCHES = 256
_FEWEST_BATCHES = 64
_MOST_SUMS = 2**25
_MAY_LACK = 0.02  # of the near pairs
_TOO_MANY_EDGES_LACKING = 0.2  # of a default graph, which an earlier search may have chosen
_MOST_GUIDES = 4  # neighbouring fits of a path have much the same near pairs
_TOO_DENSE = (
    "The scan lacks the batch sums of {:.0%} of the pairs that could be edges of so dense a graph. "
    "Scan again with this lam, n_edges or fdr; for folds or small subsamples, with a smaller lam "
    "still. Or ask for a sparser graph."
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
    scan = runner.scan
    problem = scan.problem
    if weighs_rows(runner):
        return None, problem
    error = math.sqrt(1 / share - 1) or 1.0
    near = nearness(scan, [] if keeps_all(problem) else points, error)
    kept = kept_pairs(problem, near)
    is_enough = _lacking(near, kept, problem.route.needed_within) <= _MAY_LACK
    batches = _batches_on(runner, kept, share, is_enough)
    if batches is None:
        return None, problem
    return batches, problem.noting([_note_on(problem, batches)], _doubts(scan, near, batches))


def batches_for_pool(runner: Runner, pool: Pool, share: float) -> tuple[Batches | None, Problem]:
    """The same for the replicates of a default graph, on just the pairs that its pool uses."""
    problem = runner.scan.problem
    pairs = pairs_of_pool(pool)
    batches = None if weighs_rows(runner) else _batches_on(runner, pairs, share, is_enough=True)
    if batches is None:
        return None, problem
    j, k = pool.slots.ends
    share_of_edges = np.mean(places_in(batches.pairs, k, j) < 0) if len(j) else 0.0
    if share_of_edges > _TOO_MANY_EDGES_LACKING:
        raise UnansweredError(_TOO_DENSE.format(share_of_edges))
    doubts = []
    n_lacking = np.count_nonzero(places_in(batches.pairs, *pool.pairs.tocoo().coords) < 0)
    if n_lacking > _MAY_LACK * pool.pairs.nnz or pool.n_unread:
        doubt = (
            f"There are no batch sums for {n_lacking:,} of the {pool.pairs.nnz:,} pairs around "
            "this graph's edges. They are not resampled"
        )
        if pool.n_unread:
            doubt += f", and {pool.n_unread:,} faint ones were taken as 0"
        doubts.append(
            f"{doubt}, so frequencies are rough. Read the rows afresh, with the fdr and min_size "
            "of this graph."
        )
    batches = batches.only(pairs, runner.scan.moments.covariance)
    return batches, problem.noting([_note_on(problem, batches)], doubts)


def pairs_of_pool(pool: Pool) -> sparse.csr_array:
    return sparse.csr_array(pool.pairs + sparse.eye_array(pool.pairs.shape[0], dtype=bool))


def _batches_on(
    runner: Runner, pairs: sparse.csr_array, share: float, is_enough: bool
) -> Batches | None:
    """A scan's own sums, or new ones on these pairs; or None if rows are free to serve better."""
    run, scan = runner.run, runner.scan
    n_batches = n_batches_for(pairs, scan.problem.n_units)
    if scan.problem.resample_by == "auto" and (share * n_batches < 1 or not is_enough):
        run.checkpoint.put("resampling", "rows")
        return None
    run.checkpoint.put("resampling", "batches")
    batches = scan.batches or run.rows.read_batches(scan.moments, None, pairs, n_batches)
    if share * len(batches) < 1:
        raise InputError(
            f"{share:.2%} of the rows is less than one of their {len(batches)} batches. Resample "
            'a larger share, select by pic or ebic, or fit the rows with resample_by="rows".'
        )
    return batches


def _note_on(problem: Problem, batches: Batches) -> str:
    note = (
        f"Rows were resampled in {len(batches)} random batches, from their sums on the "
        f"{batches.pairs.nnz - len(problem.coordinates):,} pairs nearest to being edges."
    )
    if problem.resample_by == "auto":
        note += ' resample_by="rows" (--resample-by rows) weighs each row.'
    return note


def nearness(scan: Scan, points: Sequence[Point], error: float = 1.0) -> Nearness:
    """The pairs that are not far from being edges of any of these penalised fits.

    `error` is a replicate's standard error, in those of the full data.
    """
    spec = scan.problem.solve_spec
    fits = [point for point in points if point.precision is not None]
    found = [Nearness(np.empty(0, int), np.empty(0, int), np.empty(0))]
    guides = np.linspace(0, len(fits) - 1, min(len(fits), _MOST_GUIDES)).round().astype(int)
    for number in np.unique(guides):
        found += _near_a_fit(spec, scan.moments, fits[number], error)
    for point in fits:
        j, k = sparse.tril(point.precision, -1).nonzero()
        found.append(Nearness(j, k, np.full(len(j), _EDGE)))
    near = Nearness(*(np.concatenate(arrays) for arrays in zip(*found, strict=True)))
    near = near.only(np.argsort(near.distance, kind="stable"))
    _, nearest_of_each = np.unique(keys_of(near.rows, near.columns), return_index=True)
    return near.only(np.sort(nearest_of_each))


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
        kept = (np.arange(len(near.rows)) < count) | (near.distance == _EDGE)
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
    S = moments.covariance
    spread = moments.spread
    penalty = w_step.penalty_at(spec, moments.frozen, point.lam)
    unit = penalty.scales(len(S)) / spread
    normal_tail = (moments.weight * spec.rows_per_weight) ** -0.5, 0.0
    fitted = None if isinstance(S, Candidates) else inverse_of(point.precision, spread)
    for j, k, values in S.all_pairs(1 / spread):
        if fitted is not None:
            values = values - fitted[j, k]
        bound = penalty.lam * unit[j] * unit[k]
        if penalty.weights is not None:
            bound = bound * np.minimum(penalty.weights[j, k], 1e9)
        deviation, skewness = spec.chance.null(j, k, values) if spec.chance else normal_tail
        # The few rows that rare columns share vary as a Poisson count does.
        noise = error * np.sqrt(deviation * (deviation + skewness * np.abs(values)))
        near = np.flatnonzero(bound - np.abs(values) < _FAR * noise)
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


def _doubts(scan: Scan, near: Nearness, batches: Batches) -> list[str]:
    """Of batch sums that were made for another graph, or for which there was too little room."""
    of_edges = _lacking(near, batches.pairs, _EDGE)
    share = max(of_edges, _lacking(near, batches.pairs, scan.problem.route.needed_within))
    if scan.batches and share > _MAY_LACK:
        raise UnansweredError(_TOO_DENSE.format(share))
    if share <= _MAY_LACK and not of_edges:
        return []
    remedy = "scan again with this lam or n_edges" if scan.batches else "drop resample_by"
    return [
        f"{share:.1%} of the pairs that could be edges have no batch sums, so their frequencies "
        f"are too low. Ask for a sparser graph, or {remedy}."
    ]
