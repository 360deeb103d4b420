"""Find the store or the files behind a path, URL or pattern, and read them as one matrix."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from iggl_dask.data.corpus.documents import read_documents
from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.data.readers.hierarchies import read_zarr
from iggl_dask.data.reading import Numbered, Reading, Session, listed
from iggl_dask.data.registry import Reader, reader_of
from iggl_dask.data.shards import find_shards
from iggl_dask.data.spill import collect, collector, flipped
from iggl_dask.data.store.foreign import METADATA
from iggl_dask.data.store.matrix import open_store
from iggl_dask.errors import InputError, StorageError


def _stack(files: Sequence[Place], reader: Reader, session: Session) -> Reading:
    """Read each shard with its variables in columns, and put them one below the other."""
    first, target, n_rows = None, None, 0
    for place in files:
        with ExitStack() as resources, failures_of_reading(place):
            own = replace(session, resources=resources, progress=None)
            shard = reader.read([place], own)
            if own.wants_transpose(shard.variables_in_rows) != shard.is_flipped:
                shard = flipped(shard, own)
            if first is None or target is None:
                first, target = shard, collector(session, shard.is_sparse, flip=False)
            names, expected = shard.source.names, first.source.names
            are_unnamed = isinstance(names, Numbered) and isinstance(expected, Numbered)
            if len(names) != len(expected) or not (are_unnamed or names[:] == expected[:]):
                raise InputError(
                    f"{place} has other variables than {files[0]} ({len(names):,} and "
                    f"{len(expected):,}). Shards need the same variables in the same order."
                )
            n_rows = collect(target, shard.source, n_rows)
        session.report_parsed(place, place.size())
    assert first is not None and target is not None
    source = target.reading((n_rows, len(first.source.names)), first.format).source
    source.names, source.is_table = first.source.names, first.source.is_table
    return replace(first, source=source, n_nonzero=None, row_names=lambda: None)


def read_address(place: Place, session: Session) -> Reading:
    """Read a store, a file, or a folder or pattern of shards."""
    if ours := open_store(place):
        return ours.reading()
    if any((place / name).is_file() for name in METADATA):
        return read_zarr(place, session)
    if any((place / name).is_file() for name in ("scan.json", "checkpoint.json")):
        raise InputError(f"{place} is a scan or a checkpoint, and has no rows. Give the data.")
    if (place / "X/zarr.json").is_file():
        raise StorageError(f"{place / 'zarr.json'} is missing. Restore it, or ingest again.")
    files, is_text = find_shards(place, session)
    session.files = files
    session.watch.add(files)
    session.stored_bytes = sum(stamp.size for stamp in session.watch.stamps.values())
    if is_text:
        return read_documents(files, place, session)
    readers = {reader_of(file, session): file for file in files}
    if len(readers) > 1:
        raise InputError(
            f"{place} holds files of different formats, such as "
            f"{listed([file.name for file in readers.values()])}. "
            "Give one file, or a pattern such as 'part-*.csv' that matches only the shards."
        )
    (reader,) = readers
    if len(files) > 1:
        session.note(f"Joined {len(files):,} files in order: {listed([f.name for f in files], 3)}.")
        if session.wants_transpose():
            session.note("Each file was transposed first: it must hold all the variables.")
        if not reader.joins_shards or (session.wants_transpose() and not session.options.text):
            return _stack(files, reader, session)
    return reader.read(files, session)
