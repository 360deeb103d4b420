"""The paper's Algorithm 1 ("mm"), whose passes take one gradient step."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.fitting import w_step
from iggl_dask.fitting.algorithm import Algorithm, Step
from iggl_dask.fitting.exact_rows import negligible_phi
from iggl_dask.fitting.problem import PHI_TIMES_NORM, SolveSpec
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.glasso import Solution
from iggl_dask.passes.spec import Iterate

# A missing or rejected cell moves by about φ·w_kk a step, so a negligible φ would never arrive.
_BRISK_PHI_TIMES_NORM = 0.02
_MOST_PHI_TIMES_NORM = 0.999  # at 1, I − φW is singular
_MOST_HELD = 50  # passes with W held, after which Ξ has had time to catch up
_MOST_DAMPING = 2.0**30  # a step this short is lost in the rounding of F


def starting_iterate(spec: SolveSpec, n_terms: int) -> Iterate:
    """W⁰ = diag(1/var y), with the given φ or the paper's."""
    variance = spec.variance
    phi = spec.method.phi
    if phi in (None, "varying"):
        phi = PHI_TIMES_NORM * variance.min()
    return Iterate.diagonal(np.maximum(variance, 2 * phi), n_terms, float(phi), spec.method.start)


class AlgorithmOne(Algorithm[FitSequence]):
    max_iter = 10_000  # a rejected cell needs about 1/φ steps

    def pass_instead(self) -> Iterate | None:
        if self.request.at is None:
            return self._start()
        if self.sequence.n_passes:
            return self._step_back(self.request.at)
        return None

    def step(self, solution: Solution) -> Step:
        spec = self.spec
        sequence = self.sequence
        moments = self.moments
        made_at = self.request.at
        assert made_at is not None and self.request.write_to is not None
        precision = solution.precision
        phi = made_at.phi
        trouble = ""
        prior = solution.objective - moments.covariance.trace_with(precision)
        if spec.method.phi == "varying":
            phi = _BRISK_PHI_TIMES_NORM / w_step.norm_bound(precision)
        elif not w_step.reaches(precision, phi, _MOST_PHI_TIMES_NORM):
            sequence.n_held = 0
        elif spec.method.phi is None:
            phi = _BRISK_PHI_TIMES_NORM / w_step.norm_bound(precision)
        else:
            # Early steps understate S. Holding W while Ξ catches up still lowers F.
            precision = made_at.precision
            prior = made_at.prior
            sequence.n_held += 1
            if sequence.n_held > _MOST_HELD:
                trouble = w_step.phi_too_large(phi, solution.precision)
        sequence.phi = phi
        at = Iterate(
            precision,
            moments.coefficients,
            phi,
            everywhere=True,
            generation=self.request.write_to,
            prior=prior,
        )
        may_end = sequence.n_passes > 0 and not sequence.n_held
        settled = may_end and self._is_settled(solution.precision, made_at)
        return Step(at, settled, trouble)

    def _start(self) -> Iterate:
        """The first pass has only fixed the penalty's scale, and now sets φ."""
        spec = self.spec
        sequence = self.sequence
        moments = self.moments
        at = starting_iterate(spec, len(moments.coefficients))
        if spec.method.phi is None and not spec.steps_first:
            precision = w_step.solve_step(spec, sequence, moments).precision
            if w_step.free_shares(spec, moments).any():
                phi = _BRISK_PHI_TIMES_NORM / w_step.norm_bound(precision)
            else:
                phi = negligible_phi(spec, moments.spread, precision, None)
            at = Iterate.diagonal(moments.spread**2, len(moments.coefficients), phi, at.generation)
        penalty = w_step.penalty_at(spec, moments.frozen, sequence.lams[0])
        sequence.phi = at.phi
        sequence.n_passes = 0
        diagonal = at.precision.diagonal()
        prior = penalty.on_diagonal(len(diagonal)) @ diagonal - np.log(diagonal).sum()
        return replace(at, prior=float(prior))

    def _step_back(self, made_at: Iterate) -> Iterate | None:
        """The line search: record F at `made_at`, or if it rose, retake half the last step."""
        method = self.spec.method
        sequence = self.sequence
        moments = self.moments
        last = sequence.accepted
        total_loading = moments.frozen.total_loading
        added = moments.entropy + np.sum(total_loading.T * (made_at.precision @ total_loading.T))
        objective = 2 * moments.loss / made_at.phi + added + made_at.prior
        if last is not None and last.generation == made_at.generation:
            return None  # this pass retook a step
        # F can be compared only while λ, φ and the penalty's weights stay as they are.
        is_fixed = sequence.n_edges is None and method.penalty == "l1"
        if last is not None and is_fixed and last.phi == made_at.phi:
            before = sequence.history[-1]
            if not objective <= before + 1e-12 * abs(before) + method.tol**2:
                sequence.damping *= 2
                if sequence.damping > _MOST_DAMPING:
                    raise FloatingPointError("no step lowers the objective")
                return last
        sequence.history.append(objective)
        sequence.accepted = made_at
        sequence.damping = max(1.0, sequence.damping / 2**0.25)
        return None

    def _is_settled(self, precision: sparse.csr_array, made_at: Iterate) -> bool:
        """A step closes at least a known share of a cell's distance to its fixed point."""
        spec = self.spec
        moments = self.moments
        free = w_step.free_shares(spec, moments) > 0
        share = np.where(
            free, made_at.phi * precision.diagonal(), np.minimum(spec.min_curvature, 1.0)
        )
        distance = (moments.steps / share / moments.spread)[~moments.frozen.isolated]
        moved = made_at.phi * w_step.drift(spec, moments.spread, precision - made_at.precision)
        if free.any():
            moved = max(moved, w_step.change(moments, precision, made_at))
        return bool(max(distance.max(initial=0.0), moved) <= spec.method.tol)
