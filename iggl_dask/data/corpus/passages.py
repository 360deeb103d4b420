"""A passage counts once: a word is dropped if it lies in a run of words that an earlier row has.

It takes one shuffle through the shared folder. Each span of rows lists its runs' hashes; the owner
of a range of hashes tells each span which of them an earlier span has; and the span then counts.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from iggl_dask.data.corpus.parts import Folder, Map, Saved, Slice, Span
from iggl_dask.data.corpus.tokens import Worded

RUN = 8  # words; set phrases are shorter
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_N_COMMONEST = 20  # of a span's passages


class Repeats(NamedTuple):
    """Of a span. For each word, the run that begins there, if one does."""

    ranks: Saved  # its place among the span's hashes
    is_repeat: Saved  # whether an earlier row of the span has it
    seen: Sequence[Slice] = ()  # whether an earlier span has each hash

    def of(self, worded: Worded) -> tuple[np.ndarray, Counter[str]]:
        """Whether each word is kept, and how often the commonest passages were not."""
        ranks, seen = self.ranks.read(), [each.read() for each in self.seen]
        starts = np.flatnonzero(self.is_repeat.read() | np.concatenate([*seen, [False]])[ranks])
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
    own, hashes = zip(*run(partial(_listed, folder, len(spans)), spans), strict=True)
    seen = zip(*run(partial(_seen, folder), zip(*hashes, strict=True)), strict=True)
    return [each._replace(seen=slices) for each, slices in zip(own, seen, strict=True)]


def _listed(folder: Folder, n_owners: int, span: Span) -> tuple[Repeats, list[Slice]]:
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
    bounds = np.array([2**64 * k // n_owners for k in range(1, n_owners)], np.uint64)
    slices = folder.slices(hashes := hashes[is_new], np.searchsorted(hashes, bounds))
    return Repeats(folder.array(ranks), folder.array(is_repeat)), slices


def _seen(folder: Folder, slices: Sequence[Slice]) -> list[Slice]:
    hashes = np.concatenate(each := [own.read() for own in slices])
    order, seen = np.argsort(hashes, kind="stable"), np.zeros(len(hashes), bool)
    seen[order[1:]] = np.diff(hashes[order]) == 0
    return folder.slices(seen, np.cumsum(list(map(len, each)))[:-1])
