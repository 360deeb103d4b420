"""A driver for one group of a comparison, with the variables and the scales of all rows."""

from dataclasses import replace

import numpy as np

from iggl_dask.covariance.chance import Units
from iggl_dask.data.reading import listed
from iggl_dask.design.layout import is_constant
from iggl_dask.design.marginals import Gathered, Wanted, gather
from iggl_dask.errors import InputError
from iggl_dask.fitting.drivers.rows import RowDriver
from iggl_dask.fitting.problem import MeanModel, Problem


def driver_of_group(pooled: RowDriver, number: int, unsettled: Problem) -> RowDriver:
    """`pooled` has been fitted, and `unsettled` is its problem as it was before."""
    engine, pass_spec, spec = pooled.engine, pooled.pass_spec, unsettled.solve_spec
    assert pass_spec.layout.parts is not None
    parts = replace(pass_spec.layout.parts, only=number)
    layout, none = replace(pass_spec.layout, parts=parts), np.empty(0, int)
    coded = np.flatnonzero(np.bincount(spec.owners) > 1)
    wanted = Wanted(unsettled.n_rows, pass_spec.centre, none, coded, pass_spec.groups is not None)
    n_runs = engine.n_runs(72 * len(unsettled.names))
    counting = engine.reduce("marginals", gather, Gathered.total, n_runs, layout, wanted)
    gathered: Gathered = engine.compute("Surveying the group", [counting])[0]
    constant, weight = is_constant(gathered.powers[0])[spec.owners], gathered.weights[0]
    if constant.all():
        raise InputError(f"Every column is constant in {parts.labels[number]!r}. Drop its rows.")
    missing = np.where(constant, 0, 1 - gathered.powers[0, 0, spec.owners] / weight).round(12)
    flat = [unsettled.names[k] for k in np.unique(spec.owners[constant & ~spec.constant])]
    note = (
        f"Columns that are constant or empty in this group have no edge in it: {listed(flat, 5)}."
    )
    means = pass_spec.centre + gathered.powers[0, 1] / np.maximum(gathered.powers[0, 0], 1e-300)
    are_repeats = not gathered.counts[1]
    rows_per_weight = 1.0 if are_repeats else weight / gathered.weights[1]
    spec = replace(
        spec,
        constant=constant | spec.constant,
        missing_share=missing * layout.has_missing,
        total_direction=np.sqrt(np.abs(means[spec.owners])) * (spec.total_direction > 0),
        rows_per_weight=rows_per_weight,
        n_nonzero=gathered.nonzero[spec.owners] * rows_per_weight,
    )
    problem = replace(
        unsettled,
        solve_spec=spec,
        mean=_without_marks(unsettled.mean, [f"group={each}" for each in parts.labels], number),
        n_rows=int(gathered.counts[0]),
        units=Units.of(gathered.weights, gathered.groups[1], are_repeats),
        notes=[note] * bool(flat),
        warnings=[],
    )
    checkpoint, own = pooled.checkpoint.within(f"group-{number}"), replace(pass_spec, layout=layout)
    driver = RowDriver(
        engine, problem, pooled.options, pooled.settings, checkpoint, own, pooled.cleanup
    )
    driver.corrections = dict(pooled.corrections)
    return driver


def _without_marks(mean: MeanModel, marks: list[str], number: int) -> MeanModel:
    """Within a group, the terms that mark the groups are part of the intercept."""
    fold = np.eye(len(mean.names))
    fold[:1] += np.array(mean.names) == marks[number]
    kept = [k for k, name in enumerate(mean.names) if name not in marks]
    return MeanModel(
        [mean.names[k] for k in kept], fold[kept] @ mean.start, fold[kept] @ mean.transform
    )
