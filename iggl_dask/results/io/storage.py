"""Save and load results. docs/result-format.md describes the files."""

import hashlib
import json
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from iggl_dask._version import __version__
from iggl_dask.data.files import explained, reaching
from iggl_dask.errors import IgglWarning, StorageError, without_secrets
from iggl_dask.results.base import Labels, Location, ResultData
from iggl_dask.results.comparison import ComparisonData
from iggl_dask.results.io.exports import csv_bytes
from iggl_dask.results.io.folders import Folder, check_version, open_folder, replaceable, writing_to
from iggl_dask.results.io.packing import NUMERIC_KINDS, pack, unpack
from iggl_dask.results.path import PathData
from iggl_dask.results.stability import StudyData
from iggl_dask.results.views.report import report_bytes

_VERSION = 4
_FORMAT = "iggl-result"
_STORE = "result.zarr"
_MANIFEST = "zarr.json"
# Earlier releases wrote none of these, so users may keep their own beside a result.
_NODES, _FREQUENCIES = _LATER = "nodes.csv", "frequencies.csv"
_CHUNK_LENGTH = 1 << 22  # 32 MB of doubles; most arrays are then one file
_STORE_KEY = re.compile(r"\w+/(zarr\.json|c/\d+)")
# How each output begins, which tells it from a user's file of the same name.
_OPENINGS = {
    "edges.csv": b"source,target,partial_correlation",
    "stable_edges.csv": b"source,target,partial_correlation",
    "changed_edges.csv": b"source,target,partial_correlation",
    _NODES: b"name,community,degree,strength,",
    _FREQUENCIES: b"variable,frequency_",
    "scores.csv": b"lam,n_edges,",
    "report.html": b"<!doctype html>\n<!-- iggl-dask report -->",
}
_OUTPUTS = [*_OPENINGS, _STORE]
_READ_FIX = "Restore it from a copy, or run the fit again."


def save(
    result: ResultData,
    out: Location,
    *,
    overwrite: bool = False,
    labels: Labels = None,
    storage_options: Any = None,
) -> None:
    """Write `edges.csv`, `nodes.csv`, `report.html` and `result.zarr`: all, or none.

    A path adds `scores.csv`, a study `stable_edges.csv`, and a comparison `changed_edges.csv`
    and `frequencies.csv`.

    Parameters
    ----------
    out : path or URL
        The folder to write.
    overwrite : bool
        Replace an earlier result. No other file is ever touched.
    labels : mapping, Series or sequence, optional
        Colours the nodes: from name to label, or in the order of the names. Without it, nodes are
        coloured by community.
    storage_options : mapping, optional
        As in `fit`.
    """
    files, later = {"edges.csv": csv_bytes(result._table())}, {_NODES: result.nodes.reset_index()}
    if isinstance(result, PathData):
        files["scores.csv"] = csv_bytes(result.scores)
    if isinstance(result, StudyData):
        files["stable_edges.csv"] = csv_bytes(result.stable_edges())
    if isinstance(result, ComparisonData):
        files["changed_edges.csv"] = csv_bytes(result.changed_edges())
        later |= {} if result.frequencies is None else {_FREQUENCIES: result.frequencies}
    files["report.html"] = report_bytes(result, labels)
    store = {f"{_STORE}/{key}": content for key, content in _store_files(result).items()}
    with reaching(storage_options), writing_to(out) as folder:
        for name, table in later.items():
            if not folder.exists(name) or _is_ours(folder, name):
                files[name] = csv_bytes(table)
                continue
            message = f"{name} in {without_secrets(str(out))} is not ours, so it was left as it is."
            warnings.warn(message, IgglWarning, stacklevel=2)
        folder.publish(files | store, _to_replace(folder, out, [*files, _STORE], overwrite))


def check_destination(out: Location, overwrite: bool = False) -> None:
    """Refuse now a place that `save` would refuse after the work."""
    with writing_to(out) as folder:
        _to_replace(folder, out, [name for name in _OUTPUTS if name not in _LATER], overwrite)
        folder.probe()


def is_result(path: Location) -> bool:
    """Whether `path` is a saved result or its `result.zarr`, be it whole or damaged."""
    with explained(f"read {path}", "Check the location and the permissions."):
        return _store_prefix(open_folder(path)) is not None


def read(out: Location, classes: Iterable[type]) -> Any:
    """Read a saved result as one of `classes`."""
    with explained(f"read {out}", "Check the location and the permissions."):
        folder = open_folder(out)
        prefix = _store_prefix(folder)
        if prefix is None:
            problem = "holds no result" if folder.exists("") else "does not exist"
            raise StorageError(f"{out} {problem}. Give the folder that holds {_STORE}.")
    with explained(f"read the result in {out}, which is damaged or incomplete", _READ_FIX):
        return unpack(_arrays(_verified_files(folder, prefix, out)), classes)


def _to_replace(folder: Folder, out: Location, written: list[str], overwrite: bool) -> list[str]:
    present = [name for name in _OUTPUTS if folder.exists(name)]
    ours = [name for name in present if _is_ours(folder, name)]
    foreign = [name for name in present if name in written and name not in ours]
    return replaceable(out, "result", ours, foreign, overwrite)


def _is_ours(folder: Folder, name: str) -> bool:
    if name == _STORE:
        return _is_store(folder, f"{_STORE}/")
    if not folder.is_file(name):
        return False
    return folder.read(name, 100).replace(b'"', b"").startswith(_OPENINGS[name])


def _is_store(folder: Folder, prefix: str) -> bool:
    # The document carries the mark too, so a store that has lost its manifest is still known.
    return any(
        folder.is_file(prefix + key) and f'"{_FORMAT}"'.encode() in folder.read(prefix + key, 4096)
        for key in (_MANIFEST, "document/zarr.json")
    )


def _store_prefix(folder: Folder) -> str | None:
    return next((prefix for prefix in (f"{_STORE}/", "") if _is_store(folder, prefix)), None)


def _store_files(result: ResultData) -> dict[str, bytes]:
    """The files of the Zarr group. The manifest comes last, and so marks completion."""
    import zarr

    buffers: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(buffers)
    for name, values in pack(result).items():
        zarr.create_array(
            store,
            name=name,
            data=values,
            chunks=(min(max(values.size, 1), _CHUNK_LENGTH),),
            attributes={"format": _FORMAT},
            config={"write_empty_chunks": True},
            zarr_format=3,
        )
    files = {key: buffer.to_bytes() for key, buffer in buffers.items() if key != _MANIFEST}
    attributes = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": __version__,
        "sha256": {key: hashlib.sha256(content).hexdigest() for key, content in files.items()},
    }
    manifest = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return {**files, _MANIFEST: json.dumps(manifest, indent=1).encode()}


def _verified_files(folder: Folder, prefix: str, out: Location) -> dict[str, bytes]:
    def read(key: str) -> bytes:
        try:
            return folder.read(prefix + key)
        except FileNotFoundError:
            raise ValueError(f"{prefix}{key} is missing") from None

    attributes = json.loads(read(_MANIFEST))["attributes"]
    check_version(out, "result", attributes["version"], _VERSION)
    files = {}
    for key, digest in attributes["sha256"].items():
        if not _STORE_KEY.fullmatch(key):
            raise ValueError(f"{prefix}{_MANIFEST} lists the stray file {key!r}")
        files[key] = read(key)
        if hashlib.sha256(files[key]).hexdigest() != digest:
            raise ValueError(f"{prefix}{key} fails its checksum")
    return files


def _arrays(files: dict[str, bytes]) -> dict[str, np.ndarray]:
    import zarr
    from zarr.buffer import cpu

    buffers: dict[str, Any] = {key: cpu.Buffer.from_bytes(data) for key, data in files.items()}
    store = zarr.storage.MemoryStore(buffers, read_only=True)
    arrays = {}
    for name in {key.partition("/")[0] for key in files}:
        # Format 2 is shut out because it has a codec that unpickles.
        array = zarr.open_array(store, path=name, mode="r", zarr_format=3)
        if array.dtype.kind not in NUMERIC_KINDS:
            raise ValueError(f"{name} is not numeric")
        # Zarr would read an absent chunk as zeros.
        if array.size and any(f"{name}/c/{k}" not in files for k in range(array.nchunks)):
            raise ValueError(f"a chunk of {name} is missing")
        arrays[name] = np.asarray(array[:])
    return arrays
