"""Files on any fsspec file system: finding, opening and decompressing them."""

import bz2
import errno
import gzip
import lzma
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from iggl_dask.errors import IgglError, InputError, StorageError, import_extra

_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_COMPRESSED_SUFFIX = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)


@dataclass(frozen=True)
class Place:
    """A file or folder, which need not exist. Its path is absolute."""

    fs: Any
    path: str

    @classmethod
    def of(cls, address: str | os.PathLike[str]) -> "Place":
        """The place that a path or URL names."""
        text = os.fspath(address)
        if not text:
            raise InputError("The path is empty. Give a file, folder or URL.")
        if "://" not in text:
            return cls(LocalFileSystem(), Path(text).expanduser().absolute().as_posix())
        if text.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3", f"Reaching {text}")
        try:
            fs, path = fsspec.core.url_to_fs(text)
        except (ImportError, ValueError, OSError) as error:
            raise StorageError(f"Cannot reach {text}: {error}. Check the URL.") from error
        # A cached listing would hide what another process has written since.
        fs.invalidate_cache()
        return cls(fs, path.rstrip("/") or "/")

    def __str__(self) -> str:
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, f"{self.path.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def plain_name(self) -> str:
        """The name without the suffix of its compression."""
        return _COMPRESSED_SUFFIX.sub("", self.name)

    @property
    def parent(self) -> "Place":
        return Place(self.fs, self.path.rpartition("/")[0] or "/")

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.path))

    def size(self) -> int:
        return int(self.fs.size(self.path) or 0)

    def read(self) -> bytes:
        if self.is_local:
            return Path(self.path).read_bytes()
        return bytes(self.fs.cat_file(self.path))

    def write(self, content: bytes) -> None:
        if self.is_local:
            Path(self.path).parent.mkdir(parents=True, exist_ok=True)
        self.fs.pipe_file(self.path, content)

    def remove(self) -> None:
        if self.exists():
            self.fs.rm(self.path, recursive=True)

    def find(self, *names: str) -> "Place | None":
        """The first of `names` that lies in this folder, compressed or not."""
        candidates = (self / f"{name}{end}" for name in names for end in ("", ".gz", ".bz2"))
        return next((place for place in candidates if place.is_file()), None)

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """Give the content, decompressed if its first bytes call for it, and the raw file."""
        with ExitStack() as stack:
            raw = stack.enter_context(self.fs.open(self.path, "rb"))
            start = raw.read(10)
            try:
                raw.seek(0)
            except ValueError:  # A web server's stream cannot go back.
                raw = stack.enter_context(self.fs.open(self.path, "rb"))
            content = raw
            for magic, decompress in _DECOMPRESSORS.items():
                if re.match(magic, start):
                    content = stack.enter_context(decompress(raw, "rb"))
            yield content, raw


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
