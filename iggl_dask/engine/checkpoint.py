"""Finished work, kept so that the same call can resume.

A checkpoint is a folder with `checkpoint.json` (the format, its version, and the data and options
that it belongs to) and one `.npz` file a record. A record is a JSON tree whose arrays lie beside
it in the archive. Zip's checksums guard them, and nothing is pickled.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import fsspec
import numpy as np
from scipy import sparse

from iggl_dask.errors import InputError, StorageError

FORMAT, VERSION = "iggl-dask-checkpoint", 1
_MANIFEST = "checkpoint.json"
_RESTART = "delete it (--restart does), or name another with checkpoint= (--checkpoint)"


class Checkpoint:
    """Records by name. With no location it keeps nothing."""

    def __init__(self, location: Any = None, identity: Mapping[str, Any] | None = None) -> None:
        self.location = None if location is None else str(location)
        self._identity = json.loads(json.dumps(identity or {}))
        self._names: set[str] = set()
        self._exists = False
        if self.location is not None:
            self._files, self._root = fsspec.core.url_to_fs(self.location)
            self._open()

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __len__(self) -> int:
        return len(self._names)

    def get(self, name: str) -> Any:
        """The record, or None if there is none."""
        if name not in self:
            return None
        try:
            content = io.BytesIO(self._files.cat_file(f"{self._root}/{name}.npz"))
            with np.load(content, allow_pickle=False) as arrays:
                return _unpack(json.loads(arrays["tree"].tobytes()), arrays)
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise StorageError(
                f"{self.location}/{name}.npz is damaged ({error}). Delete that file and run "
                "again; only its part of the work is redone."
            ) from error

    def put(self, name: str, record: Any) -> None:
        if self.location is None:
            return
        if not self._exists:
            manifest = {"format": FORMAT, "version": VERSION, "identity": self._identity}
            self._write(_MANIFEST, json.dumps(manifest, indent=1).encode())
            self._exists = True
        arrays: dict[str, Any] = {}
        tree = json.dumps(_pack(record, arrays)).encode()
        content = io.BytesIO()
        np.savez(content, tree=np.frombuffer(tree, np.uint8), **arrays)
        self._write(f"{name}.npz", content.getbuffer())
        self._names.add(name)

    def _open(self) -> None:
        listed = _listing(self._files, self._root)
        if not listed:
            return
        manifest = _manifest(self._files, self._root, str(self.location))
        if manifest["version"] > VERSION:
            raise StorageError(
                f"The checkpoint {self.location} has version {manifest['version']}, from a newer "
                "iggl-dask. Upgrade to resume it."
            )
        # An option that a later release adds is absent from an older checkpoint.
        differences = [
            f"{key} was {was!r} and is now {self._identity.get(key)!r}"
            for key, was in manifest["identity"].items()
            if was != self._identity.get(key)
        ]
        if differences:
            raise InputError(
                f"The checkpoint {self.location} belongs to another run: "
                f"{'; '.join(differences)}. Restore that to resume, or {_RESTART}."
            )
        self._names = {name.removesuffix(".npz") for name in listed if name.endswith(".npz")}
        self._exists = True

    def _write(self, name: str, content: Any) -> None:
        partial = f"{self._root}/.{uuid.uuid4().hex}.partial"
        try:
            self._files.makedirs(self._root, exist_ok=True)
            self._files.pipe_file(partial, bytes(content))
            self._files.mv(partial, f"{self._root}/{name}")
        except OSError as error:
            with suppress(OSError):
                self._files.rm_file(partial)
            raise StorageError(
                f"Cannot write the checkpoint {self.location}: {error}. What it holds is intact. "
                "Free some space or mend the permissions, then run the same command again."
            ) from error


def remove_checkpoint(location: str) -> None:
    """Delete a checkpoint, and refuse to delete anything else."""
    files, root = fsspec.core.url_to_fs(location)
    if _listing(files, root):
        _manifest(files, root, location)
        files.rm(root, recursive=True)


def _listing(files: Any, root: str) -> list[str]:
    paths = files.ls(root, detail=False) if files.exists(root) else []
    return [path.rpartition("/")[2] for path in paths if not path.endswith(".partial")]


def _manifest(files: Any, root: str, location: str) -> dict[str, Any]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads(files.cat_file(f"{root}/{_MANIFEST}"))
        if manifest["format"] == FORMAT:
            return dict(manifest, version=int(manifest["version"]), identity=manifest["identity"])
    raise StorageError(
        f"{location} exists, but has no readable {_MANIFEST}, so it is not a checkpoint. "
        "Name a new or empty folder with checkpoint= (--checkpoint)."
    )


def _pack(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[key := str(len(arrays))] = value
        return {"array": key}
    if isinstance(value, sparse.csr_array):
        parts = [_pack(part, arrays) for part in (value.data, value.indices, value.indptr)]
        return {"csr": parts, "shape": [int(size) for size in value.shape]}
    if isinstance(value, Mapping):
        return {"map": {key: _pack(each, arrays) for key, each in value.items()}}
    if isinstance(value, list | tuple):
        return [_pack(each, arrays) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(tree, list):
        return [_unpack(each, arrays) for each in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    if "csr" in tree:
        return sparse.csr_array(tuple(_unpack(tree["csr"], arrays)), shape=tree["shape"])
    return {key: _unpack(each, arrays) for key, each in tree["map"].items()}
