"""The criteria that refit the path on parts of the rows: cross-validation and StARS."""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.matrix import Covariance, Dense
from iggl_dask.covariance.moments import residual_products
from iggl_dask.design.resampling import Draw
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.passes.sums import Sums
from iggl_dask.planning.limits import stars_share
from iggl_dask.scanning.run import Run
from iggl_dask.selection.batching import batches_for
from iggl_dask.selection.edge_counts import EdgeCounts
from iggl_dask.selection.replicating import Job, fit_many
from iggl_dask.selection.runner import Runner

# A small subsample gives a far denser graph at the same λ. Its path ends at this multiple of
# the densest graph of the full path, where it would only cost time.
_DENSER_ALLOWED = 5


class _FoldLoss(NamedTuple):
    losses: list[float]  # at each λ, times the weight
    weight: float  # of the held-out rows


def cross_validate(runner: Runner, points: Sequence[Point]) -> tuple[np.ndarray, Problem]:
    """The held-out tr(SW) − log det W of each λ's refitted support, per unit of weight."""
    run = runner.run
    lams = [point.lam for point in points]
    n_folds = run.plan.options.path.n_folds
    seed = run.plan.options.method.seed
    batches, problem = batches_for(runner, points, 1 - 1 / n_folds)

    def fold(number: int, training: bool) -> Draw:
        low = number / n_folds
        high = (number + 1) / n_folds
        return Draw("train", seed, replicate=0, low=low, high=high, invert=training)

    sequences = [
        FitSequence(
            f"fold-{number}",
            list(lams),
            draw=fold(number, training=True),
            scored=True,
            keeps_refit=True,
        )
        for number in range(n_folds)
    ]
    fitting = fit_many(runner, sequences, Job("Cross-validating", n_folds, len(lams)), batches)
    by_name = {sequence.name: sequence for sequence in fitting}
    trained = [by_name[sequence.name] for sequence in sequences]
    held_out = [fold(number, training=False) for number in range(n_folds)]
    if batches:
        folds = [
            _loss_on_batches(sequence, draw, batches)
            for sequence, draw in zip(trained, held_out, strict=True)
        ]
    else:
        folds = _read_losses(run, trained, held_out)
    total_loss = np.sum([scored.losses for scored in folds], axis=0)
    total_weight = sum(scored.weight for scored in folds)
    return total_loss / total_weight, problem


def _loss_on_batches(sequence: FitSequence, draw: Draw, batches: Batches) -> _FoldLoss:
    weights = draw.weights(np.arange(len(batches)), len(batches))
    weight = float(weights @ batches.weights)
    if not weight:
        return _FoldLoss([0.0] * len(sequence.points), 0.0)
    held_out = batches.listed(weights)
    return _FoldLoss([weight * _loss(held_out, point) for point in sequence.points], weight)


def _read_losses(
    run: Run, trained: Sequence[FitSequence], held_out: Sequence[Draw]
) -> list[_FoldLoss]:
    """Score each fold's fits by a pass over its held-out rows."""
    tasks = []
    for sequence, draw in zip(trained, held_out, strict=True):
        request = run.rows.first_request(draw)
        _, totals = run.rows.passes([request])[0]
        tasks.append(run.engine.call("score", _loss_on_rows, sequence, lazy=[totals]))
    return run.engine.compute("Scoring the folds", tasks)


def _loss_on_rows(sequence: FitSequence, totals: Sequence[Sums]) -> _FoldLoss:
    (sums,) = totals
    losses = []
    fitted_mean = np.empty(0)
    for point in sequence.points:
        if point.refit is None or point.coefficients is None or sequence.frozen is None:
            losses.append(math.nan)
            continue
        if not np.array_equal(point.coefficients, fitted_mean):  # one pass serves many λs
            fitted_mean = point.coefficients
            entries = residual_products([sums.half], fitted_mean, sums.weight or 1.0)
            held_out = Dense.of(entries).plus_outer(sequence.frozen.total_loading)
            if point.loadings is not None:
                held_out = held_out.plus_outer(point.loadings, -1.0)
        losses.append(sums.weight * _loss(held_out, point))
    return _FoldLoss(losses, sums.weight)


def _loss(S: Covariance, point: Point) -> float:
    return math.nan if point.refit is None else S.trace_with(point.refit) - point.refit_log_det


def stars(runner: Runner, points: Sequence[Point]) -> tuple[np.ndarray, Problem]:
    """StARS's instability: the mean of 2p(1 − p) over all pairs, never falling as λ does.

    It is NaN from where a subsample has no converged fit.
    """
    share = stars_share(runner.scan.problem.n_units)
    lams = [point.lam for point in points]
    batches, problem = batches_for(runner, points, share)
    if batches:
        share = round(share * len(batches)) / len(batches)
    most_edges = _DENSER_ALLOWED * max(
        problem.n_varying_names, *(point.n_edges for point in points)
    )
    sequences = [
        FitSequence(
            f"stars-{number}",
            list(lams),
            max_edges=most_edges,
            draw=Draw("stars", problem.solve_spec.method.seed, number, high=share),
        )
        for number in range(runner.run.plan.options.path.n_subsamples)
    ]
    seen_edges = EdgeCounts(problem.solve_spec.owners, len(lams))
    reach = len(lams)
    fitting = fit_many(runner, sequences, Job("Subsampling", len(sequences), len(lams)), batches)
    for sequence in fitting:
        converged = list(takewhile(lambda point: point.converged, sequence.points))
        reach = min(reach, len(converged))
        seen_edges.add(converged)
    shares = seen_edges.counts / len(sequences)
    varying = 2 * (shares.sum(axis=1) - (shares * shares).sum(axis=1))
    instability = np.maximum.accumulate(varying / max(1, math.comb(problem.n_varying_names, 2)))
    instability[reach:] = np.nan
    return instability, problem
