"""The criteria that refit the path on parts of the rows: cross-validation and StARS."""

import math
from collections.abc import Sequence

import numpy as np

from iggl_dask.data.resampling import Draw
from iggl_dask.errors import InputError
from iggl_dask.losses.sums import Sums
from iggl_dask.model.chain import Chain, Point
from iggl_dask.model.driver import Driver
from iggl_dask.model.moments import residual_trace
from iggl_dask.model.tally import EdgeTally
from iggl_dask.options import PathOptions

# A small subsample gives a far denser graph at the same λ. Its path ends at this multiple of
# the densest graph of the full path, where it would only cost time.
_DENSER_ALLOWED = 5


def cross_validate(driver: Driver, lams: Sequence[float], options: PathOptions) -> np.ndarray:
    """The held-out tr(SW) − log det W of each λ's refitted support, per unit of weight."""
    problem, n_folds = driver.problem, options.n_folds
    if problem.plan.n_units < n_folds:
        raise InputError(
            f"{n_folds} folds need as many rows or groups, and there are {problem.plan.n_units}. "
            "Lower n_folds (--n-folds)."
        )
    seed = problem.rules.method.seed

    def fold(number: int, training: bool) -> Draw:
        return Draw("train", seed, 0, number / n_folds, (number + 1) / n_folds, invert=training)

    chains = [
        Chain(f"fold-{number}", list(lams), draw=fold(number, True), scored=True, keeps_refit=True)
        for number in range(n_folds)
    ]
    fitted = {c.name: c for c in driver.fit_many(chains, "Cross-validating", n_folds * len(lams))}
    held_out = [driver.first_pass(fold(number, False)) for number in range(n_folds)]
    tasks = [
        driver.engine.call("score", _held_out_loss, fitted[chain.name], lazy=[sums])
        for chain, sums in zip(chains, held_out, strict=True)
    ]
    losses, weights = zip(*driver.engine.compute("Scoring the folds", tasks), strict=True)
    return np.sum(losses, axis=0) / sum(weights)


def _held_out_loss(chain: Chain, totals: Sequence[Sums]) -> tuple[list[float], float]:
    (sums,) = totals

    def loss(point: Point) -> float:
        if point.refit is None or point.coefficients is None or chain.frozen is None:
            return math.nan
        closure = chain.frozen.closure @ (point.refit @ chain.frozen.closure)
        trace = residual_trace(sums, point.refit, point.coefficients)
        return trace + sums.weight * (closure - point.refit_log_det)

    return [loss(point) for point in chain.points], sums.weight


def stars(driver: Driver, points: Sequence[Point], options: PathOptions) -> np.ndarray:
    """StARS's instability: the mean of 2p(1 − p) over all pairs, never falling as λ does.

    It is NaN from where a subsample has no converged fit.
    """
    problem, lams = driver.problem, [point.lam for point in points]
    n, m = problem.plan.n_units, len(problem.names)
    share = min(0.8, 10 / math.sqrt(n))
    if share * n < 3:
        raise InputError(f"StARS cannot subsample {n} rows or groups. Select by pic or ebic.")
    most_edges = _DENSER_ALLOWED * max(m, *(point.n_edges for point in points))
    chains = [
        Chain(
            f"stars-{number}",
            list(lams),
            max_edges=most_edges,
            draw=Draw("stars", problem.rules.method.seed, number, high=share),
        )
        for number in range(options.n_subsamples)
    ]
    tally, reach = EdgeTally(problem.rules.owners, len(lams)), len(lams)
    for chain in driver.fit_many(chains, "Subsampling", len(chains) * len(lams)):
        good = next((k for k, p in enumerate(chain.points) if not p.converged), len(chain.points))
        reach = min(reach, good)
        tally.add(chain.points[:good])
    shares = tally.counts / len(chains)
    varying = 2 * (shares.sum(axis=1) - (shares * shares).sum(axis=1))
    n_varying = np.unique(problem.rules.owners[~problem.rules.constant]).size
    instability = np.maximum.accumulate(varying / max(1, math.comb(n_varying, 2)))
    instability[reach:] = np.nan
    return instability
