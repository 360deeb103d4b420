"""From the first two reads of the rows to the problem, its route and the spec of its passes."""

from typing import Any, NamedTuple

import numpy as np

from iggl_dask.covariance.chance import SampleSize
from iggl_dask.data.corpus.remarks import SPLIT
from iggl_dask.data.reading import listed
from iggl_dask.data.source import Source
from iggl_dask.design.columns import Roles
from iggl_dask.design.layout import RowLayout
from iggl_dask.design.marginals import MarginalSpec, MarginalSums, read_marginals
from iggl_dask.design.variables import Variables
from iggl_dask.engine.engine import Engine
from iggl_dask.errors import InputError
from iggl_dask.fitting.problem import PHI_TIMES_NORM, MeanModel, Problem, SolveSpec, asked_by
from iggl_dask.losses.table import LossTable
from iggl_dask.passes.frequencies import Kinds, kinds_of
from iggl_dask.passes.profile import profile_spec
from iggl_dask.passes.sparse_gram import ZeroCurves, zero_curves
from iggl_dask.passes.spec import PassSpec
from iggl_dask.planning import route
from iggl_dask.planning.plan import Plan
from iggl_dask.results.views.summary import printable
from iggl_dask.scanning.absorbing import with_levels_absorbed
from iggl_dask.scanning.first_reads import (
    Fitted,
    fit_marginals,
    marginal_spec,
    read_survey,
    with_rows,
)

_MANY_UNITS = 5000  # twenty in a batch; fewer rows are quick to weigh one by one
_MOSTLY_MISSING = 0.5  # past this, a column is more its neighbours' guess than data
# Single precision halves the product's cost, and is used once that cost is felt (n·m²).
_SINGLE_PRECISION_FROM = 5e9
_SINGLE_PRECISION_TOLERANCE = 1e-5
_SINGLE_ROUNDING = 1e-6
_BYTES_PER_ROW = 16  # where it starts, in the two ranges of columns that a task takes


class Prepared(NamedTuple):
    problem: Problem
    pass_spec: PassSpec
    wanted: MarginalSpec  # of the marginal pass
    kinds: Kinds


def prepare(plan: Plan, engine: Engine, source: Source, roles: Roles) -> Prepared:
    if source.n_rows == 1 and source.counting:
        raise InputError(
            f"A graph needs two rows or more, and there is one document. Give {SPLIT}."
        )
    chosen, rereads = read_survey(plan, engine, source, roles)
    wanted = marginal_spec(plan, chosen, roles)
    gathered = read_marginals(engine, "Fitting the marginals", chosen.layout, wanted)
    chosen = with_rows(plan, source, roles, chosen, gathered)
    for doubt in chosen.warnings:  # while a mistake still costs little
        engine.progress.say(f"Warning: {printable(doubt)}")
    fitted = fit_marginals(chosen, gathered, wanted)

    layout = chosen.layout
    if (fitted.table.min_curvature == 0).any():
        rereads = rereads or "a loss needs several passes; give it a larger anchor"
    m = len(fitted.table)
    is_wide = route.takes_wide_route(plan, engine, source.n_rows, m, rereads)
    spec = _solve_spec(plan, roles, layout, fitted, gathered)
    pass_spec = _pass_spec(plan, chosen, fitted, gathered, wanted, spec, is_wide)
    if is_wide:
        for_ranges = _BYTES_PER_ROW * source.n_rows if pass_spec.curves else 0
        engine.check_room_for_a_pass(pass_spec.result_bytes, for_ranges)
    problem = Problem(
        solve_spec=spec,
        names=chosen.columns.name.tolist(),
        coordinates=_coordinate_names(fitted),
        loss_names=chosen.losses.each("name", object).tolist(),
        mean=_mean_model(pass_spec, _term_names(layout, roles)[: pass_spec.n_terms]),
        n_rows=gathered.n_rows,
        n_units=pass_spec.n_units,
        size=effective_size(gathered),
        is_wide=is_wide,
        digest=chosen.survey.digest,
        notes=chosen.notes,
        warnings=chosen.warnings,
        rereads=rereads,
        resample_by="batches" if is_wide else _way_to_resample(plan, rereads, pass_spec.n_units),
    )
    if is_wide or m > route.WIDE_FROM:
        engine.progress.say(problem.route.description)
        problem = problem.noting([problem.route.description])
    if roles.absorbed:
        problem, pass_spec = with_levels_absorbed(plan, engine, roles, problem, pass_spec)
    return Prepared(_noting_gaps(problem), pass_spec, wanted, kinds_of(chosen))


def _coordinate_names(fitted: Fitted) -> list[str]:
    coordinates = fitted.table.coordinates
    names = fitted.columns.name[coordinates.column]
    level_fits = [fit for fit in fitted.fits if fit.marginal.level is not None]
    level_fits.sort(key=lambda fit: fit.columns[0])
    suffixes = np.array([f"={fit.marginal.level}" for fit in level_fits], object)
    names[~np.isnan(coordinates.match)] += suffixes
    return names.tolist()  # type: ignore[no-any-return]


def _solve_spec(
    plan: Plan, roles: Roles, layout: RowLayout, fitted: Fitted, gathered: MarginalSums
) -> SolveSpec:
    method = plan.options.method
    columns = fitted.columns
    table = fitted.table
    owners = table.coordinates.column
    constant = fitted.constant[owners]
    steps_first = method.start == "data" or bool(table.of_losses("reparameterised").any())
    has_more_terms = roles.covariate_names or layout.parts or layout.own_totals
    is_plain = layout.has_design and not has_more_terms
    is_large = gathered.n_rows * len(owners) ** 2 >= _SINGLE_PRECISION_FROM
    is_single = is_plain and is_large and method.tol >= _SINGLE_PRECISION_TOLERANCE
    is_exact = constant | ~np.isnan(table.coordinates.match)
    is_counted = table.of_losses("_is_count") | (layout.view == "presence")
    count_means = np.nan_to_num(columns.mean)[owners] * is_counted * layout.offset_is_total
    return SolveSpec(
        **asked_by(plan.options, columns.name.tolist(), owners),
        **of_these_rows(gathered, layout, owners, constant, count_means),
        owners=owners,
        min_curvature=table.min_curvature,
        rejects=table.coordinates.robust & (table.coordinates.anchor == 0),
        data_scale=table.data_scale,
        variance=np.where(is_exact, 1.0, columns.variance[owners] * table.coordinates.gain**2),
        rounding=_SINGLE_ROUNDING if is_single else 1e-12,
        guarded=table.of_losses("_is_discrete")
        & ~constant
        & (method.guard_rare and not steps_first),
        steps_first=steps_first,
    )


def of_these_rows(
    gathered: MarginalSums,
    layout: RowLayout,
    owners: np.ndarray,
    constant: np.ndarray,
    count_means: np.ndarray,
) -> dict[str, Any]:
    """The fields of a `SolveSpec` in which a group differs from all rows.

    `count_means` has the mean of each coordinate that is part of the row total, and otherwise 0.
    """
    missing = (1 - gathered.plain_powers.weight[owners] / gathered.weight).round(12)
    # Whole weights are repeats. Others have no scale, so they count by Kish's effective size.
    rows_per_weight = gathered.weight / gathered.squared_weight if gathered.n_fractional else 1.0
    return {
        "constant": constant,
        "missing_share": np.where(constant | (not layout.has_missing), 0.0, missing),
        # About a count's deviation, given its total.
        "total_direction": np.sqrt(np.abs(count_means)) * layout.in_totals[..., owners],
        "rows_per_weight": rows_per_weight,
        "n_nonzero": gathered.nonzero[owners] * rows_per_weight,
    }


def effective_size(gathered: MarginalSums) -> SampleSize:
    are_repeats = gathered.n_fractional == 0
    return SampleSize.of(gathered.weight_powers, gathered.group_weights, are_repeats)


def _pass_spec(
    plan: Plan,
    chosen: Variables,
    fitted: Fitted,
    gathered: MarginalSums,
    wanted: MarginalSpec,
    spec: SolveSpec,
    is_wide: bool,
) -> PassSpec:
    method = plan.options.method
    layout = chosen.layout
    table = fitted.table
    first_phi = None
    if (table.min_curvature == 0).any():
        first_phi = PHI_TIMES_NORM if method.phi in (None, "varying") else float(method.phi)
    can_be_sparse = layout.has_design and not (layout.has_missing or layout.absorbs or first_phi)
    removes_noise = method.count_noise != 0 and method.algorithm != "mm"
    is_noisy = table.of_losses("_is_count") & (table.min_curvature > 0) & removes_noise
    # These need to know what chance can do, whatever the columns.
    has_tests = plan.select == "auto" or method.factors or plan.task in ("scan", "compare")
    has_profile = has_tests or spec.guarded.sum() > 1 or is_noisy.any()
    return PassSpec(
        layout=layout,
        table=table,
        n_terms=gathered.n_terms + layout.n_powers,
        dtype=np.float32 if spec.rounding == _SINGLE_ROUNDING else np.float64,
        curves=_curves(table, gathered, chosen.filled, method.tol) if can_be_sparse else None,
        n_cells=chosen.survey.n_nonzero[layout.variables],
        centre=wanted.centre,
        n_units=gathered.n_groups if wanted.has_groups else wanted.n_rows,
        groups=gathered.group_values if wanted.has_groups else None,
        profiled=table.of_losses("reparameterised"),
        first_phi=first_phi,
        tolerance=method.tol,
        profile=profile_spec(layout, gathered, is_noisy) if has_profile else None,
        is_wide=is_wide,
    )


def _way_to_resample(plan: Plan, rereads: str, n_units: int) -> str:
    asked = plan.options.method.resample_by
    is_rows = rereads or n_units < _MANY_UNITS or plan.resumed_by_rows
    return "rows" if asked == "auto" and is_rows else asked


def _noting_gaps(problem: Problem) -> Problem:
    spec = problem.solve_spec
    notes = []
    warnings = []
    if flat := problem.names_of(spec.constant):
        notes.append(f"Constant or empty columns stay as isolated nodes: {listed(flat, 5)}.")
    if spec.missing_share.any():
        _, first_coordinates = np.unique(spec.owners, return_index=True)
        share = spec.missing_share[first_coordinates].mean()
        notes.append(f"{share:.2%} of cells are missing; they carry no loss.")
    if thin := problem.names_of(spec.missing_share > _MOSTLY_MISSING):
        warnings.append(
            f"More than half of the cells are missing in {listed(thin, 5)}. Their edges rest on "
            "few rows, and on cells filled from their neighbours; consider excluding them."
        )
    return problem.noting(notes, warnings)


def _term_names(layout: RowLayout, roles: Roles) -> list[str]:
    offset = "log_total" if layout.offset_is_total else "offset"
    centre = 0
    if layout.n_powers and layout.design_centre is not None:
        centre = layout.design_centre[-1]
    powers = [f"({offset}{-centre:+.6g})^{power}" for power in range(2, 2 + layout.n_powers)]
    marks = [f"group={label}" for label in layout.parts.labels[1:]] if layout.parts else []
    totals = [name for total in layout.own_totals for name in total.term_names]
    return ["intercept", *roles.covariate_names, *totals, *marks, offset, *powers]


def _mean_model(spec: PassSpec, names: list[str]) -> MeanModel:
    """Undo the standardising of the design, and of continuous columns."""
    table = spec.table
    layout = spec.layout
    if not names:
        return MeanModel(names, np.empty((0, len(table))), np.empty((0, 0)))
    assert layout.design_scale is not None and layout.design_centre is not None
    powers = layout.design_scale[-1] ** np.arange(2, 2 + layout.n_powers)
    transform = np.diag(1 / np.append(layout.design_scale, powers))
    transform[0] -= layout.design_centre[1:] @ transform[1 : len(layout.design_centre)]
    start = transform @ (table.coordinates.mean[:, :-1].T * table.data_scale)
    start[0] += np.where(table.is_location, table.coordinates.shift, 0.0)
    return MeanModel(names, start, transform)


def _curves(
    table: LossTable, gathered: MarginalSums, filled: np.ndarray, tolerance: float
) -> ZeroCurves | None:
    """The zero curves, if the sparse first pass applies and is the cheaper one."""
    m = len(table)
    per_row = filled.sum()
    # Rough nanoseconds a row: solving cells, and then pairs of them.
    sparse_cost = 40 * per_row + 0.6 * per_row**2
    dense_cost = 10 * m + 0.006 * m**2
    has_slopes = table.coordinates.mean[:, 1:-1].any()
    if sparse_cost > dense_cost or has_slopes or not np.isnan(table.coordinates.match).all():
        return None
    return curves_over(table, gathered, tolerance)


def curves_over(table: LossTable, gathered: MarginalSums, tolerance: float) -> ZeroCurves | None:
    with table.bound() as coordinates:
        return zero_curves(
            coordinates, gathered.lowest_offset, gathered.highest_offset, 1e-4 * tolerance
        )
