"""From the sums of the first pass to a `Scan`: what chance can do, and what to take out of S."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from iggl_dask.covariance.chance import chance_from
from iggl_dask.covariance.corrections import has_twin, loadings_of, top_factors
from iggl_dask.covariance.moments import moments_of, with_noise_settled, without_factors
from iggl_dask.covariance.screen import MOST_CANDIDATES, Screen
from iggl_dask.covariance.unformed import Unformed
from iggl_dask.errors import InputError
from iggl_dask.fitting import w_step
from iggl_dask.fitting.default_fit import evidence_from
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.records import remembered
from iggl_dask.passes.sums import Sums
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.saved import changed_corrections
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.calibration import (
    are_common_causes,
    factor_count,
    factor_trials,
    most_factors,
    noise_multiple,
)
from iggl_dask.search.thresholds import bands_of

_COUNTING = "Finding hidden factors"
_CANDIDATES_PER_EDGE = 20
_ROOM_FOR_A_SEARCH = 2**22  # pairs, however few the variables
_OWN_CANDIDATES = 64  # of each variable, beside those; but no more than half as many in all
_BYTES_PER_CANDIDATE = 300  # twice what a solve holds of each


def scan_of(run: Run, like: Scan | None = None) -> Scan:
    """The run's scan. A group of a comparison takes the corrections of the scan that it is `like`.

    A replicate takes the same steps in its task, with their sizes given: see `moments.corrected`.
    """
    saved = run.origin
    if not isinstance(saved, Scan):
        return _corrected(run, _uncorrected(run, run.rows.read_first_pass()), like)
    scan = replace(saved, problem=_with_screen(run, saved.problem), settings=run.settings)
    if not changed_corrections(saved, run.plan):
        return scan
    frozen = replace(scan.moments.frozen, noise_shares=0.0)  # it has no factors
    return _corrected(run, replace(scan, moments=replace(scan.moments, frozen=frozen)), None)


def _uncorrected(run: Run, sums: Sums) -> Scan:
    problem = run.rows.problem
    pass_spec = run.rows.pass_spec
    unformed = run.rows.pairs.covariance if sums.margins else None
    try:
        moments = moments_of(problem.solve_spec, sums, unformed=unformed)
    except FloatingPointError as error:
        raise InputError(
            f"The first pass failed: {error}. Keep the default start, anchor and phi."
        ) from error
    noise = None
    if pass_spec.profile and sums.profile:
        chance = chance_from(
            sums.profile,
            pass_spec.profile.n_strata,
            moments.coefficients,
            moments.covariance.variance,
            problem.size,
        )
        problem = problem.solving(chance=chance)
        if pass_spec.profile.is_noisy.any():
            scale = pass_spec.absorbed.scale if pass_spec.absorbed else 1.0
            noise = sums.profile.noise / scale**2
    updated_later = None if sums.margins else sums  # the wide route makes no second pass
    return Scan(_with_screen(run, problem), moments, run.settings, noise, sums=updated_later)


def _corrected(run: Run, scan: Scan, like: Scan | None) -> Scan:
    """A checkpoint keeps what "auto" chose, so that it holds for the whole run."""
    method = run.plan.options.method
    known = {"factors": method.factors, "count_noise": method.count_noise}
    if like:
        known.update(like.corrections)
    known.update(run.checkpoint.get("corrections") or {})

    scan = _without_factors(run, scan, known["factors"])
    scan = _on_candidates(run, scan)
    scan, multiple = _without_noise(run, scan, known["count_noise"])
    chosen = {"factors": scan.problem.solve_spec.n_factors, "count_noise": multiple}
    if chosen != known:
        run.checkpoint.put("corrections", chosen)
    return replace(scan, corrections=chosen)


def _on_candidates(run: Run, scan: Scan) -> Scan:
    """Memory holds all of a dense S, and of an unformed one only the candidates."""
    S = scan.moments.covariance
    screen = scan.problem.solve_spec.screen
    if not isinstance(S, Unformed):
        return scan
    assert screen is not None
    held = screen.candidates(run.rows.pairs.read_candidates(S, screen), S)
    problem = scan.problem.noting([screen.note_on(held)])
    return replace(scan, problem=problem, moments=replace(scan.moments, covariance=held))


def _with_screen(run: Run, problem: Problem) -> Problem:
    plan = run.plan
    spec = problem.solve_spec
    m = problem.n_varying
    n = spec.chance.n if spec.chance else problem.size.n
    may_search = plan.select == "auto"
    wanted = max(MOST_CANDIDATES * m, _CANDIDATES_PER_EDGE * (plan.n_edges or 0))
    if may_search:
        wanted = max(wanted, _ROOM_FOR_A_SEARCH)
    most = run.engine.n_held_here(min(wanted, m * m), _BYTES_PER_CANDIDATE)

    judged = spec.guarded
    is_open = ~spec.constant
    # A scan must also serve a given λ, at which only guarded pairs are judged by their tails.
    if may_search and plan.task != "scan":
        judged = ~spec.constant
        is_open = is_open & (bands_of(spec.n_nonzero, n) > 0)
    screen = Screen(
        n=n,
        chance=spec.chance,
        judged=judged,
        is_open=is_open,
        always=spec.penalty.free,
        most=most,
        # A pair with under half of its penalty is hardly ever an edge.
        level=min(Screen.usual_level(m), plan.least_lam * n**0.5 / 2),
        n_own=min(_OWN_CANDIDATES, most // (2 * m) + 1) if may_search else 0,
    )
    return problem.solving(screen=screen)


def _without_factors(run: Run, scan: Scan, count: Any) -> Scan:
    if not count:
        return scan
    problem = scan.problem
    spec = problem.solve_spec
    S = scan.moments.covariance.whole
    isolated = scan.moments.frozen.isolated
    evidence = evidence_from(spec, w_step.completed(spec, scan.moments, None), 1)
    n_vectors = most_factors(evidence) + 1 if count == "auto" else count
    run.engine.progress.update(_COUNTING, 0, None)
    costly = partial(remembered, run.checkpoint, "factors")
    values, vectors = top_factors(S, n_vectors, isolated, costly)

    # Factors are judged with any missing cells filled in.
    filled_values, filled_vectors = values, vectors
    if evidence.observed is not S:
        filled_values, filled_vectors = top_factors(evidence.observed.whole, n_vectors, isolated)
    if count == "auto":
        trial, loadings = factor_trials(evidence, filled_values, filled_vectors)
        count = run.engine.solve(factor_count, trial, loadings)
    elif run.plan.options.method.factors != "auto":
        n_real = sum(are_common_causes(evidence, filled_vectors))
        if n_real < count:
            doubt = (
                f"Only {n_real} of the {count} factors link many variables beyond chance. Removing "
                'the others can hide edges or make false ones; ask for fewer, or factors="auto".'
            )
            problem = problem.noting(warnings=[doubt])
    run.engine.progress.finish(_COUNTING)

    moments = scan.moments
    if count:
        n_varying = len(evidence.varying)
        moments = without_factors(moments, loadings_of(values[:count], vectors[:count], n_varying))
    return replace(scan, problem=problem.solving(n_factors=int(count)), moments=moments)


def _without_noise(run: Run, scan: Scan, multiple: Any) -> tuple[Scan, Any]:
    """Take out a multiple of the shares of the variances that Poisson counting makes."""
    shares = scan.poisson_shares
    if shares is None:
        if multiple not in ("auto", 0):
            raise InputError(
                "count_noise needs a column with the poisson or negative_binomial loss, and its "
                "anchor."
            )
        return scan, multiple
    problem, moments = scan.problem, scan.moments
    shares[has_twin(moments.covariance)] = 0.0  # copies share their noise
    if multiple == "auto" and run.plan.select != "auto" and problem.n_rows <= problem.n_varying:
        multiple = 0.0  # S is singular, so a penalised solve has no room for any
    elif multiple == "auto":
        evidence = evidence_from(problem.solve_spec, moments, np.inf)
        multiple = noise_multiple(replace(evidence, observed=moments.complete, noise_shares=shares))
    problem = problem.solving(noise_shares=multiple * shares)
    moments = with_noise_settled(problem.solve_spec, moments)
    return replace(scan, problem=problem, moments=moments), float(multiple)
