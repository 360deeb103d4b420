"""Our own Zarr store: versioned, checksummed, and complete or absent. See docs/store-format.md."""

import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import getitem
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from scipy import sparse

from iggl_dask.data.arrays import OwnRows
from iggl_dask.data.files import Place, failures_of_reading, failures_of_writing
from iggl_dask.data.matrices import as_matrix, count_nonzero, csr_from, dense_ranges, sparse_ranges
from iggl_dask.data.reading import Reading
from iggl_dask.data.source import Block, Matrix, Ordered, Source
from iggl_dask.data.store.attributes import FOLDER, Attributes, stored_attributes, write_attributes
from iggl_dask.data.store.chunks import ArrayWriter, ChunkedArray, Piece, write_by_tasks
from iggl_dask.errors import InputError, StorageError

VERSION = 3  # a store has the lowest version that can hold it
MARKER = "iggl_store"
DENSE_CHUNK_CELLS = 2**19  # each of these makes chunks of a few MB at most
SPARSE_CHUNK_ENTRIES = 2**18
POINTER_CHUNK_ROWS = 2**16


@dataclass(kw_only=True)
class StoreSource(Source):
    """One of our stores, read in place."""

    arrays: dict[str, ChunkedArray]
    manifests: dict[str, Any]  # of those, with the checksum of each chunk
    n_nonzero: int

    @property
    def is_sparse(self) -> bool:
        return "X" not in self.arrays

    @property
    def checksums(self) -> Any:
        return [self.n_rows, len(self.names), self.manifests]

    def reading(self) -> Reading:
        return Reading(
            source=self,
            format="iggl store",
            is_sparse=self.is_sparse,
            is_portable=True,
            n_nonzero=self.n_nonzero,
            row_names=self.attributes.labels if self.attributes else lambda: None,
        )

    def blocks(self, max_bytes: int) -> list[Block]:
        blocks = self._blocks(max_bytes)
        return blocks if self.place else [Block(b.start, b.stop, OwnRows(b.read)) for b in blocks]

    def _blocks(self, max_bytes: int) -> list[Block]:
        width = len(self.names)
        if not self.is_sparse:
            x = self.arrays["X"]
            ranges = dense_ranges(self.n_rows, width * x.dtype.itemsize, x.chunk_rows, max_bytes)
            return [Block(a, b, partial(getitem, x.part(a, b), slice(a, b))) for a, b in ranges]
        data, indices, indptr = (self.arrays[f"X/{name}"] for name in ("data", "indices", "indptr"))
        blocks = []
        for a, b, low, high in sparse_ranges(
            indptr, self.n_rows, data.dtype.itemsize + 4, max_bytes
        ):
            parts = (data.part(low, high), indices.part(low, high), indptr.part(a, b + 1))
            blocks.append(Block(a, b, partial(_read_sparse, parts, a, b, width)))
        return blocks


def _read_sparse(parts: Sequence[ChunkedArray], start: int, stop: int, n_columns: int) -> Matrix:
    data, indices, indptr = parts
    pointers = indptr[start : stop + 1]
    entries = slice(int(pointers[0]), int(pointers[-1]))
    columns = indices[entries]
    # Kernels index without checks. Seen as unsigned, a negative index is too large as well.
    if columns.view(np.uint32).max(initial=0) >= n_columns:
        raise StorageError(f"{indices.place} has an index out of range. Ingest the data again.")
    matrix = csr_from(data[entries], columns, pointers - pointers[0], n_columns)
    matrix.has_canonical_format = True
    return matrix


def _checksum(content: dict[str, Any]) -> int:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return int(google_crc32c.value(canonical.encode()))


def _marker_at(place: Place) -> dict[str, Any] | None:
    root = place / "zarr.json"
    with failures_of_reading(root):
        if not root.is_file():
            return None
        marker: dict[str, Any] | None = json.loads(root.read()).get("attributes", {}).get(MARKER)
        return marker


def is_store(place: Place) -> bool:
    """Whether one of ours lies there, complete or not."""
    return _marker_at(place) is not None


def open_store(place: Place) -> StoreSource | None:
    """The store at `place`, or None if what lies there is not one of ours."""
    marker = _marker_at(place)
    if marker is None:
        return None
    with failures_of_reading(place / "zarr.json"):
        if marker["version"] > VERSION:
            raise StorageError(
                f"{place} is a store of version {marker['version']}, and this iggl-dask reads "
                f"up to version {VERSION}. Upgrade iggl-dask, or ingest the data again."
            )
        if "content" not in marker:
            raise StorageError(
                f"{place} is incomplete: its ingest was interrupted or is still running. "
                "Ingest the data again, with --overwrite."
            )
        content = marker["content"]
        if _checksum(content) != marker["checksum"]:
            raise ValueError("its checksum fails")
        return StoreSource(
            n_rows=content["n_rows"],
            names=content["names"],
            levels={
                int(column): Ordered(levels)
                if int(column) in content.get("ordered", ())
                else levels
                for column, levels in content["levels"].items()
            },
            place=place,
            n_nonzero=content["n_nonzero"],
            counting=content.get("counting", {}),
            feature_types=content.get("feature_types"),
            attributes=stored_attributes(place, content[FOLDER]) if FOLDER in content else None,
            manifests=content["arrays"],
            arrays={
                name: ChunkedArray.from_manifest(place / name, content["arrays"][name])
                for name in ("X", "X/data", "X/indices", "X/indptr")
                if name in content["arrays"]
            },
        )


def check_destination(place: Place, overwrite: bool) -> bool:
    """Refuse a destination that is in the way. Return whether a store lies there."""
    with failures_of_writing(place):
        if not (place.is_file() or place.names()):
            return False
    try:
        is_ours = is_store(place)
    except StorageError:
        is_ours = MARKER.encode() in (place / "zarr.json").read()
    if not is_ours:
        raise StorageError(
            f"{place} exists and is not an iggl data store, so it is never overwritten. "
            "Choose another destination, or remove it yourself."
        )
    if not overwrite:
        raise StorageError(f"{place} already exists. Choose another name, or pass --overwrite.")
    return True


def _write_json(place: Place, document: dict[str, Any]) -> None:
    with failures_of_writing(place):
        (place / "zarr.json").write(json.dumps(document).encode())


def _write_group(place: Place, attributes: dict[str, Any]) -> None:
    _write_json(place, {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def _mark_incomplete(place: Place) -> None:
    _write_group(place, {MARKER: {"version": 1}})


def _sibling(place: Place, purpose: str) -> Place:
    return place.parent / f".{place.name[:100]}.{purpose}-{uuid.uuid4().hex[:8]}"


def _move_into_place(draft: Place, place: Place, overwrite: bool) -> None:
    # Checked again, because something may have appeared there while we wrote.
    replaces = check_destination(place, overwrite)
    if not place.is_local:
        # Object stores cannot rename. The root's metadata goes first and comes back last.
        _mark_incomplete(place)
        for part in ("X", FOLDER):
            (place / part).remove()
            for file in (draft / part).files():
                file.copy_to(place / file.path.removeprefix(f"{draft.path}/"))
        (place / "zarr.json").write((draft / "zarr.json").read())
    elif replaces:
        old = _sibling(place, "old")
        Path(place.path).rename(old.path)
        try:
            Path(draft.path).rename(place.path)
        except BaseException:
            Path(old.path).rename(place.path)
            raise
        old.remove()
    else:
        Path(draft.path).replace(place.path)


@contextmanager
def _drafted(place: Place, overwrite: bool) -> Iterator[Place]:
    """Give a place to write, which becomes `place` only if all goes well."""
    if place.is_local:
        place = Place(place.fs, Path(place.path).resolve().as_posix())
    replaces = check_destination(place, overwrite)
    draft = _sibling(place, "partial") if place.is_local or replaces else place
    is_kept = False
    try:
        _mark_incomplete(draft)
        yield draft
        is_kept = draft == place
        if not is_kept:
            with failures_of_writing(place):
                _move_into_place(draft, place, overwrite)
    finally:
        if not is_kept:
            # A failure to tidy up must not hide the failure that caused it.
            with suppress(Exception):
                draft.remove_under_tasks()


def _write_dense(place: Place, blocks: Iterable[Matrix], width: int) -> dict[str, ChunkedArray]:
    writer = ArrayWriter(place / "X", (width,), max(1, DENSE_CHUNK_CELLS // width))
    for block in blocks:
        writer.append(block if isinstance(block, np.ndarray) else block.toarray())
    return {"X": writer.finish()}


def _write_sparse(place: Place, blocks: Iterable[Matrix], _: int) -> dict[str, ChunkedArray]:
    data = ArrayWriter(place / "X/data", (), SPARSE_CHUNK_ENTRIES)
    indices = ArrayWriter(place / "X/indices", (), SPARSE_CHUNK_ENTRIES, np.int32)
    indptr = ArrayWriter(place / "X/indptr", (), POINTER_CHUNK_ROWS, np.int64)
    indptr.append(np.zeros(1, np.int64))
    for block in blocks:
        rows = sparse.csr_array(block)
        if not rows.data.all():
            rows = rows.copy()
            rows.eliminate_zeros()
        indptr.append(rows.indptr[1:].astype(np.int64) + data.n_rows)
        data.append(rows.data)
        indices.append(rows.indices)
    return {"X/data": data.finish(), "X/indices": indices.finish(), "X/indptr": indptr.finish()}


class SparsePieces(NamedTuple):
    """Successive rows that tasks can write, as the data, indices and row lengths of each part."""

    parts: Sequence[Sequence[Any]]
    run_for: Callable[[Place], Callable[..., Iterable[Any]]]  # a `map` whose tasks see the place

    def write(self, place: Place) -> dict[str, ChunkedArray]:
        (data, indices, lengths), run = zip(*self.parts, strict=True), self.run_for(place)
        starts = np.cumsum([0, *(each.length for each in data)]).tolist()
        pointers = [_Pointers(each, starts[k], k == 0) for k, each in enumerate(lengths)]
        arrays: dict[str, Any] = {
            "X/data": (
                SPARSE_CHUNK_ENTRIES,
                reduce(np.promote_types, (e.dtype for e in data)),
                data,
            ),
            "X/indices": (SPARSE_CHUNK_ENTRIES, np.dtype(np.int32), indices),
            "X/indptr": (POINTER_CHUNK_ROWS, np.dtype(np.int64), pointers),
        }
        return {name: write_by_tasks(run, place / name, *each) for name, each in arrays.items()}


class _Pointers(NamedTuple):
    lengths: Piece
    start: int
    is_first: bool

    @property
    def length(self) -> int:
        return self.lengths.length + self.is_first

    def read(self) -> np.ndarray:
        return self.start + np.cumsum(np.append(0, self.lengths.read()))[not self.is_first :]


def write_store(
    destination: str | os.PathLike[str] | Place,
    blocks: Iterable[Matrix] | SparsePieces,
    names: Sequence[str],
    *,
    levels: Mapping[int, Sequence[str]] | None = None,
    overwrite: bool = False,
    attributes: Attributes | None = None,
    counting: Mapping[str, Any] | None = None,
    feature_types: Sequence[str] | None = None,
) -> None:
    """Stream row blocks into a new store. It is sparse if the first block is."""
    names = [str(name) for name in names]
    if not names or len(set(names)) < len(names):
        raise InputError("A store needs at least one column, and a different name for each.")
    if any(not 0 <= column < len(names) for column in levels or {}):
        raise InputError(f"`levels` must be keyed by column positions, 0 to {len(names) - 1}.")
    totals = {"n_rows": 0, "n_nonzero": 0}

    def checked(blocks: Iterable[Matrix]) -> Iterator[Matrix]:
        for block in blocks:
            where = f"The block at row {totals['n_rows']}"
            matrix = as_matrix(block, where)
            if matrix.shape[1] != len(names):
                raise InputError(f"{where} has {matrix.shape[1]} columns for {len(names)} names.")
            totals["n_rows"] += matrix.shape[0]
            totals["n_nonzero"] += count_nonzero(matrix)
            yield matrix
        if not totals["n_rows"]:
            raise InputError(f"There are no rows to write to {destination}.")

    with _drafted(Place.of(destination), overwrite) as draft:
        if isinstance(blocks, SparsePieces):
            arrays = blocks.write(draft)
            totals.update(
                n_rows=arrays["X/indptr"].shape[0] - 1, n_nonzero=arrays["X/data"].shape[0]
            )
        else:
            first = next(matrices := checked(blocks))
            write = _write_sparse if sparse.issparse(first) else _write_dense
            arrays = write(draft, chain([first], matrices), len(names))
        if "X" not in arrays:
            encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
            _write_group(draft / "X", {**encoding, "shape": [totals["n_rows"], len(names)]})
        for array in arrays.values():
            _write_json(array.place, array.zarr_metadata())
        content = {
            **totals,
            "names": names,
            "levels": {
                str(j): [str(word) for word in words] for j, words in (levels or {}).items()
            },
            "arrays": {name: array.manifest() for name, array in arrays.items()},
        }
        if ordered := [j for j, words in (levels or {}).items() if isinstance(words, Ordered)]:
            content["ordered"] = ordered
        if attributes:
            content[FOLDER] = write_attributes(draft, attributes)
        if counting:  # of a function, only that there was one
            content["counting"] = {k: callable(each) or each for k, each in counting.items()}
        if feature_types:
            content["feature_types"] = list(feature_types)
        marker = {
            "version": 3 if counting or feature_types else 2 if ordered or attributes else 1,
            "checksum": _checksum(content),
            "content": content,
        }
        _write_group(draft, {MARKER: marker})
