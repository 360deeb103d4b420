"""The criteria that refit the path on parts of the rows: cross-validation and StARS."""

import math
from collections.abc import Sequence

import numpy as np

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.matrix import Covariance, trace_with
from iggl_dask.covariance.moments import residual_products
from iggl_dask.design.resampling import Draw
from iggl_dask.errors import InputError
from iggl_dask.fitting.drivers.base import Driver
from iggl_dask.fitting.drivers.rows import RowDriver
from iggl_dask.fitting.sequence import FitSequence, Point
from iggl_dask.passes.sums import Sums
from iggl_dask.selection.batching import batches_for
from iggl_dask.selection.edge_counts import EdgeCounts

# A small subsample gives a far denser graph at the same λ. Its path ends at this multiple of
# the densest graph of the full path, where it would only cost time.
_DENSER_ALLOWED = 5


def cross_validate(driver: Driver, points: Sequence[Point]) -> np.ndarray:
    """The held-out tr(SW) − log det W of each λ's refitted support, per unit of weight."""
    problem, n_folds = driver.problem, driver.options.path.n_folds
    if problem.n_units < n_folds:
        raise InputError(
            f"{n_folds} folds need as many rows or groups, and there are "
            f"{problem.n_units}. Lower n_folds (--n-folds)."
        )
    seed, lams = problem.solve_spec.method.seed, [point.lam for point in points]
    batches = batches_for(driver, points, 1 - 1 / n_folds)

    def fold(number: int, training: bool) -> Draw:
        return Draw("train", seed, 0, number / n_folds, (number + 1) / n_folds, invert=training)

    sequences = [
        FitSequence(
            f"fold-{number}", list(lams), draw=fold(number, True), scored=True, keeps_refit=True
        )
        for number in range(n_folds)
    ]
    fitting = driver.fit_many(sequences, "Cross-validating", n_folds * len(lams), batches=batches)
    fitted = {sequence.name: sequence for sequence in fitting}
    folds = [(fitted[each.name], fold(number, False)) for number, each in enumerate(sequences)]
    if batches:
        results = [_loss_on_batches(*each, batches) for each in folds]
    else:
        assert isinstance(driver, RowDriver)
        tasks = [
            driver.engine.call("score", _loss_on_rows, sequence, lazy=[driver.first_pass(draw)])
            for sequence, draw in folds
        ]
        results = driver.engine.compute("Scoring the folds", tasks)
    losses, weights = zip(*results, strict=True)
    return np.sum(losses, axis=0) / sum(weights)


def _loss_on_batches(
    sequence: FitSequence, draw: Draw, batches: Batches
) -> tuple[list[float], float]:
    weights = draw.weights(np.arange(len(batches)), len(batches))
    weight = float(weights @ batches.weights)
    if not weight:
        return [0.0] * len(sequence.points), 0.0
    held_out = batches.listed(weights)
    return [weight * _loss(held_out, point) for point in sequence.points], weight


def _loss_on_rows(sequence: FitSequence, totals: Sequence[Sums]) -> tuple[list[float], float]:
    (sums,), losses, fitted_mean = totals, [], np.empty(0)
    for point in sequence.points:
        if point.refit is None or point.coefficients is None or sequence.frozen is None:
            losses.append(math.nan)
            continue
        if not np.array_equal(point.coefficients, fitted_mean):  # one pass serves many λs
            fitted_mean = point.coefficients
            entries = residual_products([sums.half], fitted_mean, sums.weight or 1.0)
            held_out = Covariance.of(entries).plus_outer(sequence.frozen.closure)
            if point.loadings is not None:
                held_out = held_out.plus_outer(point.loadings, -1.0)
        losses.append(sums.weight * _loss(held_out, point))
    return losses, sums.weight


def _loss(S: Covariance | Candidates, point: Point) -> float:
    return math.nan if point.refit is None else trace_with(S, point.refit) - point.refit_log_det


def stars(driver: Driver, points: Sequence[Point]) -> np.ndarray:
    """StARS's instability: the mean of 2p(1 − p) over all pairs, never falling as λ does.

    It is NaN from where a subsample has no converged fit.
    """
    problem, lams = driver.problem, [point.lam for point in points]
    n, m = problem.n_units, len(problem.names)
    share = min(0.8, 10 / math.sqrt(n))
    if share * n < 3:
        raise InputError(f"StARS cannot subsample {n} rows or groups. Select by pic or ebic.")
    if batches := batches_for(driver, points, share):
        share = round(share * len(batches)) / len(batches)
    most_edges = _DENSER_ALLOWED * max(m, *(point.n_edges for point in points))
    sequences = [
        FitSequence(
            f"stars-{number}",
            list(lams),
            max_edges=most_edges,
            draw=Draw("stars", problem.solve_spec.method.seed, number, high=share),
        )
        for number in range(driver.options.path.n_subsamples)
    ]
    seen_edges, reach = EdgeCounts(problem.solve_spec.owners, len(lams)), len(lams)
    for sequence in driver.fit_many(
        sequences, "Subsampling", len(sequences) * len(lams), batches=batches
    ):
        good = next(
            (k for k, p in enumerate(sequence.points) if not p.converged), len(sequence.points)
        )
        reach = min(reach, good)
        seen_edges.add(sequence.points[:good])
    shares = seen_edges.counts / len(sequences)
    varying = 2 * (shares.sum(axis=1) - (shares * shares).sum(axis=1))
    n_varying = np.unique(problem.solve_spec.owners[~problem.solve_spec.constant]).size
    instability = np.maximum.accumulate(varying / max(1, math.comb(n_varying, 2)))
    instability[reach:] = np.nan
    return instability
