"""One covariance on which to score every point of a path, when cells are missing or rejected.

A point's own S has such cells filled from its own graph, which flatters a denser one: scored that
way, every criterion runs to the dense end. So a few EM steps at the path's smallest λ give a
common S, to which the variance that filling leaves out is restored.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.glasso import Penalty, solve
from iggl_dask.model import solving
from iggl_dask.model.chain import Iterate, Point
from iggl_dask.model.criteria import scored
from iggl_dask.model.driver import Driver
from iggl_dask.model.moments import Moments, restored_share
from iggl_dask.model.newton import negligible_phi
from iggl_dask.model.problem import Rules

_MOST_STEPS = 12
_TOLERANCE = 5e-3


def needs_reference(driver: Driver) -> bool:
    rules = driver.problem.rules
    is_plain = not rules.steps_first and (rules.firmness > 0).all()
    return bool(is_plain and solving.free_shares(rules, driver.first_moments).any())


def rescored(driver: Driver, points: Sequence[Point]) -> list[Point]:
    engine = driver.engine
    fitted = [point for point in points if point.converged]
    if not fitted:
        return list(points)
    kept = engine.keep("reference", _reference(driver, fitted[-1].lam))
    tasks = [
        engine.call("score", _scored, point, lazy=[driver.kept_rules, kept], spread=True)
        for point in fitted
    ]
    scores = dict(
        zip((point.lam for point in fitted), engine.compute("Scoring", tasks), strict=True)
    )
    return [replace(point, scores=scores.get(point.lam, {})) for point in points]


def _scored(point: Point, rules: Rules, moments: Moments) -> dict[str, float]:
    return scored(rules, moments, point, keep_refit=False).scores


def _reference(driver: Driver, lam: float) -> Moments:
    rules, first = driver.problem.rules, driver.first_moments
    penalty = replace(solving.penalty_at(rules, first.frozen().spread, lam), kind="l1")
    variance = first.frozen().spread ** 2 / np.maximum(1 - rules.rejects * first.down_weighted, 0.1)
    at = Iterate.diagonal(variance, len(first.coefficients), 0.0)
    moments = _restored(rules, first, at.precision)
    for _ in range(_MOST_STEPS):
        precision = driver.engine.solve(_solved, moments.covariance, penalty, at.precision)
        if at.phi and solving.change(moments, precision, at) <= _TOLERANCE:
            break
        phi = negligible_phi(rules, moments.spread, precision, None)
        at = Iterate(precision, moments.coefficients, phi, everywhere=False)
        moments = _restored(rules, driver.moments_at(at), precision)
    # An edge is informed only by the rows in which both its cells are kept.
    informed = np.mean(1 - solving.free_shares(rules, moments)) ** 2
    return replace(moments, weight=moments.weight * float(informed))


def _solved(covariance: np.ndarray, penalty: Penalty, warm: sparse.csr_array) -> sparse.csr_array:
    return solve(covariance, penalty, warm=warm, tol=_TOLERANCE / 10).precision


def _restored(rules: Rules, moments: Moments, precision: sparse.csr_array) -> Moments:
    """Complete the mean conditional covariance of the filled cells, to first order in W's edges."""
    share, entries = solving.free_shares(rules, moments), precision.tocoo()
    variance, j, k = share / precision.diagonal(), entries.row, entries.col
    covariance = moments.covariance.copy()
    unrestored = (share - restored_share(moments.missing_share)) / precision.diagonal()
    covariance[j, k] += np.where(j == k, unrestored[j], -entries.data * variance[j] * variance[k])
    return replace(moments, covariance=covariance)
