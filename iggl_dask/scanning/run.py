"""One call's resources: its engine, its checkpoint, and its rows or a scan in their place."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from iggl_dask._version import __version__
from iggl_dask.data.corpus.stop_words import stop_words_of
from iggl_dask.data.files import reaching
from iggl_dask.data.opening import addresses_of, is_address, shown_addresses
from iggl_dask.data.reading import Needs
from iggl_dask.data.source import Source
from iggl_dask.design.alignment import is_labelled
from iggl_dask.design.columns import as_list, assign_roles, data_columns, groups_of
from iggl_dask.engine.backends import Threads, choose_backend
from iggl_dask.engine.checkpoint import Checkpoint, open_checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.progress import Progress, open_progress
from iggl_dask.engine.scratch import open_scratch
from iggl_dask.engine.stages import stages_of
from iggl_dask.fitting.problem import Problem
from iggl_dask.options import OF_COUNTING, OPTIONS, ReadOptions, RowOptions, RunOptions
from iggl_dask.planning.limits import check_size
from iggl_dask.planning.plan import OF_THE_DEFAULT_GRAPH, Plan
from iggl_dask.planning.route import check_route
from iggl_dask.planning.settings import as_setting, as_settings, hidden_parts
from iggl_dask.scanning import earlier, files
from iggl_dask.scanning.kept_counts import source_of
from iggl_dask.scanning.prepare import prepare
from iggl_dask.scanning.rows import Rows
from iggl_dask.scanning.saved import asked_of
from iggl_dask.scanning.scan import Scan, digest_of, read_scan


@dataclass(frozen=True)
class Run:
    plan: Plan
    engine: Engine
    checkpoint: Checkpoint
    origin: Rows | Scan
    settings: dict[str, Any]  # as results show them

    @property
    def rows(self) -> Rows:
        """`asked_of` has refused any plan that would need them of a scan."""
        assert isinstance(self.origin, Rows)
        return self.origin

    def within(self, part: str) -> "Run":
        """The same, with records of its own in the checkpoint."""
        checkpoint = self.checkpoint.within(part)
        return replace(
            self, checkpoint=checkpoint, origin=replace(self.rows, checkpoint=checkpoint)
        )


@contextmanager
def open_run(plan: Plan, data: Any, client: Any) -> Iterator[Run]:
    """Open the input, and survey any rows. The plan gains what a checkpoint or a scan decides."""
    running = plan.options.run
    with reaching(running.storage_options), ExitStack() as stack:
        scan = _scan_in(data)
        checkpoint = stack.enter_context(open_checkpoint(running.checkpoint))
        plan = earlier.resumed(plan, checkpoint)
        if scan is not None:
            plan, scan = asked_of(scan, plan)
        check_route(plan)
        progress = stack.enter_context(open_progress(running.progress))
        backend = choose_backend(client)
        stack.callback(backend.close)
        backend.greet(progress)

        origin: Rows | Scan
        if scan is None:
            plan, origin = _rows_of(data, plan, backend, progress, checkpoint, stack)
            engine = origin.engine
            shape, digest = origin.facts
        else:
            origin = scan
            engine = Engine(backend, progress, None, {}, running)
            shape = [scan.n_rows, len(scan.names)]
            digest = digest_of(scan)

        problem = origin.problem
        check_size(plan, problem.n_units, problem.rank)
        notes = list(plan.notes)
        if running.checkpoint:
            notes += _claim(checkpoint, plan, problem, shape, digest)
        if len(checkpoint):
            progress.say(f"Resuming from {checkpoint.place}")
        origin = replace(origin, problem=problem.noting(notes, plan.warnings))
        yield Run(plan, engine, checkpoint, origin, _settings(plan, data, scan))


def _scan_in(data: Any) -> Scan | None:
    """The scan that the data is, or is the address of."""
    if is_address(data) and files.is_scan(data):
        return read_scan(data)
    return data if isinstance(data, Scan) else None


def _rows_of(
    data: Any,
    plan: Plan,
    backend: Threads,
    progress: Progress,
    checkpoint: Checkpoint,
    stack: ExitStack,
) -> tuple[Plan, Rows]:
    """The plan gains the way in which text was counted, so that results show it."""
    options = plan.options
    index = data.index if isinstance(data, pd.DataFrame) and not options.read.transpose else None
    needs = replace(needs_of(plan, index), workers=lambda: backend)
    source = source_of(data, plan, needs, progress, checkpoint, stack)

    if plan.matched:
        plan = plan.matched(plan, source)
    roles = assign_roles(source, options.rows, plan.by, index)
    stages = stages_of(checkpoint, source, roles.beside)
    engine = Engine(backend, progress, source, roles.beside, options.run, stages)
    prepared = prepare(plan, engine, source, roles)
    scratch = None
    if options.method.algorithm == "mm":
        scratch = stack.enter_context(open_scratch(options.run.scratch))

    shape = [source.n_rows, len(source.names)]
    digest = f"{prepared.problem.digest:016x}"
    if source.feature_types:
        digest += f" with the types {as_setting(source.feature_types)}"
    rows = Rows(
        engine=engine,
        checkpoint=checkpoint,
        problem=prepared.problem,
        pass_spec=prepared.pass_spec,
        wanted=prepared.wanted,
        kinds=prepared.kinds,
        levels={source.names[j]: levels for j, levels in source.levels.items()},
        facts=(shape, digest),
        scratch=scratch,
    )
    return replace(plan, inherited={**plan.inherited, **_counting_options(source)}), rows


def _counting_options(source: Source) -> dict[str, Any]:
    counting = source.counting
    options = {name: counting[name] for name in OF_COUNTING if counting.get(name) is not None}
    if options.get("tokenizer") is True:  # a store has lost the function
        del options["tokenizer"]
    if tuple(options.get("ngrams", ())) == (1, 1):
        del options["ngrams"]
    return options


def _claim(
    checkpoint: Checkpoint, plan: Plan, problem: Problem, shape: list[int], digest: str
) -> list[str]:
    # The data is known by its content, so a checkpoint survives a move or a new chunking. And the
    # variables show the effect of reading options and stop words.
    ignored = {*vars(ReadOptions()), *vars(RunOptions()), "stop_words"}
    options = {name: value for name, value in plan.options.flat.items() if name not in ignored}
    identity = {
        "the data's shape": shape,
        "the data's digest": digest,
        "the variables": problem.coordinates,
        **plan.arguments,
        **options,
    }
    # What is given for each row is in the data's digest, and may be too large to fetch.
    per_row = vars(RowOptions())
    digests = hidden_parts({name: value for name, value in identity.items() if name not in per_row})
    return earlier.claim(checkpoint, plan, as_settings(identity), digests)


def _settings(plan: Plan, data: Any, scan: Scan | None) -> dict[str, Any]:
    settings = {"data": _shown(data), **as_settings(plan.arguments)}
    if scan:
        overridden = plan.given.keys() & {"tol", "seed", "max_iter"}
        inherited = {*OPTIONS, "loss"} - OF_THE_DEFAULT_GRAPH - overridden
        settings |= {name: value for name, value in scan.settings.items() if name in inherited}
    settings |= as_settings(plan.changed)
    settings["version"] = __version__
    return settings


def needs_of(plan: Plan, index: pd.Index | None) -> Needs:
    """What a reader must know of the options, before it drops any column as a label."""
    options = plan.options
    beside = [value for name, value in vars(options.rows).items() if name != "offset_degree"]
    beside.append(plan.by)
    kept = as_list(options.columns.columns)
    excluded = as_list(options.columns.exclude)
    with_a_loss = _flattened(plan.loss.keys()) if isinstance(plan.loss, Mapping) else []
    columns = [*kept, *excluded, *with_a_loss]
    # A list beside the data may hold a number for each row, so its entries are not positions.
    has_positions = any(isinstance(value, Integral | np.bool_) for value in [*columns, *beside])
    by_position = has_positions or isinstance(plan.loss, list | tuple)

    def is_data(source: Source) -> np.ndarray:
        quiet = replace(source, notes=[], warnings=[])
        roles = assign_roles(quiet, options.rows, plan.by, index)
        return data_columns(source, roles, options.columns)

    return Needs(
        named={name for name in [*_flattened(beside), *columns] if isinstance(name, str)},
        excluded={name for name in excluded if isinstance(name, str)},
        only_named=options.columns.columns is not None and not by_position,
        positions=by_position,
        subjects=options.rows.groups is None,
        row_labels=any(map(is_labelled, beside)),
        stop_words=stop_words_of(options.columns.stop_words) if options.read.ngrams else (),
        groups=partial(groups_of, plan.by, index),
        is_data=is_data,
    )


def _flattened(values: Iterable[Any]) -> list[Any]:
    """With each list or tuple replaced by its entries."""
    entries: list[Any] = []
    for value in values:
        if isinstance(value, list | tuple):
            entries.extend(value)
        else:
            entries.append(value)
    return entries


def _shown(data: Any) -> str:
    addresses = addresses_of(data)
    return shown_addresses(addresses) if addresses else type(data).__name__
