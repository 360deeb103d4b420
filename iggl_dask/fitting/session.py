"""One call's resources: its source, engine, checkpoint and progress display."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from iggl_dask._version import __version__
from iggl_dask.data.opening import open_source
from iggl_dask.design.columns import assign_roles
from iggl_dask.engine.backends import choose_backend
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.progress import open_progress
from iggl_dask.fitting.driver import Driver
from iggl_dask.fitting.identity import as_setting, as_settings
from iggl_dask.fitting.outer_loop import ALGORITHMS
from iggl_dask.fitting.prepare import prepare
from iggl_dask.options import Options


@contextmanager
def open_session(
    data: Any, loss: Any, client: Any, options: Options, task: Mapping[str, Any]
) -> Iterator[Driver]:
    """Yield the call's driver. `task` holds the call's own arguments."""
    run = options.run
    ALGORITHMS[options.method.algorithm].check(options.method)
    with ExitStack() as stack:
        progress = stack.enter_context(open_progress(run.progress))
        backend = choose_backend(client)
        stack.callback(backend.close)
        backend.greet(progress)
        wanted, report = _named_columns(options), partial(progress.update, "Reading the input")
        opened = open_source(
            data, options.read, scratch=run.scratch, wanted=wanted, progress=report
        )
        source = stack.enter_context(opened)
        progress.finish("Reading the input")
        roles = assign_roles(source, options.rows)
        engine = Engine(backend, progress, source, roles.beside, run)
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
        checkpoint = Checkpoint(run.checkpoint, as_settings(identity) if run.checkpoint else {})
        if len(checkpoint):
            progress.say(f"Resuming from {checkpoint.place}")
        for group in (options.read, *groups):
            defaults = {option.name: option.default for option in dataclasses.fields(group)}
            given |= {
                k: v for k, v in vars(group).items() if as_setting(v) != as_setting(defaults[k])
            }
        settings = {"data": _shown(data), **as_settings(given), "version": __version__}
        yield Driver(engine, problem, options, settings, checkpoint, stack)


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
