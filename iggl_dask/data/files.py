"""Files on any fsspec file system: finding, opening and decompressing them."""

import bz2
import errno
import glob
import gzip
import io
import lzma
import os
import re
import tempfile
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from iggl_dask.data.read_ahead import limit_read_ahead
from iggl_dask.errors import IgglError, InputError, StorageError, import_extra, without_secrets


def _by_arrow(codec: str, raw: IO[bytes]) -> IO[bytes]:
    import pyarrow as pa

    return io.BufferedReader(pa.CompressedInputStream(raw, codec))


def _only_member(raw: IO[bytes]) -> IO[bytes]:
    """Of a zip archive. Workbooks and NumPy's archives stay whole."""
    archive = zipfile.ZipFile(raw)
    names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    raw.seek(0)
    return archive.open(names[0]) if len(names) == 1 and not names[0].endswith(".npy") else raw


_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00|\x5d\x00\x00.\x00\xff{5}": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(_by_arrow, "zstd"),
    rb"\x04\x22\x4d\x18": partial(_by_arrow, "lz4"),
    rb"PK\x03\x04": _only_member,
}
COMPRESSED_SUFFIX = re.compile(r"\.(b?gz|bz2|xz|lzma|zstd?|lz4|zip)$", re.IGNORECASE)
_FOLDER_MARKERS = "/", "_$folder$"  # empty objects that consoles and Hadoop write
_MOST_REMOVALS = 100  # of a folder; each task that still runs may spoil one
_STORAGE_OPTIONS: ContextVar[Mapping[str, Any] | None] = ContextVar("storage_options", default=None)


@contextmanager
def reaching(storage_options: Mapping[str, Any] | None) -> Iterator[None]:
    """Open every URL with these options of fsspec meanwhile. None keeps those in force."""
    if not isinstance(storage_options, Mapping | None):
        raise InputError('storage_options must be a mapping, such as {"anon": True}.')
    token = _STORAGE_OPTIONS.set(storage_options or _STORAGE_OPTIONS.get())
    try:
        yield
    finally:
        _STORAGE_OPTIONS.reset(token)


@dataclass(frozen=True)
class Place:
    """A file or folder, which need not exist. Its path is absolute.

    It carries its file system, with any credentials, to the workers. Its text is only for show.
    """

    fs: Any
    path: str

    @classmethod
    def of(cls, address: "str | os.PathLike[str] | Place") -> "Place":
        """The place that a path or URL names."""
        if isinstance(address, Place):
            return address
        text = os.fspath(address)
        if not text:
            raise InputError("The path is empty. Give a file, folder or URL.")
        if "://" not in text:
            return cls(LocalFileSystem(), Path(text).expanduser().absolute().as_posix())
        if text.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3", f"Reaching {text}")
        given, links = _STORAGE_OPTIONS.get() or {}, text.split("::")
        if len(links) > 1 and "://" not in links[-1]:  # an archive, which workers must find too
            text = "::".join([*links[:-1], cls.of(links[-1]).path])
        protocols = [link.partition("://")[0] for link in text.split("::") if "://" in link]
        is_keyed = given.keys() <= set(fsspec.available_protocols())
        keyed = given if is_keyed else {protocols[-1]: given}
        try:
            own = {name: dict(keyed[name]) for name in protocols if name in keyed}
            fs, path = fsspec.core.url_to_fs(text, **own)
        except Exception as error:  # Each back end raises classes of its own.
            raise StorageError(f"Cannot reach {text}: {error}. Check the URL.") from error
        # A cached listing would hide what another process has written since.
        fs.invalidate_cache()
        return cls(fs, path.rstrip("/") or fs.root_marker)

    def __str__(self) -> str:
        return self.path if self.is_local else without_secrets(self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, f"{self.path.rstrip('/')}/{name}" if self.path else name)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def plain_name(self) -> str:
        """The name without the suffix of its compression."""
        return COMPRESSED_SUFFIX.sub("", self.name)

    @property
    def has_wildcards(self) -> bool:
        return glob.has_magic(self.path)

    @property
    def parent(self) -> "Place":
        return Place(self.fs, self.path.rpartition("/")[0] or self.fs.root_marker)

    def contains(self, other: "Place") -> bool:
        return other.path.startswith(f"{self.path}/")

    def exists(self) -> bool:
        if self.fs.async_impl:
            return bool(self.fs.exists(self.path))
        # The plain `exists` of fsspec swallows Ctrl-C too, and takes it for a missing file.
        with suppress(Exception):
            return bool(self.fs.info(self.path))
        return False

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.path))

    def size(self) -> int:
        return int(self.fs.size(self.path) or 0)

    def read(self) -> bytes:
        if self.is_local:
            return Path(self.path).read_bytes()
        return bytes(self.fs.cat_file(self.path))

    def write(self, content: bytes) -> None:
        self.parent.make_folder()
        self.fs.pipe_file(self.path, content)

    def write_in_task(self, content: bytes, marker: "Place") -> None:
        """Leave nothing behind if `remove_under_tasks` has taken the `marker` and its folder.

        A task cannot be interrupted, so it may outlive its run. It never makes a folder.
        """
        self.fs.pipe_file(self.path, content)
        if not marker.exists():
            with suppress(FileNotFoundError):
                self.fs.rm_file(self.path)
            raise _unseen(marker)

    def copy_to(self, other: "Place") -> None:
        other.parent.make_folder()
        self.fs.cp_file(self.path, other.path)

    def make_folder(self) -> None:
        # Object stores need no folders, and s3fs would create a mistyped bucket.
        if not self.fs.async_impl:
            self.fs.makedirs(self.path, exist_ok=True)

    def write_whole(self, content: bytes, check: Callable[[], None] | None = None) -> None:
        """Write so that no reader sees a part, as an object store does of itself.

        With a `check`, which comes last and may refuse, the file also outlasts a power cut.
        """
        draft = self if self.fs.async_impl else self.parent / f".{uuid.uuid4().hex}.partial"
        if check:
            check()
        if draft == self:
            return self.write(content)
        try:
            draft.write(content)
            if check:
                draft._flush()
                check()
            self.fs.mv(draft.path, self.path)
        except Exception:
            with suppress(OSError):
                draft.remove()
            raise
        if check:
            with suppress(OSError):  # not every system can flush a folder
                self.parent._flush()

    def _flush(self) -> None:
        if self.is_local:
            descriptor = os.open(self.path, os.O_RDWR if self.is_file() else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def names(self) -> list[str]:
        """What lies directly in this folder now; nothing, if it does not exist."""
        self.fs.invalidate_cache()
        try:
            paths = self.fs.ls(self.path, detail=False)
        except FileNotFoundError:
            return []
        paths = [path.rstrip("/") for path in paths if path != f"{self.path}/"]
        return [path.rpartition("/")[2] for path in paths if not path.endswith(_FOLDER_MARKERS)]

    def files(self) -> list["Place"]:
        """Every file in this folder now, at any depth."""
        self.fs.invalidate_cache()
        return self._without_markers(self.fs.find(self.path))

    def matches(self) -> list["Place"]:
        """The files that this pattern matches."""
        found = self._matching()
        return self._without_markers([path for path in found if found[path]["type"] != "directory"])

    def entries(self) -> tuple[list["Place"], list["Place"]]:
        """The folders and the files that lie directly in this folder, or match this pattern."""
        if self.exists():
            found = {each["name"]: each for each in self.fs.ls(self.path, detail=True)}
        else:
            found = self._matching()
        folders, files = [], []
        for path, facts in found.items():
            is_linked = facts.get("islink") and self.fs.isdir(path)
            if facts["type"] != "directory" and not is_linked:
                files.append(path)
            elif path.rstrip("/") != self.path:
                folders.append(Place(self.fs, path.rstrip("/")))
        return folders, self._without_markers(files)

    def _matching(self) -> dict[str, Any]:
        """Brackets in a folder that exists are its name."""
        folder = self.parent
        while folder != folder.parent and not folder.exists():
            folder = folder.parent
        pattern = glob.escape(folder.path) + self.path[len(folder.path) :]
        return dict(self.fs.glob(pattern, detail=True))

    def _without_markers(self, paths: list[str]) -> list["Place"]:
        return [Place(self.fs, path) for path in paths if not path.endswith(_FOLDER_MARKERS)]

    def remove(self) -> None:
        """One by one, as `rm` would read brackets and stars in a name as a pattern."""
        self.fs.invalidate_cache()
        found = self.fs.find(self.path, withdirs=not self.fs.async_impl, detail=True)
        for path in sorted(found, reverse=True):
            with suppress(FileNotFoundError):
                is_folder = found[path]["type"] == "directory" and not found[path].get("islink")
                is_folder &= not self.fs.async_impl
                (self.fs.rmdir if is_folder else self.fs.rm_file)(path)

    def remove_under_tasks(self) -> None:
        """Remove a folder in which tasks may still `write_in_task`, also after it was listed."""
        for _ in range(_MOST_REMOVALS):
            try:
                self.remove()
            except OSError as error:
                if error.errno not in (errno.ENOTEMPTY, errno.ENOENT):
                    raise
            if not self.names() and (self.fs.async_impl or not self.exists()):
                return

    def find(self, *names: str) -> "Place | None":
        """The first of `names` that lies in this folder, compressed or not."""
        listed = list[str]()
        with suppress(Exception):  # a web server or a bucket may refuse a listing
            listed = sorted(self.names(), reverse=True)
        by_plain_name = {(self / name).plain_name: name for name in listed}
        tried = [by_plain_name[name] for name in names if name in by_plain_name]
        if not listed:
            tried = [f"{name}{end}" for name in names for end in ("", ".gz", ".bz2", ".xz", ".zst")]
        candidates = (self / name for name in tried)
        return next((place for place in candidates if place.is_file()), None)

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """Give the content, decompressed if its first bytes call for it, and the raw file."""
        with ExitStack() as stack:
            raw = stack.enter_context(self._open_raw())
            start = raw.read(10)
            try:
                raw.seek(0)
            except ValueError:  # A web server's stream cannot go back.
                raw = stack.enter_context(self._open_raw())
            content = raw
            for magic, decompress in _DECOMPRESSORS.items():
                if re.match(magic, start):
                    content = stack.enter_context(decompress(raw))
            yield content, raw

    def _open_raw(self) -> Any:
        file = self.fs.open(self.path, "rb")
        limit_read_ahead(file)
        return file


@dataclass(frozen=True)
class Lines(Place):
    """The lines that begin in a range of an uncompressed file's bytes."""

    start: int
    stop: int

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with failures_of_reading(self), self._open_raw() as file:
            if self.start:
                file.seek(self.start - 1)
                file.readline()
            content = file.read(max(self.stop - file.tell(), 0))
            content += file.readline() if content and not content.endswith(b"\n") else b""
        yield (own := io.BytesIO(content)), own


@contextmanager
def scratch_folder(parent: Any) -> Iterator[Place]:
    """A new folder under a path or URL, or else in the system's own. It is removed on exit."""
    place = Place.of(parent or tempfile.gettempdir())
    with failures_of_writing(f"temporary files in {place}"):
        if place.is_local:
            Path(place.path).mkdir(parents=True, exist_ok=True)
            folder = Place.of(tempfile.mkdtemp(prefix="iggl-", dir=place.path))
        else:
            folder = place / f"iggl-{uuid.uuid4().hex}"
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.remove_under_tasks()


def check_shared(file: Place) -> None:
    """In a task that writes beside this file. A worker that joined late may have its own disk."""
    if not file.is_file():
        raise _unseen(file)


def _unseen(file: Place) -> StorageError:
    return StorageError(
        f"A worker cannot see {file.parent}. Give a store and a scratch= (--scratch) in a "
        "folder or at a URL that all workers share."
    )


def natural_order(place: Place) -> list[str | int]:
    """A sort key that puts part-2 before part-10."""
    pieces = re.split(r"([0-9]+)", place.path)
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]


@contextmanager
def explained(action: str, fix: str) -> Iterator[None]:
    """Turn a failure of the storage into a `StorageError`."""
    try:
        yield
    except IgglError:
        raise
    except Exception as error:  # Each fsspec back end and codec raises classes of its own.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise StorageError(f"Cannot {action}: {cause.rstrip('.')}. {fix}") from error


@contextmanager
def failures_of_reading(what: object) -> Iterator[None]:
    """Name `what` in any failure: each library has its own errors for a damaged file."""
    try:
        yield
    except IgglError:
        raise
    except FileNotFoundError as error:
        raise StorageError(f"Cannot read {what}: it does not exist. Check the path.") from error
    except PermissionError as error:
        raise StorageError(f"Cannot read {what}: {error}. Check your access to it.") from error
    except Exception as error:
        raise StorageError(
            f"Cannot read {what}: {str(error).rstrip('.') or type(error).__name__}. "
            "It may be truncated, damaged or out of reach; check it or copy it again."
        ) from error


@contextmanager
def failures_of_writing(what: object) -> Iterator[None]:
    """Name `what` in a failure to write, and say so if the disk is full."""
    try:
        yield
    except IgglError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StorageError(
                f"Cannot write {what}: the disk or quota is full. Free space or write elsewhere."
            ) from error
        raise StorageError(
            f"Cannot write {what}: {error}. Check that the place exists and is writable."
        ) from error
