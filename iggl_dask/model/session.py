"""One call's resources: its source, engine, checkpoint and progress display."""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask._version import __version__
from iggl_dask.data import open_source
from iggl_dask.data.columns import assign_roles
from iggl_dask.engine.backends import choose_backend
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.progress import open_progress
from iggl_dask.model.driver import Driver
from iggl_dask.model.prepare import prepare
from iggl_dask.options import Options

_LONGEST_SETTING = 200


@contextmanager
def open_session(
    data: Any, loss: Any, client: Any, options: Options, task: Mapping[str, Any]
) -> Iterator[tuple[Driver, dict[str, Any]]]:
    """Yield a driver, and the run's settings. `task` holds the call's own arguments."""
    run = options.run
    with ExitStack() as stack:
        progress = stack.enter_context(open_progress(run.progress))
        backend = choose_backend(client)
        stack.callback(backend.close)
        backend.greet(progress)
        source = stack.enter_context(
            open_source(
                data,
                options.read,
                scratch=run.scratch,
                wanted=_named_columns(options),
                progress=lambda done, total: progress.update("Reading the input", done, total),
            )
        )
        progress.finish("Reading the input")
        roles = assign_roles(source, options.rows)
        engine = Engine(backend, progress, source, roles.beside, run.block_bytes, run.solve_on)
        problem = prepare(engine, source, roles, loss, options)
        groups = options.columns, options.rows, options.method, options.path
        given = {**task, "loss": loss}
        # The data is known by its content, so a checkpoint survives a move or a new chunking.
        identity = {
            "the data's shape": [source.n_rows, len(source.names)],
            "the data's digest": f"{problem.digest:016x}",
            "the variables": problem.coordinates,
            **given,
            **{name: value for group in groups for name, value in vars(group).items()},
        }
        del identity["stop_words"]  # the variables show its effect
        checkpoint = Checkpoint(run.checkpoint, _settings(identity) if run.checkpoint else {})
        if len(checkpoint):
            progress.say(f"Resuming from {checkpoint.location}")
        for group in (options.read, *groups):
            defaults = {option.name: option.default for option in dataclasses.fields(group)}
            given |= {k: v for k, v in vars(group).items() if _setting(v) != _setting(defaults[k])}
        settings = {"data": _shown(data), **_settings(given), "version": __version__}
        yield Driver(engine, problem, checkpoint, run.scratch, stack), settings


def _named_columns(options: Options) -> set[str]:
    """The columns that the options name, which a reader must not drop as row labels."""
    given = [*vars(options.rows).values(), options.columns.columns, options.columns.exclude]
    listed = [each if isinstance(each, list | tuple) else [each] for each in given]
    return {name for names in listed for name in names if isinstance(name, str)}


def _shown(data: Any) -> str:
    """Where the data came from. Results get shared, so a URL loses its password and query."""
    if not isinstance(data, str | os.PathLike):
        return type(data).__name__
    address = os.fspath(data)
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", address) if "://" in address else address


def _settings(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _setting(value) for name, value in options.items()}


def _setting(value: Any) -> Any:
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
