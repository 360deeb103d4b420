"""The n×m state of Algorithm 1: generations of Zarr arrays, one for each block.

A pass reads one generation and writes another, so a task that is lost can simply run again.
"""

import tempfile
import uuid
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np

from iggl_dask.data.files import explained


@dataclass(frozen=True)
class Scratch:
    url: str

    def write(self, generation: str, block: int, values: np.ndarray) -> None:
        import zarr
        from zarr.codecs import Crc32cCodec

        with self._explained():
            files, root = fsspec.core.url_to_fs(self.url)
            if not files.exists(f"{root}/marker"):
                raise FileNotFoundError("this worker cannot see it")
            zarr.create_array(
                f"{self.url}/{generation}/{block}",
                data=values,
                chunks=values.shape,
                compressors=Crc32cCodec(),
                fill_value=np.nan,
                overwrite=True,
            )

    def read(self, generation: str, block: int) -> np.ndarray:
        import zarr

        with self._explained():
            values = np.asarray(zarr.open_array(f"{self.url}/{generation}/{block}", mode="r")[:])
            if np.isnan(values).all():
                raise FileNotFoundError(f"{generation}/{block} has gone")
        return values

    def keep_only(self, generations: Collection[str]) -> None:
        files, root = fsspec.core.url_to_fs(self.url)
        files.invalidate_cache(root)
        for path in files.ls(root, detail=False):
            if path.rpartition("/")[2] not in (*generations, "marker"):
                files.rm(path, recursive=True)

    def _explained(self) -> AbstractContextManager[None]:
        fix = "Name a folder that has room and that all workers share, with scratch= (--scratch)."
        return explained(f"use the scratch store {self.url}", fix)


@contextmanager
def open_scratch(parent: Any) -> Iterator[Scratch]:
    """A new scratch store under `parent`, removed on exit."""
    files, root = fsspec.core.url_to_fs(str(parent or tempfile.gettempdir()))
    root = f"{root}/iggl-scratch-{uuid.uuid4().hex}"
    scratch = Scratch(root if "file" in files.protocol else files.unstrip_protocol(root))
    try:
        with scratch._explained():
            files.makedirs(root)
            files.pipe_file(f"{root}/marker", b"")
        yield scratch
    finally:
        with suppress(OSError):
            files.rm(root, recursive=True)
