"""Which files or stores of a folder or a pattern are shards of the data."""

import json
import mimetypes
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PurePosixPath

from iggl_dask.data.corpus.documents import are_documents
from iggl_dask.data.delta import live_files
from iggl_dask.data.files import Place, natural_order
from iggl_dask.data.readers.triplet_text import tenx_lists
from iggl_dask.data.reading import Session, listed
from iggl_dask.data.store.foreign import METADATA
from iggl_dask.data.store.matrix import StoreSource, is_store, open_store
from iggl_dask.errors import InputError, StorageError

_HIDDEN = re.compile(r"[.~].*|_[^=]*|.*\.crc")
_COMPANION = re.compile(
    r"(?i)(readme|licen[cs]e|vocab|stop_?words|labels\.)[^=]*"
    r"|[^=]*[._](vocab|terms|wordids|md|mm\.index)(\.txt)?"
)
_README = re.compile(r"(?i)(readme|licen[cs]e)(\.\w+)?")
_KINDS = mimetypes.MimeTypes()  # Python's own list, and not the machine's
_MEDIA_KIND = re.compile("image/|audio/|video/|font/|application/(pdf|msword|postscript)")
_MEDIA_START = re.compile(
    rb"(?s)\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF.{4}(WEBP|WAVE|AVI )|%PDF-|II\*\0|MM\0\*|.{4}ftyp"
    rb"|OggS|wOF[F2]|\xd0\xcf\x11\xe0"
)
_MOST_OPENED = 2000  # files, to look at their first bytes
_SMALL = 100  # bytes; a larger file is not empty, even if it is compressed


def find_shards(place: Place, session: Session) -> tuple[list[Place], bool]:
    """The data files at `place` in order, and whether they are plain text.

    A note names any visible file that is passed over.
    """
    if place.is_file():
        return [place], are_documents([place], session)
    parts = _parts_of_paths(place)
    live, files = live_files(list(parts), session)
    files = [file for file in files if not any(map(_HIDDEN.fullmatch, parts[file]))]
    files = _without_records(files)
    texts = sorted((f for f in files if not _README.fullmatch(f.name)), key=natural_order)
    texts = [
        file for file in texts if not _is_media(file, file.is_local and len(files) <= _MOST_OPENED)
    ]
    suffixed = [file for file in texts if file.plain_name.lower().endswith(".txt")]
    texts = suffixed if len(suffixed) > 0.8 * len(texts) else texts  # less a table of their labels
    if not live and are_documents(texts, session):
        if len(texts) < len(files):
            session.note(
                f"Passed over: {listed(sorted({f.name for f in set(files) - set(texts)}))}."
            )
        return texts, True
    plain = [
        file
        for file in files
        if not any(map(_COMPANION.fullmatch, (*parts.get(file, ())[:-1], file.plain_name)))
    ]
    if not (place.exists() or plain or live):  # a pattern that asks for just such names
        plain = files = files or [f for f in parts if not f.name.endswith(".parquet")]
    lists = {each for file in plain for each in tenx_lists(file)}
    shards = [file for file in plain if file not in lists]
    # A name alone is no reason to lose rows.
    if doubtful := set(files) - set(plain):
        heads = {_head(file) for file in shards[:1]} - {None}
        shards += [file for file in doubtful if _head(file) in heads]
    shards = [file for file in shards if not _is_empty(file)] or shards
    if others := sorted(set(files) - set(shards) - lists, key=natural_order):
        session.note(f"Passed over as empty or not data: {listed([f.name for f in others], 5)}.")
    if not (shards := sorted(shards + live, key=natural_order)):
        raise StorageError(f"There are no data files at {place}. Check the path.")
    _check_one_kind_of_cells(place, shards)
    return shards, False


def find_stores(place: Place, session: Session) -> list[StoreSource]:
    """The store at `place`, or those that a folder holds or a pattern matches, in order."""
    ours = open_store(place)
    if ours:
        return [ours]
    if place.is_file() or is_zarr(place):
        return []
    if not (place.fs.isdir(place.path) or _is_pattern(place)):
        return []
    folders, files = place.entries()
    folders = sorted((each for each in folders if _is_visible(each)), key=natural_order)
    # A table may have thousands of partitions, and they are not all asked.
    likely = [folder for folder in folders if folder.name.endswith(".zarr")] or folders[:1]
    if not any(map(is_store, likely)):
        return []
    stores = {folder: open_store(folder) for folder in folders}
    companions = [file for file in files if _COMPANION.fullmatch(file.plain_name)]
    others = [folder for folder in folders if not stores[folder]]
    others += [file for file in files if _is_visible(file) and file not in companions]
    if others:
        raise InputError(
            f"{place} holds stores, and also {listed([each.name for each in others])}. Give a "
            "list, or a pattern such as '*.zarr', of only the stores or only the files."
        )
    if companions:
        session.note(f"Passed over as not data: {listed([file.name for file in companions])}.")
    return [store for store in stores.values() if store]


def is_zarr(place: Place) -> bool:
    return any((place / name).is_file() for name in METADATA)


def _is_pattern(place: Place) -> bool:
    return place.has_wildcards and not place.exists()


def _is_visible(place: Place) -> bool:
    return not _HIDDEN.fullmatch(place.name)


def _without_records(files: list[Place]) -> list[Place]:
    """Hugging Face's datasets lists its shards, and keeps its records and caches beside them."""
    for state in [file for file in files if file.name == "state.json"]:
        with suppress(ValueError, KeyError, TypeError):
            shards = [each["filename"] for each in json.loads(state.read())["_data_files"]]
            others = (
                f for f in files if f.parent != state.parent and f.name != "dataset_dict.json"
            )
            files = [*others, *(state.parent / name for name in shards)]
    return files


def _is_media(file: Place, may_open: bool) -> bool:
    """Whether it is an image, a recording or the like, by its name or else its first bytes."""
    if kind := _KINDS.guess_type(file.name)[0]:
        return bool(_MEDIA_KIND.match(kind))
    with suppress(Exception):
        return may_open and bool(_MEDIA_START.match(file.fs.cat_file(file.path, start=0, end=16)))
    return False


def _parts_of_paths(place: Place) -> dict[Place, list[str]]:
    """Each file, and the parts of its path that the user did not spell out."""
    if place.exists():
        if not place.fs.isdir(place.path):
            raise InputError(f"{place} is a pipe or device. Save its content to a file first.")
        files, start = place.files(), len(place.path)
    elif pattern := re.search(r"[^/]*[*?\[]", place.path):
        files, start = place.matches(), pattern.start()
    else:
        raise StorageError(f"{place} does not exist. Check the path.")
    return {file: file.path[start:].split("/") for file in files}


def _head(file: Place) -> tuple[object, ...] | None:
    """What shards share: the names in Parquet or JSON, or the delimiters of a first line."""
    from pyarrow import parquet

    with suppress(Exception), file.open() as (content, _):
        line, suffix = content.readline(2**20), PurePosixPath(file.plain_name).suffix
        if line.startswith(b"PAR1"):
            return tuple(sorted(parquet.read_schema(content).names))
        if line.startswith(b"{"):
            return tuple(sorted(json.loads(line)))
        marks = [line.count(mark) for mark in (b",", b";", b"\t", b"|")]
        return (suffix, *marks) if any(marks) else None
    return None


def _is_empty(file: Place) -> bool:
    if file.size() > _SMALL:
        return False
    with suppress(Exception), file.open() as (content, _):
        return not content.read(_SMALL).strip()
    return False  # its reader will say what is wrong


def _check_one_kind_of_cells(place: Place, files: Sequence[Place]) -> None:
    paths = {file.path: file for file in files}
    for file in files:
        twin = re.sub(
            r"raw(?=_(feature_bc|gene_bc|peak_bc)_matri)|(?<=/)raw(?=/)", "filtered", file.path
        )
        if twin != file.path and twin in paths:
            raise InputError(
                f"{place} holds both raw and filtered data, and the raw has the same rows again. "
                f"Give one of them, such as {paths[twin]}."
            )
