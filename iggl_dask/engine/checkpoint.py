"""Finished work, kept so that the same call can resume.

A checkpoint is a folder with `checkpoint.json` (the format, its version, and the data and options
that it belongs to) and one `.npz` file a record. A record is a JSON tree whose arrays lie beside
it in the archive. Zip's checksums guard them, and nothing is pickled. The folder `stages` holds
the work of `stages.py`, which does not wait for the run to be known.
"""

import copy
import hashlib
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.data.files import Place, explained
from iggl_dask.engine.lease import PREFIXES, leased
from iggl_dask.errors import InputError, StorageError

FORMAT, VERSION = "iggl-dask-checkpoint", 4
_SAVED_BYTES_PER_SECOND = 2e8
_MANIFEST = "checkpoint.json"
_STAGES = "stages"
_WRITE_FIX = "What it holds is intact. Free some space or mend the permissions, and run again."
_RESTART = "delete it (--restart does), or name another with checkpoint= (--checkpoint)"


class Checkpoint:
    """Records by name. With no location it keeps nothing."""

    def __init__(
        self, location: Any = None, check_lease: Callable[[], None] = lambda: None
    ) -> None:
        self.place = None if location is None else Place.of(location)
        self._check_lease = check_lease
        self._manifest = _manifest(self.place) if self.place else None
        listed = _listing(self.place) if self.place else []
        self._names = {name.removesuffix(".npz") for name in listed if name.endswith(".npz")}
        self._part = ""
        self._stages_used: set[str] = set()
        self._stages_found = set((self.place / _STAGES).names()) if self.place else set()
        self.version = self._manifest["version"] if self._manifest else VERSION
        if self.version > VERSION:
            raise StorageError(
                f"The checkpoint {self.place} has version {self.version}, from a newer "
                "iggl-dask. Upgrade to resume it."
            )

    @property
    def manifest(self) -> Place:
        assert self.place is not None
        return self.place / _MANIFEST

    def __len__(self) -> int:
        return len(self._names)

    def within(self, part: str) -> "Checkpoint":
        """The records of one part of the run, whose names then begin with `part`."""
        own = copy.copy(self)
        own._part = f"{self._part}{part}-"
        return own

    def names(self, pattern: str) -> list[str]:
        """Those of the records that match a regular expression."""
        return [name for name in self._names if re.fullmatch(pattern, name)]

    def upgrade(self, outdated: Iterable[str]) -> None:
        """Delete these records, which leaves a checkpoint of the present version."""
        assert self.place is not None and self._manifest is not None
        for name in outdated:
            self._check_lease()
            (self.place / f"{name}.npz").remove()
            self._names.remove(name)
        self.version = self._manifest["version"] = VERSION
        self._write(self.manifest, json.dumps(self._manifest, indent=1).encode())

    def get(self, name: str) -> Any:
        """The record, or None if there is none."""
        name = self._part + name
        if self.place is None or name not in self._names:
            return None
        return self._read(self.place / f"{name}.npz")

    def get_stage(self, name: str) -> Any:
        if self.place is None or f"{name}.npz" not in self._stages_found:
            return None
        return self._read(self.place / _STAGES / f"{name}.npz")

    def put_stage(self, name: str, record: Any) -> None:
        if self.place is not None:
            self._mark_as_checkpoint()
            self._write(self.place / _STAGES / f"{name}.npz", to_archive(record))

    def stage_folder(self, name: str, is_new: bool = False) -> Place:
        """For a stage that is too large for a record. It is whole once it has one, of its name."""
        assert self.place is not None
        folder = self.place / _STAGES / name
        self._stages_used.add(name)
        if is_new:
            self._mark_as_checkpoint()
            self._remove_stage(name)
        return folder

    def remove_if_slight(self) -> None:
        """A mistake in a new call leaves nothing behind, unless it counted text."""
        assert self.place is not None
        stages = self.place / _STAGES
        names = stages.names()
        if names and not self._names and all(name.endswith(".npz") for name in names):
            self._check_lease()
            stages.remove()
            self.manifest.remove()

    def _mark_as_checkpoint(self) -> None:
        """Until a record is saved, any run may take it."""
        if not self.manifest.is_file():
            unclaimed = {"format": FORMAT, "version": VERSION, "identity": None}
            self._write(self.manifest, json.dumps(unclaimed).encode())

    def _remove_stage(self, name: str) -> None:
        assert self.place is not None
        self._check_lease()
        with explained(f"write the checkpoint {self.place}", _WRITE_FIX):
            (self.place / _STAGES / f"{name}.npz").remove()
            (self.place / _STAGES / name).remove()

    def _read(self, file: Place) -> Any:
        redo = "Delete it and run again; only its part of the work is redone."

        def check(arrays: Mapping[str, np.ndarray]) -> None:
            if "run" in arrays and arrays["run"].tobytes() != self._run:
                raise StorageError(
                    f"{file} was written by a run with other data or options. {redo}"
                )

        with explained("resume", f"{file} is damaged. {redo}"):
            return from_archive(file.read(), check)

    @property
    def _run(self) -> bytes:
        """What ties a record to the manifest that it was written under."""
        identity = self._manifest["identity"] if self._manifest else None
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).digest()

    def is_worth(self, n_bytes: float, seconds: float) -> bool:
        """Whether work of this size and duration is quicker to save than to redo."""
        return n_bytes < _SAVED_BYTES_PER_SECOND * seconds

    def put(self, name: str, record: Any) -> None:
        if self.place is None:
            return
        name = self._part + name
        if not self._names:
            self.upgrade([])
        self._write(
            self.place / f"{name}.npz", to_archive(record, run=np.frombuffer(self._run, np.uint8))
        )
        self._names.add(name)

    def _write(self, file: Place, content: bytes) -> None:
        with explained(f"write the checkpoint {file.parent}", _WRITE_FIX):
            try:
                file.write_whole(content, self._check_lease)
            except FileNotFoundError:  # a successor deletes the drafts
                self._check_lease()
                raise

    def claim(self, identity: Mapping[str, Any], implied: Mapping[str, Any]) -> None:
        """Refuse the records of another run. `implied` holds the values of keys that it lacks."""
        now = json.loads(json.dumps(identity))
        if self._manifest is None or self._manifest["identity"] is None:
            self._manifest = {"format": FORMAT, "version": VERSION, "identity": now}
        stored = {**implied, **self._manifest["identity"]}
        differences = [
            f"{key} was {stored.get(key)!r} and is now {now.get(key)!r}"
            for key in {**self._manifest["identity"], **now}
            if stored.get(key) != now.get(key)
        ]
        # Counts are large, so only those of the checkpoint's own run stay.
        found = {name for name in self._stages_found if not name.endswith(".npz")}
        for name in self._stages_used - found if differences else found - self._stages_used:
            self._remove_stage(name)
        if differences:
            raise InputError(
                f"The checkpoint {self.place} belongs to another run: "
                f"{'; '.join(differences)}. Restore that to resume, or {_RESTART}."
            )


@contextmanager
def open_checkpoint(location: Any) -> Iterator[Checkpoint]:
    """A checkpoint that no other run can use meanwhile."""
    if location is None:
        yield Checkpoint()
        return
    _manifest(place := Place.of(location))  # nothing is written among other files
    with leased(place) as check:
        checkpoint = Checkpoint(place, check)
        try:
            yield checkpoint
        except InputError:
            checkpoint.remove_if_slight()
            raise


def to_archive(record: Any, **marks: Any) -> bytes:
    arrays: dict[str, Any] = {}
    tree, content = json.dumps(_pack(record, arrays)).encode(), io.BytesIO()
    # Signals reach only the main thread. Inside `savez`, Ctrl-C would turn into a ValueError.
    with ThreadPoolExecutor(1) as writer:
        listed = {"tree": np.frombuffer(tree, np.uint8), **arrays, **marks}
        writer.submit(np.savez, content, **listed).result()
    return content.getvalue()


def from_archive(content: bytes, check: Callable[[Any], object] = id) -> Any:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        check(arrays)
        return _unpack(json.loads(arrays["tree"].tobytes()), arrays)


def remove_checkpoint(location: str) -> None:
    """Delete a checkpoint, and refuse to delete anything else."""
    if _manifest(place := Place.of(location)):
        with leased(place) as check:
            # The manifest goes last, so that what a kill leaves is still a checkpoint.
            for name in sorted(_listing(place), key=lambda name: name == _MANIFEST):
                check()
                (place / name).remove()
        if all(name.endswith(".partial") for name in place.names()):
            place.remove()


def _listing(place: Place) -> list[str]:
    with explained(f"read the checkpoint {place}", "Check the place and the permissions."):
        names = place.names()
    return [
        name for name in names if not name.endswith(".partial") and not name.startswith(PREFIXES)
    ]


def _manifest(place: Place) -> dict[str, Any] | None:
    """None if there is nothing at `place`."""
    if not _listing(place):
        return None
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((place / _MANIFEST).read())
        if manifest["format"] == FORMAT:
            return dict(manifest, version=int(manifest["version"]), identity=manifest["identity"])
    raise StorageError(
        f"{place} exists, but has no readable {_MANIFEST}, so it is not a checkpoint. "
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
        matrix = sparse.csr_array(tuple(_unpack(tree["csr"], arrays)), shape=tree["shape"])
        matrix.copy().check_format()  # kernels trust the indices
        return matrix
    return {key: _unpack(each, arrays) for key, each in tree["map"].items()}
