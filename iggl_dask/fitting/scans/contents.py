"""What a scan holds, and its stored form. docs/scans.md describes the files."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iggl_dask._version import __version__
from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.candidates import Candidates, Others
from iggl_dask.covariance.chance import Units
from iggl_dask.covariance.matrix import Covariance
from iggl_dask.covariance.moments import Moments
from iggl_dask.data.files import explained
from iggl_dask.engine.checkpoint import from_archive, to_archive
from iggl_dask.errors import IgglError, StorageError
from iggl_dask.fitting.problem import Problem, SolveSpec, asked_by
from iggl_dask.fitting.records import from_record, to_record
from iggl_dask.options import Options
from iggl_dask.results.base import Location
from iggl_dask.results.io.folders import Folder, open_folder

_FORMAT, _VERSION = "iggl-scan", 2
_MANIFEST, _SUMS = "scan.json", "scan.npz"
_WRITE_FIX = "Check the free space and the permissions there, or choose another place."
_ONE_FAMILY = (
    "The scan is from an earlier release, and does not say how rare each column is. So the default "
    "graph judges all pairs as one family; scan again for thresholds by frequency."
)


@dataclass(frozen=True)
class Contents:
    problem: Problem  # with its corrections settled
    moments: Moments  # `Driver.first_moments`
    noise: np.ndarray | None  # of `Driver.column_facts`
    batches: Batches | None
    settings: dict[str, Any]

    @property
    def digest(self) -> str:
        """Tells this scan from any other, for a checkpoint."""
        S = self.moments.covariance
        parts = S.variance, self.batches.step_sizes if self.batches else S.entries
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]


def write(contents: Contents, out: Location, overwrite: bool) -> None:
    archive = to_archive(_to_record(contents))
    manifest = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
    manifest["sha256"] = hashlib.sha256(archive).hexdigest()
    with explained(f"write to {out}", _WRITE_FIX):
        folder = open_folder(out)
        files = {_SUMS: archive, _MANIFEST: json.dumps(manifest, indent=1).encode()}
        folder.publish(files, _to_replace(folder, out, overwrite))


def check_destination(out: Location, overwrite: bool) -> None:
    """Refuse now a place that `write` would refuse after the work."""
    with explained(f"write to {out}", _WRITE_FIX):
        folder = open_folder(out)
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


def read(location: Location) -> Contents:
    fix = "Restore it from a copy, or scan again."
    with explained(f"read the scan in {location}, which is damaged or incomplete", fix):
        folder = open_folder(location)
        manifest = json.loads(folder.read(_MANIFEST))
        if manifest["version"] not in range(1, _VERSION + 1):
            raise StorageError(
                f"{location} has scan format {manifest['version']!r}, and iggl-dask {__version__} "
                f"reads up to format {_VERSION}. Upgrade iggl-dask."
            )
        archive = folder.read(_SUMS)
        if hashlib.sha256(archive).hexdigest() != manifest["sha256"]:
            raise ValueError(f"{_SUMS} fails its checksum")
        return _from_record(from_archive(archive))


def _to_replace(folder: Folder, out: Location, overwrite: bool) -> list[str]:
    if folder.is_file(""):
        raise StorageError(f"{out} is a file. Give a folder for the scan.")
    present = [name for name in (_MANIFEST, _SUMS) if folder.exists(name)]
    if present and not is_scan(out):
        raise StorageError(
            f"{out} holds {', '.join(present)}, which iggl-dask did not write and will not "
            "replace. Move that away, or choose another folder."
        )
    if present and not overwrite:
        raise StorageError(
            f"{out} already holds a scan. Choose another folder, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    return present


def _to_record(contents: Contents) -> dict[str, Any]:
    problem, S = contents.problem, contents.moments.covariance
    if isinstance(S, Candidates):
        assert S.others is not None
        kept = {"lower": S.lower, "level": S.level, "least_lam": S.least_lam}
        kept |= {"keys": S.others.keys, "values": S.others.values}
    else:
        kept = {"triangle": S.entries[np.tri(len(S), dtype=bool)], "left": S.left, "right": S.right}
    return {
        "format": _FORMAT,
        "settings": contents.settings,
        "problem": to_record(problem),
        "spec": to_record(problem.solve_spec),
        "moments": to_record(contents.moments),
        "covariance": {"variance": S.variance, **kept},
        "noise": contents.noise,
        "batches": to_record(contents.batches),
    }


def _from_record(record: dict[str, Any]) -> Contents:
    kept, about, fields = record["covariance"], record["problem"], record["spec"]
    m = len(kept["variance"])
    if "n_nonzero" not in fields:  # version 1
        fields["n_nonzero"] = np.full(m, float(about["units"][0]))
        about["notes"] = [*about["notes"], _ONE_FAMILY]
    if "lower" in kept:
        others = Others(None, kept["keys"], kept["values"])
        S: Any = Candidates(
            kept["lower"], kept["variance"], kept["level"], kept["least_lam"], others
        )
    else:
        entries, is_lower = np.empty((m, m)), np.tri(m, dtype=bool)
        entries[is_lower] = entries.T[is_lower] = kept["triangle"]
        S = Covariance(entries, kept["variance"], kept["left"], kept["right"])
    defaults = asked_by(Options.from_keywords({}), about["names"], fields["owners"])
    spec = from_record(SolveSpec, fields, **defaults)
    problem = from_record(Problem, about, solve_spec=spec, levels={}, rereads="", is_scanned=True)
    problem = replace(problem, units=Units(*problem.units))
    moments = from_record(Moments, record["moments"], covariance=S, together=None)
    batches = from_record(Batches, record["batches"])
    return Contents(problem, moments, record["noise"], batches, record["settings"])
