"""Sources over anything that can be sliced: NumPy, Zarr and HDF5 arrays, dense or compressed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from iggl_dask.data.files import failures_of_reading
from iggl_dask.data.limits import check_claim
from iggl_dask.data.matrices import (
    as_matrix,
    check_two_dimensions,
    csr_from,
    dense_ranges,
    real_dtype,
    sparse_ranges,
)
from iggl_dask.data.reading import Numbered, Reading
from iggl_dask.data.source import Block, Matrix, Source
from iggl_dask.errors import InputError

# A strip of chunks between these sizes is read whole, because each part would decode all of it.
CHEAP_STRIP_BYTES = 8 * 2**20
LARGEST_STRIP_BYTES = 256 * 2**20


@dataclass(frozen=True)
class OwnRows:
    """Reads a block from this process's memory, and pickles as only that block."""

    read: Callable[[], Matrix]

    def __call__(self) -> Matrix:
        return self.read()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (as_matrix, self.read())


@dataclass(frozen=True)
class DenseRows:
    """Rows of a two-dimensional array, or with `by_columns` its columns as rows."""

    array: Any
    where: str
    by_columns: bool = False
    decode: Callable[[np.ndarray], np.ndarray] | None = None

    def __call__(self, start: int, stop: int) -> Matrix:
        axis = "columns" if self.by_columns else "rows"
        with failures_of_reading(f"the chunks of {axis} {start} to {stop - 1} of {self.where}"):
            values = self.array[:, start:stop].T if self.by_columns else self.array[start:stop]
        return as_matrix(self.decode(values) if self.decode else values, self.where)


@dataclass(frozen=True)
class CompressedRows:
    """Rows of a CSR matrix that someone else wrote, checked as they are read."""

    data: Any
    indices: Any
    indptr: Any
    n_columns: int
    where: str

    def __call__(self, start: int, stop: int) -> Matrix:
        with failures_of_reading(f"the chunks of rows {start} to {stop - 1} of {self.where}"):
            pointers = np.asarray(self.indptr[start : stop + 1], dtype=np.int64)
            entries = slice(int(pointers[0]), int(pointers[-1]))
            data, indices = np.asarray(self.data[entries]), np.asarray(self.indices[entries])
            if not len(data) == len(indices) == entries.stop - entries.start:
                raise ValueError("it has fewer entries than its row pointers claim")
        pointers = pointers - pointers[0]
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.n_columns:
            entry = int(np.argmax((indices < 0) | (indices >= self.n_columns)))
            raise InputError(
                f"{self.where}: entry {entries.start + entry} has index {indices[entry]}, "
                f"outside 0 to {self.n_columns - 1}. The matrix is damaged; write it again."
            )
        data = data.astype(real_dtype(data.dtype, self.where), copy=False)
        return as_matrix(csr_from(data, indices, pointers, self.n_columns))


@dataclass
class RangeSource(Source):
    """A source that can read any range of rows."""

    read_rows: Callable[[int, int], Matrix]
    ranges: Callable[[int], Sequence[tuple[int, int]]]

    def blocks(self, max_bytes: int) -> list[Block]:
        blocks = []
        for start, stop in self.ranges(max_bytes):
            read = partial(self.read_rows, start, stop)
            blocks.append(Block(start, stop, read if self.place else OwnRows(read)))
        return blocks


def ranged_reading(shape: Sequence[int], read_rows: Any, ranges: Any, **facts: Any) -> Reading:
    """A reading with unnamed columns. `facts` are its other fields."""
    source = RangeSource(read_rows, ranges, n_rows=shape[0], names=Numbered(shape[1]))
    return Reading(source=source, **facts)


def strip_bytes(array: Any, by_columns: bool) -> tuple[int, int]:
    """The rows in a chunk of `array`, and the bytes of all the chunks that hold those rows."""
    axis = int(by_columns)
    chunks = getattr(array, "chunks", None)
    rows = max(1, min(chunks[axis], array.shape[axis])) if chunks else 1
    return rows, rows * array.shape[1 - axis] * array.dtype.itemsize


def dense_reading(
    array: Any,
    where: str,
    format: str,
    *,
    by_columns: bool = False,
    decode: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Reading:
    """Read a dense array by its rows, or flipped, by its columns."""
    check_two_dimensions(array.shape, where)
    itemsize = real_dtype(array.dtype, where).itemsize
    if decode or np.ma.isMaskedArray(array):
        itemsize = 8
    n_rows, n_columns = (int(size) for size in array.shape[:: -1 if by_columns else 1])
    check_claim(where, (n_rows, n_columns), min(n_rows * n_columns, max(n_rows, n_columns)))
    chunk_rows, strip = strip_bytes(array, by_columns)

    def ranges(max_bytes: int) -> list[tuple[int, int]]:
        if chunk_rows > 1 and strip > CHEAP_STRIP_BYTES:
            max_bytes = max(max_bytes, min(chunk_rows * n_columns * itemsize, LARGEST_STRIP_BYTES))
        return dense_ranges(n_rows, n_columns * itemsize, chunk_rows, max_bytes)

    rows, shape = DenseRows(array, where, by_columns, decode), (n_rows, n_columns)
    return ranged_reading(shape, rows, ranges, format=format, is_flipped=by_columns)


def compressed_reading(
    arrays: Sequence[Any], shape: Sequence[int], where: str, format: str, *, by_columns: bool
) -> Reading:
    """Read the data, indices and pointers of a CSR matrix, or flipped, of a CSC matrix."""
    data, indices, indptr = arrays
    check_two_dimensions(shape, where)
    n_rows, n_columns = (int(size) for size in shape[:: -1 if by_columns else 1])
    entry_bytes = real_dtype(data.dtype, where).itemsize + 4
    if (
        tuple(indptr.shape) != (n_rows + 1,)
        or len(data.shape) != 1
        or data.shape != indices.shape
        or not {indices.dtype.kind, indptr.dtype.kind} <= {"i", "u"}
    ):
        raise InputError(
            f"{where} has sparse arrays that do not fit its shape {n_rows} × {n_columns}. "
            "The matrix is damaged; write it again."
        )
    check_claim(where, (n_rows, n_columns), data.shape[0])

    def ranges(max_bytes: int) -> list[tuple[int, int]]:
        with failures_of_reading(where):
            found = list(sparse_ranges(indptr, n_rows, entry_bytes, max_bytes))
            if found and (found[0][2] != 0 or found[-1][3] > data.shape[0]):
                raise ValueError("its row pointers do not match its entries")
        return [(start, stop) for start, stop, _, _ in found]

    rows = CompressedRows(data, indices, indptr, n_columns, where)
    facts = {"format": format, "is_sparse": True, "is_flipped": by_columns}
    return ranged_reading((n_rows, n_columns), rows, ranges, n_nonzero=data.shape[0], **facts)


def sparse_reading(matrix: Any, where: str, format: str, flip: bool) -> Reading:
    """Read a SciPy matrix; a CSR matrix is not copied."""
    check_two_dimensions(matrix.shape, where)
    rows = matrix.T if flip else matrix
    if rows.format != "csr":
        rows = as_matrix(rows, where)
    arrays = (rows.data, rows.indices, rows.indptr)
    reading = compressed_reading(arrays, rows.shape, where, format, by_columns=False)
    reading.is_flipped = flip
    return reading


def label(
    reading: Reading,
    rows: Callable[[], Sequence[str] | None],
    columns: Callable[[], Sequence[str] | None],
    where: object,
) -> Reading:
    """Attach the labels that the input gives to its own rows and columns."""
    if reading.is_flipped:
        rows, columns = columns, rows
    reading.row_names = rows
    names = columns()
    if names is not None:
        if len(names) != len(reading.source.names):
            raise InputError(
                f"{where} has {len(names):,} names for {len(reading.source.names):,} rows or "
                "columns. The names and the matrix do not belong together."
            )
        reading.source.names = names
    return reading
