"""The attributes and row names of stores that are shards of one matrix."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from iggl_dask.data.reading import Session, listed
from iggl_dask.data.store.attributes import Attributes
from iggl_dask.data.store.matrix import StoreSource


def joined_attributes(
    stores: Sequence[StoreSource], session: Session
) -> tuple[Attributes | None, str | None]:
    """All that any store has; and the name of the one that marks the pieces of a document."""
    names = list(dict.fromkeys(name for store in stores for name in _own_names(store)))
    for store in stores:
        absent = [name for name in names if name not in _own_names(store)]
        if absent:
            session.note(f"{store.place} has no {listed(absent)}, so its rows have them missing.")
    units = next((store.counting["units"] for store in stores if "units" in store.counting), None)
    if units:
        while units in names:
            units += "_"
        names.append(units)
    if not names:
        return None, None
    labels = {store.attributes.label if store.attributes else None for store in stores}
    label = labels.pop() if len(labels) == 1 else None
    return Attributes(names, partial(_parts, stores, units), label), units


def joined_row_names(stores: Sequence[StoreSource]) -> list[str] | None:
    """Only if every store names its rows."""
    names: list[str] = []
    for store in stores:
        own = store.reading().row_names()
        if own is None:
            return None
        names += own
    return names


def _own_names(store: StoreSource) -> list[str]:
    names = store.attributes.names if store.attributes else ()
    return [name for name in names if name != store.counting.get("units")]


def _parts(
    stores: Sequence[StoreSource], units: str | None, names: Sequence[str]
) -> Iterator[pd.DataFrame]:
    n_units = 0  # each store numbers its own from 0
    for store in stores:
        present = [name for name in names if name in _own_names(store)]
        parts = [pd.DataFrame(index=range(store.n_rows))]
        if present:
            parts = store.attributes.parts(present)
        numbers, start = None, 0
        if units in names:
            numbers = n_units + _unit_numbers(store)
            n_units = int(numbers.max()) + 1
        for part in parts:
            whole = part.reindex(columns=list(names))
            if numbers is not None:
                whole[units] = numbers[start : start + len(part)]
            start += len(part)
            yield whole


def _unit_numbers(store: StoreSource) -> np.ndarray:
    """A store in which no document was split has a unit for each row."""
    if "units" not in store.counting:
        return np.arange(store.n_rows)
    return np.asarray(store.attributes.column(store.counting["units"]))
