"""Settle, from the first pass, what chance can do and what to take out of S."""

from dataclasses import replace

import numpy as np

from iggl_dask.covariance.chance import chance_from
from iggl_dask.covariance.corrections import has_twin, room_for_noise, top_factors
from iggl_dask.covariance.moments import corrected
from iggl_dask.errors import InputError
from iggl_dask.fitting import w_step
from iggl_dask.fitting.driver import Driver
from iggl_dask.pruning.calibration import factor_count, is_common_cause, noise_multiple
from iggl_dask.pruning.evidence import Evidence


def settle_corrections(driver: Driver) -> None:
    """Complete the driver's `SolveSpec`. A checkpoint keeps the choices, so they hold for a run."""
    problem, method = driver.problem, driver.options.method
    spec, profile_spec = problem.solve_spec, problem.pass_spec.profile
    saved = driver.checkpoint.get("corrections") or {}
    n_factors, multiple = (
        saved.get("factors", method.factors),
        saved.get("count_noise", method.count_noise),
    )
    if profile_spec is not None:
        raw, profile = driver.raw_moments, driver.first_sums.profile
        assert profile is not None
        variance = raw.covariance.variance
        chance = chance_from(
            profile, profile_spec.n_strata, raw.coefficients, variance, problem.units
        )
        spec = replace(spec, chance=chance)
    if n_factors == "auto":
        driver.engine.progress.update("Counting hidden factors", 0, None)
        evidence = w_step.evidence_from(spec, w_step.completed(spec, raw, None), 1)
        n_factors = driver.engine.solve(factor_count, evidence)
        driver.engine.progress.finish("Counting hidden factors")
    _check_room_for(
        n_factors, min(int(np.sum(~spec.constant)), problem.n_rows - problem.pass_spec.n_terms)
    )
    spec = replace(spec, n_factors=int(n_factors))
    if n_factors and method.factors != "auto":
        problem.warnings.extend(_factor_doubts(w_step.evidence_from(spec, raw, 1), n_factors))
    if profile_spec is not None and profile is not None and profile_spec.is_noisy.any():
        moments = corrected(spec, raw, is_first=True)
        # Both are means over all rows, in which a missing cell counts as 0.
        present = moments.frozen.spread**2 * (1 - moments.frozen.missing_share)
        shares = profile.noise / raw.weight / present * ~moments.frozen.isolated
        shares[has_twin(moments.covariance)] = 0.0  # two copies do not count independently
        if multiple == "auto":
            complete, evidence = moments.complete, w_step.evidence_from(spec, moments, np.inf)
            multiple = noise_multiple(
                replace(evidence, observed=complete, noise=shares * complete.variance)
            )
        spec = replace(spec, noise_shares=multiple * shares)
        if (
            method.count_noise != "auto"
            and (room := room_for_noise(moments.complete, shares)) < multiple
        ):
            problem.notes.append(
                f"count_noise was lowered from {multiple:g} to {room:.2g}; S has no more room."
            )
    elif multiple not in ("auto", 0):
        raise InputError(
            "count_noise needs a column with the poisson or negative_binomial loss, and its anchor."
        )
    if not saved and (n_factors or profile_spec is not None):
        driver.checkpoint.put("corrections", {"factors": n_factors, "count_noise": multiple})
    driver.problem = replace(problem, solve_spec=spec)


def _factor_doubts(evidence: Evidence, n_factors: int) -> list[str]:
    vectors = top_factors(evidence.observed, n_factors)[1]
    n_real = sum(is_common_cause(evidence, vector) for vector in vectors)
    doubt = (
        f"Only {n_real} of the {n_factors} factors link many variables beyond chance. Removing the "
        'others can hide edges or make false ones; ask for fewer, or for factors="auto".'
    )
    return [doubt] if n_real < n_factors else []


def _check_room_for(n_factors: int, rank: int) -> None:
    if n_factors > max(rank - 2, 0):
        raise InputError(
            f"factors is {n_factors}, but the data varies in only {rank} directions, and a graph "
            f"needs two of them. Give at most {max(rank - 2, 0)}, or auto."
        )
