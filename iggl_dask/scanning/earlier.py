"""What a checkpoint of an earlier release means for its run. No other code knows of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from iggl_dask.data.source import Source
from iggl_dask.design.choices.fractions import Fractions, judge_fractions
from iggl_dask.design.choices.totals import Total, of_total
from iggl_dask.design.survey import Survey
from iggl_dask.design.variables import Rules
from iggl_dask.engine.checkpoint import VERSION, Checkpoint
from iggl_dask.losses.table import Assigned
from iggl_dask.options import AS_FIRST_COUNTED, OPTIONS
from iggl_dask.planning.plan import Plan
from iggl_dask.planning.settings import as_settings

# The values of later options under which checkpoints of version 1 were made.
_OF_VERSION_1 = {"offset_degree": 1, "guard_rare": False, "count_noise": 0, "factors": 0}
_OF_VERSION_2 = AS_FIRST_COUNTED | {"feature_types": "none"}
_KEPT_RULES = "The run keeps the rules of the earlier release that began its checkpoint."
_SEARCHED_AGAIN = (
    "The checkpoint is from an earlier release, which chose edges by other rules. Its passes were "
    "reused, and the default graph and any replicates of it were computed again."
)
_RESAMPLED_AGAIN = (
    "The checkpoint is from an earlier release, whose replicates followed other rules. Its passes "
    "and its graph were reused, and the batch sums and replicates were computed again."
)
_SEARCHED_BY_REPLICATES = 181  # variables, up to which that is still so


def resumed(plan: Plan, checkpoint: Checkpoint) -> Plan:
    """A run keeps its route, though the memory that chose it may have changed, and its rules."""
    if len(checkpoint):
        plan = replace(plan, resumed_route=checkpoint.get("route") or "dense")
    if checkpoint.version < 3 or checkpoint.get("counting"):
        plan = replace(plan, inherited=_OF_VERSION_2, rules=Rules(judge_fractions=_never_counts))
    if checkpoint.version > 1:
        return plan
    rules = Rules(_first_losses, _first_total, _never_counts)
    plan = replace(plan, inherited=_OF_VERSION_1 | _OF_VERSION_2, rules=rules)
    has_replicates = bool(checkpoint.names(r"(replicate|fold|stars)-\d+"))
    by_rows = has_replicates and checkpoint.get("resampling") != "batches"
    plan = replace(plan, resumed_by_rows=by_rows, notes=(*plan.notes, _KEPT_RULES))
    return plan.along_a_path("a checkpoint of an earlier release")


def claim(
    checkpoint: Checkpoint, plan: Plan, identity: dict[str, Any], digests: dict[str, str]
) -> list[str]:
    """Refuse the records of another run, and migrate those of this one. Gives a note if it must.

    An option that a checkpoint predates had its default, or the first release's rule.
    """
    implied = as_settings({name: option.default for name, option in OPTIONS.items()})
    if checkpoint.version == 1:
        checkpoint.claim(identity, implied | _OF_VERSION_1)
        return []
    checkpoint.claim(identity | digests, implied)
    if checkpoint.version == VERSION:
        return []
    if checkpoint.version == 2:
        outdated, note = _outdated_in_version_2(checkpoint, plan), _SEARCHED_AGAIN
        checkpoint.put("counting", AS_FIRST_COUNTED)
    else:
        n_coordinates = len(identity["the variables"])
        outdated, note = _outdated_in_version_3(checkpoint, plan, n_coordinates), _RESAMPLED_AGAIN
    checkpoint.upgrade(outdated)
    return [note] if outdated else []


def _outdated_in_version_2(checkpoint: Checkpoint, plan: Plan) -> list[str]:
    outdated = checkpoint.names(r"group-\d+-batches")
    if plan.select == "auto":
        outdated += checkpoint.names(r"(group-\d+-)?(fit|default|replicate-\d+)")
    if plan.select == "auto" and plan.task in ("bootstrap", "scan"):
        outdated += checkpoint.names("batches")
    return outdated


def _outdated_in_version_3(checkpoint: Checkpoint, plan: Plan, n_coordinates: int) -> list[str]:
    """A default graph's replicates still hold only if they weighed the rows of few variables."""
    if plan.select != "auto" or plan.task not in ("bootstrap", "scan"):
        return []
    if n_coordinates > _SEARCHED_BY_REPLICATES:
        return checkpoint.names(r"replicate-\d+|batches|default")
    return checkpoint.names(r"replicate-\d+") if checkpoint.get("resampling") == "batches" else []


def _never_counts(survey: Survey, *rest: Any) -> Fractions:
    return Fractions(survey, [], judge_fractions(survey, *rest).warnings)


def _first_losses(
    source: Source, variables: np.ndarray, survey: Survey, view: str | None, _: object
) -> np.ndarray:
    """`guess_losses` as it was. Version 1 does not record the losses."""
    if view is not None:
        return np.full(len(variables), "bernoulli" if view == "presence" else "tukey")
    n = survey.n_rows
    distinct = survey.n_distinct[variables]
    low = survey.low[variables]
    high = survey.high[variables]
    mean = survey.mean[variables]
    filled = survey.n_nonzero[variables] / n
    text = np.isin(variables, list(source.levels))
    whole = survey.is_count[variables] & ~text
    varies = distinct > 1
    several = whole & (distinct > 2)

    most_variance = mean * min(0.85, 1 - 2.5 * np.sqrt(2 / n))
    narrow = (mean > 1) & (survey.variance[variables] < most_variance)
    short = several & (high <= 10) & (filled > 0.2)
    usual_top = np.argmax(np.bincount(high[short].astype(int), minlength=1))
    at_top = short & (high == usual_top)
    at_top &= at_top.sum() >= max(4, 0.8 * several.sum())
    rating = several & (narrow | (short & (low > 0)) | at_top)

    count = several & ~rating
    rare = whole & (distinct == 2) & (low == 0) & ((filled < 0.05) | (n * filled**2 < 10))
    if whole[varies].all() and count.any() and (count | rare)[varies].mean() >= 0.9:
        count = whole
    cases = [count, text & (distinct > 2), text | (distinct == 2), rating | ~varies]
    kinds = np.select(cases, ["poisson", "multinomial", "bernoulli", "gaussian"], "tukey")
    if varies.any() and len(set(kinds[varies])) == 1:
        kinds[~varies & ~text & (whole | ~count.any())] = kinds[varies][0]
    return kinds


def _first_total(
    survey: Survey,
    is_number: np.ndarray,
    variables: np.ndarray,
    losses: Assigned,
    view: str | None,
    asked: str,
    *_: object,
) -> Total:
    """`choose_total` as it was."""
    are_counts = np.all((survey.n_distinct[variables] < 2) | losses.each("_is_count"))
    if view == "presence":
        are_counts = survey.is_count[variables].all() and survey.high[variables].max() > 1
    columns = is_number & (survey.is_count if are_counts else survey.low >= 0)
    is_offset = asked == "total" or (asked == "auto" and bool(are_counts))
    notes = [of_total(columns)] if is_offset else []
    return Total(is_offset, columns, notes, [])
