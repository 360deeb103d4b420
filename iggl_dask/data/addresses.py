"""Find the stores or files behind a path, URL, pattern or list, and read them as one matrix."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from iggl_dask.data.corpus.documents import are_documents, read_documents
from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.data.readers.hierarchies import read_zarr
from iggl_dask.data.reading import Numbered, Reading, Session, listed
from iggl_dask.data.registry import Reader, reader_of
from iggl_dask.data.shards import find_shards, find_stores, is_zarr
from iggl_dask.data.spill import collect, collector, flipped
from iggl_dask.data.store.joined import join_stores
from iggl_dask.data.store.matrix import StoreSource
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
    """Read a store, a file, or a folder or pattern of either."""
    stores = find_stores(place, session)
    if stores:
        return join_stores(stores, session)
    if is_zarr(place):
        return read_zarr(place, session)
    _check_has_rows(place)
    files, is_text = find_shards(place, session)
    return _read_files(files, is_text, place, session)


def read_addresses(places: Sequence[Place], session: Session) -> Reading:
    """Read a list of stores or of files, in its order. An entry may be a folder or a pattern."""
    is_file = {place: place.is_file() for place in places}
    _check_exist([place for place in places if not is_file[place]])
    if len(places) == 1:
        return read_address(places[0], session)
    stores: list[StoreSource] = []
    files: list[Place] = []
    for place in places:
        if is_file[place]:
            files.append(place)
        elif found := find_stores(place, session):
            stores += found
        elif is_zarr(place):
            raise InputError(
                f"{place} is Zarr from another program, which is only read alone. Ingest each "
                "shard, and give the stores."
            )
        else:
            _check_has_rows(place)
            files += find_shards(place, session)[0]
    if stores and files:
        raise InputError(
            f"The list has both stores, such as {stores[0].place}, and files, such as {files[0]}. "
            "Ingest the files, and give only stores."
        )
    _check_each_once(files or [place for store in stores for place in store.places])
    if stores:
        return join_stores(stores, session)
    return _read_files(files, are_documents(files, session), _common_folder(files), session)


def _check_exist(places: Sequence[Place]) -> None:
    missing = [place for place in places if not (place.has_wildcards or place.exists())]
    if missing:
        more = f", nor do {len(missing) - 1:,} more of its entries" if len(missing) > 1 else ""
        raise StorageError(
            f"The data is a list of paths, and {missing[0]} does not exist{more}. Check the path. "
            "If the entries are documents, give them as a pandas Series."
        )


def _check_each_once(shards: Sequence[Place]) -> None:
    ((commonest, count),) = Counter(shards).most_common(1)
    if count > 1:
        raise InputError(
            f"The list has {commonest} {count} times, and so would repeat its rows. Give it once."
        )


def _common_folder(files: Sequence[Place]) -> Place:
    folder = files[0].parent
    while folder != folder.parent and not all(folder.contains(file) for file in files):
        folder = folder.parent
    return folder


def _check_has_rows(place: Place) -> None:
    if any((place / name).is_file() for name in ("scan.json", "checkpoint.json")):
        raise InputError(f"{place} is a scan or a checkpoint, and has no rows. Give the data.")
    if (place / "X/zarr.json").is_file():
        raise StorageError(f"{place / 'zarr.json'} is missing. Restore it, or ingest again.")


def _read_files(files: list[Place], is_text: bool, place: Place, session: Session) -> Reading:
    session.files = files
    session.watch.add(files)
    session.stored_bytes = sum(stamp.size for stamp in session.watch.stamps.values())
    if is_text:
        return read_documents(files, place, session)
    readers = {reader_of(file, session): file for file in files}
    if len(readers) > 1:
        raise InputError(
            f"The files in {place} are of different formats, such as "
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
