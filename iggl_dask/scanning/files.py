"""The folder of a saved scan. docs/scans.md describes the files."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from iggl_dask._version import __version__
from iggl_dask.data.files import explained
from iggl_dask.engine.checkpoint import from_archive, to_archive
from iggl_dask.errors import IgglError
from iggl_dask.results.base import Location
from iggl_dask.results.io.folders import Folder, check_version, open_folder, replaceable, writing_to

_FORMAT = "iggl-scan"
_VERSION = 2
_MANIFEST = "scan.json"
_SUMS = "scan.npz"


def write(record: dict[str, Any], out: Location, overwrite: bool) -> None:
    archive = to_archive({"format": _FORMAT, **record})
    manifest = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": __version__,
        "sha256": hashlib.sha256(archive).hexdigest(),
    }
    with writing_to(out) as folder:
        files = {_SUMS: archive, _MANIFEST: json.dumps(manifest, indent=1).encode()}
        folder.publish(files, _to_replace(folder, out, overwrite))


def check_destination(out: Location, overwrite: bool) -> None:
    """Refuse now a place that `write` would refuse after the work."""
    with writing_to(out) as folder:
        _to_replace(folder, out, overwrite)
        folder.probe()


def is_scan(location: Location) -> bool:
    """Whether this is a saved scan, be it whole or damaged. Any fault is left to other readers."""
    with suppress(OSError, IgglError):
        folder = open_folder(location)
        if folder.is_file(_MANIFEST) and _FORMAT.encode() in folder.read(_MANIFEST, 200):
            return True
        return folder.is_file(_SUMS) and _FORMAT.encode() in folder.read(_SUMS, 400)
    return False


@contextmanager
def opened(location: Location) -> Iterator[dict[str, Any]]:
    """The record. A failure to make sense of it meanwhile counts as damage too."""
    fix = "Restore it from a copy, or scan again."
    with explained(f"read the scan in {location}, which is damaged or incomplete", fix):
        folder = open_folder(location)
        manifest = json.loads(folder.read(_MANIFEST))
        check_version(location, "scan", manifest["version"], _VERSION)
        archive = folder.read(_SUMS)
        if hashlib.sha256(archive).hexdigest() != manifest["sha256"]:
            raise ValueError(f"{_SUMS} fails its checksum")
        yield from_archive(archive)


def _to_replace(folder: Folder, out: Location, overwrite: bool) -> list[str]:
    present = [name for name in (_MANIFEST, _SUMS) if folder.exists(name)]
    foreign = [] if is_scan(out) else present
    return replaceable(out, "scan", present, foreign, overwrite)
