"""The criteria that refit the path on parts of the rows: cross-validation and StARS."""

import math
from collections.abc import Sequence

import numpy as np

from iggl_dask.covariance.matrix import Covariance
from iggl_dask.covariance.moments import residual_products
from iggl_dask.design.resampling import Draw
from iggl_dask.errors import InputError
from iggl_dask.fitting.driver import Driver
from iggl_dask.fitting.sequence import FitSequence, Point
from iggl_dask.passes.sums import Sums
from iggl_dask.selection.edge_counts import EdgeCounts

# A small subsample gives a far denser graph at the same λ. Its path ends at this multiple of
# the densest graph of the full path, where it would only cost time.
_DENSER_ALLOWED = 5


def cross_validate(driver: Driver, lams: Sequence[float]) -> np.ndarray:
    """The held-out tr(SW) − log det W of each λ's refitted support, per unit of weight."""
    problem, n_folds = driver.problem, driver.options.path.n_folds
    if problem.pass_spec.n_units < n_folds:
        raise InputError(
            f"{n_folds} folds need as many rows or groups, and there are "
            f"{problem.pass_spec.n_units}. Lower n_folds (--n-folds)."
        )
    seed = problem.solve_spec.method.seed

    def fold(number: int, training: bool) -> Draw:
        return Draw("train", seed, 0, number / n_folds, (number + 1) / n_folds, invert=training)

    sequences = [
        FitSequence(
            f"fold-{number}", list(lams), draw=fold(number, True), scored=True, keeps_refit=True
        )
        for number in range(n_folds)
    ]
    fitted = {
        c.name: c for c in driver.fit_many(sequences, "Cross-validating", n_folds * len(lams))
    }
    held_out = [driver.first_pass(fold(number, False)) for number in range(n_folds)]
    tasks = [
        driver.engine.call("score", _held_out_loss, fitted[sequence.name], lazy=[sums])
        for sequence, sums in zip(sequences, held_out, strict=True)
    ]
    losses, weights = zip(*driver.engine.compute("Scoring the folds", tasks), strict=True)
    return np.sum(losses, axis=0) / sum(weights)


def _held_out_loss(sequence: FitSequence, totals: Sequence[Sums]) -> tuple[list[float], float]:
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
        losses.append(sums.weight * (held_out.inner(point.refit) - point.refit_log_det))
    return losses, sums.weight


def stars(driver: Driver, points: Sequence[Point]) -> np.ndarray:
    """StARS's instability: the mean of 2p(1 − p) over all pairs, never falling as λ does.

    It is NaN from where a subsample has no converged fit.
    """
    problem, lams = driver.problem, [point.lam for point in points]
    n, m = problem.pass_spec.n_units, len(problem.names)
    share = min(0.8, 10 / math.sqrt(n))
    if share * n < 3:
        raise InputError(f"StARS cannot subsample {n} rows or groups. Select by pic or ebic.")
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
    for sequence in driver.fit_many(sequences, "Subsampling", len(sequences) * len(lams)):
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
