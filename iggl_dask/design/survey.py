"""One read of all the columns: what values they hold, and a digest of the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numba.extending import register_jitable
from scipy import sparse

from iggl_dask._jit import OPTIONS, lean_kernel
from iggl_dask._sizes import Weighed
from iggl_dask.data.source import Matrix, Piece
from iggl_dask.design.layout import as_dense, as_float_rows
from iggl_dask.design.resampling import mix
from iggl_dask.design.sample import RowSample, runs_in, sampled_rows

# Rows of `Survey.facts`. Zeros are never visited, so the extremes are those of the other values.
_MISSING, _NONZERO, _SUM, _SQUARES, _LOW, _HIGH, _BETWEEN, _FRACTIONAL = range(8)


@dataclass
class Survey(Weighed):
    """Unweighted facts of each column."""

    n_rows: int
    facts: np.ndarray
    digest: int = 0  # of the values and their places, whatever the storage and chunking
    runs: list[Piece] = field(default_factory=list)  # of the sample
    is_estimated: np.ndarray | bool = False  # columns whose fractions are taken for counts

    @classmethod
    def total(cls, parts: Sequence["Survey"]) -> "Survey":
        stacked = np.stack([part.facts for part in parts])
        facts = stacked.sum(axis=0)
        low, high = stacked[:, _LOW].min(axis=0), stacked[:, _HIGH].max(axis=0)
        ends = np.concatenate([stacked[:, _LOW], stacked[:, _HIGH]])
        facts[_BETWEEN] += ((ends > low) & (ends < high)).any(axis=0)
        facts[_LOW], facts[_HIGH] = low, high
        digest = sum(part.digest for part in parts) % 2**64
        runs = [run for part in parts for run in part.runs]
        return cls(sum(part.n_rows for part in parts), facts, digest, runs)

    @classmethod
    def from_record(cls, fields: dict[str, Any]) -> "Survey":
        return replace(cls(**fields), runs=[Piece(*run) for run in fields["runs"]])

    @cached_property
    def sample(self) -> RowSample:
        return RowSample.of(self.runs)

    @property
    def n_missing(self) -> np.ndarray:
        return self.facts[_MISSING]

    @property
    def n_nonzero(self) -> np.ndarray:
        return self.facts[_NONZERO]

    @property
    def has_zero(self) -> np.ndarray:
        return self.n_nonzero + self.n_missing < self.n_rows

    @property
    def low(self) -> np.ndarray:
        return np.where(self.has_zero, np.minimum(self.facts[_LOW], 0), self.facts[_LOW])

    @property
    def high(self) -> np.ndarray:
        return np.where(self.has_zero, np.maximum(self.facts[_HIGH], 0), self.facts[_HIGH])

    @property
    def is_count(self) -> np.ndarray:
        """Whether the values could be counts."""
        return (self.is_whole | self.is_estimated) & (self.low >= 0)

    @property
    def is_whole(self) -> np.ndarray:
        return self.facts[_FRACTIONAL] == 0

    @property
    def n_distinct(self) -> np.ndarray:
        """Counted up to 3."""
        signs = self.n_nonzero > 0, self.facts[_LOW] < self.facts[_HIGH], self.facts[_BETWEEN] > 0
        return np.minimum(np.sum([*signs, self.has_zero], axis=0), 3)

    @property
    def sums(self) -> np.ndarray:
        return self.facts[_SUM]

    @property
    def mean(self) -> np.ndarray:
        return self.sums / np.maximum(self.n_rows - self.n_missing, 1)

    @property
    def variance(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # an infinite cell is reported with its place
            return self.facts[_SQUARES] / np.maximum(self.n_rows - self.n_missing, 1) - self.mean**2


def survey_of(pieces: Iterable[Piece], shape: tuple[int, int], with_digest: bool) -> Survey:
    result, runs = Survey(0, np.zeros((8, shape[1]))), sampled_rows(*shape)
    result.facts[_LOW], result.facts[_HIGH] = np.inf, -np.inf
    for piece in pieces:
        matrix = as_float_rows(piece.matrix)
        result.n_rows += matrix.shape[0]
        result.runs += runs_in(piece, runs)
        if sparse.issparse(matrix):
            _note_listed(result.facts, matrix.indices.astype(np.int64), matrix.data)  # type: ignore[union-attr]
        else:
            _note_dense(result.facts, matrix)
        if with_digest:
            for salt, part in enumerate([matrix, *(piece.beside[k] for k in sorted(piece.beside))]):
                result.digest = (result.digest + _digest(part, piece.start, salt)) % 2**64
    return result


def first_row_where(pieces: Iterable[Piece], column: int, fault: str) -> tuple[float, float]:
    """The first (row, value) of a column that is "infinite" or "not a count"; row ∞ if none."""
    for piece in pieces:
        cells = as_dense(as_float_rows(piece.matrix[:, [column]])).ravel()
        wrong = np.isinf(cells) if fault == "infinite" else (cells < 0) | (cells > np.floor(cells))
        if wrong.any():
            return piece.start + int(wrong.argmax()), float(cells[wrong.argmax()])
    return np.inf, 0.0


@register_jitable(**OPTIONS, forceinline=True)
def _note_cell(facts: np.ndarray, j: int, value: float) -> None:
    counted = (value == value) & (value != 0.0)
    kept, low, high = value if counted else 0.0, facts[_LOW, j], facts[_HIGH, j]
    facts[_MISSING, j] += value != value
    facts[_NONZERO, j] += counted
    facts[_SUM, j] += kept
    facts[_SQUARES, j] += kept * kept
    facts[_LOW, j] = value if counted & (value < low) else low
    facts[_HIGH, j] = value if counted & (value > high) else high
    facts[_BETWEEN, j] += counted & (low < high) & (value != low) & (value != high)
    facts[_FRACTIONAL, j] += kept != np.floor(kept)


@lean_kernel
def _note_dense(facts: np.ndarray, matrix: np.ndarray) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            _note_cell(facts, j, matrix[i, j])


@lean_kernel
def _note_listed(facts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    for entry in range(len(values)):
        _note_cell(facts, columns[entry], values[entry])


def _digest(matrix: Matrix, start: int, salt: int) -> int:
    if sparse.issparse(matrix):
        listed = sparse.csr_array(matrix)
        indptr, columns, values = listed.indptr, listed.indices, listed.data
    else:
        indptr = np.arange(len(matrix) + 1) * (matrix.size // len(matrix))
        columns, values = np.empty(0), np.ravel(matrix)
    bits = np.where(np.isnan(values), np.nan, values).astype(float, copy=False).view(np.uint64)
    return int(_sum_of_hashes(indptr.astype(np.int64), columns.astype(np.int64), bits, start, salt))


@lean_kernel
def _sum_of_hashes(
    indptr: np.ndarray, columns: np.ndarray, bits: np.ndarray, start: int, salt: int
) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(indptr) - 1):
        row = mix(np.uint64(8 * (start + i) + salt))
        for entry in range(indptr[i], indptr[i + 1]):
            column = columns[entry] if len(columns) else entry - indptr[i]
            if bits[entry] << np.uint64(1):  # a stored zero is no different from an absent one
                total += mix(mix(row + np.uint64(column)) ^ bits[entry])
    return total
