"""The nodes of Zarr and HDF5 hierarchies: their kinds, their strings and their packed numbers."""

import base64
import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from iggl_dask.data.vocabulary import as_names
from iggl_dask.errors import InputError

SPARSE_PARTS = ("data", "indices", "indptr")


def is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def checked(node: Any) -> Any:
    """`node`, unless its chunks would be unpickled, or lie in files that cannot be read."""
    if getattr(node, "is_virtual", False):
        _check_sources(node)
    metadata = node.metadata.to_dict() if hasattr(node, "metadata") else {}
    codecs = [metadata.get(field) for field in ("filters", "compressor", "codecs")]
    if "pickle" in repr(codecs).lower():
        raise InputError(
            f"The Zarr array {node.store_path} is encoded with pickle, which is never loaded, "
            "because that can run code. Write it again with another codec."
        )
    return node


def _check_sources(dataset: Any) -> None:
    """HDF5 reads the fill value wherever it cannot find a virtual dataset's source."""
    file, where = dataset.file, f"The virtual HDF5 dataset {dataset.name}"
    if file.driver == "fileobj":
        raise InputError(
            f"{where} is made of other files, which can only be found from a plain local path. "
            "Give such a path, or the source files themselves."
        )
    home = Path(file.filename).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(home), "."]  # in HDF5's own order
    for name, key in {(each.file_name, each.dset_name) for each in dataset.virtual_sources()}:
        tail = Path(name).name if Path(name).is_absolute() else name
        paths = [Path(name)] * (tail != name) + [Path(folder, tail) for folder in folders]
        path = file.filename if name == "." else next(filter(Path.is_file, paths), None)
        if path is not None:
            with type(file)(path, "r") as source:
                if key in source:
                    checked(source[key])
                    continue
        raise InputError(
            f"{where} takes rows from {key} in {name}, which is not there, and they would be "
            "read as the fill value. Restore it."
        )


def attribute(node: Any, *names: str) -> str:
    return next((as_names([node.attrs[name]])[0] for name in names if name in node.attrs), "")


def strings(node: Any) -> list[str]:
    if not is_group(node):
        return as_names(np.asarray(checked(node)[:]).tolist())
    if "categories" in node:
        categories = strings(node["categories"])
        return [categories[code] if code >= 0 else "" for code in checked(node["codes"])[:]]
    return strings(node["values"])


def values_of(node: Any) -> Any:
    is_numeric = not is_group(node) and node.dtype.kind in "biuf"
    return np.asarray(checked(node)[:]) if is_numeric else strings(node)


@dataclass(frozen=True)
class _Unpack:
    """Applies the CF conventions, by which xarray stores missing cells and packed numbers."""

    missing: tuple[float, ...]
    scale: float
    offset: float
    kind: str  # "u" or "i" for integers that were stored with the other sign

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        marks, meant = np.array(self.missing), stored
        if self.kind and stored.dtype.kind in "iu":  # a mark may have either sign
            marks, meant = marks.astype(np.int64), stored.astype(f"{self.kind}{stored.itemsize}")
        values = meant.astype(np.float64) * self.scale + self.offset
        values[np.isin(stored, marks.astype(stored.dtype))] = np.nan
        return values


def dimensions_of(array: Any) -> Sequence[str]:
    named = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return array.attrs.get("_ARRAY_DIMENSIONS") or named or ()


def unpacker(array: Any) -> _Unpack | None:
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
    kind = {"true": "u", "false": "i"}.get(attribute(array, "_Unsigned").lower(), "")
    is_plain = not (missing or scale != 1 or offset or kind)
    return None if is_plain else _Unpack(tuple(missing), scale, offset, kind)
