"""A stream of documents becomes a matrix of counts, with its words in sorted order."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from iggl_dask.data.arrays import ranged_reading
from iggl_dask.data.corpus.tokens import Counted, Tokens
from iggl_dask.data.limits import MAX_COLUMNS
from iggl_dask.data.matrices import csr_from
from iggl_dask.data.reading import Reading, Session, listed
from iggl_dask.data.spill import SpillFile
from iggl_dask.data.store.attributes import Attributes
from iggl_dask.data.vocabulary import find_vocabulary
from iggl_dask.errors import InputError

BATCH_CHARACTERS = 2**21  # a task then takes some tenths of a second
_PER_DOCUMENT = 20  # characters' worth, so that empty documents fill a batch too


def _batches(documents: Iterable[str]) -> Iterator[list[str]]:
    batch, size = list[str](), 0
    for text in documents:
        batch.append(text)
        if (size := size + len(text) + _PER_DOCUMENT) >= BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class _Tally:
    """The counts in a temporary file, with words numbered as they first appear."""

    def __init__(self, session: Session) -> None:
        self._file, self.numbers = SpillFile(session), dict[str, int]()
        self._parts: list[Sequence[Callable[[], np.ndarray]]] = []
        self._hashes, self.starts = list[np.ndarray](), [0]

    def add(self, counted: Counted) -> None:
        numbers, counts = self.numbers, counted.counts
        own = [numbers.setdefault(word, len(numbers)) for word in counted.words.to_pylist()]
        arrays = counts.data, np.array(own, np.int32)[counts.indices], counts.indptr
        self._parts.append([self._file.add(array).whole for array in arrays])
        self._hashes.append(counted.hashes)
        self.starts.append(self.starts[-1] + counts.shape[0])

    def repeats(self) -> np.ndarray:
        """Whether each document is a copy of an earlier one."""
        hashes, self._hashes = np.concatenate(self._hashes), []
        is_repeat, order = np.zeros(len(hashes), bool), np.argsort(hashes, kind="stable")
        hashes.sort()
        is_repeat[order[1:][(hashes[1:] == hashes[:-1]) & (hashes[1:] != 0)]] = True
        return is_repeat

    def part(self, number: int, columns: np.ndarray, width: int) -> sparse.csr_array:
        """One batch, with each word in its final column. A word in column −1 is left out."""
        data, words, pointers = (read() for read in self._parts[number])
        own = columns[words]
        pointers = np.append(0, np.cumsum(own >= 0))[pointers]
        counts = csr_from(data[own >= 0], own[own >= 0], pointers, width)
        counts.sort_indices()
        return counts


def count_words(
    documents: Callable[[], Iterable[str]],
    attributes: Attributes | None,
    where: object,
    format: str,
    session: Session,
) -> Reading:
    """`attributes` need not be complete until the documents have been gone through."""
    options, tally = session.options, _Tally(session)
    tokens = Tokens(options.tokenizer, options.ngrams or (1, 1), sorted(session.needs.stop_words))
    for counted in session.needs.map(tokens, _batches(documents())):
        tally.add(counted)
        if len(tally.numbers) > MAX_COLUMNS:
            raise InputError(
                f"{where} has over {MAX_COLUMNS:,} different tokens. Give a smaller --ngrams, or "
                "a --tokenizer that keeps fewer."
            )
    if not tally.numbers:
        raise InputError(f"{where} holds no words. Check --text and any --tokenizer.")
    words = sorted(tally.numbers)
    if vocabulary := find_vocabulary(session, look_beside=False):
        words = list(filter(None, vocabulary.words))
        session.note(f"Only the {len(words):,} words of the vocabulary were counted.")
    places = {word: column for column, word in enumerate(words)}
    columns = np.array([places.get(word, -1) for word in tally.numbers], np.int32)
    kept = ~_dropped(tally.repeats(), session)
    sizes = [int(kept[start:stop].sum()) for start, stop in pairwise(tally.starts)]
    starts = np.cumsum([0, *sizes]).tolist()
    numbers = {start: number for number, start in enumerate(starts[:-1]) if sizes[number]}

    def read_rows(start: int, _stop: int) -> sparse.csr_array:
        number = numbers[start]
        own = kept[tally.starts[number] : tally.starts[number + 1]]
        counts = tally.part(number, columns, len(words))
        return counts if own.all() else counts[own]

    ranges = [(start, start + sizes[number]) for start, number in numbers.items()]
    shape = starts[-1], len(words)
    reading = ranged_reading(shape, read_rows, lambda _: ranges, format=format, is_sparse=True)
    reading.source.names, reading.documents = words, documents
    reading.source.kept_rows = None if kept.all() else kept
    if attributes and attributes.names:
        reading.source.attributes = attributes.only(reading.source.kept_rows)
        reading.row_names = reading.source.attributes.labels
        session.note(f"Covariates, groups and by may name the columns {listed(attributes.names)}.")
    if tokens.ngrams[0] < tokens.ngrams[1]:
        session.note("An n-gram contains its own words, so expect edges between them.")
    return reading


def _dropped(is_repeat: np.ndarray, session: Session) -> np.ndarray:
    drops = session.options.drop_duplicates
    if is_repeat.any():
        fix = "Copies make strong edges; drop_duplicates=True (--drop-duplicates) leaves them out."
        session.note(
            f"{is_repeat.sum():,} of the {len(is_repeat):,} documents are exact duplicates of "
            f"earlier ones. {'They were dropped.' if drops else fix}"
        )
    return is_repeat & drops
