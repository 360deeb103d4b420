"""Options as JSON values, by which a checkpoint knows its run and a result shows its settings."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

_LONGEST_SETTING = 200  # characters; a longer one would swamp a message or the report


def as_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: as_setting(value) for name, value in options.items()}


def as_setting(value: Any) -> Any:
    """A JSON value that differs if the option does. A long one becomes a digest."""
    plain = _plain(value)
    text = json.dumps(plain)
    if len(text) <= _LONGEST_SETTING or isinstance(plain, str):
        return plain
    return f"{type(value).__name__} {_digest(text.encode())}"


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real | np.bool_):
        return int(value) if isinstance(value, Integral | np.bool_) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {"..." if key is ... else str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if sparse.issparse(value):
        return _plain(value.toarray())
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
        hashes = pd.util.hash_array(np.asarray(value).ravel())
        return f"array {np.shape(value)} {_digest(hashes.tobytes())}"
    if hasattr(value, "chunks"):
        return f"array {value.shape}"  # its values are part of the data's digest
    if code := getattr(value, "__code__", None):
        constants = [each for each in code.co_consts if not hasattr(each, "co_code")]
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        numbers = [
            each for each in (*captured, *(value.__defaults__ or ())) if isinstance(each, Real)
        ]
        return (
            f"function {_digest(code.co_code + repr([constants, code.co_names, numbers]).encode())}"
        )
    state = vars(value) if dataclasses.is_dataclass(value) or hasattr(value, "gradient") else {}
    shown = {key: _plain(each) for key, each in state.items() if not isinstance(value, type)}
    return {getattr(value, "__name__", type(value).__name__): shown}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
