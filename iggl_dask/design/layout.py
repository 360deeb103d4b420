"""From a block as stored to the rows that a model sees: variables, design, offset, weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._jit import read_only
from iggl_dask._sizes import Weighed
from iggl_dask.data.source import Matrix, Piece
from iggl_dask.design.parts import Parts, Thinning
from iggl_dask.design.resampling import Half
from iggl_dask.errors import InputError


class ModelRows(NamedTuple):
    """The rows of a piece that take part."""

    values: Matrix
    design: np.ndarray  # terms × rows
    offset: np.ndarray
    weights: np.ndarray
    units: np.ndarray  # what resampling draws: the row's position, or its group's value
    known: np.ndarray  # the known mean; it has no rows if there is none
    positions: np.ndarray
    left_out: np.ndarray  # counts, by `REASONS`
    parts: np.ndarray  # of a comparison
    levels: np.ndarray  # of an absorbed covariate


SCALES_IN_A_RANGE = 4  # a term's scale is this part of its range
REASONS = (
    "they are empty",
    "a covariate or the offset is missing",
    "their weight is 0",
    "they are in no group",
)


def as_float_rows(matrix: Matrix) -> Matrix:
    """The matrix in float64 and in row order, sharing memory where it can."""
    if sparse.issparse(matrix):
        listed = sparse.csr_array(matrix)
        data = np.require(listed.data, np.float64, ["C", "W"])
        return sparse.csr_array((data, listed.indices, listed.indptr), shape=listed.shape)
    return read_only(matrix)


def as_dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def cells_of(matrix: Matrix) -> np.ndarray:
    """The stored values: all of a dense matrix, the non-zeros of a sparse one."""
    return matrix.data if isinstance(matrix, sparse.csr_array) else matrix


def with_cells(matrix: Matrix, cells: np.ndarray) -> Matrix:
    """The matrix with other stored values."""
    if isinstance(matrix, sparse.csr_array):
        return sparse.csr_array((cells, matrix.indices, matrix.indptr), shape=matrix.shape)
    return cells


def by_column(matrix: Matrix, values: np.ndarray) -> np.ndarray:
    """One value for each column, spread to match `cells_of(matrix)`."""
    return values[matrix.indices] if isinstance(matrix, sparse.csr_array) else values


def column_powers(values: Matrix, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σw, Σw·(y − centre) and Σw·(y − centre)² over present cells: weightings × 3 × columns.

    `centre` keeps the variance accurate. It must be 0 for a column that holds zeros.
    """
    cells = cells_of(values) - by_column(values, centre) if centre.any() else cells_of(values)
    present = np.repeat(weights.sum(axis=1)[:, None], values.shape[1], axis=1)
    missing = np.isnan(cells)
    if missing.any():
        cells = np.where(missing, 0.0, cells)
        present -= weights @ with_cells(values, missing.astype(float))
    powers = (weights @ with_cells(values, each) for each in (cells, cells * cells))
    return np.stack([present, *powers], axis=1)


def is_constant(powers: np.ndarray) -> np.ndarray:
    """Whether each column has under two values, from one weighting's `column_powers`."""
    present, total, squares = powers
    return squares * present - total**2 <= 1e-12 * squares * present


@dataclass(frozen=True)
class OwnTotal:
    """The row total of a type of feature that is not the offset's. A curve in it is taken out."""

    name: str
    columns: np.ndarray  # a mask of the stored ones
    centre: float
    degree: int

    LEAST = 0.5  # is added, since a row may have none of this type

    def terms(self, matrix: Matrix) -> list[np.ndarray]:
        size = np.log(matrix @ self.columns.astype(float) + self.LEAST) - self.centre
        return [size**power for power in range(1, self.degree + 1)]

    @property
    def term_names(self) -> list[str]:
        size = f"(log_total[{self.name}]{-self.centre:+.6g})"
        return [f"{size}^{power}" for power in range(1, self.degree + 1)]


@dataclass(frozen=True)
class RowLayout(Weighed):
    """Which columns play which part. Arrays beside the data take their role's name."""

    variables: np.ndarray
    in_total: np.ndarray  # for every stored column, 1.0 if it counts towards the row total
    has_missing: bool
    view: str | None = None
    idf: np.ndarray | None = None
    # Each covariate term: a stored column, and the level that it marks if that holds text.
    covariates: tuple[tuple[int, int | None], ...] = ()
    roles: Mapping[str, int] = field(default_factory=dict)  # "offset", "weights", "groups", "by"
    offset_is_total: bool = False
    has_offset: bool = False
    has_design: bool = True  # not when the mean is known
    known_row: np.ndarray | None = None
    # The design's terms are standardised by these, once they are known.
    design_centre: np.ndarray | None = None
    design_scale: np.ndarray | None = None
    n_powers: int = 0  # of the standardised offset, from its square up, which then join the design
    parts: Parts | None = None
    absorbs: bool = False  # a covariate with many levels
    own_totals: tuple[OwnTotal, ...] = ()
    half: Half | None = None  # the other rows have no weight

    @property
    def takes_offset(self) -> np.ndarray:
        """For each variable, whether the offset is its exposure, if it is a count."""
        none = np.zeros(len(self.in_total), bool)
        return ~np.any([none, *(own.columns for own in self.own_totals)], axis=0)[self.variables]

    @property
    def in_totals(self) -> np.ndarray:
        """For each variable, whether it is of the offset's type; with others, a row for each."""
        others = [own.columns[self.variables] for own in self.own_totals if own.degree]
        return np.array([self.takes_offset, *others]) if others else self.takes_offset

    def rows(self, piece: Piece) -> ModelRows:
        matrix = as_float_rows(piece.matrix)
        n = matrix.shape[0]
        index = piece.start + np.arange(n)
        part, shortening = np.zeros(n, int), np.zeros(n)
        if self.parts:
            part = self.parts.of(self.role("by", piece, matrix, part))
            matrix = self._as_given(matrix, self.parts.evened(matrix, part, index))
            if self.parts.thinning:
                matrix, shortening = self._thinned(self.parts.thinning, piece, matrix, part)
        values = self._variables(matrix)
        empty = np.zeros(n, bool)
        if self.has_missing:
            missing = with_cells(values, np.isnan(cells_of(values))).sum(axis=1)
            empty = missing == values.shape[1]
        offset, has_total = self._offset(piece, matrix)
        empty, offset = empty | ~has_total, offset + shortening * (not self.offset_is_total)
        terms = [self._term(matrix, *covariate) for covariate in self.covariates]
        terms += list(piece.beside.get("covariates", np.empty((n, 0))).T)
        for own in self.own_totals:
            terms += own.terms(self._without_missing(matrix))
        terms += [part == k for k in range(1, len(self.parts.values) if self.parts else 1)]
        design = np.array([np.ones(n), *terms, *([offset] if self.has_offset else [])])
        weights = self.role("weights", piece, matrix, np.ones(n))
        units = self.role("groups", piece, matrix, index)
        _refuse(~(weights >= 0) | np.isinf(weights), index, weights, "weight", "0 or more")
        _refuse(np.isnan(units), index, units, "group", "present")
        _refuse(np.isinf(offset), index, offset, "offset", "finite: it is a log exposure")
        for term in design:
            _refuse(np.isinf(term), index, term, "covariate", "finite")
        if self.half:
            weights = weights * self.half.has(units)
        known, levels = self._known(piece, values, index), piece.beside.get("levels", np.zeros(n))
        reason = np.select(
            [empty, np.isnan(design).any(axis=0) | np.isnan(levels), weights == 0, part < 0],
            [1, 2, 3, 4],
        )
        design = self.standardised(design if self.has_design else design[:0])
        left_out = np.bincount(reason, minlength=len(REASONS) + 1)[1:]
        keep = np.flatnonzero(reason == 0) if reason.any() else slice(None)
        return ModelRows(
            values[keep] if reason.any() else values,
            design[:, keep],
            offset[keep],
            weights[keep],
            units[keep],
            known[keep] if len(known) else known,
            index[keep],
            left_out,
            part[keep],
            levels[keep].astype(np.intp),
        )

    def standardised(self, design: np.ndarray) -> np.ndarray:
        if self.design_centre is None or self.design_scale is None:
            return design
        design = (design - self.design_centre[:, None]) / self.design_scale[:, None]
        # New rows may lie far beyond the fitted ones, where a polynomial must not be trusted.
        offset = np.clip(design[-1:], -SCALES_IN_A_RANGE, SCALES_IN_A_RANGE)
        powers = np.cumprod(np.repeat(offset, self.n_powers + 1, axis=0), axis=0)
        return np.vstack([design, powers[1:]])

    def _offset(self, piece: Piece, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """And whether each row has any total, if that is the offset."""
        zeros = np.zeros(matrix.shape[0])
        if not self.offset_is_total:
            return self.role("offset", piece, matrix, zeros), zeros == 0
        total = self._without_missing(matrix) @ self.in_total
        return np.log(total, out=zeros, where=total > 0), total > 0

    def _thinned(
        self, thinning: Thinning, piece: Piece, matrix: Matrix, part: np.ndarray
    ) -> tuple[Matrix, np.ndarray]:
        index, is_count = piece.start + np.arange(len(part)), self.in_total > 0
        shortening = thinning.shortening(part, self._offset(piece, matrix)[0], index)
        thinned = thinning.thinned(
            sparse.csr_array(matrix), is_count, np.exp(shortening), index, self.offset_is_total
        )
        return self._as_given(matrix, thinned), shortening

    @staticmethod
    def _as_given(matrix: Matrix, changed: Matrix) -> Matrix:
        return changed if sparse.issparse(matrix) else read_only(as_dense(changed))

    def _variables(self, matrix: Matrix) -> Matrix:
        every = len(self.variables) == matrix.shape[1]
        values = matrix if every else matrix[:, self.variables]
        if self.view == "presence":
            return with_cells(values, np.sign(np.abs(cells_of(values))))
        if self.view == "tfidf" and self.idf is not None:
            counts = self._without_missing(matrix)
            length = np.sqrt(
                with_cells(counts, cells_of(counts) ** 2) @ (self.idf**2 * self.in_total)
            )
            values = with_cells(
                values, cells_of(values) * by_column(values, self.idf[self.variables])
            )
            values = sparse.diags_array(1 / np.where(length > 0, length, 1)) @ values
            return as_float_rows(values.sorted_indices() if sparse.issparse(values) else values)  # type: ignore[union-attr]
        return values

    def _without_missing(self, matrix: Matrix) -> Matrix:
        cells = cells_of(matrix)
        finite = np.isfinite(cells)
        return matrix if finite.all() else with_cells(matrix, np.where(finite, cells, 0.0))

    def role(self, role: str, piece: Piece, matrix: Matrix, default: np.ndarray) -> np.ndarray:
        if role in self.roles:
            return self._term(matrix, self.roles[role], None)
        return piece.beside.get(role, default)

    def _term(self, matrix: Matrix, column: int, level: int | None) -> np.ndarray:
        cells = as_dense(matrix[:, [column]]).ravel()
        return cells if level is None else np.where(np.isnan(cells), np.nan, cells == level)

    def _known(self, piece: Piece, values: Matrix, index: np.ndarray) -> np.ndarray:
        if self.known_row is not None:
            return np.broadcast_to(self.known_row, values.shape)
        if "mean" not in piece.beside:
            return np.empty((0, values.shape[1]))
        known = np.asarray(piece.beside["mean"], float)
        known = known if known.shape == values.shape else known[:, self.variables]
        _refuse(~np.isfinite(known).all(axis=1), index, known.max(axis=1), "known mean", "finite")
        return known


def _refuse(wrong: np.ndarray, index: np.ndarray, values: np.ndarray, what: str, rule: str) -> None:
    if wrong.any():
        first = wrong.argmax()
        raise InputError(
            f"The {what} of row {index[first]} (counting from 0) is {values[first]:g}, but it "
            f"must be {rule}. Mend or remove that row."
        )
