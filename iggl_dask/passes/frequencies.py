"""Passes that count: how often each variable occurs in each group, and how often pairs meet."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.data.source import Matrix, Piece
from iggl_dask.design.layout import RowLayout, as_dense, cells_of, with_cells
from iggl_dask.design.resampling import batch_of
from iggl_dask.design.variables import Variables
from iggl_dask.passes.products import add_at
from iggl_dask.passes.spec import PassSpec

MOST_LEVELS = 12  # of an item
_BYTES = 2**22  # of packed rows, at a time


class Kinds(NamedTuple):
    """What a comparison can even out."""

    is_count: np.ndarray  # for each variable
    items: np.ndarray  # the variables that have a few ordered levels
    lows: np.ndarray  # their lowest


def kinds_of(chosen: Variables) -> Kinds:
    columns, losses, view = chosen.columns, chosen.losses, chosen.layout.view
    stored = chosen.layout.variables
    is_count = losses.each("_is_count") | ((view is not None) & (chosen.survey.high[stored] > 1))
    is_count &= chosen.survey.is_count[stored]
    is_short = columns.is_whole & (columns.high - columns.low < MOST_LEVELS) & ~is_count
    is_nominal = (losses.each("name", object) == "multinomial") & (columns.n_distinct > 2)
    items = np.flatnonzero(is_short & ~is_nominal & (columns.n_distinct > 1))
    return Kinds(is_count, items, columns.low[items])


class FrequencySpec(NamedTuple):
    seed: int
    n_batches: int
    is_rate: np.ndarray  # whether each variable is measured against the rows' exposure
    items: np.ndarray  # as in `Kinds`
    lows: np.ndarray


class Frequencies(NamedTuple):
    """Weighted sums over the cells that are present."""

    totals: np.ndarray  # groups × batches × variables
    exposures: np.ndarray  # the same shape
    n_present: np.ndarray  # groups × variables
    n_nonzero: np.ndarray  # the same shape
    levels: np.ndarray  # groups × items × levels

    @classmethod
    def total(cls, parts: Sequence["Frequencies"]) -> "Frequencies":
        return cls(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]

    @property
    def group_sizes(self) -> np.ndarray:
        """The rows of each group's fullest variable."""
        return self.n_present.max(axis=1)  # type: ignore[no-any-return]


def frequencies_of(pieces: Iterable[Piece], spec: PassSpec, wanted: FrequencySpec) -> Frequencies:
    assert spec.layout.parts is not None
    n_groups = len(spec.layout.parts.values)
    n_batches = wanted.n_batches
    m = len(wanted.is_rate)
    totals = np.zeros((n_groups, n_batches, m))
    exposures = np.zeros((n_groups, n_batches, m))
    n_present = np.zeros((n_groups, m))
    n_nonzero = np.zeros((n_groups, m))
    levels = np.zeros((n_groups, len(wanted.items), MOST_LEVELS))

    def by_batch(members: sparse.csr_array, values: Matrix) -> np.ndarray:
        return as_dense(members @ values).reshape(n_groups, n_batches, m)

    def where_present(members: sparse.csr_array, missing: Matrix) -> np.ndarray:
        whole = members.sum(axis=1).reshape(n_groups, n_batches, 1)
        return whole - by_batch(members, missing)  # type: ignore[no-any-return]

    for rows in map(spec.layout.rows, pieces):
        # `members` has a line for each batch of each group, with the weights of its rows.
        n_rows = len(rows.parts)
        batch = batch_of(spec.units_of(rows), spec.n_units, wanted.seed, n_batches)
        places = rows.parts * n_batches + batch, np.arange(n_rows)
        members = sparse.csr_array((rows.weights, places), (n_groups * n_batches, n_rows))

        cells = cells_of(rows.values)
        missing = with_cells(rows.values, 1.0 * np.isnan(cells))
        present = where_present(members, missing)
        exposed = where_present(sparse.csr_array(members * np.exp(rows.offset)), missing)
        del missing  # it is as large as the piece
        exposures += np.where(wanted.is_rate, exposed, present)
        n_present += present.sum(axis=1)

        cells = np.nan_to_num(cells)
        totals += by_batch(members, with_cells(rows.values, cells))
        n_nonzero += by_batch(members, with_cells(rows.values, 1.0 * (cells != 0))).sum(axis=1)

        answers = as_dense(rows.values[:, wanted.items]) - wanted.lows
        row, item = np.nonzero(~np.isnan(answers))
        level = answers[row, item].astype(int)
        np.add.at(levels, (rows.parts[row], item, level), rows.weights[row])
    return Frequencies(totals, exposures, n_present, n_nonzero, levels)


def shared_rows(
    pieces: Iterable[Piece], layout: RowLayout, has_no_zero: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """The rows in which each variable is present and not zero, and then both of each pair.

    `ends` is sorted, with the later variable first. The code 0 counts where it `has_no_zero`.
    """
    singles, pairs = np.zeros(len(has_no_zero)), np.zeros(ends.shape[1])
    for rows in map(layout.rows, pieces):
        values = as_dense(rows.values) if has_no_zero.any() else rows.values
        cells = cells_of(values)
        marks = (np.abs(cells) > 0) | (has_no_zero.any() and has_no_zero & (cells == 0))
        if isinstance(values, sparse.csr_array):
            singles += np.bincount(values.indices[marks], minlength=len(singles))
            add_at(pairs, sparse.csr_array(with_cells(values, marks.astype(cells.dtype))), *ends)
            continue
        singles += marks.sum(axis=0)
        bits = np.packbits(marks, axis=0).T.copy()
        for some in np.array_split(np.arange(len(pairs)), 1 + len(pairs) * bits.shape[1] // _BYTES):
            pairs[some] += np.bitwise_count(bits[ends[0, some]] & bits[ends[1, some]]).sum(axis=1)
    return np.append(singles, pairs)
