"""Some of the rows, with the variables and the scales of all: a compared group, or a half."""

from dataclasses import replace

import numpy as np

from iggl_dask.data.reading import listed
from iggl_dask.design.layout import RowLayout
from iggl_dask.design.marginals import MarginalSums, read_marginals
from iggl_dask.design.resampling import Half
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
    gathered = _read_marginals(run, "Surveying the group", layout)
    problem = _problem_of_group(rows, layout, gathered, number)
    pass_spec = replace(rows.pass_spec, layout=layout)
    if evened and pass_spec.curves:  # the rows are now shorter
        curves = curves_over(pass_spec.table, gathered, problem.solve_spec.method.tol)
        pass_spec = replace(pass_spec, curves=curves)
    run = replace(run, origin=replace(rows, problem=problem, pass_spec=pass_spec))
    return run.within(f"evened-{number}" if evened else f"group-{number}")


def run_of_half(run: Run, number: int) -> Run:
    """The units are dealt at random, so a group of rows stays whole."""
    rows = run.rows
    layout = replace(rows.pass_spec.layout, half=Half(run.plan.options.method.seed, number))
    problem = _problem_of_some(rows, layout, _read_marginals(run, "Surveying a half", layout))
    half = replace(rows, problem=problem, pass_spec=replace(rows.pass_spec, layout=layout))
    return replace(run, origin=half).within(f"half-{number}")


def _read_marginals(run: Run, step: str, layout: RowLayout) -> MarginalSums:
    wanted = replace(run.rows.wanted, sampled=np.arange(0))
    return read_marginals(run.engine, step, layout, wanted)


def _problem_of_some(rows: Rows, layout: RowLayout, gathered: MarginalSums) -> Problem:
    spec = rows.problem.solve_spec
    constant = gathered.is_constant[spec.owners] | spec.constant
    powers = gathered.plain_powers
    means = rows.wanted.centre + powers.total / np.maximum(powers.weight, 1e-300)
    count_means = means[spec.owners] * (spec.total_direction > 0)
    own_fields = of_these_rows(gathered, layout, spec.owners, constant, count_means)
    size = effective_size(gathered)
    absorbed = rows.pass_spec.absorbed
    scale = absorbed.scale if absorbed else 1.0
    return replace(
        rows.problem.solving(**own_fields),
        n_rows=gathered.n_rows,
        size=size._replace(n=size.n / scale**2),
        n_units_present=gathered.n_groups,
        notes=[],
        warnings=[],
    )


def _problem_of_group(
    rows: Rows, layout: RowLayout, gathered: MarginalSums, number: int
) -> Problem:
    assert layout.parts is not None
    labels = layout.parts.labels
    pooled = rows.problem
    problem = _problem_of_some(rows, layout, gathered)
    constant = problem.solve_spec.constant
    if constant.all():
        raise InputError(f"Every column is constant in {labels[number]!r}. Drop its rows.")
    notes = []
    if flat := pooled.names_of(constant & ~pooled.solve_spec.constant):
        notes.append(
            "Columns that are constant or empty in this group have no edge in it: "
            f"{listed(flat, 5)}."
        )
    marks = [f"group={label}" for label in labels]
    return replace(problem, mean=_without_marks(pooled.mean, marks, number), notes=notes)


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
