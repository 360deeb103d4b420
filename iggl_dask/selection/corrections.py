"""Settle, from the first pass, what chance can do and what to take out of S."""

from dataclasses import replace
from typing import Any

import numpy as np

from iggl_dask.covariance.chance import chance_from
from iggl_dask.covariance.corrections import has_twin, room_for_noise, top_factors
from iggl_dask.covariance.moments import corrected
from iggl_dask.errors import InputError
from iggl_dask.fitting import w_step
from iggl_dask.fitting.driver import Driver
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.pruning.calibration import factor_count, is_common_cause, noise_multiple


def settle_corrections(driver: Driver) -> None:
    """Complete the driver's `SolveSpec`. A checkpoint keeps the choices, so they hold for a run."""
    problem, method = driver.problem, driver.options.method
    profile_spec, is_noisy = problem.pass_spec.profile, False
    chosen = {"factors": method.factors, "count_noise": method.count_noise}
    chosen |= driver.checkpoint.get("corrections") or {}
    spec, before = problem.solve_spec, dict(chosen)
    if profile_spec is not None:
        raw, is_noisy = driver.raw_moments, bool(profile_spec.is_noisy.any())
        profile = driver.first_sums.profile
        assert profile is not None
        fitted = raw.coefficients, raw.covariance.variance
        spec = replace(
            spec, chance=chance_from(profile, profile_spec.n_strata, *fitted, problem.units)
        )
    if method.factors:
        chosen["factors"] = _settle_factors(driver, spec, chosen["factors"])
        spec = replace(spec, n_factors=chosen["factors"])
    if is_noisy:
        chosen["count_noise"], shares = _settle_noise(driver, spec, chosen["count_noise"])
        spec = replace(spec, noise_shares=chosen["count_noise"] * shares)
    elif method.count_noise not in ("auto", 0):
        raise InputError(
            "count_noise needs a column with the poisson or negative_binomial loss, and its anchor."
        )
    if chosen != before:
        driver.checkpoint.put("corrections", chosen)
    driver.problem = replace(problem, solve_spec=spec)


def _settle_factors(driver: Driver, spec: SolveSpec, count: Any) -> int:
    problem, engine = driver.problem, driver.engine
    evidence = w_step.evidence_from(spec, w_step.completed(spec, driver.raw_moments, None), 1)
    if count == "auto":
        engine.progress.update("Counting hidden factors", 0, None)
        count = engine.solve(factor_count, evidence)
        engine.progress.finish("Counting hidden factors")
    if driver.options.method.factors != "auto":
        _check_room_for(
            count, min(int(np.sum(~spec.constant)), problem.n_rows - problem.pass_spec.n_terms)
        )
        vectors = top_factors(evidence.observed, count)[1]
        if (n_real := sum(is_common_cause(evidence, vector) for vector in vectors)) < count:
            problem.warnings.append(
                f"Only {n_real} of the {count} factors link many variables beyond chance. Removing "
                'the others can hide edges or make false ones; ask for fewer, or factors="auto".'
            )
    return int(count)


def _settle_noise(driver: Driver, spec: SolveSpec, multiple: Any) -> tuple[float, np.ndarray]:
    """The multiple to take out, of these shares of the variances that Poisson counting makes."""
    moments, profile = corrected(spec, driver.raw_moments, is_first=True), driver.first_sums.profile
    assert profile is not None
    # Both are means over all rows, in which a missing cell counts as 0.
    present = moments.frozen.spread**2 * (1 - moments.frozen.missing_share)
    shares, S = profile.noise / moments.weight / present, moments.complete
    shares[moments.frozen.isolated | has_twin(moments.covariance)] = 0.0  # copies share their noise
    if multiple == "auto":
        evidence = w_step.evidence_from(spec, moments, np.inf)
        multiple = noise_multiple(replace(evidence, observed=S, noise=shares * S.variance))
    elif (
        driver.options.method.count_noise != "auto"
        and (room := room_for_noise(S, shares)) < multiple
    ):
        driver.problem.notes.append(
            f"count_noise was lowered from {multiple:g} to {room:.2g}; S has no more room."
        )
    return float(multiple), shares


def _check_room_for(n_factors: int, rank: int) -> None:
    if n_factors > max(rank - 2, 0):
        raise InputError(
            f"factors is {n_factors}, but the data varies in only {rank} directions, and a graph "
            f"needs two of them. Give at most {max(rank - 2, 0)}, or auto."
        )
