"""Shards of text become a matrix of counts, with its words in sorted order.

Workers cut the shards into words, find the repeated passages, count, merge their words in a tree,
and renumber the columns. Whatever they cannot reach, the client does for them.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from iggl_dask.data.arrays import ranged_reading
from iggl_dask.data.corpus import parts as tasks
from iggl_dask.data.corpus import remarks
from iggl_dask.data.corpus.parts import Folder, Map, Part, Read, Span, Tally, Words
from iggl_dask.data.corpus.passages import find_repeats
from iggl_dask.data.corpus.tokens import LISTS, Document, Tokens, stopped_by
from iggl_dask.data.files import Lines, Place, scratch_folder
from iggl_dask.data.limits import MAX_COLUMNS
from iggl_dask.data.reading import Reading, Session
from iggl_dask.data.store.attributes import Attributes, from_parquet
from iggl_dask.data.text import is_plain_lines
from iggl_dask.data.vocabulary import find_vocabulary
from iggl_dask.errors import InputError

# Of text, for a task. Shards grow with the input, so that there are not too many.
_SHARD_BYTES, _MANY_SHARDS = (2**22, 2**26), 4096
_FAN_IN = 12  # texts, parts, or lists of words, that one task takes
_FEWEST_UNITS, _N_BLOCKS = 10, 200  # fewer documents cannot be resampled, so blocks of rows are


class Shard(NamedTuple):
    read: Read  # which can be sent to a worker, if there is a `file`
    file: Place | None = None
    size: int = 0


@dataclass(frozen=True)
class Corpus:
    """`split` has the same documents as `shards`, with large files cut up where that may work."""

    where: object
    format: str
    shards: Sequence[Shard]
    split: Sequence[Shard] = ()
    attributes: Sequence[str] = ()  # the other columns, which the shards hand over
    label: str | None = None  # the one that names the rows
    frame: pd.DataFrame | None = None  # or those columns themselves
    row_names: Callable[[], Sequence[str] | None] = lambda: None  # if no column has them


def shard_bytes(session: Session) -> int:
    return int(np.clip((session.stored_bytes or 0) // _MANY_SHARDS, *_SHARD_BYTES))


def split_lines(shard: Shard, read: Callable[..., Any], session: Session) -> list[Shard]:
    """Shards that each `read` a range of a file's lines, if it is large and can be cut."""
    assert shard.file is not None
    file, n_shards = shard.file, shard.size // shard_bytes(session)
    if n_shards < 2 or session.options.encoding or not is_plain_lines(file):
        return [shard]
    cuts = [shard.size * k // n_shards for k in range(n_shards + 1)]
    ranges = (Lines(file.fs, file.path, *cuts[k : k + 2]) for k in range(n_shards))
    return [Shard(partial(read, each), file, each.stop - each.start) for each in ranges]


def count_words(corpus: Corpus, session: Session) -> Reading:
    asked, (folder, is_shared) = session.options, _folder(session)
    tokens = Tokens(
        asked.clean is not False, asked.passages or "once", asked.split, asked.tokenizer,
        asked.ngrams or (1, 1),
    )  # fmt: skip
    tally = _read(corpus, tokens, folder, is_shared, session)
    if not any(text.words.length for text in tally.texts):
        raise InputError(f"{corpus.where} holds no words. Check --text and any --tokenizer.")
    session.notes += [note for note in dict.fromkeys(tally.notes) if note not in session.notes]
    session.warnings += dict.fromkeys(tally.warnings)
    found, n_words = sum(tally.found, Counter()), sum(text.codes.length for text in tally.texts)
    tokens, kept = replace(tokens, in_lists=LISTS in found), ~_dropped(tally, tokens, session)
    remarks.of_text(tokens, found, n_words, len(kept), session)
    documents = _described(_reading([], corpus.format, len(kept)), corpus, tally, None)
    run: Map = session.needs.workers().stream if is_shared else map
    spans = _spans(tally, kept, session.needs.groups(documents.attached(session)), session)
    repeats = find_repeats(spans, folder, run) if tokens.passages == "once" else [None] * len(spans)
    count = partial(tasks.count_span, tokens, stopped_by(session.needs.stop_words, vars(tokens)))
    parts, dropped, commonest = zip(
        *run(partial(count, folder), list(zip(spans, repeats, strict=True))), strict=True
    )
    remarks.of_passages(sum(dropped) / n_words, sum(commonest, Counter()), session)
    words = _vocabulary(corpus.where, tokens, parts, folder, run, session)
    jobs = _groups(parts, session.needs.workers().slots())
    parts = tuple(chain(*run(partial(tasks.recoded, folder, words), jobs)))
    copies = np.concatenate(tally.n_rows) * kept
    reading = _described(_reading(parts, corpus.format), corpus, tally, copies)
    source, reading.documents = reading.source, partial(_texts, corpus, session)
    source.names, source.counting = words.read().to_pylist(), dict(vars(tokens))
    source.counting |= {"dropped": round(sum(dropped) / n_words, 4)}
    reading.arrays = [part[:3] for part in parts] if is_shared else None
    if copies.max() > 1:
        _add_units(reading, copies, session)
    remarks.of_columns(tokens, corpus.attributes, session)
    return reading


def _described(
    reading: Reading, corpus: Corpus, tally: Tally, copies: np.ndarray | None
) -> Reading:
    """With the documents' other columns and names, once for each of their rows."""
    source = reading.source
    source.copies = copies = None if copies is None or (copies == 1).all() else copies

    def names() -> Sequence[str] | None:
        own = corpus.row_names()
        return (
            own if own is None or copies is None else np.array(own, object).repeat(copies).tolist()
        )

    if corpus.attributes:
        parts_of = partial(_attributes, corpus.frame, tally.attributes)
        source.attributes = Attributes(corpus.attributes, parts_of, corpus.label).repeated(copies)
    reading.row_names = source.attributes.labels if corpus.label and corpus.attributes else names
    return reading


def _add_units(reading: Reading, copies: np.ndarray, session: Session) -> None:
    """A further column, which marks the rows that are resampled together."""
    source, copies = reading.source, copies[copies > 0]
    name, units = "document", np.arange(len(copies)).repeat(copies)
    together = "Unless groups is given, those of a document are resampled together."
    if len(copies) < _FEWEST_UNITS:
        size = -(-len(units) // _N_BLOCKS)
        name, units = "block", pd.factorize(units + np.arange(len(units)) // size)[0]
        together = f"So few documents cannot be resampled, so {units[-1] + 1:,} runs of rows are."
    session.note(f"Splitting the documents gave {len(units):,} rows. {together}")
    while source.attributes and name in source.attributes.names:
        name += "_"
    source.attributes = (source.attributes or Attributes([], list)).with_column(name, units)
    source.counting |= {"units": name}


def _spans(tally: Tally, kept: np.ndarray, groups: np.ndarray, session: Session) -> list[Span]:
    spans, start = list[Span](), 0
    for texts in _groups(tally.texts, session.needs.workers().slots()):
        own = slice(start, start := start + sum(text.n_rows.length for text in texts))
        spans += [Span(texts, kept[own], groups[own])] * bool(kept[own].any())
    return spans


def _folder(session: Session) -> tuple[Folder, bool]:
    """For temporary files; and whether the workers see it."""
    for parent in [session.scratch, *filter(None, [session.beside])]:
        folder = Folder.new(session.resources.enter_context(scratch_folder(parent)))
        if session.needs.workers().sees(folder.marker):
            return folder, True
    session.note(
        "The workers share no folder with the client, so it served them the text and kept the "
        "counts. A shared folder or URL as scratch= (--scratch) spares it that."
    )
    return Folder.new(session.resources.enter_context(scratch_folder(session.local_scratch))), False


def _read(
    corpus: Corpus, tokens: Tokens, folder: Folder, is_shared: bool, session: Session
) -> Tally:
    workers, tally = session.needs.workers(), Tally()
    shards = corpus.split or corpus.shards
    if is_shared and _can_be_read_there(shards, session):
        read = partial(tasks.read_shard, tokens, folder, session.options)
        # Only the client, with whole files in order, can guess an encoding or give a fault's line.
        with suppress(InputError):
            for shard, own in zip(
                shards, workers.stream(read, [s.read for s in shards]), strict=True
            ):
                tally.extend(own)
                session.report_more(shard.size)
            return tally
    keep = partial((tally := Tally()).add_attributes, folder)
    texts = (text for shard in corpus.shards for text in shard.read(session, keep))
    for each in workers.stream(tokens, tasks.batches(texts)):
        tally.add(folder, *each)
    return tally


def _can_be_read_there(shards: Sequence[Shard], session: Session) -> bool:
    workers, sizes = session.needs.workers(), [shard.size for shard in shards]
    if (file := shards[0].file) is None:
        return False
    if not workers.sees(file):
        session.note(f"The workers cannot see {file}, so the client read the text for them.")
        return False
    # One long read would keep the others waiting. The client's batches are counted side by side.
    return max(sizes) <= max(2 * shard_bytes(session), 1.5 * sum(sizes) / workers.slots())


def _vocabulary(
    where: object, tokens: Tokens, parts: Sequence[Part], folder: Folder, run: Map, session: Session
) -> Words:
    lists = [part.words for part in parts]
    if vocabulary := find_vocabulary(session, look_beside=False):
        entries = list(filter(None, vocabulary.words))
        names = list(dict.fromkeys(chain(*tokens.folded(entries))))
        session.note(
            f"Only the {len(names):,} words of the vocabulary were counted."
            + " It was put in lower case and cut into words, as the text was." * (names != entries)
        )
        return folder.words(pa.array(names, pa.string()))
    while len(lists) > 1 and max(each.length for each in lists) <= MAX_COLUMNS:
        lists = list(run(partial(tasks.merged, folder), _groups(lists)))
    if max(each.length for each in lists) > MAX_COLUMNS:
        raise InputError(
            f"{where} has over {MAX_COLUMNS:,} different tokens. Give a smaller --ngrams, or "
            "a --tokenizer that keeps fewer."
        )
    return lists[0]


def _groups(items: Sequence[Any], fewest: int = 1) -> list[Sequence[Any]]:
    count = max(-(-len(items) // _FAN_IN), min(fewest, len(items)))
    return [items[k * len(items) // count : (k + 1) * len(items) // count] for k in range(count)]


def _dropped(tally: Tally, tokens: Tokens, session: Session) -> np.ndarray:
    """Whether each document is left out, as a copy of an earlier one."""
    hashes = np.concatenate(tally.hashes)
    is_repeat, order = np.zeros(len(hashes), bool), np.argsort(hashes, kind="stable")
    hashes.sort()
    is_repeat[order[1:][(hashes[1:] == hashes[:-1]) & (hashes[1:] != 0)]] = True
    remarks.of_duplicates(tokens, is_repeat, session)
    return is_repeat & session.options.drop_duplicates


def _reading(parts: Sequence[Part], format: str, n_rows: int = 0) -> Reading:
    """Of these parts, or of so many rows with no columns yet."""
    starts = np.cumsum([n_rows, *(part.lengths.length for part in parts)]).tolist()
    ranges, part_at = list(pairwise(starts)), dict(zip(starts, parts, strict=False))
    shape = starts[-1], parts[0].words.length if parts else 0
    return ranged_reading(
        shape,
        lambda start, _: part_at[start].read(),
        lambda _: ranges,
        format=format,
        is_sparse=True,
    )


def _texts(corpus: Corpus, session: Session) -> Iterator[Document]:
    for shard in corpus.shards:
        yield from shard.read(replace(session, notes=[], warnings=[]), lambda cells: None)


def _attributes(
    frame: pd.DataFrame | None, files: Sequence[Place], names: Sequence[str]
) -> Iterator[pd.DataFrame]:
    if frame is not None:
        yield frame[list(names)]
    yield from (from_parquet(file.read(), names) for file in files)
