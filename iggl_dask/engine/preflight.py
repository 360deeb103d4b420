"""Checks that a cluster can do the work, before it starts."""

import importlib
import uuid
from collections.abc import Callable
from typing import Any

from iggl_dask._version import __version__
from iggl_dask.errors import IgglError

_SAME_VERSION = "Install the same version of iggl-dask on the scheduler and on every worker."


def _probe() -> Callable[[str | None], tuple[str | None, bool]]:
    # A nested function travels by value, so it runs even where the package is absent.
    def probe(location: str | None) -> tuple[str | None, bool]:
        try:
            version = importlib.import_module("iggl_dask").__version__
        except ImportError:
            return None, False
        if location is None:
            return version, True
        import fsspec

        try:
            files, path = fsspec.core.url_to_fs(location)
            return version, bool(files.exists(path))
        except (OSError, ImportError, ValueError):
            return version, False

    return probe


def _fault(version: str | None) -> str | None:
    if version is None:
        return "cannot import iggl_dask"
    if version != __version__:
        return f"has iggl-dask {version}, while this client has {__version__}"
    return None


def check_workers(client: Any, location: str | None) -> None:
    """Refuse a worker that lacks the package, has another version, or cannot see the data."""
    reports = client.run(_probe(), location, on_error="ignore")
    if not reports:
        # An adaptive cluster starts workers only when it has a task.
        first = client.submit(_probe(), location, key=f"wait_for_worker-{uuid.uuid4().hex}")
        reports = {"that came first": first.result()}
    for worker, (version, sees_data) in reports.items():
        if fault := _fault(version):
            raise IgglError(f"The worker {worker} {fault}. {_SAME_VERSION}")
        if not sees_data:
            raise IgglError(
                f"The worker {worker} cannot see {location}. Put the data where all workers can "
                "read it. A file that is not Zarr is first copied to a store: name a shared "
                "folder for that with scratch= (--scratch)."
            )


def check_scheduler(client: Any) -> None:
    """The scheduler unpickles every task, so it needs the package wherever the solves run."""
    version, _ = client.run_on_scheduler(_probe(), None)
    if fault := _fault(version):
        raise IgglError(f"The scheduler {fault}. {_SAME_VERSION}")
