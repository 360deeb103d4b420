"""From a source and its survey to the variables, their losses and the layout of a row."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iggl_dask.data.reading import listed
from iggl_dask.data.source import Ordered, Source
from iggl_dask.design import columns as choosing
from iggl_dask.design.alignment import by_name
from iggl_dask.design.choices.fractions import Fractions, judge_fractions
from iggl_dask.design.choices.loss_choice import choose_losses, guess_losses
from iggl_dask.design.choices.totals import Total, by_type, choose_total
from iggl_dask.design.choices.variability import variability
from iggl_dask.design.choices.whole_numbers import not_counts
from iggl_dask.design.columns import Roles
from iggl_dask.design.layout import RowLayout
from iggl_dask.design.survey import Survey, first_row_where, survey_of
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.stages import Form
from iggl_dask.errors import InputError
from iggl_dask.losses.base import Columns
from iggl_dask.losses.table import Assigned
from iggl_dask.options import Options


@dataclass(frozen=True)
class Variables:
    survey: Survey
    layout: RowLayout
    columns: Columns
    losses: Assigned
    notes: list[str]
    warnings: list[str]
    is_data: np.ndarray  # a mask of the stored columns
    is_automatic: bool  # whether any loss was chosen from the values

    @property
    def filled(self) -> np.ndarray:
        """The share of each variable's cells that are not zero."""
        return self.survey.n_nonzero[self.layout.variables] / self.survey.n_rows


class Rules(NamedTuple):
    """How the losses and the row total are chosen from the values."""

    guess_losses: Callable[..., np.ndarray] = guess_losses
    choose_total: Callable[..., Total] = choose_total
    judge_fractions: Callable[..., Fractions] = judge_fractions


def choose_variables(
    engine: Engine,
    source: Source,
    roles: Roles,
    loss: Any,
    options: Options,
    check_width: Callable[[int], Any],
    rules: Rules,
) -> Variables:
    """`check_width` can refuse a number of variables before any row is read."""
    notes, filters = list(source.notes), options.columns
    is_data = choosing.data_columns(source, roles, filters)
    variables = choosing.named_columns(source, is_data, filters, notes)
    if filters.min_df is None and filters.max_df is None:
        check_width(min(len(variables), filters.top or len(variables)))
    survey = _survey(engine, source, with_digest=options.run.checkpoint is not None)
    is_number = is_data & ~np.isin(np.arange(len(is_data)), list(source.levels))
    merit = variability(engine, survey, is_number) if filters.top_by == "variance" else None
    variables = choosing.frequent_columns(source, variables, survey, filters, notes, merit)
    _check_variables(engine, source, survey, variables)
    fractions = Fractions(survey, [], [])
    if filters.view is None:
        unguessed = functools.partial(np.full, len(variables), "tukey")
        named = choose_losses(loss, source, variables, None, unguessed)[0].each("_is_count")
        fractions = rules.judge_fractions(survey, is_number, variables, named)
    survey = fractions.survey
    others = not_counts(source.names, survey, is_number & survey.is_count & (survey.n_distinct > 2))
    guess = functools.partial(rules.guess_losses, source, variables, survey, filters.view, others)
    losses, is_automatic = choose_losses(loss, source, variables, options.method.anchor, guess)
    notes += fractions.notes * bool(losses.each("_is_count").any())
    columns = _columns(engine, source, variables, survey, filters.view)
    texts = [columns[k] for k in np.flatnonzero(columns.is_text)]
    for each, some in losses.groups():
        each._check(columns[some])
    for column in texts:
        choosing.check_levels(column.name, len(column.levels), len(source.names))
    if highs := [f"{c.name}={c.levels[int(c.high)]}" for c in texts if c.n_distinct == 2]:
        notes.append(f"Where a column has two levels, its edges are those of {listed(highs)}.")
    if is_automatic:
        notes.append("Losses were chosen from the columns' values; set them with loss= (--loss).")
    asked = "none" if roles.offset == "auto" and options.rows.mean is not None else roles.offset
    total = rules.choose_total(
        survey, is_number, variables, losses, filters.view, asked, others, is_automatic
    )
    if total.is_offset:
        total = by_type(total, source.feature_types, survey, variables, options.rows.offset_degree)
    by_total, notes = total.is_offset, notes + total.notes
    doubts = fractions.warnings * (is_automatic and not by_total)
    layout = RowLayout(
        variables=variables,
        in_total=total.columns.astype(float),
        own_totals=total.own,
        has_missing=bool(survey.n_missing[variables].any()),
        view=filters.view,
        idf=1 + np.log((1 + survey.n_rows) / (1 + survey.n_nonzero))
        if filters.view == "tfidf"
        else None,
        covariates=tuple(roles.covariates),
        roles=roles.columns,
        absorbs=roles.absorbed is not None,
        offset_is_total=by_total,
        has_offset=by_total or roles.offset == "given",
        has_design=options.rows.mean is None,
        known_row=_known_row(options.rows.mean, source, variables),
    )
    warnings = [*source.warnings, *total.warnings, *doubts]
    return Variables(survey, layout, columns, losses, notes, warnings, is_data, is_automatic)


def _check_variables(engine: Engine, source: Source, survey: Survey, variables: np.ndarray) -> None:
    if len(variables) < 2:
        raise InputError(
            f"A graph needs two columns or more, and {len(variables)} of {len(source.names)} "
            "are left. Loosen the choice of columns, or transpose if the variables are in rows."
        )
    for column in variables[((survey.low == -np.inf) | (survey.high == np.inf))[variables]][:1]:
        row, value = _locate(engine, column, "infinite")
        raise InputError(
            f"Column {source.names[column]!r} is {value} in row {row} (counting from 0). "
            "Replace infinities, with NaN if the cell is to count as missing."
        )


def _survey(engine: Engine, source: Source, with_digest: bool) -> Survey:
    shape = source.n_rows, len(source.names)

    def read() -> Survey:
        n_runs = engine.n_runs(64 * shape[1])
        found = engine.reduce("survey", survey_of, Survey.total, n_runs, shape, with_digest)
        return engine.compute("Surveying the columns", [found])[0]  # type: ignore[no-any-return]

    survey = engine.stages.remembered("survey", (), read, Form(vars, Survey.from_record))
    engine.data_bytes = min(engine.data_bytes, 12 * survey.n_nonzero.sum())
    return survey


def _locate(engine: Engine, column: int, fault: str) -> tuple[int, float]:
    found = engine.reduce("locate", first_row_where, min, engine.n_runs(1e6), column, fault)
    return engine.compute("Locating a bad cell", [found])[0]  # type: ignore[no-any-return]


def _columns(
    engine: Engine, source: Source, variables: np.ndarray, survey: Survey, view: str | None
) -> Columns:
    low, high, n_distinct, is_count = survey.low, survey.high, survey.n_distinct, survey.is_count
    is_whole = survey.is_whole
    if view is not None:
        for column in variables[(low[variables] < 0) | np.isin(variables, list(source.levels))][:1]:
            raise InputError(
                f"Column {source.names[column]!r} holds text or negative values, but the {view} "
                "view is for counts. Exclude the column, or drop the view."
            )
        low, high = 1.0 * ~survey.has_zero, 1.0 * (survey.n_nonzero > 0)
        n_distinct = 1 + (high > low) if view == "presence" else 1 + 2 * (survey.n_nonzero > 0)
        is_count = is_whole = np.full(len(low), view == "presence")

    def first_non_count(column: int) -> tuple[int, float]:
        if view == "tfidf":
            raise InputError("TF-IDF values are not counts. Drop the view, or use the tukey loss.")
        return _locate(engine, column, "not a count")

    levels, (is_text, is_ordered) = np.full(len(low), None), np.zeros((2, len(low)), bool)
    for j, own in source.levels.items():
        levels[j], is_text[j], is_ordered[j] = own, True, isinstance(own, Ordered)
    return Columns(
        name=np.array(source.names, object),
        low=low,
        high=high,
        n_distinct=n_distinct,
        is_count=is_count,
        is_whole=is_whole,
        levels=levels,
        is_text=is_text,
        is_ordered=is_ordered,
        position=np.arange(len(low)),
        first_non_count=first_non_count,
    )[variables]


def _known_row(mean: Any, source: Source, variables: np.ndarray) -> np.ndarray | None:
    """A known mean that is the same in every row."""
    if mean is None:
        return None
    mean = by_name(mean, source.names)
    shape, widths = np.shape(mean), (len(variables), len(source.names))
    if shape not in [(), *[(w,) for w in widths], *[(source.n_rows, w) for w in widths]]:
        raise InputError(
            f"mean has shape {shape}. Give a number, one for each of the {widths[0]} variables, "
            f"or a {source.n_rows}×{widths[0]} matrix."
        )
    if len(shape) == 2:
        return None
    row = np.asarray(mean, float)
    if not np.isfinite(row).all():
        raise InputError("mean holds a missing or infinite value; give finite numbers.")
    return row[variables] if shape == widths[1:] else np.broadcast_to(row, len(variables))
