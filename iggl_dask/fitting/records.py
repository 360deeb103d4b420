"""The stored form of records, in checkpoints and scans. docs/checkpoint-format.md describes it."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from iggl_dask._sizes import bytes_in
from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.chance import Chance, Grouped
from iggl_dask.covariance.moments import Frozen, Moments
from iggl_dask.design.resampling import Draw
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.point import Listed, Point
from iggl_dask.fitting.problem import MeanModel, Problem, SolveSpec
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.passes.profile import Profile
from iggl_dask.passes.spec import Iterate
from iggl_dask.passes.sums import Margins, Sums
from iggl_dask.search.edge_tests import Tested
from iggl_dask.search.rounds import Standing
from iggl_dask.search.thresholds import Thresholds

T = TypeVar("T")
F = TypeVar("F", bound=Fit)
_log = logging.getLogger("iggl_dask")
# Keys never change. One is kept in the attribute of its own name, or as `key=attribute` in another.
# Those after a + came with later versions, and their attributes' defaults serve for older records.
_KEYS = {
    FitSequence: "name lams n_edges max_edges draw scored keeps_refit points frozen warm phi at "
    "free_share n_passes history changes best accepted damping n_held",
    DefaultFit: "name draw scored points frozen warm phi at free_share n_passes history changes "
    "thresholds",
    Point: "lam precision coefficients n_edges phi gap converged trouble cycled history n_passes "
    "down_weighted outliers scores refit refit_log_det + loadings variance noise_shares "
    "thresholds tests left_out nodewise ridge tallies listed",
    Listed: "+ keys sizes",
    Iterate: "precision coefficients phi everywhere generation prior",
    Frozen: "spread isolated missing_share closure=total_loading + noise_shares",
    Draw: "stream seed replicate low high invert",
    Sums: "half down_weighted weight loss unsettled outliers steps powers + profile margins",
    Margins: "+ half design along_curves",
    Batches: "+ pairs values weights steps step_sizes",
    Profile: "+ powers design noise",
    Thresholds: "+ levels sizes dispersions",
    Standing: "+ number tests thresholds tried coming is_growing",
    Tested: "+ edges sizes standard_errors levels thresholds slopes conditional n_crowded marks",
    # Scans alone hold these.
    Problem: "names coordinates loss_names mean n_rows n_units units=size is_wide digest notes "
    "warnings",
    MeanModel: "names start transform",
    SolveSpec: "owners constant missing_share total_direction rounding noise_shares n_factors "
    "firmness=min_curvature rejects units=data_scale variance rows_per_weight guarded "
    "steps_first chance + n_nonzero grouped",
    Grouped: "+ listed others degrees",
    Chance: "n cumulants clustering informed",
    Moments: "coefficients frozen entropy weight loss down_weighted unsettled outliers steps "
    "left_out loadings",
}
# The keys that hold records of their own, in any kind of record or in just one.
_NESTED: dict[str | tuple[type, str], type] = {
    "draw": Draw,
    "frozen": Frozen,
    "at": Iterate,
    "accepted": Iterate,
    "best": Point,
    "points": Point,
    (Point, "listed"): Listed,
    "profile": Profile,
    "margins": Margins,
    "thresholds": Thresholds,
    "mean": MeanModel,
    "chance": Chance,
    "grouped": Grouped,
    (Standing, "tests"): Tested,
}


def _attributes(kind: type) -> dict[str, str]:
    """By their keys."""
    entries = (entry.split("=") for entry in _KEYS[kind].replace("+", "").split())
    return {names[0]: names[-1] for names in entries}


def resumed_fit(checkpoint: Checkpoint, fit: F) -> F:
    """The fit as far as the checkpoint has taken it."""
    record = checkpoint.get(fit.name)
    return fit if record is None else replace(fit, **_values_in(type(fit), record))


def keep_fit(checkpoint: Checkpoint, fit: Fit) -> None:
    if fit.points and fit.points[-1].traceback:
        _log.info("%s failed:\n%s", fit.name, fit.points[-1].traceback)
    checkpoint.put(fit.name, to_record(fit))


def remembered(
    checkpoint: Checkpoint, name: str, compute: Callable[[], T], kind: type[T] | None = None
) -> T:
    """The record, or else a new value. One of a `kind` is saved only if that beats redoing it."""
    record = checkpoint.get(name)
    if record is not None:
        return from_record(kind, record)  # type: ignore[no-any-return]
    started = time.monotonic()
    value = compute()
    if kind is None or checkpoint.is_worth(bytes_in(value), time.monotonic() - started):
        checkpoint.put(name, to_record(value))
    return value


def to_record(value: Any) -> Any:
    """Plain data for `Checkpoint.put`."""
    if type(value) in _KEYS:
        return {
            key: to_record(getattr(value, name)) for key, name in _attributes(type(value)).items()
        }
    return [to_record(each) for each in value] if isinstance(value, list) else value


def from_record(kind: type | None, record: Any, **rest: Any) -> Any:
    """`rest` holds the attributes that are not stored."""
    if kind is None or record is None:
        return record
    if isinstance(record, list):
        return [from_record(kind, each) for each in record]
    return kind(**_values_in(kind, record), **rest)


def _values_in(kind: type, record: dict[str, Any]) -> dict[str, Any]:
    """By attribute. Up to version 3 both kinds of fit had all the keys of either, and two more."""
    values = {}
    for key, name in _attributes(kind).items():
        if key in record:
            values[name] = from_record(_NESTED.get((kind, key), _NESTED.get(key)), record[key])
    return values
