"""The outer loop of the paper's Algorithm 1 ("mm"), whose passes take one gradient step."""

from dataclasses import replace

import numpy as np

from iggl_dask.glasso import Solution
from iggl_dask.model import solving
from iggl_dask.model.chain import Chain, Iterate, Point
from iggl_dask.model.moments import Moments
from iggl_dask.model.newton import negligible_phi
from iggl_dask.model.problem import PHI_TIMES_NORM, Rules

# A missing or rejected cell moves by about φ·w_kk a step, so a negligible φ would never arrive.
_BRISK_PHI_TIMES_NORM = 0.02
_MOST_PHI_TIMES_NORM = 0.999
_MOST_HELD, _MOST_DAMPING = 50, 2.0**30


def starting_iterate(rules: Rules, n_terms: int) -> Iterate:
    """W⁰ = diag(1/var y), with the given φ or the paper's."""
    variance, phi = rules.variance, rules.method.phi
    if phi in (None, "varying"):
        phi = PHI_TIMES_NORM * variance.min()
    return Iterate.diagonal(np.maximum(variance, 2 * phi), n_terms, float(phi), rules.method.start)


def begin(rules: Rules, chain: Chain, moments: Moments) -> None:
    """Go to the start. The first pass has only fixed the penalty's scale, and now sets φ."""
    at = starting_iterate(rules, len(moments.coefficients))
    if rules.method.phi is None and not rules.steps_first:
        precision = solving.solve_step(rules, chain, moments).precision
        if solving.free_shares(rules, moments).any():
            phi = _BRISK_PHI_TIMES_NORM / solving.norm_bound(precision)
        else:
            phi = negligible_phi(rules, moments.spread, precision, None)
        at = Iterate.diagonal(moments.spread**2, len(moments.coefficients), phi, at.generation)
    assert chain.frozen is not None
    penalty, diagonal = (
        solving.penalty_at(rules, chain.frozen.spread, chain.lams[0]),
        at.precision.diagonal(),
    )
    prior = -np.log(diagonal).sum()
    if penalty.diagonal and penalty.scale is not None:
        weights = 1.0 if penalty.weights is None else penalty.weights.diagonal()
        prior += penalty.lam * np.sum(weights * np.square(penalty.scale) * diagonal)
    chain.at, chain.phi, chain.n_passes = replace(at, prior=float(prior)), at.phi, 0


def mm_step(
    rules: Rules, chain: Chain, moments: Moments, seen: Iterate, generation: str
) -> Point | None:
    """Take the W step after a pass from `seen`, which wrote `generation`.

    Returns the finished point, or sets `chain.at` to ask for another pass.
    """
    if chain.n_passes and _steps_back(rules, chain, moments, seen):
        if chain.damping > _MOST_DAMPING:
            raise FloatingPointError("no step lowers the objective")
        return None
    solution = solving.solve_step(rules, chain, moments)
    trouble = solving.trouble_with(chain, moments, solution)
    precision, phi, entries = solution.precision, seen.phi, solution.precision.tocoo()
    prior = solution.objective - entries.data @ moments.covariance[entries.row, entries.col]
    if rules.method.phi == "varying":
        phi = _BRISK_PHI_TIMES_NORM / solving.norm_bound(precision)
    elif not solving.reaches(precision, phi, _MOST_PHI_TIMES_NORM):
        chain.n_held = 0
    elif rules.method.phi is None:
        phi = _BRISK_PHI_TIMES_NORM / solving.norm_bound(precision)
    else:
        # Early steps understate S. Holding W while Ξ catches up still lowers F.
        precision, prior, chain.n_held = seen.precision, seen.prior, chain.n_held + 1
        if chain.n_held > _MOST_HELD:
            trouble = solving.phi_too_large(phi, solution.precision)
    chain.phi = phi
    chain.at = Iterate(precision, moments.coefficients, phi, generation=generation, prior=prior)
    may_end = chain.n_passes and not chain.n_held
    if not trouble and not (may_end and _is_settled(rules, moments, solution, seen)):
        if chain.n_passes < rules.max_iter:
            return None
        trouble = solving.out_of_passes(rules, chain, moments)
    return solving.point_from(rules, chain, moments, solution, trouble)


def _steps_back(rules: Rules, chain: Chain, moments: Moments, seen: Iterate) -> bool:
    """The line search: record F at `seen`, or if it rose, retake the last step at half length."""
    added = moments.entropy + moments.closure @ (seen.precision @ moments.closure)
    objective = 2 * moments.loss / seen.phi + added + seen.prior
    last = chain.accepted
    if last is not None and last.generation == seen.generation:
        return False  # this pass retook a step
    # F can be compared only while λ, φ and the penalty's weights stay as they are.
    is_fixed = chain.n_edges is None and rules.method.penalty == "l1"
    if last is not None and is_fixed and last.phi == seen.phi:
        allowed = chain.history[-1] + 1e-12 * abs(chain.history[-1]) + rules.method.tol**2
        if not objective <= allowed:
            chain.at, chain.damping = last, 2 * chain.damping
            return True
    chain.history.append(objective)
    chain.accepted, chain.damping = seen, max(1.0, chain.damping / 2**0.25)
    return False


def _is_settled(rules: Rules, moments: Moments, solution: Solution, seen: Iterate) -> bool:
    """A step closes at least a known share of a cell's distance to its fixed point."""
    tol, precision = rules.method.tol, solution.precision
    free = solving.free_shares(rules, moments) > 0
    share = np.where(free, seen.phi * precision.diagonal(), np.minimum(rules.firmness, 1.0))
    distance = (moments.steps / share / moments.spread)[~moments.isolated]
    moved = seen.phi * solving.drift(rules, moments.spread, precision - seen.precision)
    if free.any():
        moved = max(moved, solving.change(moments, precision, seen))
    return bool(max(distance.max(initial=0.0), moved) <= tol)
