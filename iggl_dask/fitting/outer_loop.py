"""The outer loop: the paper's Algorithm 1, with the update of Ξ left to an `Algorithm`.

    repeat
        1. update Ξ for the present W, and sum its products      on the workers, for the `Runner`
        2. regress X and any factors out, which gives B and S    `moments_after`
        3. solve the graphical lasso on S for W                  `_iteration`
        4. set φ for that W, and record the objective F
        5. stop if Ξ has settled, or cannot

Steps 2 to 5 are one task. It takes a sequence as far as it can go without another pass, which for
most losses is through all its λs. For the default graph, `default_fit.py` has steps 3 to 5.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.moments import Moments, corrected, moments_of
from iggl_dask.fitting import w_step
from iggl_dask.fitting.algorithm import Algorithm
from iggl_dask.fitting.algorithm_one import AlgorithmOne
from iggl_dask.fitting.criteria import scored
from iggl_dask.fitting.default_fit import DefaultFit, search_step
from iggl_dask.fitting.exact_rows import ExactRows
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import NUMERICAL_FAILURES, Fit
from iggl_dask.passes.spec import Iterate, Request
from iggl_dask.passes.sums import Sums

ALGORITHMS: dict[str, type[Algorithm]] = {"newton": ExactRows, "mm": AlgorithmOne}


def moments_after(
    fit: Fit, request: Request, spec: SolveSpec, sums: Sums, first: Sums | None
) -> Moments:
    """Step 2, on the sums of the pass that `request` asked for, and those of the `first` pass."""
    earlier = first if request.changes_only else None
    precision = fit.at.precision if fit.at else None
    moments = moments_of(spec, sums, earlier, fit.frozen, precision)
    return corrected(spec, moments, is_first=fit.frozen is None)


def outer_step_on_sums(
    fit: Fit, request: Request, spec: SolveSpec, sums: Sums, first: Sums | None = None
) -> Fit:
    """Steps 2 to 5."""
    try:
        moments = moments_after(fit, request, spec, sums, first)
    except NUMERICAL_FAILURES as error:
        return fit.failed(error)
    return outer_step(fit, request, spec, moments)


def outer_step_on_batches(fit: Fit, spec: SolveSpec, full: Moments, batches: Batches) -> Fit:
    """The same, where the fit's draw weighs batches in place of a pass."""
    assert fit.draw is not None
    weights = fit.draw.weights(np.arange(len(batches)), len(batches))
    try:
        moments = batches.reweighted(full, weights)
    except NUMERICAL_FAILURES as error:
        return fit.failed(error)
    return outer_step(fit, Request(), spec, moments)


def outer_steps_on_batches(
    fits: Sequence[Fit], spec: SolveSpec, full: Moments, batches: Batches
) -> list[Fit]:
    return [outer_step_on_batches(fit, spec, full, batches) for fit in fits]


def outer_steps(
    jobs: Sequence[tuple[int, Fit, Request]],
    spec: SolveSpec,
    totals: Sequence[Sums],
    first: Sums | None = None,
) -> list[Fit]:
    """The same for several fits, each on the sums at its position in `totals`."""
    return [outer_step_on_sums(fit, request, spec, totals[k], first) for k, fit, request in jobs]


def outer_step(fit: Fit, request: Request, spec: SolveSpec, moments: Moments) -> Fit:
    """Steps 3 to 5. The given fit is left as it is, for a task that is run again."""
    if isinstance(fit, DefaultFit):
        return search_step(fit, spec, moments)
    assert isinstance(fit, FitSequence)
    request = replace(request, at=fit.at)
    sequence = fit.after_pass(moments.frozen)
    algorithm = ALGORITHMS[spec.method.algorithm](spec, sequence, moments, request)
    while sequence.lams:
        try:
            outcome = _iteration(algorithm, spec, sequence, moments)
            if isinstance(outcome, Iterate):
                return replace(sequence, at=outcome)
            if sequence.scored:
                outcome = scored(spec, moments, outcome, sequence.keeps_refit)
        except NUMERICAL_FAILURES as error:
            return sequence.failed(error)
        sequence.finish(outcome)
        if request.at and not outcome.converged:
            break  # after a fit that went wrong, the next λ starts afresh
        if request.at is None and sequence.draw is None:
            break  # the full data's first pass stays at hand, so its points come back one by one
    return sequence


def _iteration(
    algorithm: Algorithm, spec: SolveSpec, sequence: FitSequence, moments: Moments
) -> Point | Iterate:
    """The finished fit at the sequence's present λ, or else where to make the next pass."""
    if at := algorithm.pass_instead():
        return at
    solution = w_step.solve_step(spec, sequence, moments)  # 3
    trouble = w_step.runaway(sequence, moments) or w_step.unsolved(sequence, moments, solution)
    if moments.is_of_batches:
        return w_step.point_from(spec, sequence, moments, solution, trouble, sequence.keeps_refit)
    step = algorithm.judge(solution, trouble)  # 4
    point = w_step.point_from(spec, sequence, moments, solution, step.trouble, sequence.keeps_refit)
    is_lowest = step.can_cycle and (
        sequence.best is None or sequence.history[-1] < sequence.best.history[-1]
    )
    if is_lowest:
        sequence.best = point
    if not step.is_last:  # 5
        assert step.at is not None
        return step.at
    if not step.is_cycling:
        return point
    assert sequence.best is not None
    best = replace(sequence.best, n_passes=sequence.n_passes)
    if step.trouble:
        return replace(best, converged=False, trouble=step.trouble)
    return replace(best, cycled=True)
