"""One call's resources: its source, engine, checkpoint and progress display."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from iggl_dask._version import __version__
from iggl_dask.data.files import reaching
from iggl_dask.data.opening import open_source
from iggl_dask.data.reading import Needs
from iggl_dask.data.source import Source
from iggl_dask.data.vocabulary import stop_words_of
from iggl_dask.design.alignment import is_labelled
from iggl_dask.design.columns import assign_roles
from iggl_dask.engine.backends import choose_backend
from iggl_dask.engine.checkpoint import Checkpoint, open_checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.progress import Progress, open_progress
from iggl_dask.errors import InputError, without_secrets
from iggl_dask.fitting.drivers.base import Driver
from iggl_dask.fitting.drivers.rows import RowDriver
from iggl_dask.fitting.drivers.scanned import ScanDriver, inherited, problem_for
from iggl_dask.fitting.identity import as_setting, as_settings, hidden_parts
from iggl_dask.fitting.outer_loop import ALGORITHMS
from iggl_dask.fitting.prepare import prepare
from iggl_dask.fitting.scans.contents import Contents, is_scan, read
from iggl_dask.fitting.scans.scan import Scan
from iggl_dask.options import OPTIONS, Options, RowOptions

# The values of later options under which checkpoints of version 1 were made.
_RULES_OF_VERSION_1 = {"offset_degree": 1, "guard_rare": False, "count_noise": 0, "factors": 0}
# These shape a penalised path, so a graph that is to obey them must be chosen along one.
_OF_A_PATH = {"penalty", "penalty_weights", "standardize", "penalize_diagonal", "algorithm"}
_OF_A_PATH |= {"n_lams", "max_edges", "lams"}
_OF_THE_DEFAULT_GRAPH = {"fdr", "min_size"}


@contextmanager
def open_session(
    data: Any, loss: Any, client: Any, options: Options, task: Mapping[str, Any]
) -> Iterator[Driver]:
    """Yield the call's driver. `task` holds the call's own arguments."""
    ALGORITHMS[options.method.algorithm].check(options.method)
    with reaching(options.run.storage_options), ExitStack() as stack:
        scan = _scan_in(data, task)
        checkpoint = stack.enter_context(open_checkpoint(options.run.checkpoint))
        options, task, notes = _rules_in_force(options, task, checkpoint.version)
        progress = stack.enter_context(open_progress(options.run.progress))
        backend = choose_backend(client)
        stack.callback(backend.close)
        backend.greet(progress)
        engine_on = partial(Engine, backend, progress, run=options.run)
        given = {**task, "loss": loss}
        driver_for: Callable[..., Driver]
        if scan is None:
            needs = replace(_needs(options, task.get("by"), loss), map=backend.stream)
            source = stack.enter_context(_opened(data, options, needs, progress))
            progress.finish("Reading the input")
            index = (
                data.index
                if isinstance(data, pd.DataFrame) and not options.read.transpose
                else None
            )
            roles = assign_roles(source, options.rows, task.get("by"), index)
            engine, wish = engine_on(source, roles.beside), options.method.route
            # A run keeps its route, though the memory that chose it may have changed.
            route = (checkpoint.get("route") or "dense") if len(checkpoint) else wish
            problem, pass_spec = prepare(
                engine, source, roles, loss, options, task, route, checkpoint.version == 1
            )
            shape, digest = [source.n_rows, len(source.names)], f"{problem.digest:016x}"
            driver_for = partial(RowDriver, pass_spec=pass_spec, cleanup=stack)
            earlier: dict[str, Any] = {}
        else:
            asked = _chosen(options) | ({} if as_setting(loss) == "auto" else {"loss": loss})
            kept = inherited(scan, asked, task.get("select"))
            options = Options.from_keywords(kept | _chosen(options) | vars(options.run))
            engine, problem = engine_on(None, {}), problem_for(scan, options, task)
            shape, digest = [problem.n_rows, len(problem.names)], scan.digest
            driver_for = partial(ScanDriver, scan=scan)
            earlier = {k: v for k, v in scan.settings.items() if k in OPTIONS or k == "loss"}
            earlier = {k: v for k, v in earlier.items() if k not in _OF_THE_DEFAULT_GRAPH}
        problem.notes.extend(notes)
        groups = options.columns, options.rows, options.method, options.path
        # The data is known by its content, so a checkpoint survives a move or a new chunking.
        identity = {
            "the data's shape": shape,
            "the data's digest": digest,
            "the variables": problem.coordinates,
            **given,
            **{name: value for group in groups for name, value in vars(group).items()},
        }
        del identity["stop_words"]  # the variables show its effect
        if options.run.checkpoint:
            _claim(checkpoint, identity)
        if len(checkpoint):
            progress.say(f"Resuming from {checkpoint.place}")
        elif problem.is_wide:
            checkpoint.put("route", "wide")
        settings = {"data": _shown(data), **as_settings(given), **earlier}
        settings |= {**as_settings(_chosen(options)), "version": __version__}
        yield driver_for(engine, problem, options, settings, checkpoint)


def _claim(checkpoint: Checkpoint, identity: Mapping[str, Any]) -> None:
    """An option that a checkpoint predates had its default, or the first release's rule."""
    implied = as_settings({name: option.default for name, option in OPTIONS.items()})
    # What is given for each row is in the data's digest, and may be too large to fetch.
    hidden = hidden_parts({k: v for k, v in identity.items() if k not in vars(RowOptions())})
    if checkpoint.version == 1:
        implied, hidden = implied | _RULES_OF_VERSION_1, {}
    checkpoint.claim(as_settings(identity) | hidden, implied)


def _scan_in(data: Any, task: Mapping[str, Any]) -> Contents | None:
    is_saved = isinstance(data, str | os.PathLike) and is_scan(data)
    if not is_saved and not isinstance(data, Scan):
        return None
    if task.get("task") in ("scan", "compare"):
        raise InputError(f"{task['task']} needs the rows, and a scan has none. Give it the data.")
    return read(data) if is_saved else data._contents  # type: ignore[no-any-return]


def _opened(
    data: Any, options: Options, needs: Needs, progress: Progress
) -> AbstractContextManager[Source]:
    report = partial(progress.update, "Reading the input")
    return open_source(
        data, options.read, scratch=options.run.scratch, needs=needs, progress=report
    )


def _rules_in_force(
    options: Options, task: Mapping[str, Any], version: int
) -> tuple[Options, Mapping[str, Any], list[str]]:
    """The options and the task once "auto" is settled, and notes on what that changed."""
    chosen, notes = _chosen(options), []
    reasons = sorted(_OF_A_PATH & {*chosen, *(name for name in task if task[name] is not None)})
    if version == 1:
        options = Options.from_keywords(_RULES_OF_VERSION_1 | chosen | vars(options.run))
        reasons = ["a checkpoint of an earlier release"]
        notes.append("The run keeps the rules of the earlier release that began its checkpoint.")
    if task.get("select") == "auto" and reasons:
        task = {**task, "select": "pic"}
        notes.append(f"PIC chose λ along a path, as the default graph cannot honour {reasons[0]}.")
    of_default = _OF_THE_DEFAULT_GRAPH - ({"fdr"} if task.get("task") == "compare" else set())
    if task.get("select") != "auto" and (unused := sorted(chosen.keys() & of_default)):
        cause = reasons[0] if reasons else "lam, n_edges, a criterion or a path"
        raise InputError(
            f"{unused[0]} belongs to the default graph, and cannot go with {cause}. "
            "Drop one of them."
        )
    return options, task, notes


def _chosen(options: Options) -> dict[str, Any]:
    """The options, but for those of running, that differ from their defaults."""
    groups = options.read, options.columns, options.rows, options.method, options.path
    given = {name: value for group in groups for name, value in vars(group).items()}
    return {k: v for k, v in given.items() if as_setting(v) != as_setting(OPTIONS[k].default)}


def _needs(options: Options, by: Any, loss: Any) -> Needs:
    """What a reader must know of the options, before it drops any column as a label."""

    def entries(*given: Any) -> list[Any]:
        lists = [each if isinstance(each, list | tuple) else [each] for each in given]
        return [entry for each in lists for entry in each]

    beside = [*(each for name, each in vars(options.rows).items() if name != "offset_degree"), by]
    kept, excluded = (
        entries(list(each) if isinstance(each, Iterable) and not isinstance(each, str) else each)
        for each in (options.columns.columns, options.columns.exclude)
    )
    keys = list(loss) if isinstance(loss, Mapping) else []
    by_position = isinstance(loss, list | tuple) or any(
        isinstance(each, Integral | np.bool_)
        for each in (*kept, *excluded, *entries(*keys), *beside)
    )
    return Needs(
        named={e for e in (*entries(*beside, *keys), *kept, *excluded) if isinstance(e, str)},
        excluded={each for each in excluded if isinstance(each, str)},
        positions=by_position,
        row_labels=any(map(is_labelled, beside)),
        stop_words=stop_words_of(options.columns.stop_words) if options.read.ngrams else (),
    )


def _shown(data: Any) -> str:
    if not isinstance(data, str | os.PathLike):
        return type(data).__name__
    address = os.fspath(data)
    # Results get shared, and a query may hold a token under any scheme.
    return without_secrets(address).partition("?")[0] if "://" in address else address
