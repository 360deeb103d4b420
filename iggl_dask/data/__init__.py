"""Readers, the Zarr store, and row blocks with names.

Names load at first use, so that the command line can list the options without NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from iggl_dask.data.options import ReadOptions

if TYPE_CHECKING:
    from iggl_dask.data.opening import Description, describe, ingest, open_source
    from iggl_dask.data.source import Block, Matrix, Source
    from iggl_dask.data.store import write_store
    from iggl_dask.data.vocabulary import read_word_list

_HOMES = {
    "Block": "source",
    "Description": "opening",
    "Matrix": "source",
    "Source": "source",
    "describe": "opening",
    "ingest": "opening",
    "open_source": "opening",
    "read_word_list": "vocabulary",
    "write_store": "store",
}

__all__ = [
    "Block",
    "Description",
    "Matrix",
    "ReadOptions",
    "Source",
    "describe",
    "ingest",
    "open_source",
    "read_word_list",
    "write_store",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
