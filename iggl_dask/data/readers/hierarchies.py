"""Zarr and HDF5 hierarchies: plain arrays, and the layouts of AnnData, 10x, xarray and MATLAB."""

import base64
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from iggl_dask.data.arrays import (
    LARGEST_STRIP_BYTES,
    compressed_reading,
    dense_reading,
    label,
    strip_bytes,
)
from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.data.readers.frames import read_series
from iggl_dask.data.reading import WHERE, Reading, Session, choose_key, listed
from iggl_dask.data.registry import of_class, reads, seekable
from iggl_dask.data.store.matrix import MARKER, open_store
from iggl_dask.data.vocabulary import as_names
from iggl_dask.errors import InputError, import_extra

_SPARSE_PARTS = ("data", "indices", "indptr")
_MAX_DEPTH = 4  # HDF5's links can form a loop
TENX_NOTE = "This is 10x data: the cells are read as rows, and the genes as columns."


def note_feature_types(types: Sequence[str], session: Session) -> None:
    """Say so if a 10x matrix holds more than genes."""
    if len(set(types)) > 1:
        session.note(f"All types of feature are kept: {listed(sorted(set(types)))}.")


def _is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def _is_matrix(node: Any) -> bool:
    if _is_group(node):
        return "MATLAB_sparse" in node.attrs or all(part in node for part in _SPARSE_PARTS)
    return len(node.shape or ()) == 2 and getattr(node.dtype, "kind", "") in "biufc"


def _matrices(group: Any, prefix: str = "") -> Iterator[str]:
    for name in sorted(group.keys()):
        node = group[name]
        if _is_matrix(node):
            yield prefix + name
        elif _is_group(node) and prefix.count("/") < _MAX_DEPTH and not name.startswith("#"):
            yield from _matrices(node, f"{prefix}{name}/")


def _no_pickle(node: Any) -> Any:
    """`node`, unless it is a Zarr array whose chunks would be unpickled."""
    metadata = node.metadata.to_dict() if hasattr(node, "metadata") else {}
    codecs = [metadata.get(field) for field in ("filters", "compressor", "codecs")]
    if "pickle" in repr(codecs).lower():
        raise InputError(
            f"The Zarr array {node.store_path} is encoded with pickle, which is never loaded, "
            "because that can run code. Write it again with another codec."
        )
    return node


def _attribute(node: Any, *names: str) -> str:
    return next((as_names([node.attrs[name]])[0] for name in names if name in node.attrs), "")


def _strings(node: Any) -> list[str]:
    if not _is_group(node):
        return as_names(np.asarray(_no_pickle(node)[:]).tolist())
    if "categories" in node:
        categories = _strings(node["categories"])
        return [categories[code] if code >= 0 else "" for code in _no_pickle(node["codes"])[:]]
    return _strings(node["values"])


def _index_of(group: Any, name: str) -> list[str] | None:
    """The index of one of AnnData's data frames."""
    if name not in group:
        return None
    frame = group[name]
    if not _is_group(frame):  # Before AnnData 0.7, a frame was one array of records.
        return as_names(_no_pickle(frame)[:][frame.dtype.names[0]].tolist())
    return _strings(frame[_attribute(frame, "_index") or "_index"])


@dataclass(frozen=True)
class _Unpack:
    """Applies the CF conventions, by which xarray stores missing cells and packed numbers."""

    missing: tuple[float, ...]
    scale: float
    offset: float

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(np.float64) * self.scale + self.offset
        values[np.isin(stored, np.array(self.missing).astype(stored.dtype))] = np.nan
        return values


def _dimensions(array: Any) -> Sequence[str]:
    named = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return array.attrs.get("_ARRAY_DIMENSIONS") or named or ()


def _unpacker(array: Any) -> _Unpack | None:
    attributes = array.attrs
    marks = [attributes.get("_FillValue"), attributes.get("missing_value")]
    if "_ARRAY_DIMENSIONS" in attributes and getattr(array.metadata, "zarr_format", 3) == 2:
        marks.append(array.metadata.fill_value)
    missing: list[float] = []
    for mark in marks:
        if isinstance(mark, str):
            mark = struct.unpack("<d", base64.standard_b64decode(mark))
        if mark is not None:
            missing += [float(value) for value in np.ravel(mark) if not np.isnan(value)]
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    return _Unpack(tuple(missing), scale, offset) if missing or scale != 1 or offset else None


def _read_matrix(node: Any, where: str, format: str, session: Session) -> Reading:
    if "MATLAB_sparse" in node.attrs:
        empty = np.zeros(0, np.int32)
        arrays = [node.get("data", empty), node.get("ir", empty), node["jc"]]
        arrays = list(map(_no_pickle, arrays))
        shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].shape[0] - 1)
        return compressed_reading(arrays, shape, where, "MATLAB", by_columns=True)
    if _is_group(node):
        arrays = [_no_pickle(node[part]) for part in _SPARSE_PARTS]
        if "shape" in node and ("features" in node or "gene_names" in node):
            return _read_tenx(node, arrays, where, session)
        layout = _attribute(node, "encoding-type", "h5sparse_format")[:3]
        size = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
        if layout not in ("csr", "csc") or size is None:
            raise InputError(
                f"{where} does not say how its sparse matrix is laid out. Give its group the "
                'attributes "shape" and "encoding-type" (csr_matrix or csc_matrix).'
            )
        return compressed_reading(arrays, list(size), where, format, by_columns=layout == "csc")
    # MATLAB stores columns first, so that HDF5 sees the transpose.
    is_matlab = "MATLAB_class" in node.attrs
    by_columns = session.wants_transpose() != is_matlab
    reading = dense_reading(
        _no_pickle(node), where, format, by_columns=by_columns, decode=_unpacker(node)
    )
    reading.is_flipped = session.wants_transpose()
    if format == "Zarr" and strip_bytes(node, by_columns)[1] > 2 * LARGEST_STRIP_BYTES:
        session.note(
            "The array's chunks are so tall that each pass decodes them several times. "
            "`iggl ingest` makes a copy that reads faster."
        )
    return reading


def _read_tenx(group: Any, arrays: list[Any], where: str, session: Session) -> Reading:
    reading = compressed_reading(
        arrays, list(_no_pickle(group["shape"])[:]), where, "10x", by_columns=True
    )
    reading.variables_in_rows = True
    if session.wants_transpose(True):
        session.note(TENX_NOTE)
    if "features/feature_type" in group:
        note_feature_types(_strings(group["features/feature_type"]), session)
    genes = group["features/name" if "features" in group else "gene_names"]
    return label(reading, lambda: _strings(genes), lambda: _strings(group["barcodes"]), where)


def _read_anndata(group: Any, where: str, format: str, session: Session) -> Reading:
    paths = {"X": "X"} if "X" in group else {}
    if "layers" in group:
        paths |= {name: f"layers/{name}" for name in sorted(group["layers"].keys())}
    if "raw" in group and _is_group(group["raw"]) and "X" in group["raw"]:
        paths["raw"] = "raw/X"
    asked = session.options.key or ("X" if "X" in paths else None)
    asked = next((name for name, path in paths.items() if path == asked), asked)
    key = choose_key(where, "layer", list(paths), asked)
    if session.options.key is None and len(paths) > 1:
        others = [name for name in paths if name != key]
        session.note(f"Read the matrix X. Use --key for another layer: {listed(others)}.")
    reading = _read_matrix(group[paths[key]], where, format, session)
    reading.format = f"AnnData {format}"
    variables = "raw/var" if paths[key] == "raw/X" else "var"
    return label(
        reading, lambda: _index_of(group, "obs"), lambda: _index_of(group, variables), where
    )


def _read_series(group: Any, where: str, session: Session) -> Reading | None:
    """Read an xarray Dataset of one-dimensional variables as a table."""
    arrays = {name: group[name] for name in sorted(group.keys()) if not _is_group(group[name])}
    dimensions = {tuple(_dimensions(array)) for array in arrays.values()} - {()}
    if len(dimensions) != 1 or len(shared := dimensions.pop()) != 1:
        return None
    columns = {
        name: (_no_pickle(array), _unpacker(array) if array.dtype.kind in "iuf" else None)
        for name, array in arrays.items()
        if name != shared[0] and _dimensions(array)
    }
    return read_series(columns, where, session) if columns else None


def read_node(node: Any, where: str, format: str, session: Session) -> Reading:
    """Read an array or a group of Zarr or HDF5."""
    if not _is_group(node) or _is_matrix(node):
        return _read_matrix(node, where, format, session)
    if _attribute(node, "encoding-type") == "anndata" or ("X" in node and "var" in node):
        return _read_anndata(node, where, format, session)
    candidates = list(_matrices(node))
    if not candidates and (table := _read_series(node, where, session)):
        return table
    if session.options.key is None and len(candidates) > 1:
        # Labels and scalars that were saved beside the data are no candidates.
        wide = [name for name in candidates if min(getattr(node[name], "shape", [2])) > 1]
        candidates = wide or candidates
    key = choose_key(where, "array", candidates, session.options.key)
    reading = _read_matrix(node[key], where, format, session)
    if _is_group(node[key]) or not (dimensions := _dimensions(node[key])):
        return reading
    folder = key.removesuffix(key.rpartition("/")[2])

    def coordinate(axis: int) -> list[str] | None:
        path = f"{folder}{dimensions[axis]}"
        return _strings(node[path]) if path in node else None

    variables = dimensions[int(not session.wants_transpose())]
    session.note(f"Read {key!r}, with the variables along its dimension {variables!r}.")
    reading.format = f"xarray {format}"
    return label(reading, lambda: coordinate(0), lambda: coordinate(1), where)


@reads("hdf5", lambda probe: b"\x89HDF\r\n\x1a\n" in (probe.start[:8], probe.start[512:]))
def _read_hdf5(files: Sequence[Place], session: Session) -> Reading:
    h5py = import_extra("h5py", "hdf5", f"Reading {files[0].name}")
    root = session.resources.enter_context(h5py.File(seekable(files[0], session), "r"))
    return read_node(root, str(files[0]), "HDF5", session)


# The sparse matrices of a backed AnnData hold their node as `group`.
@reads(None, lambda data: of_class("h5py", "Dataset", "Group")(getattr(data, "group", data)))
def _read_hdf5_node(data: Any, session: Session) -> Reading:
    return read_node(getattr(data, "group", data), WHERE, "HDF5", session)


def _read_in_place(node: Any, location: str | None, session: Session) -> Reading:
    where = location or "The Zarr array"
    with failures_of_reading(where):
        reading = read_node(node, where, "Zarr", session)
    if not reading.is_table:
        reading.is_portable = True
        reading.source.location = location
    if location and reading.is_flipped != session.wants_transpose(reading.variables_in_rows):
        session.note(
            "The matrix is stored by variables, so it was first copied into rows. "
            "`iggl ingest` does that once for all runs."
        )
    return reading


def read_zarr(place: Place, session: Session) -> Reading:
    """Read the Zarr store at `place`."""
    import zarr

    with failures_of_reading(place):
        node = zarr.open(str(place), mode="r")
    return _read_in_place(node, str(place), session)


@reads(None, of_class("zarr", "Array", "Group"))
def read_zarr_node(node: Any, session: Session) -> Reading:
    """Read an open Zarr array or group."""
    from zarr.storage import FsspecStore, LocalStore

    store = node.store
    if isinstance(store, LocalStore):
        # Opened again, since a relative path means something else on a worker.
        place = Place.of(store.root / node.path)
    elif isinstance(store, FsspecStore):
        place = Place.of(store.fs.unstrip_protocol(f"{store.path}/{node.path}"))
    else:
        return _read_in_place(node, None, session)
    if MARKER in node.attrs and (ours := open_store(place)):
        return ours.reading()
    if isinstance(store, LocalStore):
        return read_zarr(place, session)
    return _read_in_place(node, str(place), session)
