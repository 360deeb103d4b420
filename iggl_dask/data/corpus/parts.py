"""The tasks that turn shards of text into parts of the counts, in a folder that they share."""

import io
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from iggl_dask._sizes import Weighed
from iggl_dask.data.corpus.tokens import Document, Tokens, Worded
from iggl_dask.data.files import Place, check_shared, failures_of_reading, failures_of_writing
from iggl_dask.data.matrices import csr_from, narrowest_dtype
from iggl_dask.data.reading import Session
from iggl_dask.data.store.attributes import to_parquet
from iggl_dask.options import ReadOptions

BATCH_CHARACTERS = 2**21  # counting them takes some tenths of a second
_PER_DOCUMENT, _PER_TOKEN = 20, 6  # characters' worth, so that empty documents fill a batch too

# Gives documents, and hands the other columns of their rows to the function.
Keep = Callable[[pd.DataFrame], object]
Read = Callable[[Session, Keep], Iterable[Document]]
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Saved(NamedTuple):
    """An array in a file."""

    place: Place
    length: int
    dtype: np.dtype

    def read(self) -> np.ndarray:
        with failures_of_reading(self.place):
            return np.load(io.BytesIO(self.place.read()))  # type: ignore[no-any-return]


class Slice(NamedTuple):
    """A part of an array in a file, by its bytes."""

    place: Place
    start: int
    stop: int
    dtype: np.dtype

    def read(self) -> np.ndarray:
        place, start, stop, dtype = self
        with failures_of_reading(place):
            content = place.fs.cat_file(place.path, start=start, end=stop) if stop > start else b""
            return np.frombuffer(content, dtype, (stop - start) // dtype.itemsize)


class Words(NamedTuple):
    place: Place
    length: int

    def read(self) -> pa.Array:
        with failures_of_reading(self.place):
            return pa.ipc.open_stream(self.place.read()).read_next_batch().column(0)


class Text(NamedTuple):
    """The fields of a `Worded`, in files."""

    words: Words
    codes: Saved
    lengths: Saved
    n_rows: Saved


class Span(NamedTuple):
    """Successive texts, which one task counts. The arrays are over their documents."""

    texts: Sequence[Text]
    kept: np.ndarray
    groups: np.ndarray

    def read(self) -> Worded:
        """The kept documents."""
        words, *arrays = zip(*([each.read() for each in text] for text in self.texts), strict=True)
        coded, starts = (
            pa.concat_arrays(words).dictionary_encode(),
            np.cumsum([0, *map(len, words)]),
        )
        arrays[0] = [
            coded.indices.to_numpy()[a + each] for a, each in zip(starts, arrays[0], strict=False)
        ]
        codes, lengths, n_rows = map(np.concatenate, arrays)
        rows = self.kept.repeat(n_rows)
        return Worded(
            coded.dictionary, codes[rows.repeat(lengths)], lengths[rows], n_rows[self.kept]
        )


class Part(NamedTuple):
    """Some rows in CSR form, whose columns are these words."""

    data: Saved
    indices: Saved
    lengths: Saved  # of the rows
    words: Words

    def read(self) -> sparse.csr_array:
        pointers = np.append(0, np.cumsum(self.lengths.read()))
        return csr_from(self.data.read(), self.indices.read(), pointers, self.words.length)


@dataclass(frozen=True)
class Folder:
    """Each file has a new name, so a task that runs twice does no harm."""

    place: Place

    @classmethod
    def new(cls, place: Place) -> "Folder":
        (folder := cls(place)).write(b"0", folder.marker.name)
        return folder

    @property
    def marker(self) -> Place:
        return self.place / "marker"

    def write(self, content: bytes, name: str = "") -> Place:
        file = self.place / (name or uuid.uuid4().hex)
        with failures_of_writing(f"temporary files in {self.place.parent}"):
            if file == self.marker:
                file.write(content)
            else:
                file.write_in_task(content, self.marker)
        return file

    def array(self, values: np.ndarray) -> Saved:
        np.save(content := io.BytesIO(), values)
        return Saved(self.write(content.getvalue()), len(values), narrowest_dtype(values))

    def slices(self, values: np.ndarray, cuts: np.ndarray) -> list[Slice]:
        file, bounds = self.write(values.tobytes()), values.itemsize * np.r_[0, cuts, len(values)]
        return [Slice(file, *each, values.dtype) for each in pairwise(bounds.tolist())]

    def words(self, words: pa.Array) -> Words:
        batch, sink = pa.record_batch([words.cast(pa.large_string())], ["word"]), io.BytesIO()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        return Words(self.write(sink.getvalue()), len(words))

    def part(self, counts: sparse.csr_array, words: Words) -> Part:
        arrays = counts.data, counts.indices, np.diff(counts.indptr)
        return Part(self.array(arrays[0]), self.array(arrays[1]), self.array(arrays[2]), words)


@dataclass
class Tally(Weighed):
    """What has been read, in the order of the documents."""

    texts: list[Text] = field(default_factory=list)
    hashes: list[np.ndarray] = field(default_factory=list)
    n_rows: list[np.ndarray] = field(default_factory=list)
    found: list[Counter[str]] = field(default_factory=list)
    attributes: list[Place] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, folder: Folder, worded: Worded, hashes: np.ndarray, found: Counter[str]) -> None:
        self.texts.append(Text(folder.words(worded.words), *map(folder.array, worded[1:])))
        self.hashes.append(hashes)
        self.n_rows.append(worded.n_rows)
        self.found.append(found)

    def add_attributes(self, folder: Folder, cells: pd.DataFrame) -> None:
        self.attributes.append(folder.write(to_parquet(cells)))

    def extend(self, later: "Tally") -> None:
        for name, items in vars(later).items():
            getattr(self, name).extend(items)


def batches(documents: Iterable[Document]) -> Iterator[list[Document]]:
    batch, size = list[Document](), 0
    for each in documents:
        batch.append(each)
        size += len(each) * (1 if isinstance(each, str) else _PER_TOKEN) + _PER_DOCUMENT
        if size >= BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def read_shard(tokens: Tokens, folder: Folder, options: ReadOptions, read: Read) -> Tally:
    """It guesses no encoding, as that takes all the files."""
    check_shared(folder.marker)
    with ExitStack() as resources:
        session = Session(replace(options, encoding=options.encoding or "utf-8"), resources)
        tally = Tally(notes=session.notes, warnings=session.warnings)
        for batch in batches(read(session, lambda cells: tally.add_attributes(folder, cells))):
            tally.add(folder, *tokens(batch))
    return tally


def count_span(
    tokens: Tokens, skipped: Collection[str], folder: Folder, job: tuple[Span, Any]
) -> tuple[Part, int, Counter[str]]:
    """Without its `Repeats`, if it has any. Also gives their words' number, and the commonest."""
    worded, repeats = job[0].read(), job[1]
    is_kept, commonest = repeats.of(worded) if repeats else (worded.codes >= 0, Counter())
    counts, words = tokens.counted(worded, is_kept, skipped)
    return folder.part(counts, folder.words(words)), int(np.sum(~is_kept)), commonest


def merged(folder: Folder, lists: Sequence[Words]) -> Words:
    words = pc.unique(pa.concat_arrays([each.read() for each in lists]))
    return folder.words(words.sort())


def recoded(folder: Folder, words: Words, parts: Sequence[Part]) -> list[Part]:
    """The parts with these words as their columns."""
    own = pa.concat_arrays([part.words.read() for part in parts])
    places, done = pc.index_in(own, words.read()).fill_null(-1).to_numpy(), []
    for part in parts:
        counts, (columns, places) = part.read(), np.split(places, [part.words.length])
        is_known = (indices := columns[counts.indices]) >= 0
        pointers = np.append(0, np.cumsum(is_known))[counts.indptr]
        counts = csr_from(counts.data[is_known], indices[is_known], pointers, words.length)
        counts.sort_indices()
        done.append(folder.part(counts, words))
    return done
