"""Settle, from the first pass, what chance can do, what to take out of S, and what to keep."""

from dataclasses import replace
from typing import Any

import numpy as np

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.corrections import has_twin, room_for_noise, top_factors
from iggl_dask.covariance.screen import MOST_CANDIDATES, Screen
from iggl_dask.errors import InputError
from iggl_dask.fitting import w_step
from iggl_dask.fitting.drivers.base import Driver
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.wide.route import least_lam
from iggl_dask.search.calibration import (
    are_common_causes,
    factor_count,
    factor_trials,
    most_factors,
    noise_multiple,
)

_COUNTING = "Finding hidden factors"
_CANDIDATES_PER_EDGE = 20
_ROOM_FOR_A_SEARCH = 2**22  # pairs, so that a block of near-copies does not crowd out all others
_BYTES_PER_CANDIDATE = 300  # twice what a solve holds of each


def settle_corrections(driver: Driver) -> None:
    """Complete the driver's `SolveSpec`. A checkpoint keeps the choices, so they hold for a run."""
    if driver.is_settled:
        spec = driver.problem.solve_spec
        spec = replace(spec, screen=_screen(driver, spec))
        driver.problem = replace(driver.problem, solve_spec=spec)
        return
    problem, method, (chance, noise) = driver.problem, driver.options.method, driver.column_facts()
    chosen = driver.corrections
    chosen |= driver.checkpoint.get("corrections") or {}
    spec, before = replace(problem.solve_spec, chance=chance), dict(chosen)
    spec = replace(spec, screen=_screen(driver, spec))
    if method.factors:
        chosen["factors"] = _settle_factors(driver, spec, chosen["factors"])
        spec = replace(spec, n_factors=chosen["factors"])
    driver.problem = replace(problem, solve_spec=spec)
    if noise is not None:
        chosen["count_noise"], shares = _settle_noise(driver, spec, noise, chosen["count_noise"])
        spec = replace(spec, noise_shares=chosen["count_noise"] * shares)
    elif method.count_noise not in ("auto", 0):
        raise InputError(
            "count_noise needs a column with the poisson or negative_binomial loss, and its anchor."
        )
    if chosen != before:
        driver.checkpoint.put("corrections", chosen)
    driver.problem, driver.is_settled = replace(problem, solve_spec=spec), True
    if spec.screen and problem.is_wide:
        problem.notes.append(_of_candidates(driver.screened.covariance, spec.screen))


def _screen(driver: Driver, spec: SolveSpec) -> Screen | None:
    m, prunes = len(spec.owners), driver.settings.get("select") == "auto"
    if not (driver.problem.is_wide or prunes):
        return None
    n = spec.chance.n if spec.chance else driver.problem.units.n
    # A pair with under half of its penalty is hardly ever an edge.
    level = min(Screen.usual_level(m), least_lam(driver.settings) * n**0.5 / 2)
    wanted = max(MOST_CANDIDATES * m, _CANDIDATES_PER_EDGE * (driver.settings.get("n_edges") or 0))
    wanted = min(max(wanted, _ROOM_FOR_A_SEARCH * prunes), m * m)
    most = int(min(wanted, driver.engine.room() / _BYTES_PER_CANDIDATE))
    # A scan must also serve a given λ, at which only guarded pairs are judged by their tails.
    judged = spec.guarded | (prunes and driver.settings.get("task") != "scan")
    return Screen(n, spec.chance, judged, spec.penalty.free, most, level)


def _of_candidates(S: Candidates, screen: Screen) -> str:
    note = f"{S.lower.nnz:,} pairs were candidates for edges: those past z = "
    if S.level == screen.level:
        return f"{note}{S.level:.2f}."
    return (
        f"{note}{S.level:.2f}, or a correlation of {S.level / screen.n**0.5:.2g} between common "
        f"columns. The threshold rose from z = {screen.level:.2f}, as only {screen.most:,} fit."
    )


def _settle_factors(driver: Driver, spec: SolveSpec, count: Any) -> int:
    problem, is_chosen = driver.problem, driver.options.method.factors == "auto"
    if is_chosen and count != "auto":
        return int(count)
    evidence = w_step.evidence_from(spec, w_step.completed(spec, driver.raw_moments, None), 1)
    if not is_chosen:
        rank = min(int(np.sum(~spec.constant)), problem.n_rows - len(problem.mean.names))
        _check_room_for(count, rank)
    n_vectors = most_factors(evidence) + 1 if is_chosen else count
    driver.engine.progress.update(_COUNTING, 0, None)
    if evidence.observed is driver.raw_moments.covariance:
        values, vectors = driver.leading(n_vectors)
    else:
        values, vectors = top_factors(evidence.observed, n_vectors)
    if is_chosen:
        trials = factor_trials(evidence, values, vectors)
        count = driver.engine.solve(factor_count, *trials)
    elif (n_real := sum(are_common_causes(evidence, vectors))) < count:
        problem.warnings.append(
            f"Only {n_real} of the {count} factors link many variables beyond chance. Removing "
            'the others can hide edges or make false ones; ask for fewer, or factors="auto".'
        )
    driver.engine.progress.finish(_COUNTING)
    return int(count)


def _settle_noise(
    driver: Driver, spec: SolveSpec, noise: np.ndarray, multiple: Any
) -> tuple[float, np.ndarray]:
    """The multiple to take out, of these shares of the variances that Poisson counting makes."""
    moments = driver.screened
    # Both are means over all rows, in which a missing cell counts as 0.
    present = moments.frozen.spread**2 * (1 - moments.frozen.missing_share)
    shares, S, whole = (
        noise / moments.weight / present,
        moments.complete,
        driver.factor_free.complete,
    )
    shares[moments.frozen.isolated | has_twin(moments.covariance)] = 0.0  # copies share their noise
    if multiple == "auto" and driver.problem.n_rows <= len(shares):
        multiple = 0.0  # S is singular, so it has no room
    elif multiple == "auto":
        evidence = w_step.evidence_from(spec, driver.factor_free, np.inf)
        multiple = noise_multiple(replace(evidence, observed=whole, noise_shares=shares), S)
    elif (
        driver.options.method.count_noise != "auto"
        and (room := room_for_noise(whole, shares, moments.weight * spec.rows_per_weight, S))
        < multiple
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
