"""A driver that has only a scan, and the questions that it must refuse."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.chance import Chance
from iggl_dask.covariance.moments import Moments
from iggl_dask.errors import UnansweredError
from iggl_dask.fitting.drivers.base import Driver
from iggl_dask.fitting.identity import as_setting
from iggl_dask.fitting.problem import Problem, asked_by
from iggl_dask.fitting.scans.contents import Contents
from iggl_dask.fitting.wide.route import least_lam, obstacle_in_call
from iggl_dask.options import OF_A_QUESTION, OPTIONS, Options

# A scan that kept the whole of S can change these, unless it was itself given them.
_CORRECTIONS = ("guard_rare", "count_noise", "factors")
_FREE = {*OF_A_QUESTION, "fdr", "min_size", "tol", "seed", "max_iter"}


def inherited(scan: Contents, given: Mapping[str, Any], select: str | None) -> dict[str, Any]:
    """The scan's options that hold for a question, once those that it was `given` are checked."""
    for name, value in given.items():
        was = scan.settings.get(name, "auto" if name == "loss" else OPTIONS[name].default)
        is_open = name in _CORRECTIONS and name not in scan.settings and not scan.problem.is_wide
        if name in _FREE or is_open or as_setting(value) == as_setting(was):
            continue
        raise UnansweredError(
            f"{name} is decided when the rows are read, and this scan has {name}={was!r}. "
            f"Drop it here, or scan again with {name}={as_setting(value)!r}."
        )
    names = (*_CORRECTIONS, *(("fdr", "min_size") if select == "auto" else ()))
    return {name: scan.settings[name] for name in names if name in scan.settings}


def problem_for(scan: Contents, options: Options, task: Mapping[str, Any]) -> Problem:
    problem, spec, S = scan.problem, scan.problem.solve_spec, scan.moments.covariance
    spec = replace(spec, **asked_by(options, problem.names, spec.owners))
    spec = replace(spec, guarded=spec.guarded & options.method.guard_rare)
    if options.method.resample_by == "rows":
        raise UnansweredError("A scan has no rows to weigh. Drop resample_by, or give the data.")
    if (lam := least_lam(task)) < S.least_lam:
        raise UnansweredError(
            f"λ = {lam:.3g} is under {S.least_lam:.3g}, the threshold of this scan. Use a larger "
            f"λ, or scan again with lam={lam:g} (--lam)."
        )
    if isinstance(S, Candidates):
        obstacle, free = obstacle_in_call(options.method), spec.penalty.free
        if free is not None and 2 * S.marks(free).sum() < free.nnz:
            obstacle = "a forced edge is none of its candidate pairs; drop it"
        if obstacle:
            raise UnansweredError(
                f'This scan took the wide route, and {obstacle}. Or scan again with route="dense".'
            )
    return replace(problem, solve_spec=spec, notes=[*problem.notes], warnings=[*problem.warnings])


@dataclass
class ScanDriver(Driver):
    scan: Contents

    def __post_init__(self) -> None:
        super().__post_init__()
        method, settings = self.options.method, self.scan.settings
        self._changed = [
            name
            for name in ("factors", "count_noise")
            if getattr(method, name) != settings.get(name, OPTIONS[name].default)
        ]
        if "count_noise" in self._changed and "factors" in settings:
            raise UnansweredError(
                "Scan again with both count_noise and factors, or drop count_noise."
            )
        if not self._changed:
            self.is_settled, self.first_moments = True, self.scan.moments

    @cached_property
    def raw_moments(self) -> Moments:
        """Only a scan without factors is asked for them."""
        moments = self.scan.moments
        return replace(moments, frozen=replace(moments.frozen, noise_shares=0.0))

    def column_facts(self) -> tuple[Chance | None, np.ndarray | None]:
        return self.problem.solve_spec.chance, self.scan.noise

    def batches(self, pairs: sparse.csr_array, n_batches: int) -> Batches:
        if self.scan.batches is None:
            raise UnansweredError(
                "A covariance matrix has no rows to resample. Select by auto, pic or ebic; the "
                "default graph gives each edge a standard error."
            )
        if "factors" in self._changed:
            raise UnansweredError(
                f"To resample, scan again with factors={self.options.method.factors!r} (--factors)."
            )
        return self.scan.batches
