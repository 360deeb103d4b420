"""Open any input as a source, describe it, or ingest it into a store."""

import copy
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import GeneratorType
from typing import Any, NamedTuple

from iggl_dask.data.addresses import read_address, read_addresses
from iggl_dask.data.corpus.repeats import discounted
from iggl_dask.data.files import Place, failures_of_reading, scratch_folder
from iggl_dask.data.limits import MAX_COLUMNS, check_limit
from iggl_dask.data.matrices import count_nonzero, matrices_of
from iggl_dask.data.path_lists import paths_in
from iggl_dask.data.reading import (
    WHERE,
    Needs,
    Numbered,
    Progress,
    Reading,
    Session,
    Workers,
    listed,
)
from iggl_dask.data.registry import read_object
from iggl_dask.data.source import Matrix, Source
from iggl_dask.data.spill import flipped
from iggl_dask.data.store.attributes import Attributes
from iggl_dask.data.store.matrix import (
    SparsePieces,
    StoreSource,
    check_destination,
    open_store,
    write_store,
)
from iggl_dask.data.vocabulary import apply_vocabulary, feature_types, unique_names
from iggl_dask.errors import InputError, without_secrets
from iggl_dask.options import OF_COUNTING, ReadOptions

_DEFAULTS = ReadOptions()
_N_FIRST_NAMES = 10  # a line's worth
_MOST_SHOWN = 24  # entries of a list of paths
_SERVED = (
    "The workers cannot see the client's temporary store, so it sent them the rows, and the "
    "scheduler holds a copy. For large data, give a shared folder or URL as scratch= (--scratch)."
)
_BARCODE = re.compile(r"(.*[^ACGT])?[ACGT]{12,24}([^ACGT].*)?")


@dataclass(frozen=True)
class Description:
    """What an input or a store holds. A size that would take a full read to learn is None."""

    location: str | None
    format: str
    n_rows: int
    n_columns: int
    n_nonzero: int | None
    is_sparse: bool
    stored_bytes: int | None
    first_names: Sequence[str]
    notes: Sequence[str]

    def __str__(self) -> str:
        facts = [f"{self.n_rows:,} rows × {self.n_columns:,} columns"]
        facts.append("sparse" if self.is_sparse else "dense")
        if self.n_nonzero is not None:
            facts.append(f"{self.n_nonzero:,} non-zeros")
        if self.stored_bytes is not None:
            facts.append(f"{self.stored_bytes:,} bytes")
        title = f"{self.location} ({self.format})" if self.location else self.format
        more = ", ..." if self.n_columns > len(self.first_names) else ""
        columns = f"Columns: {listed(self.first_names, _N_FIRST_NAMES)}{more}"
        return "\n".join([f"{title}: {', '.join(facts)}", columns, *self.notes])


class Keeper(NamedTuple):
    """Takes the counts of text, which would otherwise last only while the input is open."""

    place: Callable[[], Place | None]  # for their store, if the workers can write it there
    keep: Callable[[Source], None]  # is told once that is whole, wherever it lies


def is_address(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def shown_addresses(addresses: Sequence[str]) -> str:
    """For messages and results, which get shared. A query may hold a token under any scheme."""
    shown = [
        without_secrets(address).partition("?")[0] if "://" in address else address
        for address in addresses[:_MOST_SHOWN]
    ]
    n_more = len(addresses) - len(shown)
    return ", ".join(shown) + (f" and {n_more:,} more" if n_more else "")


def addresses_of(data: Any) -> list[str] | None:
    """The paths or URLs, if the data is one or a list of them."""
    return [os.fspath(data)] if is_address(data) else paths_in(data)


def _read_as_given(data: Any, session: Session) -> tuple[Reading, str]:
    """Also gives what to call the data in a message."""
    if isinstance(data, GeneratorType | map | filter):  # as from `Path.glob`
        entries = list(data)
        data = paths_in(entries) or iter(entries)
    addresses = addresses_of(data)
    if addresses is None:
        return read_object(data, session), WHERE
    where = shown_addresses(addresses)
    with session.watch.reading(), failures_of_reading(where):
        if is_address(data):
            return read_address(Place.of(data), session), where
        return read_addresses([Place.of(address) for address in addresses], session), where


def _read(data: Any, session: Session) -> Reading:
    """Read `data` with the variables in columns, under their final names."""
    reading, where = _read_as_given(data, session)
    _check_options(reading, where, session.options)
    source = reading.source
    if not source.n_rows or not len(source.names):
        raise InputError(
            f"{where} is empty: it has {source.n_rows} rows and {len(source.names)} columns."
        )
    if session.wants_transpose(reading.variables_in_rows) != reading.is_flipped:
        if source.levels:
            raise InputError(f"{where} has text columns, so it cannot be transposed.")
        check_limit(where, source.n_rows, MAX_COLUMNS, "variables")
        with failures_of_reading(where):
            reading = flipped(reading, session)
    check_limit(where, len(reading.source.names), MAX_COLUMNS, "columns")
    reading.source = source = copy.copy(reading.source)
    var = reading.var if reading.is_flipped == reading.variables_in_rows else {}
    if not reading.documents:
        apply_vocabulary(source, var, session)
    elif session.options.vocabulary is not None:
        source.counting = source.counting | {"has_vocabulary": True}
    if not isinstance(source.names, Numbered):
        source.names, changes = unique_names(source.names)
        if changes:
            session.note(f"Columns with a repeated or blank name were renamed: {listed(changes)}.")
        _doubt_barcodes(source.names, session)
    source.feature_types = feature_types(source, var, session)
    source.left_out = session.left_out
    reading.attached(session)
    if session.options.passages == "once" and source.counting.get("passages") != "once":
        discounted(reading, session)
        source, reading.source.counting = reading.source, source.counting | {"passages": "once"}
    source.notes, source.warnings = [*source.notes, *session.notes], session.warnings
    return reading


def _check_options(reading: Reading, where: str, options: ReadOptions) -> None:
    for names, applies, kind in (
        (
            ("missing", "categorical"),
            reading.source.is_table or reading.source.attributes,
            "tables",
        ),
        (("triplets", "index_column"), reading.source.is_table, "tables"),
        (("text", "drop_duplicates"), reading.documents, "text"),
        (("ngrams", "tokenizer"), "clean" in reading.source.counting, "text"),
    ):
        for option in names:
            if getattr(options, option) and not applies:
                raise InputError(
                    f"--{option.replace('_', '-')} applies only to {kind}, and {where} is read "
                    f"as {reading.format}. Leave the option out."
                )
    counted: dict[str, Any] = {
        "clean": False,
        "split": None,
        "passages": "all",
    } | reading.source.counting
    counted |= {"ngrams": tuple(reading.source.counting.get("ngrams", ()))}
    for option in OF_COUNTING:
        asked = getattr(options, option)
        if asked not in (None, counted.get(option)) and (option, asked) != ("passages", "once"):
            raise InputError(
                f"{option}={asked!r} needs the text, and {where} is read as {reading.format}"
                + f", counted with {option}={counted.get(option)!r}" * bool(reading.source.counting)
                + ". Leave the option out, or give the text."
            )


def _doubt_barcodes(names: Sequence[str], session: Session) -> None:
    if session.options.transpose is None and all(map(_BARCODE.fullmatch, names[:_N_FIRST_NAMES])):
        session.warn(
            f"The columns have names like cells' barcodes, such as {names[0]!r}. If the rows are "
            "the variables, pass --transpose; if not, --no-transpose."
        )


def _store(
    reading: Reading,
    destination: Place,
    session: Session,
    overwrite: bool,
    attributes: Attributes | None,
) -> StoreSource:
    source = reading.source

    def run_for(draft: Place) -> Callable[..., Iterable[Any]]:
        if (workers := session.needs.workers()).sees(draft):
            return workers.stream
        source.notes.append(f"The workers cannot see {destination}, so the client wrote it.")
        return map

    def reported() -> Iterator[Matrix]:
        rows = 0
        with session.watch.reading():  # some formats are read only now
            for block in matrices_of(source):
                yield block
                rows += block.shape[0]
                session.report_written(rows, source.n_rows)

    write_store(
        destination,
        SparsePieces(reading.arrays, run_for) if reading.arrays else reported(),
        source.names,
        levels=source.levels,
        overwrite=overwrite,
        attributes=attributes,
        counting=source.counting,
        feature_types=source.feature_types,
    )
    session.report_written(source.n_rows, source.n_rows)
    stored = open_store(destination)
    assert stored is not None
    return stored.described_as(source)


@contextmanager
def open_source(
    data: Any,
    options: ReadOptions = _DEFAULTS,
    *,
    scratch: str | None = None,
    progress: Progress | None = None,
    needs: Needs | None = None,
    keeper: Keeper | None = None,
) -> Iterator[Source]:
    """Open a path, URL, pattern, folder, list of those, array or table as a source of row blocks.

    Zarr and objects in memory are read in place. Anything else is streamed into a temporary
    store under `scratch`, which is removed on exit. Meanwhile `progress(done, total)` is called,
    in bytes of the input where it has a size and in rows otherwise.
    """
    with ExitStack() as kept:
        with ExitStack() as working:
            session = Session(options, working, scratch, progress, needs or Needs())
            reading = _read(data, session)
            source = reading.source
            source.format = reading.format
            if not reading.is_portable:
                keeper = keeper if reading.documents else None
                place = keeper.place() if keeper else None
                place = place or kept.enter_context(scratch_folder(scratch)) / "data.zarr"
                source = _store(reading, place, session, False, None)
                if keeper:
                    keeper.keep(source)
                source = read_by_workers(source, session.needs.workers())
        source.names = list(source.names)
        yield source


def read_by_workers(store: Source, workers: Workers) -> Source:
    """One that they cannot see is sent to them."""
    assert store.place is not None
    if not workers.sees(store.place):
        store.place = None
        store.notes.append(_SERVED)
    return store


def _stored_bytes(place: Place) -> int:
    with failures_of_reading(place):
        return int(place.fs.du(place.path))


def _description(reading: Reading, location: str | None, size: int | None) -> Description:
    source = reading.source
    if size is None and source.places:
        size = sum(map(_stored_bytes, source.places))
    return Description(
        location=location and without_secrets(location),
        format=reading.format,
        n_rows=source.n_rows,
        n_columns=len(source.names),
        n_nonzero=reading.n_nonzero,
        is_sparse=reading.is_sparse,
        stored_bytes=size,
        first_names=list(source.names[:_N_FIRST_NAMES]),
        notes=[*source.notes, *source.warnings],
    )


@contextmanager
def peek(data: Any, options: ReadOptions, needs: Needs) -> Iterator[Reading]:
    """An input that is to be read in this process, and so needs no store."""
    with ExitStack() as resources:
        session = Session(options, resources, needs=needs)
        reading = _read(data, session)
        with session.watch.reading():
            yield reading


def describe(data: Any, options: ReadOptions = _DEFAULTS) -> Description:
    """Describe an input. Zarr is described from its metadata; other files are read through."""
    with ExitStack() as resources:
        session = Session(options, resources)
        reading = _read(data, session)
        if not reading.is_portable:
            with session.watch.reading():
                reading.n_nonzero = sum(map(count_nonzero, matrices_of(reading.source)))
        addresses = addresses_of(data)
        location = shown_addresses(addresses) if addresses else reading.source.place
        return _description(reading, str(location) if location else None, session.stored_bytes)


def store_input(data: Any, destination: str, overwrite: bool, session: Session) -> Description:
    check_destination(place := Place.of(destination), overwrite)
    session.beside = place.parent
    reading = _read(data, session)
    stored = _store(reading, place, session, overwrite, reading.source.attributes)
    return _description(stored.reading(), destination, None)
