"""Several stores as one matrix, each read in place and its columns matched by name."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.data.files import Place
from iggl_dask.data.matrices import csr_from
from iggl_dask.data.reading import Reading, Session, listed
from iggl_dask.data.source import Block, Matrix, Source
from iggl_dask.data.store import agreement
from iggl_dask.data.store.joined_attributes import joined_attributes, joined_row_names
from iggl_dask.data.store.matrix import StoreSource


@dataclass(frozen=True)
class _Placement:
    """Turns a block of one store into a block of the whole."""

    # From each column's position in the whole to the next one's. Every task carries them, and
    # packed they take under a byte for each word.
    packed_steps: bytes
    n_columns: int
    codes: Mapping[int, np.ndarray]  # the new code of each level, by the store's own column
    is_sparse: bool

    def __call__(self, read: Callable[[], Matrix]) -> Matrix:
        matrix = _recoded(read(), self.codes)
        positions = np.cumsum(np.frombuffer(zlib.decompress(self.packed_steps), "<i4"), dtype="i4")
        if not self.is_sparse:  # then every store has every column
            return np.take(matrix, np.argsort(positions), axis=1)
        rows = sparse.csr_array(matrix)
        placed = csr_from(rows.data, positions[rows.indices], rows.indptr, self.n_columns)
        placed.sort_indices()
        return placed


def _recoded(matrix: Matrix, codes: Mapping[int, np.ndarray]) -> Matrix:
    if not codes:
        return matrix
    columns = list(codes)
    old = matrix[:, columns] if isinstance(matrix, np.ndarray) else matrix[:, columns].toarray()
    shifts = np.zeros(old.shape)
    for k, new_codes in enumerate(codes.values()):
        is_present = ~np.isnan(old[:, k])
        shifts[is_present, k] = new_codes[old[is_present, k].astype(int)] - old[is_present, k]
    rows, places = shifts.nonzero()
    cells = shifts[rows, places], (rows, np.array(columns)[places])
    return matrix.astype(float) + sparse.csr_array(cells, matrix.shape)  # type: ignore[no-any-return]


@dataclass(kw_only=True)
class JoinedStores(Source):
    stores: Sequence[StoreSource]
    placements: Sequence[_Placement | None]

    @property
    def places(self) -> list[Place]:
        return [place for store in self.stores for place in store.places]

    @property
    def checksums(self) -> Any:
        return [[store.checksums for store in self.stores], self.placements]

    def blocks(self, max_bytes: int) -> list[Block]:
        blocks, above = [], 0
        for store, placement in zip(self.stores, self.placements, strict=True):
            for own in store.blocks(max_bytes):
                read = partial(placement, own.read) if placement else own.read
                blocks.append(Block(above + own.start, above + own.stop, read))
            above += store.n_rows
        return blocks


def join_stores(stores: Sequence[StoreSource], session: Session) -> Reading:
    """One below the other, in this order."""
    if len(stores) == 1:
        return stores[0].reading()
    counting = agreement.joined_counting(stores, session)
    names = pd.Index(agreement.joined_names(stores))
    levels = agreement.joined_levels(stores)
    attributes, units = joined_attributes(stores, session)
    if units:
        counting["units"] = units
    is_sparse = any(store.is_sparse for store in stores)
    source = JoinedStores(
        stores=stores,
        placements=[_placement(store, names, levels, is_sparse) for store in stores],
        n_rows=sum(store.n_rows for store in stores),
        names=names.tolist(),
        levels={names.get_loc(name): own for name, own in levels.items()},
        feature_types=agreement.joined_feature_types(stores, names),
        attributes=attributes,
        counting=counting,
        place=stores[0].place,
    )
    _describe(source, session)
    return Reading(
        source=source,
        format="iggl stores",
        is_sparse=is_sparse,
        is_portable=True,
        n_nonzero=sum(store.n_nonzero for store in stores),
        row_names=partial(joined_row_names, stores),
    )


def _placement(
    store: StoreSource, names: pd.Index, levels: Mapping[str, Sequence[str]], is_sparse: bool
) -> _Placement | None:
    """None if the store's blocks serve as they are."""
    steps = np.diff(names.get_indexer(store.names), prepend=0).astype("<i4")
    codes = {}
    for column, own in store.levels.items():
        joined = levels[store.names[column]]
        if list(own) != list(joined):
            codes[column] = pd.Index(joined).get_indexer(list(own))
    if not codes and store.is_sparse == is_sparse and store.names == names.tolist():
        return None
    return _Placement(zlib.compress(steps.tobytes()), len(names), codes, is_sparse)


def _describe(source: JoinedStores, session: Session) -> None:
    shown = listed([place.name for place in source.places], 3)
    session.note(f"Joined {len(source.stores):,} stores in order: {shown}.")
    if any(len(store.names) < len(source.names) for store in source.stores):
        session.note("Words were matched by name, and count as zero in a store that lacks them.")
    if source.counting.get("passages") == "once":
        session.note(
            "Each store keeps its own first copy of a repeated passage, so one that several "
            "stores share counts once in each. To count it once in all, ingest the texts together."
        )
