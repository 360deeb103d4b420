"""Tables in memory: pandas frames, and arrays of records, text or objects."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from iggl_dask.data.arrays import dense_reading, label, sparse_reading
from iggl_dask.data.matrices import narrowed, real_dtype
from iggl_dask.data.reading import WHERE, Reading, Session, shortened
from iggl_dask.data.registry import of_class, reads
from iggl_dask.data.tables.cells import Spelling
from iggl_dask.data.tables.long_form import find_triplets, read_long
from iggl_dask.data.tables.wide_form import (
    SAMPLE_ROWS,
    Batch,
    Table,
    TableCoder,
    count_label_columns,
    read_wide,
)
from iggl_dask.data.vocabulary import as_names
from iggl_dask.errors import InputError

_BATCH_CELLS = 2**21  # 16 MB as doubles
# No real table leads with more columns of labels than this.
_MAX_LABEL_COLUMNS = 16


def _arrow(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype.kind == "c":
        real_dtype(series.dtype, f"Column {shortened(str(series.name))}")
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        series = series.astype(real_dtype(series.dtype, WHERE))
    elif series.dtype.kind == "m":
        series = series.dt.total_seconds()
    try:
        column = pa.array(series, from_pandas=True)
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if not isinstance(kind, pa.BaseExtensionType):
            return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    except (pa.ArrowException, OverflowError):
        pass
    # Mixed objects, periods and intervals are judged as text, as they would be in a file.
    return pa.array(series.astype(object).map(str).astype(object), mask=series.isna().to_numpy())


def _spelling(session: Session) -> Spelling:
    options = session.options
    return Spelling(options.decimal or ".", options.decimal is not None, options.missing)


def _batch(frame: pd.DataFrame, session: Session) -> Batch:
    return Batch(
        [_arrow(series) for _, series in frame.items()],
        lambda row: f"{WHERE}, at index {shortened(str(frame.index[row]))}",
        _spelling(session),
    )


def _is_sparse(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.kind in "biuf" and dtype.fill_value == 0


def _encode(frame: pd.DataFrame, coder: TableCoder, session: Session) -> tuple[Any, dict]:
    """The frame as a matrix, which is sparse if most columns are, and its levels."""
    options = session.options
    dtypes = frame.dtypes.tolist()
    are_plain = not options.missing and not options.categorical
    if are_plain and all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in dtypes):
        return frame.to_numpy(np.result_type(*set(dtypes))), {}
    stays_sparse = 2 * sum(map(_is_sparse, dtypes)) > len(dtypes)
    context = _batch(frame.iloc[:, :0], session)
    columns: list[tuple[np.ndarray | None, np.ndarray]] = []
    for position, (_, series) in enumerate(frame.items()):
        if stays_sparse and are_plain and _is_sparse(series.dtype):
            array: Any = series.array
            columns.append((array.sp_index.to_int_index().indices, array.sp_values))
        else:
            values = narrowed(coder.encode_column(position, _arrow(series), context))
            rows = (
                np.flatnonzero(values)
                if stays_sparse and not coder.coders[position].is_text
                else None
            )
            columns.append((rows, values if rows is None else values[rows]))
    levels = coder.finish()
    entries = [coder.recode_column(j, values) for j, (_, values) in enumerate(columns)]
    if not stays_sparse:
        return np.stack(entries, axis=1), levels
    indices = [np.arange(len(frame)) if rows is None else rows for rows, _ in columns]
    pointers = np.cumsum([0, *map(len, entries)])
    arrays = (np.concatenate(entries, dtype=float), np.concatenate(indices), pointers)
    return sparse.csc_array(arrays, shape=frame.shape), levels


@reads(None, lambda data: isinstance(data, pa.Table) or of_class("polars", "DataFrame")(data))
def _read_arrow(data: Any, session: Session) -> Reading:
    return read_frame(data.to_pandas(), session)


@reads(None, of_class("pandas", "DataFrame"))
def read_frame(data: Any, session: Session) -> Reading:
    """Read a frame by the rules for files, keeping the result in memory."""
    frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    if frame.empty:
        raise InputError(f"{WHERE} is empty: it has shape {frame.shape}.")
    step = max(1, _BATCH_CELLS // frame.shape[1])
    table = Table(
        where=WHERE,
        format="DataFrame",
        names=as_names(frame.columns),
        batches=lambda: (
            _batch(frame.iloc[start : start + step], session)
            for start in range(0, len(frame), step)
        ),
    )
    if positions := find_triplets(table, session):
        return read_long(table, positions, session)
    leading = replace(table, names=table.names[:_MAX_LABEL_COLUMNS])
    sample = _batch(frame.iloc[:SAMPLE_ROWS, :_MAX_LABEL_COLUMNS], session)
    first = count_label_columns(leading, [sample], session)
    if first == frame.shape[1]:
        raise InputError(f"{WHERE} has only labels. To keep them, pass index_column=False.")
    coder = TableCoder(table, first, session)
    matrix, levels = _encode(frame.iloc[:, first:], coder, session)
    flip = session.wants_transpose()
    if sparse.issparse(matrix):
        reading = sparse_reading(matrix, WHERE, table.format, flip)
    else:
        reading = dense_reading(matrix, WHERE, table.format, by_columns=flip)
    reading.is_portable = reading.is_table = True
    reading.source.levels = levels
    row_labels = frame.iloc[:, first - 1] if first else frame.index
    return label(reading, lambda: as_names(row_labels), lambda: coder.names, WHERE)


def read_series(columns: Mapping[str, tuple[Any, Any]], where: str, session: Session) -> Reading:
    """Read one-dimensional arrays of one length, each with its decoder or None, as a table."""
    n_rows = next(iter(columns.values()))[0].shape[0]
    step = max(1, _BATCH_CELLS // len(columns))

    def batches() -> Iterator[Batch]:
        for start in range(0, n_rows, step):
            parts = {}
            for name, (array, decode) in columns.items():
                values = np.asarray(array[start : start + step])
                values = decode(values) if decode else values
                parts[name] = values.tolist() if values.dtype.kind == "T" else values
            index = pd.RangeIndex(start, min(start + step, n_rows))
            yield _batch(pd.DataFrame(parts, index=index), session)

    table = Table(where=where, format="xarray table", names=list(columns), batches=batches)
    return read_wide(table, session)
