"""The counts of raw text, which a checkpoint keeps as a store so that a resumed job has them."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from iggl_dask.data.changes import stamps_at
from iggl_dask.data.files import Place, failures_of_writing, scratch_folder
from iggl_dask.data.opening import Keeper, addresses_of, is_address, open_source, read_by_workers
from iggl_dask.data.reading import Needs
from iggl_dask.data.source import Source
from iggl_dask.data.store.attributes import Attributes
from iggl_dask.data.store.matrix import open_store
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.progress import Progress
from iggl_dask.engine.stages import digest_of
from iggl_dask.planning.plan import Plan
from iggl_dask.planning.settings import hidden_parts

_READING = "Reading the input"
_AS_THEY_ARE = "notes", "warnings", "is_table", "copies", "format"  # fields of a `Source`


def source_of(
    data: Any,
    plan: Plan,
    needs: Needs,
    progress: Progress,
    checkpoint: Checkpoint,
    stack: ExitStack,
) -> Source:
    """The input, open until the `stack` ends."""
    scratch = plan.options.run.scratch
    workers = needs.workers()
    name = _name_of_counts(data, plan, needs) if checkpoint.place else None
    record = checkpoint.get_stage(name) if name else None
    if name and record and (store := open_store(checkpoint.stage_folder(name))):
        progress.say(f"The text was counted before; {checkpoint.place} has the counts.")
        assert store.place is not None
        if not workers.sees(store.place):
            copy = stack.enter_context(scratch_folder(scratch)) / "data.zarr"
            store = open_store(_copied(store.place, copy))
            assert store is not None
        return read_by_workers(_described(store, record), workers)

    def folder_for_counts() -> Place | None:
        if name is None:
            return None
        folder = checkpoint.stage_folder(name, is_new=True)
        return folder if workers.sees(checkpoint.manifest) else None

    def keep(source: Source) -> None:
        assert source.place is not None
        record = _record_of(source)
        if name is None or record is None:
            return
        if source.place != checkpoint.stage_folder(name):
            _copied(source.place, checkpoint.stage_folder(name))
        checkpoint.put_stage(name, record)

    def report(done: int, total: int | None) -> None:
        progress.update(_READING, done, total)

    keeper = Keeper(folder_for_counts, keep)
    opened = open_source(
        data, plan.options.read, scratch=scratch, progress=report, needs=needs, keeper=keeper
    )
    source = stack.enter_context(opened)
    progress.finish(_READING)
    return source


def _name_of_counts(data: Any, plan: Plan, needs: Needs) -> str | None:
    """It differs if anything does that the counts depend on. None if that cannot be told."""
    read = plan.options.read
    addresses = addresses_of(data)
    is_text_table = isinstance(data, pd.DataFrame) and read.text is not None
    is_text_list = isinstance(data, list | tuple | pd.Series)
    if addresses is None and not (is_text_table or is_text_list):
        return None
    files: list[Any] = [*(addresses or [])]
    if is_address(read.vocabulary):
        files.append(read.vocabulary)
    stamps = [stamps_at(Place.of(address)) for address in files]
    if None in stamps:
        return None
    asked = [sorted(each) for each in (needs.named, needs.excluded, needs.stop_words)]
    flags = needs.only_named, needs.positions, needs.row_labels, needs.subjects
    given = {"tokenizer": read.tokenizer, "by": plan.by}
    inputs = addresses or data, stamps, vars(read), asked, flags, given, hidden_parts(given)
    return f"counts-{digest_of(*inputs)}"


def _record_of(source: Source) -> dict[str, Any] | None:
    """What its store lacks. None if a column that the fit needs is beyond Arrow."""
    columns = {}
    for name, cells in source.named_attributes.items():
        try:
            table = pa.Table.from_pandas(cells.to_frame("cells"))
        except pa.ArrowException:
            return None
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        columns[name] = np.frombuffer(sink.getvalue(), np.uint8)
    return {name: getattr(source, name) for name in _AS_THEY_ARE} | {
        "left_out": sorted(source.left_out),
        "row_labels": None if source.row_labels is None else list(source.row_labels),
        "attributes": list(source.attributes.names) if source.attributes else None,
        "named_attributes": columns,
    }


def _described(store: Source, record: dict[str, Any]) -> Source:
    for name in (*_AS_THEY_ARE, "left_out", "row_labels"):
        setattr(store, name, record[name])
    if record["attributes"] is not None:
        store.attributes = Attributes(record["attributes"], list)  # a fit needs only their names
    store.named_attributes = {
        name: pa.ipc.open_stream(pa.py_buffer(content)).read_pandas()["cells"].rename(name)
        for name, content in record["named_attributes"].items()
    }
    return store


def _copied(store: Place, to: Place) -> Place:
    with failures_of_writing(to):
        for file in store.files():
            (to / file.path.removeprefix(f"{store.path}/")).write(file.read())
    return to
