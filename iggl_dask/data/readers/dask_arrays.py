"""Dask arrays, with dense or SciPy-sparse chunks in any chunking."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph
from scipy import sparse

from iggl_dask.data.matrices import as_matrix, check_two_dimensions, dense_ranges, real_dtype
from iggl_dask.data.reading import Numbered, Reading, Session
from iggl_dask.data.registry import of_class, reads
from iggl_dask.data.source import Block, Matrix, Source
from iggl_dask.data.store.foreign import Witnessed, doubt_absent_chunks, place_of
from iggl_dask.errors import InputError

WHERE = "The Dask array"


def _cut_chunk(chunk: Any, start: int, stop: int, flip: bool) -> Matrix:
    return as_matrix(chunk.T if flip else chunk, WHERE)[start:stop]


def _join_chunks(grid: list[list[Matrix]]) -> Matrix:
    if len(grid) == len(grid[0]) == 1:
        return grid[0][0]
    if any(sparse.issparse(piece) for strip in grid for piece in strip):
        strips = [sparse.hstack([sparse.csr_array(piece) for piece in strip]) for strip in grid]
        return as_matrix(sparse.vstack(strips))
    return np.block(grid)


@dataclass(kw_only=True)
class DaskSource(Source):
    """Blocks are cut and joined by our own tasks, because `rechunk` fails on sparse chunks."""

    array: Any
    flip: bool
    is_sparse: bool

    def _ranges(self, bounds: list[int], max_bytes: int) -> list[tuple[int, int]]:
        if self.is_sparse:
            # The size of a sparse chunk is unknown until it is computed.
            return [(start, stop) for start, stop in pairwise(bounds) if stop > start]
        row_bytes = len(self.names) * real_dtype(self.array.dtype, WHERE).itemsize
        ranges: list[tuple[int, int]] = []
        for start, stop in pairwise(bounds):
            if ranges and (stop - ranges[-1][0]) * row_bytes <= max_bytes:
                ranges[-1] = (ranges[-1][0], stop)
            elif stop > start:
                parts = dense_ranges(stop - start, row_bytes, stop - start, max_bytes)
                ranges += [(start + low, start + high) for low, high in parts]
        return ranges

    def blocks(self, max_bytes: int) -> list[Block]:
        chunks = self.array.to_delayed()
        chunks = chunks.T if self.flip else chunks
        bounds = np.cumsum([0, *self.array.chunks[int(self.flip)]])
        cut, join = delayed(_cut_chunk, pure=True), delayed(_join_chunks, pure=True)
        blocks = []
        for start, stop in self._ranges(bounds.tolist(), max_bytes):
            grid = []
            first = int(np.searchsorted(bounds, start, side="right")) - 1
            for strip in range(first, int(np.searchsorted(bounds, stop))):
                top = int(bounds[strip])
                rows = (max(start - top, 0), stop - top)
                grid.append([cut(chunk, *rows, self.flip) for chunk in chunks[strip]])
            blocks.append(Block(start, stop, join(grid)))
        return blocks


@reads(None, of_class("dask.dataframe", "DataFrame"))
def _refuse_dask_frame(_frame: Any, _session: Session) -> Reading:
    raise InputError(
        "A Dask DataFrame is not read directly. Save it with to_parquet and give the folder, "
        "or give to_dask_array(lengths=True) with vocabulary=list(frame.columns)."
    )


def _with_witnesses(array: Any, session: Session) -> Any:
    """The array, with each Zarr array that `from_zarr` put in its graph read as ours are."""
    layers, is_zarr = dict(array.dask.layers), of_class("zarr", "Array")
    for name, layer in array.dask.layers.items():
        if (
            name.startswith("original-")
            and is_zarr(stored := layer.get(name))
            and (place := place_of(stored))
        ):
            doubt_absent_chunks(stored, session)
            layers[name] = {name: Witnessed.of(stored.__getitem__, place)}
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return type(array)(graph, array.name, array.chunks, meta=array._meta)


@reads(None, of_class("dask.array", "Array"))
def read_dask_array(array: Any, session: Session) -> Reading:
    """Read a Dask array lazily. Unknown chunk sizes are computed first."""
    check_two_dimensions(array.shape, WHERE)
    real_dtype(array.dtype, WHERE)
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    array, flip = _with_witnesses(array, session), session.wants_transpose()
    n_rows, n_columns = (int(size) for size in array.shape[:: -1 if flip else 1])
    is_sparse = not isinstance(array._meta, np.ndarray)
    source = DaskSource(
        n_rows=n_rows, names=Numbered(n_columns), array=array, flip=flip, is_sparse=is_sparse
    )
    return Reading(
        source=source, format="Dask array", is_sparse=is_sparse, is_portable=True, is_flipped=flip
    )
