"""A passage counts once: a word is dropped if it lies in a run of words that an earlier row has.

Each span of rows sends its runs' hashes to their owners. The owner of a range of hashes sends back
those that an earlier span has too, and the span then counts.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from iggl_dask.data.corpus.parts import Folder, Map, Saved, Slice, Span
from iggl_dask.data.corpus.shuffle import Parcel, Shuffle
from iggl_dask.data.corpus.tokens import Worded

RUN = 8  # words; set phrases are shorter
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_N_COMMONEST = 20  # of a span's passages
_RECORD = np.dtype([("hash", np.uint64), ("span", np.uint32)])


class Repeats(NamedTuple):
    """Of a span. For each word, the run that begins there, if one does."""

    ranks: Saved  # its place among the span's hashes
    is_repeat: Saved  # whether an earlier row of the span has it
    hashes: Slice  # the span's records, in order
    returned: Parcel | None = None  # those of them that an earlier span has

    def of(self, worded: Worded) -> tuple[np.ndarray, Counter[str]]:
        """Whether each word is kept, and how often the commonest passages were not."""
        assert self.returned is not None
        ranks = self.ranks.read()
        hashes = np.ascontiguousarray(self.hashes.read()["hash"])
        is_seen = np.zeros(len(hashes) + 1, bool)  # the last is for words at which no run begins
        is_seen[np.searchsorted(hashes, self.returned.read()["hash"])] = True
        starts = np.flatnonzero(self.is_repeat.read() | is_seen[ranks])
        is_kept = np.ones(len(ranks), bool)
        for offset in range(RUN):
            is_kept[starts + offset] = False
        starts = starts[np.diff(starts, prepend=-2) > 1]
        _, firsts, counts = np.unique(ranks[starts], return_index=True, return_counts=True)
        commonest = Counter[str]()
        for k in np.argsort(-counts, kind="stable")[:_N_COMMONEST]:
            words = worded.words.take(worded.codes[starts[firsts[k]] :][:RUN])
            commonest[" ".join(words.to_pylist())] += int(counts[k])
        return is_kept, commonest


def find_repeats(spans: Sequence[Span], folder: Folder, run: Map) -> list[Repeats]:
    """There are as many owners as spans, so no task holds more than a span's worth."""
    to_owners = Shuffle(folder, len(spans), partial(_owner_of, len(spans)))
    to_spans = Shuffle(folder, len(spans), itemgetter("span"))
    own, sent = zip(*run(partial(_listed, to_owners), list(enumerate(spans))), strict=True)
    sent_back = list(run(partial(_repeated, to_spans), to_owners.delivered(sent, run)))
    returned = to_spans.delivered(sent_back, run)
    return [each._replace(returned=parcel) for each, parcel in zip(own, returned, strict=True)]


def _owner_of(n_owners: int, records: np.ndarray) -> np.ndarray:
    return ((records["hash"] >> 32) * n_owners >> 32).astype(np.int64)  # type: ignore[no-any-return]


def _listed(to_owners: Shuffle, job: tuple[int, Span]) -> tuple[Repeats, list[Parcel]]:
    number, span = job
    words, codes, lengths, n_rows = span.read()
    rows = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
    documents = np.arange(len(n_rows), dtype=np.int32).repeat(n_rows)[rows]
    of_words = pd.util.hash_array(words.to_numpy(zero_copy_only=False), categorize=False)[codes]
    # Each group of a comparison has hashes of its own, and so keeps its own first copy.
    hashes = span.groups[span.kept].astype(np.uint64)[documents[RUN - 1 :]]
    for offset in range(RUN):
        hashes *= _MULTIPLIER
        hashes += of_words[offset : offset + len(hashes)]
    del of_words  # each array over the words is about as large as the text
    starts = np.flatnonzero(documents[: len(hashes)] == documents[RUN - 1 :]).astype(np.int32)
    del documents
    starts = starts[np.argsort(hashes[starts])]
    hashes, rows, is_new = hashes[starts], rows[starts], np.ones(len(starts), bool)
    is_new[1:] = hashes[1:] != hashes[:-1]
    ranks, is_repeat = np.full(len(codes), -1, np.int32), np.zeros(len(codes), bool)
    ranks[starts] = own = np.cumsum(is_new, dtype=np.int32) - 1
    is_repeat[starts] = rows > np.minimum.reduceat(rows, np.flatnonzero(is_new))[own]
    del codes, rows, starts, own
    records = np.empty(np.count_nonzero(is_new), _RECORD)
    records["hash"] = hashes[is_new]
    records["span"] = number
    sent = to_owners.sent(records)
    whole_file = sent[-1].slices[0]._replace(start=0)
    folder = to_owners.folder
    return Repeats(folder.array(ranks), folder.array(is_repeat), whole_file), sent


def _repeated(to_spans: Shuffle, parcel: Parcel) -> list[Parcel]:
    records = parcel.read()
    hashes = np.ascontiguousarray(records["hash"])
    order = np.argsort(hashes, kind="stable")  # so the earliest span comes first
    is_repeat = np.diff(hashes[order]) == 0
    return to_spans.sent(records[order[1:][is_repeat]])
