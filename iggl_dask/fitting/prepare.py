"""The marginal fit, and the choices that follow from it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from iggl_dask.covariance.chance import Units
from iggl_dask.data.reading import listed
from iggl_dask.data.source import Source
from iggl_dask.design.columns import Roles, check_levels
from iggl_dask.design.doubts.columns import doubts_of_columns
from iggl_dask.design.doubts.rows import doubts_of_rows
from iggl_dask.design.layout import REASONS, SCALES_IN_A_RANGE, RowLayout, is_constant
from iggl_dask.design.marginals import Gathered, Wanted, gather, with_moments
from iggl_dask.design.parting import with_parts
from iggl_dask.design.variables import Variables, choose_variables
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.progress import Progress
from iggl_dask.errors import InputError
from iggl_dask.fitting.outer_loop import ALGORITHMS
from iggl_dask.fitting.problem import PHI_TIMES_NORM, MeanModel, Problem, SolveSpec, asked_by
from iggl_dask.fitting.wide import route
from iggl_dask.losses import Gaussian, Loss
from iggl_dask.losses.base import Column, Marginal
from iggl_dask.losses.table import LossTable, build_table
from iggl_dask.options import Options
from iggl_dask.passes.profile import profile_spec
from iggl_dask.passes.sparse_gram import ZeroCurves, zero_curves
from iggl_dask.passes.spec import PassSpec
from iggl_dask.results.views.summary import printable

_TESTING = ("scan", "compare")  # tasks that need to know what chance can do, whatever the graph
_MOSTLY_MISSING = 0.5  # past this, a column is more its neighbours' guess than data
_LARGEST_OFFSET = 100.0  # no exposure is e¹⁰⁰, so such an offset was not given as a log
# Single precision halves the product's cost, and is used once that cost is felt (n·m²).
_SINGLE_PRECISION_FROM, _SINGLE_PRECISION_TOLERANCE = 5e9, 1e-5
# A constant column goes through the kernels as zeros, and comes out as an isolated node.
_CONSTANT = Marginal(coefficients=(), curvature=1.0, floor=1.0, bound=1.0, gain=0.0)


def prepare(
    engine: Engine,
    source: Source,
    roles: Roles,
    loss: Any,
    options: Options,
    task: Mapping[str, Any],
    wish: str,
    as_first_released: bool,
) -> tuple[Problem, PassSpec]:
    """`task` holds the call's own arguments, and `wish` is a route or "auto"."""
    rereads = route.rereading_in_call(options.method)
    obstacle = rereads or route.obstacle_in_call(options.method)
    choose_route = partial(route.choose_route, engine, source.n_rows, wish, task)
    chosen = choose_variables(
        engine, source, roles, loss, options, partial(choose_route, obstacle), as_first_released
    )
    doubts = [*chosen.warnings, *doubts_of_columns(source, chosen)]
    if task.get("by") is not None:
        chosen, of_parts = with_parts(engine, source, roles, chosen, options.method.seed)
        doubts += of_parts
    seen, notes, method = chosen.survey, chosen.notes, options.method
    stored, names = chosen.layout.variables, [column.name for column in chosen.columns]
    rereads = rereads or route.rereading_in_data(names, chosen.losses, seen.n_missing[stored])
    choose_route(rereads or obstacle, len(names))
    _announce(engine.progress, source, chosen)
    wanted = Wanted(
        n_rows=source.n_rows,
        centre=np.where(seen.has_zero | (options.columns.view is not None), 0, seen.mean)[stored],
        sampled=np.flatnonzero([each._needs_sample for each in chosen.losses]),
        categorical=np.flatnonzero([each._is_categorical for each in chosen.losses]),
        has_groups=options.rows.groups is not None,
    )
    _check_combinations(chosen, wanted, options)
    n_runs = engine.n_runs(72 * len(names))
    pass_ = engine.reduce("marginals", gather, Gathered.total, n_runs, chosen.layout, wanted)
    gathered: Gathered = engine.compute("Fitting the marginals", [pass_])[0]
    (n_rows, n_fractional, *left_out), (weight, weight_squares) = (
        gathered.counts,
        gathered.weights[:2],
    )
    notes += [
        f"Left out {count:,.0f} of {source.n_rows:,} rows because {reason}."
        for count, reason in zip(left_out, REASONS, strict=True)
        if count
    ]
    layout = _with_standard_design(chosen.layout, gathered, notes)
    if layout.has_offset and layout.has_design:
        layout = replace(layout, n_powers=options.rows.offset_degree - 1)
    doubts[:0] = islice(
        doubts_of_rows(source, replace(chosen, layout=layout), wanted.has_groups), 1
    )
    for doubt in doubts:  # while a mistake still costs little
        engine.progress.say(f"Warning: {printable(doubt)}")
    filled = seen.n_nonzero[stored] / source.n_rows
    columns = with_moments(chosen.columns, gathered, wanted, layout, filled)
    constant = is_constant(gathered.powers[0]) | [column.n_distinct < 2 for column in columns]
    if constant.all():
        raise InputError("Every column is constant or empty, so there is no graph to learn.")
    losses = [
        Gaussian() if flat else each for flat, each in zip(constant, chosen.losses, strict=True)
    ]
    fits = [_fit(*each) for each in zip(losses, columns, constant, strict=True)]
    n_terms = len(gathered.lows) - 1 + layout.n_powers
    table = build_table(losses, fits, n_terms, mean_is_known=not layout.has_design)
    owners = table.coordinates.column
    if (table.firmness == 0).any():
        rereads = rereads or "a loss needs several passes; give it a larger anchor"
    is_wide = choose_route(rereads or obstacle, len(owners)) == "wide"
    if is_wide or len(owners) > route.WIDE_FROM:
        notes.append(route.describe(is_wide))
        engine.progress.say(notes[-1])

    missing_share = np.zeros(len(names))
    if layout.has_missing:
        missing_share = np.where(constant, 0, 1 - gathered.powers[0, 0] / weight).round(12)
    first_phi = None
    if (table.firmness == 0).any():
        first_phi = PHI_TIMES_NORM if method.phi in (None, "varying") else float(method.phi)
    is_plain = layout.has_design and not roles.covariate_names
    is_large = n_rows * len(owners) ** 2 >= _SINGLE_PRECISION_FROM
    is_single = is_plain and is_large and method.tol >= _SINGLE_PRECISION_TOLERANCE
    can_be_sparse = layout.has_design and not layout.has_missing and first_phi is None
    profiled = np.array([getattr(each, "reparameterised", False) for each in losses])[owners]
    steps_first = method.start == "data" or bool(profiled.any())
    guarded = (
        np.array([each._is_discrete for each in losses])[owners]
        & method.guard_rare
        & (not steps_first)
    )
    is_noisy = np.array([each._is_count for each in losses])[owners] & (table.firmness > 0)
    is_noisy &= method.count_noise != 0 and not ALGORITHMS[method.algorithm].stores_latents
    profile = profile_spec(layout, gathered, is_noisy)
    prunes = task.get("select") == "auto" or bool(method.factors) or task.get("task") in _TESTING
    # Whole weights are repeats. Others have no scale, so they count by Kish's effective size.
    rows_per_weight = weight / weight_squares if n_fractional else 1.0
    pass_spec = PassSpec(
        layout=layout,
        table=table,
        n_terms=n_terms,
        dtype=np.float32 if is_single else np.float64,
        curves=_curves(table, gathered, filled, method.tol) if can_be_sparse else None,
        centre=wanted.centre,
        n_units=gathered.groups.shape[1] if wanted.has_groups else source.n_rows,
        groups=gathered.groups[0] if wanted.has_groups else None,
        profiled=profiled,
        first_phi=first_phi,
        tolerance=method.tol,
        profile=profile if prunes or guarded.sum() > 1 or profile.is_noisy.any() else None,
        is_wide=is_wide,
    )
    variance = np.array([column.variance for column in columns])[owners]
    is_exact = constant[owners] | ~np.isnan(table.coordinates.match)
    spec = SolveSpec(
        **asked_by(options, names, owners),
        owners=owners,
        firmness=table.firmness,
        constant=constant[owners],
        missing_share=missing_share[owners],
        total_direction=_total_direction(layout, columns, losses)[owners],
        rejects=table.coordinates.robust & (table.coordinates.anchor == 0),
        units=table.units,
        variance=np.where(is_exact, 1.0, variance * table.coordinates.gain**2),
        rows_per_weight=rows_per_weight,
        n_nonzero=gathered.nonzero[owners] * rows_per_weight,
        rounding=1e-6 if is_single else 1e-12,
        guarded=guarded,
        steps_first=steps_first,
        noise_shares=np.zeros(len(owners)),
        n_factors=0,
    )
    if constant.any():
        flat = [names[k] for k in np.flatnonzero(constant)]
        notes.append(f"Constant or empty columns stay as isolated nodes: {listed(flat, 5)}.")
    if missing_share.any():
        notes.append(f"{missing_share.mean():.2%} of cells are missing; they carry no loss.")
    sparse_columns = [names[k] for k in np.flatnonzero(missing_share > _MOSTLY_MISSING)]
    warning = (
        f"More than half of the cells are missing in {listed(sparse_columns, 5)}. Their edges "
        "rest on few rows, and on cells filled from their neighbours; consider excluding them."
    )
    problem = Problem(
        solve_spec=spec,
        names=names,
        coordinates=[
            name if each.level is None else f"{name}={each.level}"
            for name, fit in zip(names, fits, strict=True)
            for each in fit
        ],
        loss_names=[each.name for each in chosen.losses],
        mean=_mean_model(pass_spec, _term_names(layout, roles)[:n_terms]),
        levels=source.levels,
        n_rows=int(n_rows),
        n_units=pass_spec.n_units,
        is_wide=is_wide,
        rereads=rereads,
        units=Units.of(gathered.weights, gathered.groups[1], are_repeats=not n_fractional),
        digest=seen.digest,
        notes=notes,
        warnings=[*doubts, *[warning] * bool(sparse_columns)],
    )
    return problem, pass_spec


def _announce(progress: Progress, source: Source, chosen: Variables) -> None:
    """Say what is about to be fitted, while a mistake still costs little."""
    losses = Counter(loss.name for loss in chosen.losses).most_common()
    progress.say(
        f"Read as {source.format}: {source.n_rows:,} rows × {len(source.names):,} columns."
    )
    for note in source.notes:
        progress.say(printable(note))
    progress.say(f"Losses: {', '.join(f'{name} for {count:,}' for name, count in losses)}.")


def _check_combinations(chosen: Variables, wanted: Wanted, options: Options) -> None:
    ALGORITHMS[options.method.algorithm].check(options.method, chosen.losses)
    if options.rows.mean is not None and len(wanted.categorical):
        name = chosen.columns[wanted.categorical[0]].name
        raise InputError(f"The categorical column {name!r} cannot have a known mean; exclude it.")


def _with_standard_design(layout: RowLayout, gathered: Gathered, notes: list[str]) -> RowLayout:
    n_rows, weight = gathered.counts[0], gathered.weights[0]
    if n_rows < 2:
        advice = notes[-1] if gathered.counts[2:].any() else "If variables are in rows, transpose."
        raise InputError(f"A graph needs two rows or more, and there are {n_rows:.0f}. {advice}")
    offset = max(-gathered.lows[-1], gathered.highs[-1])
    if offset > _LARGEST_OFFSET:
        raise InputError(f"The offset reaches {offset:g}. It is a log: pass log(exposure).")
    centre, scale = gathered.term_sums[:-1] / weight, (gathered.highs - gathered.lows)[:-1]
    # A constant term is the intercept again; an infinite scale turns it to zeros.
    scale = np.where(scale > 1e-12 * np.abs(centre), scale / SCALES_IN_A_RANGE, np.inf)
    centre[:1], scale[:1] = 0.0, 1.0
    return replace(layout, design_centre=centre, design_scale=scale)


def _term_names(layout: RowLayout, roles: Roles) -> list[str]:
    offset = "log_total" if layout.offset_is_total else "offset"
    centre = layout.design_centre[-1] if layout.n_powers and layout.design_centre is not None else 0
    powers = [f"({offset}{-centre:+.6g})^{power}" for power in range(2, 2 + layout.n_powers)]
    return ["intercept", *roles.covariate_names, offset, *powers]


def _mean_model(spec: PassSpec, names: list[str]) -> MeanModel:
    """Undo the standardising of the design, and of continuous columns."""
    table, layout = spec.table, spec.layout
    if not names:
        return MeanModel(names, np.empty((0, len(table))), np.empty((0, 0)))
    assert layout.design_scale is not None and layout.design_centre is not None
    powers = layout.design_scale[-1] ** np.arange(2, 2 + layout.n_powers)
    transform = np.diag(1 / np.append(layout.design_scale, powers))
    transform[0] -= layout.design_centre[1:] @ transform[1 : len(layout.design_centre)]
    start = transform @ (table.coordinates.mean[:, :-1].T * table.units)
    start[0] += np.where(table.is_location, table.coordinates.shift, 0.0)
    return MeanModel(names, start, transform)


def _total_direction(layout: RowLayout, columns: list[Column], losses: list[Loss]) -> np.ndarray:
    """A count's standard deviation given the total is about the root of its mean."""
    is_counted = [each._is_count or layout.view == "presence" for each in losses]
    means = np.nan_to_num([column.mean for column in columns])
    return np.sqrt(np.where(is_counted, means, 0.0) * layout.offset_is_total)


def _fit(loss: Loss, column: Column, is_flat: bool) -> list[Marginal]:
    check_levels(column.name, len(column.shares))
    return [_CONSTANT] if is_flat else loss._fit(column)


def _curves(
    table: LossTable, gathered: Gathered, filled: np.ndarray, tolerance: float
) -> ZeroCurves | None:
    """The zero curves, if the sparse first pass applies and is the cheaper one."""
    m, per_row = len(table), filled.sum()
    # Rough nanoseconds a row: solving cells, and then pairs of them.
    sparse_cost, dense_cost = 40 * per_row + 0.6 * per_row**2, 10 * m + 0.006 * m**2
    has_slopes = table.coordinates.mean[:, 1:-1].any()
    if sparse_cost > dense_cost or has_slopes or not np.isnan(table.coordinates.match).all():
        return None
    with table.bound() as coordinates:
        return zero_curves(coordinates, gathered.lows[-1], gathered.highs[-1], 1e-4 * tolerance)
