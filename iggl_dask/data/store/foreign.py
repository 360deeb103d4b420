"""Zarr arrays that other programs wrote. The library reads any absent chunk as the fill value."""

import math
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.data.reading import Session
from iggl_dask.data.source import Matrix
from iggl_dask.errors import StorageError

METADATA = "zarr.json", ".zarray", ".zgroup"
_SAMPLED_CHUNKS = 3


def open_zarr(place: Place) -> Any:
    import zarr
    from zarr.storage import FsspecStore

    with failures_of_reading(place):
        if place.is_local:
            return zarr.open(place.path, mode="r")
        mapper = place.fs.get_mapper(place.path)
        return zarr.open(FsspecStore.from_mapper(mapper, read_only=True), mode="r")


def place_of(node: Any) -> Place | None:
    """Where an open array or group lies, with the endpoint and credentials of its store."""
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    store = node.store
    if isinstance(store, LocalStore):
        return Place.of(store.root / node.path)
    if isinstance(store, ZipStore) and store.read_only:
        return Place.of(f"zip://{node.path}::{store.path}")
    if not isinstance(store, FsspecStore):
        return None
    fs = getattr(store.fs, "sync_fs", store.fs)
    if fs.async_impl:  # Zarr's own is bound to Zarr's event loop
        fs = type(fs)(*fs.storage_args, **fs.storage_options | {"asynchronous": False})
    root = Place(fs, fs._strip_protocol(store.path).rstrip("/"))
    return root / node.path if node.path else root


@dataclass(frozen=True)
class Witnessed:
    """Reads rows, and then makes sure that this machine sees the store that the client saw."""

    read_rows: Callable[..., Matrix]
    witness: Place
    content: bytes

    @classmethod
    def of(cls, read_rows: Callable[..., Matrix], store: Place) -> "Witnessed":
        witness = next(filter(Place.is_file, (store / name for name in METADATA)))
        return cls(read_rows, witness, witness.read())

    def __getitem__(self, index: Any) -> Matrix:
        """As Dask reads an array."""
        return self(index)

    def __call__(self, *where: Any) -> Matrix:
        rows = self.read_rows(*where)
        try:
            fault = "" if self.witness.read() == self.content else "sees another array at"
        except OSError:
            fault = "cannot see"
        if fault:
            raise StorageError(
                f"A worker on {socket.gethostname()} {fault} {self.witness.parent}. Put the data "
                "where all workers can read it, and leave it unchanged during the run."
            )
        return rows


def doubt_absent_chunks(array: Any, session: Session) -> None:
    """Zarr stores no chunk that is all fill, so warn only if the other chunks are far from that."""
    if (place := place_of(array)) is None:
        return
    shape = array.shards or array.chunks
    grid = [math.ceil(size / step) for size, step in zip(array.shape, shape, strict=True)]
    with failures_of_reading(place):
        keys = {file.path.removeprefix(place.path).lstrip("/") for file in place.files()}
    if not keys & set(METADATA):  # a web server may list nothing
        return
    is_there = {at: array.metadata.encode_chunk_key(at) in keys for at in np.ndindex(*grid)}
    present, absent = (
        [at for at in is_there if is_there[at] == wanted] for wanted in (True, False)
    )
    if not absent or not present:
        return
    of_cells, of_rows = [], []
    for at in present[:: math.ceil(len(present) / _SAMPLED_CHUNKS)]:
        corner = (slice(k * s, k * s + c) for k, s, c in zip(at, shape, array.chunks, strict=True))
        cells = np.asarray(array[tuple(corner)])
        is_fill = np.isclose(cells, array.fill_value or 0, rtol=0, atol=0, equal_nan=True)
        of_cells.append(is_fill.mean())
        of_rows.append(is_fill.reshape(len(cells), -1).all(axis=1).mean())
    if np.mean(of_rows if math.prod(grid[1:]) == 1 else of_cells) < 0.5:
        session.warn(
            f"{len(absent):,} of the {len(is_there):,} chunks of {place} are absent, such as "
            f"{array.metadata.encode_chunk_key(absent[0])}, and read as {array.fill_value or 0}. "
            "The others are mostly not so. If these were lost or never written, restore them."
        )
