"""Tells a list of paths from a list of documents, with no network and a few looks at the disk."""

import os
import re
from typing import Any

import numpy as np

from iggl_dask.data.files import COMPRESSED_SUFFIX

_DATA_SUFFIX = re.compile(
    r"(?i)\S\.(zarr/?|[ct]sv|txt|dat|(nd)?jsonl?|x?html?|parquet|pq|arrow|feather|xlsx|dta|sav|mtx"
    r"|mm|svmlight|ldac|np[yz]|mat|h5|hdf5|h5ad|loom|biom)$"
)
_ROOTED = re.compile(r"([a-z][\w+.:-]*://|\.{0,2}/|~/|[A-Z]:\\)\S+")
_N_SAMPLED, _LONGEST_PATH, _WORDS_OF_PROSE = 8, 4096, 4


def paths_in(data: Any) -> list[str] | None:
    """The entries of a list, if they are meant as paths or URLs. They need not all exist."""
    is_flat_array = isinstance(data, np.ndarray) and data.ndim == 1
    if not (isinstance(data, list | tuple) or is_flat_array) or len(data) == 0:
        return None
    sample = data[:: -(-len(data) // _N_SAMPLED)]
    if not all(map(_may_be_a_path, sample)):  # an ordinary list ends this at its first entry
        return None
    has_path_object = any(isinstance(entry, os.PathLike) for entry in sample)
    is_likely = has_path_object or 2 * sum(map(_looks_like_a_path, sample)) >= len(sample)
    if is_likely and all(map(_may_be_a_path, data)):
        return [str(os.fspath(entry)) for entry in data]
    return None


def _may_be_a_path(entry: Any) -> bool:
    if not isinstance(entry, str):
        return isinstance(entry, os.PathLike)
    if len(entry) > _LONGEST_PATH or "\n" in entry:
        return False
    return len(entry.split()) < _WORDS_OF_PROSE or _looks_like_a_path(entry)


def _looks_like_a_path(entry: str) -> bool:
    if _ROOTED.fullmatch(entry) or _DATA_SUFFIX.search(entry) or COMPRESSED_SUFFIX.search(entry):
        return True
    return os.path.lexists(entry)
