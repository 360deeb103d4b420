"""From the sums of the first pass to a `Scan`: what chance can do, and what to take out of S."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from iggl_dask.covariance.chance import chance_from
from iggl_dask.covariance.corrections import has_twin, loadings_of, top_factors
from iggl_dask.covariance.moments import moments_of, with_noise_settled, without_factors
from iggl_dask.covariance.screen import MOST_CANDIDATES, Screen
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
_ROOM_FOR_A_SEARCH = 2**22  # pairs, so that a block of near-copies does not crowd out all others
_BYTES_PER_CANDIDATE = 300  # twice what a solve holds of each


def scan_of(run: Run, like: Scan | None = None) -> Scan:
    """The run's scan. A group of a comparison takes the corrections of the scan that it is `like`.

    A replicate takes the same steps in its task, with their sizes given: see `moments.corrected`.
    """
    if not isinstance(saved := run.origin, Scan):
        return _corrected(run, _uncorrected(run, run.rows.read_first_pass()), like)
    scan = replace(saved, problem=_with_screen(run, saved.problem), settings=run.settings)
    if not changed_corrections(saved, run.plan):
        return scan
    frozen = replace(scan.moments.frozen, noise_shares=0.0)  # it has no factors
    return _corrected(run, replace(scan, moments=replace(scan.moments, frozen=frozen)), None)


def _uncorrected(run: Run, sums: Sums) -> Scan:
    problem, wanted, noise = run.rows.problem, run.rows.pass_spec.profile, None
    try:
        moments = moments_of(
            problem.solve_spec, sums, unformed=lambda *given: run.rows.pairs.covariance(*given)
        )
    except FloatingPointError as error:
        raise InputError(
            f"The first pass failed: {error}. Keep the default start, anchor and phi."
        ) from error
    if wanted and sums.profile:
        fitted = moments.coefficients, moments.covariance.variance, problem.size
        problem = problem.solving(chance=chance_from(sums.profile, wanted.n_strata, *fitted))
        scale = absorbed.scale if (absorbed := run.rows.pass_spec.absorbed) else 1.0
        noise = sums.profile.noise / scale**2 if wanted.is_noisy.any() else None
    return Scan(_with_screen(run, problem), moments, run.settings, noise, sums=sums)


def _corrected(run: Run, scan: Scan, like: Scan | None) -> Scan:
    """A checkpoint keeps what "auto" chose, so that it holds for the whole run."""
    asked = {name: getattr(run.plan.options.method, name) for name in ("factors", "count_noise")}
    known = (
        asked | dict(like.corrections if like else {}) | (run.checkpoint.get("corrections") or {})
    )
    scan = _without_factors(run, scan, known["factors"])
    screen = scan.problem.solve_spec.screen
    assert screen is not None
    S, notes = screen.read_held(
        scan.moments.covariance, lambda *given: run.rows.pairs.read_candidates(*given)
    )
    scan = replace(scan, moments=replace(scan.moments, covariance=S))
    scan, multiple = _without_noise(run, scan, known["count_noise"])
    chosen = {"factors": scan.problem.solve_spec.n_factors, "count_noise": multiple}
    if chosen != known:
        run.checkpoint.put("corrections", chosen)
    return replace(scan, problem=scan.problem.noting(notes), corrections=chosen)


def _with_screen(run: Run, problem: Problem) -> Problem:
    plan, spec, m = run.plan, problem.solve_spec, len(problem.coordinates)
    n, searches = spec.chance.n if spec.chance else problem.size.n, plan.select == "auto"
    # A pair with under half of its penalty is hardly ever an edge.
    level = min(Screen.usual_level(m), plan.least_lam * n**0.5 / 2)
    wanted = max(MOST_CANDIDATES * m, _CANDIDATES_PER_EDGE * (plan.n_edges or 0))
    wanted = min(max(wanted, _ROOM_FOR_A_SEARCH * searches), m * m)
    most = run.engine.n_held_here(wanted, _BYTES_PER_CANDIDATE)
    # A scan must also serve a given λ, at which only guarded pairs are judged by their tails.
    only_searches = searches and plan.task != "scan"
    marks = spec.guarded | only_searches, (bands_of(spec.n_nonzero, n) > 0) | (not only_searches)
    return problem.solving(screen=Screen(n, spec.chance, *marks, spec.penalty.free, most, level))


def _without_factors(run: Run, scan: Scan, count: Any) -> Scan:
    if not count:
        return scan
    problem, S, spec = scan.problem, scan.moments.covariance.whole, scan.problem.solve_spec
    evidence = evidence_from(spec, w_step.completed(spec, scan.moments, None), 1)
    n_vectors = most_factors(evidence) + 1 if count == "auto" else count
    run.engine.progress.update(_COUNTING, 0, None)
    values, vectors = top_factors(S, n_vectors, partial(remembered, run.checkpoint, "factors"))
    filled = evidence.observed.whole  # is S, unless cells are missing
    judged = (values, vectors) if filled is S else top_factors(filled, n_vectors)
    if count == "auto":
        count = run.engine.solve(factor_count, *factor_trials(evidence, *judged))
    elif run.plan.options.method.factors != "auto":
        n_real = sum(are_common_causes(evidence, judged[1]))
        doubt = (
            f"Only {n_real} of the {count} factors link many variables beyond chance. Removing "
            'the others can hide edges or make false ones; ask for fewer, or factors="auto".'
        )
        problem = problem.noting(warnings=[doubt] * bool(n_real < count))
    run.engine.progress.finish(_COUNTING)
    loadings = loadings_of(values[:count], vectors[:count])
    moments = without_factors(scan.moments, loadings) if count else scan.moments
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
