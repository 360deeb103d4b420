"""The default algorithm ("newton"), whose passes solve each row exactly."""

import numpy as np
from scipy import sparse

from iggl_dask.covariance.corrections import with_noise
from iggl_dask.covariance.moments import restored_share
from iggl_dask.fitting import w_step
from iggl_dask.fitting.algorithm import Algorithm, Step
from iggl_dask.fitting.problem import PHI_TIMES_NORM, SolveSpec
from iggl_dask.fitting.state import Fit
from iggl_dask.glasso import Solution
from iggl_dask.passes.spec import Iterate

_PATIENCE = 3  # passes that improve neither F nor the step, before a cycle is declared
# A cycle is harmless if W swings by less than one of these: an entry's size, or its noise.
_SMALL_CYCLE = 0.05
_CYCLE_IN_STANDARD_ERRORS = 5.0
_UNSTEADY = (
    "Not converged: many cells keep flipping between kept and rejected. That happens when columns "
    "trend or have clusters, as prices do. Transform them, or use the huber or gaussian loss."
)
_SLOWEST_RATE = 0.95  # caps the forecast of the steps to come at 19 times the last
_PHI_MARGIN = 10  # φ is set well under its limit, so that F stays one function as W grows


def negligible_phi(
    spec: SolveSpec, spread: np.ndarray, precision: sparse.csr_array, phi: float | None
) -> float:
    """A φ so small that W moves only free cells beyond the tolerance: `phi` if it will do."""
    limit = PHI_TIMES_NORM / w_step.norm_bound(precision)
    if spec.method.phi == "varying":
        return limit
    if moved := w_step.drift(spec, spread, precision):
        limit = min(limit, spec.method.tol / moved)
    return phi if phi is not None and phi <= limit else limit / _PHI_MARGIN


class ExactRows(Algorithm[Fit]):
    max_iter = 200  # ten times what filling missing cells usually takes

    def step(self, solution: Solution) -> Step:
        spec, fit, moments = self.spec, self.sequence, self.moments
        made_at = self.request.at
        tol = spec.method.tol
        precision = with_noise(solution.precision, moments.noise)  # a cell has its noise
        trouble = ""
        if spec.method.phi in (None, "varying"):
            phi = negligible_phi(spec, moments.spread, precision, fit.phi)
        else:
            phi = float(spec.method.phi)
            if w_step.reaches(precision, phi, 1.0):
                trouble = w_step.phi_too_large(phi, precision)
        self._record_objective(solution, phi)

        # What the next pass would change: in ordinary cells, and in free ones.
        unapplied = phi * precision
        if made_at is not None and made_at.everywhere:
            unapplied = unapplied - made_at.phi * made_at.precision
        settled = w_step.drift(spec, moments.spread, unapplied) <= tol
        free = w_step.free_shares(spec, moments)
        fit.free_share = float(free.mean())
        if free.any():
            fit.changes.append(w_step.change(moments, precision, made_at))
            settled &= _error_left(fit.changes, float(free.max())) <= tol

        has_slack = bool((spec.min_curvature == 0).any())
        everywhere = has_slack or phi * w_step.drift(spec, moments.spread, precision) > tol
        at = Iterate(precision, moments.coefficients, phi, everywhere)
        can_flip = has_slack or bool((spec.rejects & (moments.down_weighted > 0)).any())
        can_cycle = can_flip and made_at is not None
        if trouble or settled or not (can_cycle and _is_cycling(fit)):
            return Step(at, settled, trouble, can_cycle)
        noise = _CYCLE_IN_STANDARD_ERRORS / np.sqrt(moments.weight * spec.rows_per_weight)
        is_harmless = min(fit.changes[-_PATIENCE:]) <= max(noise, _SMALL_CYCLE)
        return Step(at, False, "" if is_harmless else _UNSTEADY, can_cycle, is_cycling=True)

    def _record_objective(self, solution: Solution, phi: float) -> None:
        fit, moments = self.sequence, self.moments
        if fit.phi is not None and phi != fit.phi:
            # Restate the history for the new φ, so that it stays comparable.
            fit.shift_history(2 * moments.loss * (1 / phi - 1 / fit.phi))
        fit.phi = phi
        # The solve has counted the missing cells' variance at the old W; `missing` takes it out.
        missing = moments.entropy - restored_share(moments.frozen.missing_share).sum()
        fit.history.append(2 * moments.loss / phi + solution.objective + missing)


def _error_left(changes: list[float], least_rate: float) -> float:
    """Sum the steps still to come, if each is a fixed share of the last."""
    if len(changes) < 2 or not changes[-2]:
        return changes[-1] * max(1.0, least_rate / (1 - min(least_rate, _SLOWEST_RATE)))
    rate = min(max(changes[-1] / changes[-2], least_rate), _SLOWEST_RATE)
    return changes[-1] * rate / (1 - rate)


def _is_cycling(fit: Fit) -> bool:
    """Whether cells are flipping between kept and rejected, so that F no longer falls."""
    history, changes = fit.history, fit.changes
    if len(changes) <= _PATIENCE:
        return False
    # F is mostly the rejected cells' constant loss over φ, and repeats only up to rounding.
    least = min(history[:-_PATIENCE])
    falls = min(history[-_PATIENCE:]) < least - 1e-12 * abs(least)
    return not falls and min(changes[-_PATIENCE:]) > _SLOWEST_RATE * min(changes[:-_PATIENCE])
