"""Zarr v3 arrays chunked along their first axis, written by appending and read with checks.

The zarr library reads these arrays. We read their chunks directly, because it takes a missing
chunk for zeros, and its event loop would serialise the threads of a pass.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Protocol

import google_crc32c
import numpy as np
from numcodecs import blosc

from iggl_dask.data.files import Place, check_shared, failures_of_reading, failures_of_writing
from iggl_dask.data.matrices import narrowest_dtype
from iggl_dask.errors import StorageError

# The CRC-32C of any bytes followed by their own little-endian CRC-32C.
_CRC_RESIDUE = 0x48674BC7
_CHUNKS_IN_A_TASK = 16
_WORTHWHILE_RATIO = 0.7  # a smaller saving does not pay for decompressing on every pass


@dataclass(frozen=True)
class ChunkedArray:
    """A stored array, or with `first_chunk` the part of it that one block needs."""

    place: Place
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int
    is_compressed: bool
    checksums: tuple[int, ...]
    first_chunk: int = 0

    @classmethod
    def from_manifest(cls, place: Place, entry: dict[str, Any]) -> "ChunkedArray":
        dtype = np.dtype(entry["dtype"])
        shape, checksums = tuple(entry["shape"]), tuple(entry["checksums"])
        if dtype.kind not in "iuf" or len(checksums) != -(-shape[0] // entry["chunk_rows"]):
            raise ValueError(f"the description of {place.name} is inconsistent")
        return cls(place, shape, dtype, entry["chunk_rows"], entry["compressed"], checksums)

    def manifest(self) -> dict[str, Any]:
        return {
            "shape": list(self.shape),
            "dtype": self.dtype.name,
            "chunk_rows": self.chunk_rows,
            "compressed": self.is_compressed,
            "checksums": list(self.checksums),
        }

    def zarr_metadata(self) -> dict[str, Any]:
        codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.is_compressed:
            settings = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
            settings["typesize"] = self.dtype.itemsize
            codecs.append({"name": "blosc", "configuration": settings})
        grid = {"chunk_shape": list(self.chunk_shape)}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0,
            "codecs": [*codecs, {"name": "crc32c"}],
            "attributes": {},
        }

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return (self.chunk_rows, *self.shape[1:])

    def chunk_place(self, number: int) -> Place:
        return self.place / (f"c.{number}" + ".0" * (len(self.shape) - 1))

    def part(self, start: int, stop: int) -> "ChunkedArray":
        """This array with only the checksums of rows `start` to `stop`, to keep tasks small."""
        first, last = start // self.chunk_rows, -(-stop // self.chunk_rows)
        return replace(self, checksums=self.checksums[first:last], first_chunk=first)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        values = np.empty((stop - start, *self.shape[1:]), self.dtype.newbyteorder("<"))
        row = start
        while row < stop:
            number, offset = divmod(row, self.chunk_rows)
            count = min(self.chunk_rows - offset, stop - row)
            target = values[row - start : row - start + count]
            self._read_into(target, number, offset)
            row += count
        return values.astype(self.dtype, copy=False)

    def write(self, number: int, values: np.ndarray, root: Place | None = None) -> int:
        """Write a whole chunk, and give its checksum. A task gives the metadata of its store."""
        values = np.ascontiguousarray(values, self.dtype.newbyteorder("<"))
        payload = _compress(values) if self.is_compressed else values.tobytes()
        checksum, place = int(google_crc32c.value(payload)), self.chunk_place(number)
        content = payload + checksum.to_bytes(4, "little")
        with failures_of_writing(place):
            if root:
                place.write_in_task(content, root)
            else:
                place.write(content)
        return checksum

    def _read_into(self, target: np.ndarray, number: int, offset: int) -> None:
        place = self.chunk_place(number)
        with failures_of_reading(f"chunk {place}"):
            try:
                stored = place.read()
            except FileNotFoundError:
                raise _damaged(place, "is missing, or this machine cannot see it") from None
            if len(stored) < 4 or google_crc32c.value(stored) != _CRC_RESIDUE:
                raise _damaged(place, "is truncated or corrupt: its checksum fails")
            if int.from_bytes(stored[-4:], "little") != self.checksums[number - self.first_chunk]:
                raise _damaged(place, "belongs to other data: the store was changed or mixed")
            payload: Any = memoryview(stored)[:-4]
            if self.is_compressed:
                # Blosc's header gives the decoded size; any other would leave cells unset.
                size = math.prod(self.chunk_shape) * self.dtype.itemsize
                if int.from_bytes(payload[4:8], "little") != size:
                    raise _damaged(place, "has the wrong size")
                if len(target) == self.chunk_rows:
                    blosc.decompress(payload, target)
                    return
                payload = blosc.decompress(payload)
            chunk = np.frombuffer(payload, target.dtype).reshape(self.chunk_shape)
            target[...] = chunk[offset : offset + len(target)]


def _damaged(place: Place, problem: str) -> StorageError:
    return StorageError(f"Chunk {place} {problem}. Restore the store, or ingest the data again.")


def _compress(values: np.ndarray) -> bytes:
    return bytes(blosc.compress(values, b"lz4", 5, blosc.SHUFFLE))


def _pays(example: np.ndarray) -> bool:
    return len(_compress(example)) < _WORTHWHILE_RATIO * example.nbytes


class ArrayWriter:
    """Appends rows to an array. With no `dtype`, it keeps the narrowest that has fitted so far."""

    def __init__(
        self, place: Place, row_shape: tuple[int, ...], chunk_rows: int, dtype: Any = None
    ) -> None:
        self._is_narrowed = dtype is None
        self._layout = ChunkedArray(
            place, (0, *row_shape), np.dtype(dtype or np.uint8), chunk_rows, True, ()
        )
        self._checksums: list[int] = []
        self._pending: list[np.ndarray] = []
        self._n_pending = 0
        self.n_rows = 0

    def append(self, values: np.ndarray) -> None:
        chunk_rows = self._layout.chunk_rows
        self.n_rows += len(values)
        while self._n_pending + len(values) >= chunk_rows:
            head, values = np.split(values, [chunk_rows - self._n_pending])
            self._add_chunk(np.concatenate([*self._pending, head]) if self._pending else head)
            self._pending, self._n_pending = [], 0
        if len(values):
            # The caller may reuse its buffer for the next block.
            self._pending.append(values.copy())
            self._n_pending += len(values)

    def finish(self) -> ChunkedArray:
        if self._pending:
            if not self._checksums:
                self._layout = replace(self._layout, chunk_rows=self._n_pending)
            rest = np.concatenate(self._pending)
            padding = np.zeros((self._layout.chunk_rows - len(rest), *rest.shape[1:]), rest.dtype)
            self._add_chunk(np.concatenate([rest, padding]))
        return self._written(self.n_rows)

    def _written(self, n_rows: int) -> ChunkedArray:
        shape = (n_rows, *self._layout.shape[1:])
        return replace(self._layout, shape=shape, checksums=tuple(self._checksums))

    def _add_chunk(self, values: np.ndarray) -> None:
        dtype = self._layout.dtype
        if self._is_narrowed and dtype != np.float64:
            dtype = narrowest_dtype(values)
            if self._checksums:
                dtype = np.promote_types(dtype, self._layout.dtype)
        if not self._checksums or dtype != self._layout.dtype:
            self._change_layout(np.ascontiguousarray(values, dtype))
        self._checksums.append(self._layout.write(len(self._checksums), values))

    def _change_layout(self, example: np.ndarray) -> None:
        """Take the dtype of `example`. Types only widen, so chunks are rewritten few times."""
        rows = self._layout.chunk_rows
        before = self._written(len(self._checksums) * rows)
        self._layout = replace(self._layout, dtype=example.dtype, is_compressed=_pays(example))
        for number in range(len(self._checksums)):
            self._checksums[number] = self._layout.write(
                number, before[number * rows : (number + 1) * rows]
            )


class Piece(Protocol):
    """A part of a flat array, which a task can read."""

    @property
    def length(self) -> int: ...

    def read(self) -> np.ndarray: ...


def write_by_tasks(
    run: Callable[..., Iterable[Any]],
    place: Place, chunk_rows: int, dtype: np.dtype, pieces: Sequence[Piece],
) -> ChunkedArray:  # fmt: skip
    """Write the pieces as one array. `run` maps a function over jobs, each of a few chunks."""
    starts = np.cumsum([0, *(piece.length for piece in pieces)]).tolist()
    chunk_rows = max(1, min(chunk_rows, starts[-1]))
    example = max(pieces, key=lambda piece: piece.length).read()[:chunk_rows].astype(dtype)
    layout, jobs = ChunkedArray(place, (starts[-1],), dtype, chunk_rows, _pays(example), ()), []
    for low in range(0, starts[-1], step := _CHUNKS_IN_A_TASK * chunk_rows):
        first, stop = bisect_right(starts, low) - 1, bisect_left(starts, low + step)
        jobs.append((low, low - starts[first], pieces[first:stop]))
    with failures_of_writing(place):
        place.make_folder()
    checksums = run(partial(_write_chunks, layout), jobs)
    return replace(layout, checksums=tuple(chain.from_iterable(checksums)))


def _write_chunks(layout: ChunkedArray, job: tuple[int, int, Sequence[Piece]]) -> list[int]:
    root = layout.place.parent.parent / "zarr.json"
    check_shared(root)
    (low, skipped, pieces), rows = job, layout.chunk_rows
    values = np.concatenate([piece.read() for piece in pieces])[skipped:][
        : _CHUNKS_IN_A_TASK * rows
    ]
    chunks = np.pad(values, (0, -len(values) % rows)).reshape(-1, rows)
    return [layout.write(low // rows + number, chunk, root) for number, chunk in enumerate(chunks)]
