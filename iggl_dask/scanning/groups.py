"""One group of a comparison, with the variables and the scales of all rows."""

from dataclasses import replace

import numpy as np

from iggl_dask.data.reading import listed
from iggl_dask.design.layout import RowLayout
from iggl_dask.design.marginals import MarginalSums, read_marginals
from iggl_dask.errors import InputError
from iggl_dask.fitting.problem import MeanModel, Problem
from iggl_dask.scanning.prepare import curves_over, effective_size, of_these_rows
from iggl_dask.scanning.rows import Rows
from iggl_dask.scanning.run import Run


def run_of_group(run: Run, number: int, evened: RowLayout | None = None) -> Run:
    """With an `evened` layout, its counts are thinned to the frequencies of the other groups."""
    rows = run.rows
    layout = evened or rows.pass_spec.layout
    assert layout.parts is not None
    layout = replace(layout, parts=replace(layout.parts, only=number))
    wanted = replace(rows.wanted, sampled=np.arange(0))
    gathered = read_marginals(run.engine, "Surveying the group", layout, wanted)
    problem = _problem_of_group(rows, layout, gathered, number)
    pass_spec = replace(rows.pass_spec, layout=layout)
    if evened and pass_spec.curves:  # the rows are now shorter
        curves = curves_over(pass_spec.table, gathered, problem.solve_spec.method.tol)
        pass_spec = replace(pass_spec, curves=curves)
    run = replace(run, origin=replace(rows, problem=problem, pass_spec=pass_spec))
    return run.within(f"evened-{number}" if evened else f"group-{number}")


def _problem_of_group(
    rows: Rows, layout: RowLayout, gathered: MarginalSums, number: int
) -> Problem:
    assert layout.parts is not None
    labels = layout.parts.labels
    pooled = rows.problem
    spec = pooled.solve_spec
    constant = gathered.is_constant[spec.owners] | spec.constant
    if constant.all():
        raise InputError(f"Every column is constant in {labels[number]!r}. Drop its rows.")
    notes = []
    if flat := pooled.names_of(constant & ~spec.constant):
        notes.append(
            "Columns that are constant or empty in this group have no edge in it: "
            f"{listed(flat, 5)}."
        )
    powers = gathered.plain_powers
    means = rows.wanted.centre + powers.total / np.maximum(powers.weight, 1e-300)
    count_means = means[spec.owners] * (spec.total_direction > 0)
    group_fields = of_these_rows(gathered, layout, spec.owners, constant, count_means)
    size = effective_size(gathered)
    absorbed = rows.pass_spec.absorbed
    scale = absorbed.scale if absorbed else 1.0
    marks = [f"group={label}" for label in labels]
    return replace(
        pooled.solving(**group_fields),
        mean=_without_marks(pooled.mean, marks, number),
        n_rows=gathered.n_rows,
        size=size._replace(n=size.n / scale**2),
        n_units_present=gathered.n_groups,
        notes=notes,
        warnings=[],
    )


def _without_marks(mean: MeanModel, marks: list[str], number: int) -> MeanModel:
    """Within a group, the terms that mark the groups are part of the intercept."""
    fold = np.eye(len(mean.names))
    fold[:1] += np.array(mean.names) == marks[number]
    kept = [k for k, name in enumerate(mean.names) if name not in marks]
    return MeanModel(
        names=[mean.names[k] for k in kept],
        start=fold[kept] @ mean.start,
        transform=fold[kept] @ mean.transform,
    )
