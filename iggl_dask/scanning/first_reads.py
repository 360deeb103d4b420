"""Two reads before the first pass: the survey, and the marginal fit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from iggl_dask.data.source import Source
from iggl_dask.design.columns import Roles, check_levels
from iggl_dask.design.doubts.columns import doubts_of_columns
from iggl_dask.design.doubts.covariates import doubts_of_covariates
from iggl_dask.design.doubts.repeats import doubts_of_repeats
from iggl_dask.design.doubts.rows import doubts_of_rows
from iggl_dask.design.doubts.subjects import doubts_of_subjects
from iggl_dask.design.layout import REASONS, SCALES_IN_A_RANGE, RowLayout
from iggl_dask.design.marginals import MarginalSpec, MarginalSums, with_moments
from iggl_dask.design.parting import with_parts
from iggl_dask.design.variables import Variables, choose_variables
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.progress import Progress
from iggl_dask.errors import InputError
from iggl_dask.losses import Gaussian
from iggl_dask.losses.base import Columns, Loss, Marginal
from iggl_dask.losses.table import Fit, LossTable, build_table
from iggl_dask.planning import route
from iggl_dask.planning.plan import Plan
from iggl_dask.results.views.summary import printable

_MANY_DROPPED = 0.02  # of the words
_LARGEST_OFFSET = 100.0  # no exposure is e¹⁰⁰, so such an offset was not given as a log
# A constant column goes through the kernels as zeros, and comes out as an isolated node.
_CONSTANT = Marginal(coefficients=(), curvature=1.0, floor=1.0, bound=1.0, gain=0.0)


class Fitted(NamedTuple):
    """The marginal fit of each variable."""

    columns: Columns
    constant: np.ndarray
    fits: list[Fit]
    table: LossTable


def read_survey(plan: Plan, engine: Engine, source: Source, roles: Roles) -> tuple[Variables, str]:
    """The variables and their losses; and why one pass cannot serve, if that is clear by now."""

    def check(m: int, rereads: str = "") -> None:
        route.check_route(plan, engine.lack_of_room(m), rereads)

    chosen = choose_variables(engine, source, roles, plan.loss, plan.options, check, plan.rules)
    names = chosen.columns.name
    rereads = route.rereading_in_call(plan.options.method)
    if not rereads:
        n_missing = chosen.survey.n_missing[chosen.layout.variables]
        rereads = route.rereading_in_data(names, chosen.losses, n_missing)
    check(len(names), rereads)
    _check_losses(plan, chosen)
    doubts = [
        *doubts_of_columns(source, chosen),
        *_doubts_of_passages(plan, engine, source, chosen),
    ]
    chosen = replace(chosen, warnings=[*chosen.warnings, *doubts])
    if plan.by is not None:
        chosen = with_parts(engine, source, roles, chosen, plan.options.method.seed)
    _announce(engine.progress, source, chosen)
    return chosen, rereads


def _check_losses(plan: Plan, chosen: Variables) -> None:
    if plan.options.method.algorithm == "newton" and chosen.losses.each("reparameterised").any():
        raise InputError('The reparameterised Poisson loss needs algorithm="mm".')
    categorical = chosen.columns.name[np.flatnonzero(chosen.losses.each("_is_categorical"))]
    if len(categorical) and plan.options.rows.mean is not None:
        raise InputError(
            f"The categorical column {categorical[0]!r} cannot have a known mean; exclude it."
        )


def _doubts_of_passages(
    plan: Plan, engine: Engine, source: Source, chosen: Variables
) -> Iterator[str]:
    if source.counting.get("passages") != "once" and plan.options.read.passages is None:
        yield from doubts_of_repeats(engine, chosen)
    is_stored = not source.format.startswith("text")
    if plan.by is not None and is_stored and source.counting.get("dropped", 0) > _MANY_DROPPED:
        yield (
            f"The store lost {source.counting['dropped']:.0%} of its words as repeated passages, "
            "each of which stayed with the group that came first. Compare the text itself, so that "
            "each group keeps its own first copy."
        )


def _announce(progress: Progress, source: Source, chosen: Variables) -> None:
    """Say what is about to be fitted, while a mistake still costs little."""
    losses = Counter(chosen.losses.each("name", object)).most_common()
    progress.say(
        f"Read as {source.format}: {source.n_rows:,} rows × {len(source.names):,} columns."
    )
    for note in source.notes:
        progress.say(printable(note))
    progress.say(f"Losses: {', '.join(f'{name} for {count:,}' for name, count in losses)}.")


def marginal_spec(plan: Plan, chosen: Variables, roles: Roles) -> MarginalSpec:
    survey = chosen.survey
    has_view = plan.options.columns.view is not None
    return MarginalSpec(
        n_rows=survey.n_rows,
        centre=np.where(survey.has_zero | has_view, 0, survey.mean)[chosen.layout.variables],
        sampled=np.flatnonzero(chosen.losses.each("_needs_sample")),
        categorical=np.flatnonzero(chosen.losses.each("_is_categorical")),
        has_groups=roles.has_groups,
    )


def with_rows(
    plan: Plan, source: Source, roles: Roles, chosen: Variables, gathered: MarginalSums
) -> Variables:
    """With the design standardised, and with what there is to say of the rows."""
    notes = chosen.notes + [
        f"Left out {count:,.0f} of {source.n_rows:,} rows because {reason}."
        for count, reason in zip(gathered.left_out, REASONS, strict=True)
        if count
    ]
    _check_rows(gathered, notes)
    layout = _with_standard_design(chosen.layout, gathered)
    if layout.has_offset and layout.has_design:
        layout = replace(layout, n_powers=plan.options.rows.offset_degree - 1)
    chosen = replace(chosen, layout=layout, notes=notes)
    row_doubts = doubts_of_rows(source, chosen, roles.has_groups)
    if not roles.has_groups:
        row_doubts = chain(doubts_of_subjects(source, roles, chosen), row_doubts)
    covariate_doubts = doubts_of_covariates(source, roles, chosen)
    return replace(chosen, warnings=[*covariate_doubts, *islice(row_doubts, 1), *chosen.warnings])


def _check_rows(gathered: MarginalSums, notes: list[str]) -> None:
    n_rows = gathered.n_rows
    if n_rows < 2:
        advice = notes[-1] if gathered.left_out.any() else "If variables are in rows, transpose."
        raise InputError(f"A graph needs two rows or more, and there are {n_rows:.0f}. {advice}")
    offset = max(-gathered.lowest_offset, gathered.highest_offset)
    if offset > _LARGEST_OFFSET:
        raise InputError(f"The offset reaches {offset:g}. It is a log: pass log(exposure).")


def _with_standard_design(layout: RowLayout, gathered: MarginalSums) -> RowLayout:
    centre = gathered.design_sums / gathered.weight
    ranges = gathered.design_ranges
    # A constant term is the intercept again; an infinite scale turns it to zeros.
    scale = np.where(ranges > 1e-12 * np.abs(centre), ranges / SCALES_IN_A_RANGE, np.inf)
    if gathered.n_terms:  # the intercept stays as it is
        centre[0] = 0.0
        scale[0] = 1.0
    return replace(layout, design_centre=centre, design_scale=scale)


def fit_marginals(chosen: Variables, gathered: MarginalSums, wanted: MarginalSpec) -> Fitted:
    layout = chosen.layout
    columns = with_moments(chosen.columns, gathered, wanted, layout, chosen.filled)
    constant = gathered.is_constant | (columns.n_distinct < 2)
    if constant.all():
        raise InputError("Every column is constant or empty, so there is no graph to learn.")
    for k in wanted.categorical:
        check_levels(columns.name[k], len(columns.shares[k]))
    fits = []
    if constant.any():
        fits.append(Fit(Gaussian(), np.flatnonzero(constant), _CONSTANT))
    for loss, positions in chosen.losses.groups():
        varying = positions[~constant[positions]]
        fits += _fits_of(loss, columns, varying)
    n_terms = gathered.n_terms + layout.n_powers
    table = build_table(fits, n_terms, mean_is_known=not layout.has_design)
    table.coordinates.mean[:, -1] *= layout.takes_offset[table.coordinates.column]
    return Fitted(columns, constant, fits, table)


def _fits_of(loss: Loss, columns: Columns, positions: np.ndarray) -> list[Fit]:
    """Fit the columns at these positions: all at once if the loss can, or else one by one."""
    if loss._fits_many and len(positions):
        return [Fit(loss, positions, marginal) for marginal in loss._fit(columns[positions])]
    return [
        Fit(loss, np.array([k]), marginal) for k in positions for marginal in loss._fit(columns[k])
    ]
