"""Objects that the caller already holds: arrays, frames, AnnData, xarray and Zarr nodes."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.data.arrays import compressed_reading, dense_reading, label
from iggl_dask.data.matrices import as_matrix, check_two_dimensions
from iggl_dask.data.reading import Reading, Session, choose_key
from iggl_dask.data.source import Source
from iggl_dask.data.store import StoreSource
from iggl_dask.data.vocabulary import as_names
from iggl_dask.errors import InputError

WHERE = "The data"


def _is_a(data: Any, module: str, *classes: str) -> bool:
    """Whether `data` is of a library's class. A library not yet imported has made no objects."""
    return module in sys.modules and isinstance(
        data, tuple(getattr(sys.modules[module], name) for name in classes)
    )


def read_object(data: Any, session: Session) -> Reading:
    """Read anything but a path."""
    if isinstance(data, StoreSource):
        return data.reading()
    if isinstance(data, Source):
        return Reading(source=data, format="source", is_sparse=False, is_portable=True)
    if _is_a(data, "anndata", "AnnData"):
        return _read_anndata(data, session)
    if _is_a(data, "xarray", "DataArray", "Dataset"):
        return _read_xarray(data, session)
    if _is_a(data, "zarr", "Array", "Group"):
        from iggl_dask.data.hierarchies import read_zarr_node

        return read_zarr_node(data, session)
    if _is_a(data, "dask.array", "Array"):
        from iggl_dask.data.dask_arrays import read_dask_array

        return read_dask_array(data, session.wants_transpose())
    if _is_a(data, "h5py", "Dataset", "Group") or _is_a(getattr(data, "group", 0), "h5py", "Group"):
        from iggl_dask.data.hierarchies import read_node

        return read_node(getattr(data, "group", data), WHERE, "HDF5", session)
    if _is_a(data, "pyarrow", "Table") or _is_a(data, "polars", "DataFrame"):
        data = data.to_pandas()
    if _is_a(data, "dask.dataframe", "DataFrame"):
        raise InputError(
            "A Dask DataFrame is not read directly. Save it with to_parquet and give the folder, "
            "or give to_dask_array(lengths=True) with vocabulary=list(frame.columns)."
        )
    if hasattr(data, "to_scipy_sparse"):
        data = data.to_scipy_sparse()
    if sparse.issparse(data):
        return sparse_reading(data, WHERE, "SciPy sparse matrix", session.wants_transpose())
    if not _is_a(data, "pandas", "DataFrame"):
        data = _as_array(data)
        if data.dtype.kind not in "OUSV":
            reading = dense_reading(data, WHERE, "array", by_columns=session.wants_transpose())
            reading.is_portable = True
            return reading
    from iggl_dask.data.frames import read_frame

    return read_frame(data, session)


def _as_array(data: Any) -> np.ndarray:
    try:
        array = data if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError as error:
        raise InputError(f"{WHERE} is not a matrix: its rows differ in length.") from error
    if array.ndim == 0 and array.dtype == object:
        raise InputError(
            f"{WHERE} is a {type(data).__name__}. Give a path or URL, a NumPy, Dask or Zarr array, "
            "a SciPy sparse matrix, a DataFrame or an AnnData."
        )
    if not (array.dtype.names and array.ndim == 1):
        check_two_dimensions(array.shape, WHERE)
    return array


def sparse_reading(matrix: Any, where: str, format: str, flip: bool) -> Reading:
    """Read a SciPy matrix in memory; a CSR matrix is not copied."""
    check_two_dimensions(matrix.shape, where)
    rows = matrix.T if flip else matrix
    if rows.format != "csr":
        rows = as_matrix(rows, where)
    arrays = (rows.data, rows.indices, rows.indptr)
    reading = compressed_reading(arrays, rows.shape, where, format, by_columns=False)
    reading.is_portable, reading.is_flipped = True, flip
    return reading


def _read_labelled(
    matrix: Any, rows: Sequence[Any] | None, columns: Sequence[Any] | None, session: Session
) -> Reading:
    return label(
        read_object(matrix, session),
        lambda: None if rows is None else as_names(rows),
        lambda: None if columns is None else as_names(columns),
        WHERE,
    )


def _read_anndata(data: Any, session: Session) -> Reading:
    layers = [name for name in data.layers if name]
    candidates = ["X"] * (data.X is not None) + layers + ["raw"] * (data.raw is not None)
    key = session.options.key or ("X" if "X" in candidates else None)
    key = choose_key("The AnnData", "layer", candidates, key)
    holder = data.raw if key == "raw" else data
    matrix = data.layers[key] if key in layers else holder.X
    reading = _read_labelled(matrix, data.obs_names, holder.var_names, session)
    reading.format = "AnnData"
    return reading


def _read_xarray(data: Any, session: Session) -> Reading:
    if hasattr(data, "data_vars"):
        matrices = {str(name): array for name, array in data.data_vars.items() if array.ndim == 2}
        if not matrices and len(data.sizes) == 1:
            return read_object(data.to_dataframe(), session)
        data = matrices[choose_key("The Dataset", "variable", list(matrices), session.options.key)]
    check_two_dimensions(data.shape, WHERE)
    rows, columns = (data.indexes.get(dimension) for dimension in data.dims)
    return _read_labelled(data.data, rows, columns, session)
