"""What stores must agree on to be shards of one matrix, and what the whole then has."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from iggl_dask.data.reading import Session, listed
from iggl_dask.data.source import Ordered
from iggl_dask.data.store.matrix import StoreSource
from iggl_dask.data.tables.cells import sorted_levels
from iggl_dask.errors import InputError
from iggl_dask.options import OF_COUNTING


def _is_text(store: StoreSource) -> bool:
    return "clean" in store.counting


def _origin(store: StoreSource) -> str:
    if not _is_text(store):
        return "a matrix or table"
    return "lists of tokens" if store.counting.get("in_lists") else "text"


def _setting(store: StoreSource, option: str) -> str:
    value = store.counting.get(option, "all" if option == "passages" else None)
    if option == "tokenizer" and value is True:
        return "a function as tokenizer"
    return f"{option}={tuple(value) if isinstance(value, list) else value!r}"


def joined_counting(stores: Sequence[StoreSource], session: Session) -> dict[str, Any]:
    """The record of how they were counted, less the `units`."""
    first = stores[0]
    for store in stores[1:]:
        if _origin(store) != _origin(first):
            raise InputError(
                f"{first.place} was made from {_origin(first)}, and {store.place} from "
                f"{_origin(store)}. Ingest all shards from the same kind of input."
            )
        differing = [name for name in OF_COUNTING if _setting(store, name) != _setting(first, name)]
        if differing:
            raise InputError(
                f"{first.place} was counted with {_settings(first, differing)}, and {store.place} "
                f"with {_settings(store, differing)}. Ingest all shards with the same options."
            )
        if store.counting.get("can_split_words") != first.counting.get("can_split_words"):
            session.warn(
                f"Only one of {first.place} and {store.place} was counted with the extra 'text', "
                "so any Chinese, Japanese or Thai in them was cut into words differently."
            )
    if first.counting.get("tokenizer") is True:
        session.note("A store does not hold its tokenizer, so they are taken to have had the same.")
    counting = {name: value for name, value in first.counting.items() if name != "units"}
    if any(store.counting.get("has_vocabulary") for store in stores):
        counting["has_vocabulary"] = True
    if "dropped" in counting:
        shares = [store.counting.get("dropped", 0) for store in stores]
        sizes = [store.n_nonzero + 1 for store in stores]  # which stand in for their words
        counting["dropped"] = round(float(np.average(shares, weights=sizes)), 4)
    return counting


def _settings(store: StoreSource, options: Sequence[str]) -> str:
    return ", ".join(_setting(store, option) for option in options)


def joined_names(stores: Sequence[StoreSource]) -> list[str]:
    """Sorted if they differ, as the words would be had the texts been counted together."""
    names = set[str]().union(*(store.names for store in stores))
    lacking = [store for store in stores if len(store.names) < len(names)]
    for store in lacking:
        if _is_text(store) and not store.counting.get("has_vocabulary"):
            continue
        absent = sorted(names.difference(store.names))
        other = next(each for each in stores if absent[0] in each.names)
        problem = f"{store.place} lacks {listed(absent)}, of which {other.place} has the first."
        if _is_text(store):
            raise InputError(
                f"{problem} It was counted with a vocabulary, so its text may hold them. Ingest "
                "all shards with the same vocabulary, or with none."
            )
        raise InputError(
            f"{problem} Only in counts of text is an absent column known to be zero. Ingest all "
            "shards with the same columns."
        )
    return sorted(names) if lacking else list(stores[0].names)


def joined_levels(stores: Sequence[StoreSource]) -> dict[str, Sequence[str]]:
    """Of each text column, by its name."""
    owned = [{store.names[j]: own for j, own in store.levels.items()} for store in stores]
    for store, levels in zip(stores, owned, strict=True):
        unlike = sorted(levels.keys() ^ owned[0].keys())
        if unlike:
            raise InputError(
                f"{listed(unlike)} holds categories in one of {stores[0].place} and {store.place}, "
                "and numbers in the other. Ingest both with it in --categorical."
            )
    return {name: _pooled(name, [levels[name] for levels in owned]) for name in owned[0]}


def _pooled(name: str, lists: Sequence[Sequence[str]]) -> Sequence[str]:
    scales = [own for own in lists if isinstance(own, Ordered)]
    if not scales:
        are_alike = all(own == lists[0] for own in lists)
        return lists[0] if are_alike else sorted_levels(set[str]().union(*lists))
    longest = max(scales, key=len)
    for own in lists:
        in_its_order = [level for level in longest if level in own]
        if len(in_its_order) < len(own) or (isinstance(own, Ordered) and in_its_order != own):
            raise InputError(
                f"The stores' levels of {name!r} make no one scale: {listed(longest)} against "
                f"{listed(own)}. Ingest the tables together, or each with it in --categorical."
            )
    return longest


def joined_feature_types(stores: Sequence[StoreSource], names: Iterable[str]) -> list[str] | None:
    types: dict[str, str] = {}
    for store in stores:
        for name, kind in zip(store.names, store.feature_types or (), strict=False):
            if types.setdefault(name, kind) != kind:
                raise InputError(
                    f"{name!r} is of the type {kind!r} in {store.place}, and {types[name]!r} in an "
                    "earlier store. Ingest all shards with the same --feature-types."
                )
    return [types.get(name, "other") for name in names] if types else None
