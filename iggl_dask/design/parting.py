"""Find the groups of a comparison, and how long their rows are."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from iggl_dask.data.source import Piece, Source
from iggl_dask.design.columns import MAX_LEVELS, Roles
from iggl_dask.design.layout import RowLayout, as_float_rows
from iggl_dask.design.parts import BINS_IN_A_UNIT, Parts, Thinning
from iggl_dask.design.resampling import key_of
from iggl_dask.design.variables import Variables
from iggl_dask.engine.engine import Engine
from iggl_dask.errors import InputError

_FEWEST_ROWS = 10  # in a group; fewer give no standard error worth the name
_BEYOND_CHANCE = 1.63  # Kolmogorov and Smirnov's statistic, at 1%


def with_parts(
    engine: Engine, source: Source, roles: Roles, chosen: Variables, seed: int
) -> Variables:
    """The variables with their rows parted. Each part gets a mean of its own."""
    layout = chosen.layout
    values, sizes, lengths = _read_lengths(engine, layout, seed)
    labels, thinning = _labels(source, roles, values), None
    _check(labels, sizes)
    notes, warnings = list(chosen.notes), list(chosen.warnings)
    if _differ(lengths, sizes):
        middles = np.exp(lengths.bins[(lengths.below[:, 1:] < 0.5).sum(axis=1)] / BINS_IN_A_UNIT)
        shown = ", ".join(
            f"{size:.3g} in {name}" for name, size in zip(labels, middles, strict=True)
        )
        cause = f"The groups' rows differ in length, with medians of {shown}."
        is_count = chosen.survey.is_count
        if is_count[layout.variables].all() and is_count[layout.in_total > 0].all():
            thinning = lengths
            notes.append(
                f"{cause} Their counts were thinned at random to the shortest lengths, so that "
                "this does not show as changed edges."
            )
        else:
            warnings.append(
                f"{cause} That alone can show as changed edges, and only counts can be thinned to "
                "prevent it. Exclude the other columns, or make them covariates."
            )
    layout = replace(layout, parts=Parts(values, labels, thinning))
    return replace(chosen, layout=layout, notes=notes, warnings=warnings)


def evened(engine: Engine, layout: RowLayout, kept: np.ndarray, seed: int) -> RowLayout:
    """With these shares of each part's counts in each stored column, and then even lengths."""
    assert layout.parts is not None
    parts = replace(layout.parts, kept=kept, key=key_of("evening", seed))
    if layout.offset_is_total and parts.thinning:  # which was made for other totals
        plain = replace(layout, parts=(parts := replace(parts, thinning=None)))
        _, sizes, lengths = _read_lengths(engine, plain, seed)
        is_due = len(sizes) == len(kept) and _differ(lengths, sizes)
        parts = replace(parts, thinning=lengths if is_due else None)
    return replace(layout, parts=parts)


def _read_lengths(
    engine: Engine, layout: RowLayout, seed: int
) -> tuple[np.ndarray, np.ndarray, Thinning]:
    """The values of `by`, their numbers of rows, and what would make those equally long."""

    def read() -> np.ndarray:
        counting = engine.reduce("lengths", _lengths, _total, engine.n_runs(1e5), layout)
        return engine.compute("Finding the groups", [counting])[0]  # type: ignore[no-any-return]

    by, bins, counts = engine.stages.remembered("lengths", layout, read)
    (values, parts), (bins, places) = (np.unique(each, return_inverse=True) for each in (by, bins))
    table = np.zeros((len(values), len(bins) + 1))
    table[parts, places + 1] = counts
    sizes = table.sum(axis=1)
    below = table.cumsum(axis=1) / sizes[:, None]
    return values, sizes, Thinning(key_of("thinning", seed), bins, below)


def _differ(lengths: Thinning, sizes: np.ndarray) -> bool:
    gaps = np.abs(lengths.below[:, None] - lengths.below).max(axis=2)
    return bool((gaps > _BEYOND_CHANCE * np.sqrt(1 / sizes + 1 / sizes[:, None])).any())


def _labels(source: Source, roles: Roles, values: np.ndarray) -> list[object]:
    texts = source.levels.get(roles.columns["by"]) if "by" in roles.columns else roles.by_labels
    if texts is not None:
        return [texts[int(code)] for code in values]
    return [int(value) if value.is_integer() else value for value in values.tolist()]


def _check(labels: list[object], sizes: np.ndarray) -> None:
    if not 2 <= len(labels) <= MAX_LEVELS:
        found = f"more than {MAX_LEVELS}" if len(labels) > 2 else f"only {len(labels)}"
        raise InputError(
            f"The number of groups among the usable rows is {found}. Give two groups or more, "
            "and cut a measurement into a few ranges first."
        )
    if sizes.min() < _FEWEST_ROWS:
        raise InputError(
            f"The group {labels[sizes.argmin()]!r} has {sizes.min():.0f} usable rows, and a "
            f"comparison needs {_FEWEST_ROWS} in each. Merge it with another, or drop its rows."
        )


def _lengths(pieces: Iterable[Piece], layout: RowLayout) -> np.ndarray:
    """Three rows: a value of `by`, a bin of the offset, and the number of rows that have both."""
    found = np.empty((3, 0))
    for piece in pieces:
        rows = layout.rows(piece)
        by = layout.role("by", piece, as_float_rows(piece.matrix), np.empty(0))
        by = by[rows.positions - piece.start]
        own = np.array([by, np.rint(rows.offset * BINS_IN_A_UNIT), np.ones(len(by))])
        found = _total([found, own[:, ~np.isnan(by)]])
    return found


def _total(parts: Sequence[np.ndarray]) -> np.ndarray:
    by, bins, counts = np.hstack(parts)
    keys, places = np.unique(by + 1j * bins, return_inverse=True)
    table = np.array([keys.real, keys.imag, np.bincount(places, counts, len(keys))])
    # Just enough values are kept to show that there are too many.
    return table[:, np.isin(table[0], np.unique(table[0])[: MAX_LEVELS + 1])]
