"""From a source and its survey to the variables, their losses and the layout of a row."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from iggl_dask.data.source import Source
from iggl_dask.design import columns as choosing
from iggl_dask.design.columns import Roles
from iggl_dask.design.layout import RowLayout
from iggl_dask.design.loss_choice import choose_losses
from iggl_dask.design.survey import Survey, first_row_where, survey
from iggl_dask.engine.engine import Engine
from iggl_dask.errors import InputError
from iggl_dask.losses import Loss
from iggl_dask.losses.base import Column
from iggl_dask.options import Options


@dataclass(frozen=True)
class Variables:
    survey: Survey
    layout: RowLayout
    columns: list[Column]
    losses: list[Loss]
    notes: list[str]


def choose_variables(
    engine: Engine,
    source: Source,
    roles: Roles,
    loss: Any,
    options: Options,
    check_width: Callable[[int], Any],
) -> Variables:
    """`check_width` can refuse a number of variables before any row is read."""
    notes, filters = list(source.notes), options.columns
    is_data = choosing.data_columns(source, roles, filters)
    variables = choosing.named_columns(source, is_data, filters, notes)
    if filters.min_df is None and filters.max_df is None:
        check_width(min(len(variables), filters.top or len(variables)))
    seen = _survey(engine, source, with_digest=options.run.checkpoint is not None)
    variables = choosing.frequent_columns(source, variables, seen, filters, notes)
    if len(variables) < 2:
        raise InputError(
            f"A graph needs two columns or more, and {len(variables)} of {len(source.names)} "
            "are left. Loosen the choice of columns, or transpose if the variables are in rows."
        )
    for column in variables[((seen.low == -np.inf) | (seen.high == np.inf))[variables]][:1]:
        row, value = _locate(engine, column, "infinite")
        raise InputError(
            f"Column {source.names[column]!r} is {value} in row {row} (counting from 0). "
            "Replace infinities, with NaN if the cell is to count as missing."
        )
    losses, is_automatic = choose_losses(
        loss, source, variables, seen, filters.view, options.method.anchor
    )
    columns = _columns(engine, source, variables, seen, filters.view)
    for column, each in zip(columns, losses, strict=True):
        each._check(column)
        choosing.check_levels(column.name, len(column.levels or ()))
    if is_automatic:
        notes.append("Losses were chosen from the columns' values; set them with loss= (--loss).")
    all_counts = all(
        each._is_count
        for each, column in zip(losses, columns, strict=True)
        if column.n_distinct > 1
    )
    if filters.view == "presence":
        all_counts = bool(seen.is_count[variables].all() and seen.high[variables].max() > 1)
    by_total = roles.offset == "total" or (
        roles.offset == "auto" and all_counts and options.rows.mean is None
    )
    in_total = is_data & (seen.is_count if all_counts else seen.low >= 0)
    in_total[list(source.levels)] = False
    if by_total:
        notes.append(
            f"The log of each row's total over {in_total.sum():,} columns is the offset of count "
            'losses and a covariate of all; offset="none" (--offset none) turns that off.'
        )
    layout = RowLayout(
        variables=variables,
        in_total=in_total.astype(float),
        has_missing=bool(seen.n_missing[variables].any()),
        view=filters.view,
        idf=1 + np.log((1 + seen.n_rows) / (1 + seen.n_nonzero))
        if filters.view == "tfidf"
        else None,
        covariates=tuple(roles.covariates),
        roles=roles.columns,
        offset_is_total=by_total,
        has_offset=by_total or roles.offset == "given",
        has_design=options.rows.mean is None,
        known_row=_known_row(options.rows.mean, source, variables),
    )
    return Variables(seen, layout, columns, losses, notes)


def _survey(engine: Engine, source: Source, with_digest: bool) -> Survey:
    n_columns = len(source.names)
    n_runs = engine.n_runs(64 * n_columns)
    found = engine.reduce("survey", survey, Survey.total, n_runs, n_columns, with_digest)
    seen: Survey = engine.compute("Surveying the columns", [found])[0]
    engine.data_bytes = min(engine.data_bytes, 12 * seen.n_nonzero.sum())
    return seen


def _locate(engine: Engine, column: int, fault: str) -> tuple[int, float]:
    found = engine.reduce("locate", first_row_where, min, engine.n_runs(1e6), column, fault)
    return engine.compute("Locating a bad cell", [found])[0]  # type: ignore[no-any-return]


def _columns(
    engine: Engine, source: Source, variables: np.ndarray, seen: Survey, view: str | None
) -> list[Column]:
    low, high, n_distinct, is_count = seen.low, seen.high, seen.n_distinct, seen.is_count
    if view is not None:
        for column in variables[(low[variables] < 0) | np.isin(variables, list(source.levels))][:1]:
            raise InputError(
                f"Column {source.names[column]!r} holds text or negative values, but the {view} "
                "view is for counts. Exclude the column, or drop the view."
            )
        low, high = 1.0 * ~seen.has_zero, 1.0 * (seen.n_nonzero > 0)
        n_distinct = 1 + (high > low) if view == "presence" else 1 + 2 * (seen.n_nonzero > 0)
        is_count = np.full(len(low), view == "presence")

    def first_non_count(column: int) -> tuple[int, float]:
        if view == "tfidf":
            raise InputError("TF-IDF values are not counts. Drop the view, or use the tukey loss.")
        return _locate(engine, column, "not a count")

    return [
        Column(
            name=source.names[column],
            low=float(low[column]),
            high=float(high[column]),
            n_distinct=int(n_distinct[column]),
            is_count=bool(is_count[column]),
            first_non_count=functools.partial(first_non_count, column),
            levels=source.levels.get(column),
        )
        for column in variables
    ]


def _known_row(mean: Any, source: Source, variables: np.ndarray) -> np.ndarray | None:
    """A known mean that is the same in every row."""
    if mean is None:
        return None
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
