"""A scan in place of the rows: the options that it honours, and those that it must refuse."""

from dataclasses import replace
from typing import Any

from iggl_dask.errors import InputError, UnansweredError
from iggl_dask.fitting.problem import asked_by
from iggl_dask.options import OF_A_QUESTION, OPTIONS, RunOptions
from iggl_dask.planning.plan import OF_THE_DEFAULT_GRAPH, Plan
from iggl_dask.planning.route import obstacle_in_call
from iggl_dask.planning.settings import as_setting
from iggl_dask.scanning.scan import Scan

# A scan that kept the whole of S can change these, unless it was itself given them.
_CORRECTIONS = {"guard_rare", "count_noise", "factors"}
_FREE = {*OF_A_QUESTION, *OF_THE_DEFAULT_GRAPH, *vars(RunOptions()), "tol", "seed", "max_iter"}


def asked_of(scan: Scan, plan: Plan) -> tuple[Plan, Scan]:
    """The plan with the options that it inherits, and the scan with the plan's penalty."""
    if plan.task in ("scan", "compare"):
        raise InputError(f"{plan.task} needs the rows, and a scan has none. Give it the data.")
    names = set(_CORRECTIONS)
    if plan.select == "auto":
        names |= OF_THE_DEFAULT_GRAPH
    inherited = {name: scan.settings[name] for name in names & scan.settings.keys()}
    plan = replace(plan, inherited={**plan.inherited, **inherited})
    problem = scan.problem
    guarded = problem.solve_spec.guarded & plan.options.method.guard_rare
    asked = asked_by(plan.options, problem.names, problem.solve_spec.owners)
    scan = replace(scan, problem=problem.solving(**asked, guarded=guarded))
    _check_options(scan, plan)
    _check_route(scan, plan)
    _check_question(scan, plan)
    return plan, scan


def changed_corrections(scan: Scan, plan: Plan) -> set[str]:
    asked = vars(plan.options.method)
    return {name for name in ("factors", "count_noise") if asked[name] != _setting(scan, name)}


def _setting(scan: Scan, name: str) -> Any:
    default = "auto" if name == "loss" else OPTIONS[name].default
    return scan.settings.get(name, default)


def _check_options(scan: Scan, plan: Plan) -> None:
    is_wide = scan.problem.is_wide
    changeable = set(_FREE)
    if not is_wide:
        changeable |= _CORRECTIONS - scan.settings.keys()
    in_call = dict(plan.given)
    if as_setting(plan.loss) != "auto":
        in_call = {"loss": plan.loss, **in_call}
    route = "wide" if is_wide else "dense"
    for name, value in in_call.items():
        asked = as_setting(value if name == "loss" else plan.options.flat[name])
        was = route if name == "route" else _setting(scan, name)
        # None and "auto" leave the choice to the scan where they mean that to the rows too.
        is_left = (value is None and name != "offset") or (name == "route" and asked == "auto")
        if name not in changeable and not is_left and asked != as_setting(was):
            raise UnansweredError(
                f"{name} is decided when the rows are read, and this scan has {name}={was!r}. "
                f"Drop it here, or scan again with {name}={asked!r}."
            )


def _check_route(scan: Scan, plan: Plan) -> None:
    obstacle = obstacle_in_call(plan.options.method)
    forced = scan.problem.solve_spec.penalty.free
    if forced is not None and scan.moments.covariance.lacks(forced):
        obstacle = "a forced edge is none of its candidate pairs; drop it"
    if scan.problem.is_wide and obstacle:
        raise UnansweredError(
            f'This scan took the wide route, and {obstacle}. Or scan again with route="dense".'
        )


def _check_question(scan: Scan, plan: Plan) -> None:
    method = plan.options.method
    changed = changed_corrections(scan, plan)
    if method.resample_by == "rows":
        raise UnansweredError("A scan has no rows to weigh. Drop resample_by, or give the data.")
    lam = plan.least_lam
    if lam < scan.least_lam:
        raise UnansweredError(
            f"λ = {lam:.3g} is under {scan.least_lam:.3g}, the threshold of this scan. Use a "
            f"larger λ, or scan again with lam={lam:g} (--lam)."
        )
    if "count_noise" in changed and "factors" in scan.settings:
        raise UnansweredError("Scan again with both count_noise and factors, or drop count_noise.")
    if plan.resamples and scan.batches is None:
        raise UnansweredError(
            "A covariance matrix has no rows to resample. Select by auto, pic or ebic; the "
            "default graph gives each edge a standard error."
        )
    if plan.resamples and "factors" in changed:
        raise UnansweredError(
            f"To resample, scan again with factors={method.factors!r} (--factors)."
        )
