"""The outer loop of the default algorithm, whose passes solve each row exactly."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.model import solving
from iggl_dask.model.chain import Chain, Iterate, Point
from iggl_dask.model.moments import Moments, restored_share
from iggl_dask.model.problem import PHI_TIMES_NORM, Rules

_PATIENCE = 3  # passes that improve neither F nor the step, before a cycle is declared
_SMALL_CYCLE, _CYCLE_IN_STANDARD_ERRORS = 0.05, 5.0
_UNSTEADY = (
    "Not converged: many cells keep flipping between kept and rejected. That happens when columns "
    "trend or have clusters, as prices do. Transform them, or use the huber or gaussian loss."
)
_SLOWEST_RATE = 0.95
_PHI_MARGIN = 10  # φ is set well under its limit, so that F stays one function as W grows


def negligible_phi(
    rules: Rules, spread: np.ndarray, precision: sparse.csr_array, phi: float | None
) -> float:
    """A φ so small that W moves no firm cell beyond the tolerance: `phi` itself if it will do."""
    limit = PHI_TIMES_NORM / solving.norm_bound(precision)
    if rules.method.phi == "varying":
        return limit
    if moved := solving.drift(rules, spread, precision):
        limit = min(limit, rules.method.tol / moved)
    return phi if phi is not None and phi <= limit else limit / _PHI_MARGIN


def newton_step(rules: Rules, chain: Chain, moments: Moments, seen: Iterate | None) -> Point | None:
    """Solve on the moments of a pass made at `seen`.

    Returns the finished point, or sets `chain.at` to ask for another pass.
    """
    method, spread = rules.method, moments.spread
    solution = solving.solve_step(rules, chain, moments)
    precision, trouble = solution.precision, solving.trouble_with(chain, moments, solution)
    if method.phi in (None, "varying"):
        phi = negligible_phi(rules, spread, precision, chain.phi)
    else:
        phi = float(method.phi)
        if not trouble and solving.reaches(precision, phi, 1.0):
            trouble = solving.phi_too_large(phi, precision)
    if chain.phi is not None and phi != chain.phi:
        # Restate the history for the new φ, so that it stays comparable.
        chain.history = [
            each + 2 * moments.loss * (1 / phi - 1 / chain.phi) for each in chain.history
        ]
        chain.best = None
    chain.phi = phi
    # The solve has counted the missing cells' variance at the old W; the last term takes it out.
    missing = moments.entropy - restored_share(moments.missing_share).sum()
    chain.history.append(2 * moments.loss / phi + solution.objective + missing)
    if trouble:
        return solving.point_from(rules, chain, moments, solution, trouble)

    unseen = phi * precision
    if seen is not None and seen.everywhere:
        unseen = unseen - seen.phi * seen.precision
    free = solving.free_shares(rules, moments)
    chain.free_share = float(free.mean())
    settled = solving.drift(rules, spread, unseen) <= method.tol
    if free.any():
        chain.changes.append(solving.change(moments, precision, seen))
        settled &= _error_left(chain.changes, float(free.max())) <= method.tol
    point = solving.point_from(rules, chain, moments, solution)
    if settled:
        return point
    can_flip = (rules.rejects & (moments.down_weighted > 0)).any() or (rules.firmness == 0).any()
    if can_flip and seen is not None:
        if chain.best is None or chain.history[-1] < chain.best.history[-1]:
            chain.best = point
        if _is_cycling(chain):
            best = replace(chain.best, n_passes=chain.n_passes)
            noise = _CYCLE_IN_STANDARD_ERRORS / np.sqrt(moments.weight * rules.rows_per_weight)
            if min(chain.changes[-_PATIENCE:]) <= max(noise, _SMALL_CYCLE):
                return replace(best, cycled=True)
            return replace(best, converged=False, trouble=_UNSTEADY)
    if chain.n_passes >= rules.max_iter:
        return replace(point, converged=False, trouble=solving.out_of_passes(rules, chain, moments))
    everywhere = (rules.firmness == 0).any() or (
        phi * solving.drift(rules, spread, precision) > method.tol
    )
    chain.at = Iterate(precision, moments.coefficients, phi, bool(everywhere))
    return None


def _error_left(changes: list[float], least_rate: float) -> float:
    """Sum the steps still to come, if each is a fixed share of the last."""
    if len(changes) < 2 or not changes[-2]:
        return changes[-1] * max(1.0, least_rate / (1 - min(least_rate, _SLOWEST_RATE)))
    rate = min(max(changes[-1] / changes[-2], least_rate), _SLOWEST_RATE)
    return changes[-1] * rate / (1 - rate)


def _is_cycling(chain: Chain) -> bool:
    """Whether cells are flipping between kept and rejected, so that F no longer falls."""
    history, changes = chain.history, chain.changes
    if len(changes) <= _PATIENCE:
        return False
    # F is mostly the rejected cells' constant loss over φ, and repeats only up to rounding.
    least = min(history[:-_PATIENCE])
    falls = min(history[-_PATIENCE:]) < least - 1e-12 * abs(least)
    return not falls and min(changes[-_PATIENCE:]) > _SLOWEST_RATE * min(changes[:-_PATIENCE])
