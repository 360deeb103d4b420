"""Notices a file that changes while it is read, since its parts are read at different times."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.errors import StorageError

# What back ends call the mark of a file's content, best first.
_MARKS = "ETag", "etag", "mtime", "LastModified", "Last-Modified", "last_modified", "created"
_WORTH_A_LISTING = 100  # files in one remote folder, each of which would take a request


class Stamp(NamedTuple):
    size: int
    mark: Any

    @classmethod
    def of(cls, file: Place) -> "Stamp":
        facts = file.fs.info(file.path)
        marks = (facts[name] for name in _MARKS if facts.get(name) is not None)
        return cls(int(facts.get("size") or 0), next(marks, None))


def stamps_at(place: Place) -> list[tuple[str, Stamp]] | None:
    """Of each file that an address stands for. None if they would not show a change."""
    with failures_of_reading(place):
        if place.is_file():
            files = [place]
        elif (place / "zarr.json").is_file():  # it holds no text, and may have very many files
            return None
        else:
            files = place.files() if place.exists() else place.matches()
        stamps = sorted((file.path, Stamp.of(file)) for file in files)
    return stamps if stamps and all(stamp.mark is not None for _, stamp in stamps) else None


class Watch:
    """The files of one input, as they were before any row was read."""

    def __init__(self) -> None:
        self.stamps: dict[Place, Stamp] = {}

    def add(self, files: Sequence[Place]) -> None:
        self.stamps |= {file: Stamp.of(file) for file in files}

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Check the files afterwards. A change also explains any failure, so it is named first."""
        try:
            yield
        except Exception as failure:
            changed = None
            with suppress(StorageError):  # if they are out of reach, the failure says more
                changed = self._first_changed()
            if changed:
                raise _changed(changed) from failure
            raise
        changed = self._first_changed()
        if changed:
            raise _changed(changed)

    def _first_changed(self) -> Place | None:
        self._renew_listings()
        for file, before in self.stamps.items():
            with failures_of_reading(file):
                try:
                    if Stamp.of(file) != before:
                        return file
                except FileNotFoundError:
                    return file
        return None

    def _renew_listings(self) -> None:
        """fsspec answers from a folder's listing if it has one."""
        folders = Counter(file.parent for file in self.stamps if not file.is_local)
        for fs in {folder.fs for folder in folders}:
            fs.invalidate_cache()
        for folder, n_files in folders.items():
            if n_files >= _WORTH_A_LISTING:
                with suppress(Exception):  # a bucket may refuse a listing
                    folder.fs.ls(folder.path)


def _changed(file: Place) -> StorageError:
    return StorageError(
        f"{file} was changed, replaced or removed while it was read, so its rows may be mixed up. "
        "Run again once nothing writes to it, or give a copy."
    )
