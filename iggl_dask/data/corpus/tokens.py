"""Documents become rows of words, and those become counts."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from iggl_dask.data.corpus import scripts
from iggl_dask.data.corpus.cleaning import cleaned
from iggl_dask.data.matrices import narrowed
from iggl_dask.errors import InputError

Document = str | list[str]  # a list of tokens is taken as it is
CHARACTERS, LISTS = "characters", "lists of tokens"
Coded = tuple[pa.Array, np.ndarray, np.ndarray]  # the first three fields of `Worded`
_STRETCHES_IN_A_RUN, _TOKENS_AT_ONCE = 4, 2**18  # an ordinary batch is one run
_PIECES = {"sentences": scripts.sentences_of, "paragraphs": scripts.paragraphs_of}


class Worded(NamedTuple):
    """Some documents, word by word."""

    words: pa.Array  # the different ones
    codes: np.ndarray  # into those
    lengths: np.ndarray  # of the rows
    n_rows: np.ndarray  # of each document


@dataclass(frozen=True)
class Tokens:
    """How text is counted. With no cleaning and all passages, it is as CountVectorizer does."""

    clean: bool
    passages: str
    split: str | int | None
    tokenizer: Callable[[str], Iterable[str]] | str | None
    ngrams: tuple[int, int]
    in_lists: bool = False
    # Decided once, so that all workers count alike.
    can_split_words: bool = field(default_factory=scripts.has_breaker)

    @classmethod
    def of(cls, counting: Mapping[str, Any]) -> "Tokens | None":
        """From a source's record, if it is of text."""
        known = {each.name: counting[each.name] for each in fields(cls) if each.name in counting}
        if known.get("tokenizer") is True:  # a store has lost the function
            known["tokenizer"] = str.split
        return cls(**known) if "clean" in known else None

    @property
    def is_plain(self) -> bool:
        return not self.clean and self.passages == "all"

    def __call__(self, documents: list[Any]) -> tuple[Worded, np.ndarray, Counter[str]]:
        """Also gives each document's hash, which is 0 if it is blank, and what was found."""
        found, n_rows = Counter[str](), np.ones(len(documents), np.int32)
        hashes = np.array(list(map(_hash, documents)), np.uint64)
        if any(isinstance(each, list) for each in documents):
            found[LISTS] = len(documents)
            words, codes, lengths = self._coded(_as_lists(documents), in_lists=True)
        else:
            pieces = self._pieces(documents, found)
            n_rows = np.array(list(map(len, pieces)), np.int32)
            words, codes, lengths = self._rows([piece for own in pieces for piece in own], found)
        if isinstance(self.split, int):
            lengths, n_rows = _cut(lengths, self.split)
        return Worded(words, codes, lengths, n_rows), hashes, found

    def folded(self, entries: Iterable[str]) -> list[list[str]]:
        """The columns that each entry of a word list means. One with no word stays as it is."""
        entries = list(map(str, entries))
        if self.in_lists or not entries:
            return [[entry] for entry in entries]
        can_split = self.can_split_words and scripts.has_breaker()
        words, codes, lengths, _ = replace(self, split=None, can_split_words=can_split)(entries)[0]
        lists = np.split(words.to_numpy(zero_copy_only=False)[codes], np.cumsum(lengths)[:-1])
        return [
            [" ".join(own)]
            if " " in entry and 0 < len(own) <= self.ngrams[1]
            else own.tolist() or [entry]
            for entry, own in zip(entries, lists, strict=True)
        ]

    def piece(self, document: Document, number: int) -> Document:
        """What became the document's row of this number."""
        if isinstance(self.split, int):
            words, codes, *_ = self([document])[0]
            return " ".join(words.take(codes[number * self.split :][: self.split]).to_pylist())
        is_split = self.split and isinstance(document, str)
        return self._pieces([str(document)], Counter())[0][number] if is_split else document

    def counted(
        self, worded: Worded, is_kept: np.ndarray, skipped: Collection[str]
    ) -> tuple[sparse.csr_array, pa.Array]:
        """The counts of the kept words, and their sorted columns. n-grams skip some words."""
        rows = np.arange(len(worded.lengths), dtype=np.int32).repeat(worded.lengths)[is_kept]
        words, codes = worded.words, worded.codes[is_kept]
        if self.ngrams != (1, 1):
            stretches = rows + np.cumsum(~is_kept)[is_kept]
            ngrams, places = self._ngrams(words.take(codes), stretches, skipped)
            coded = ngrams.dictionary_encode()
            words, codes, rows = coded.dictionary, coded.indices.to_numpy(), rows[places]
        order = pc.array_sort_indices(words).to_numpy()
        codes = np.argsort(order).astype(np.int32)[codes]
        cells = np.ones(len(rows), np.int32), (rows, codes)
        counts = sparse.coo_array(cells, (len(worded.lengths), len(words))).tocsr()
        counts.data = narrowed(counts.data)
        return counts, words.take(order)

    def _pieces(self, documents: list[str], found: Counter[str]) -> list[list[str]]:
        texts = cleaned(documents, found) if self.clean else documents
        return list(map(_PIECES.get(str(self.split), lambda text: [text]), texts))

    def _rows(self, texts: list[str], found: Counter[str]) -> Coded:
        """Only some MB are cut into words at a time, however long a text is."""
        lengths, words, codes = np.zeros(len(texts), np.int64), [], []
        for start, stop in _runs(texts):
            all_lists: Iterable[pa.Array]
            if len(texts[start]) > scripts.STRETCH_CHARACTERS:
                all_lists = self._lists_of_long(texts[start], found)
            else:
                all_lists = [self._lists(texts[start:stop], found)]
            for lists in all_lists:
                own_words, own_codes, own_lengths = self._coded(lists, in_lists=False)
                words.append(own_words)
                codes.append(own_codes)
                lengths[start:stop] += own_lengths
        return *_with_shared_words(words, codes), lengths

    def _coded(self, lists: pa.Array, in_lists: bool) -> Coded:
        coded, rows = lists.flatten().dictionary_encode(), pc.list_parent_indices(lists).to_numpy()
        words = coded.dictionary.cast(pa.large_string())
        codes = coded.indices.fill_null(-1).to_numpy()
        is_word = self._are_words(words, in_lists)
        kept = np.flatnonzero(np.append(is_word, False)[codes])
        codes = (np.cumsum(is_word, dtype=np.int32) - 1)[codes[kept]]
        return words.filter(is_word), codes, np.bincount(rows[kept], minlength=len(lists))

    def _lists(self, texts: list[str], found: Counter[str]) -> pa.Array:
        """The tokens of each text."""
        texts = self._normalised(texts, found)
        if self.tokenizer is None:
            texts = [
                scripts.spaced(text)
                if not text.isascii() and self._needs_spaces([text], found)
                else text
                for text in texts
            ]
            return scripts.runs_of_letters(texts, not self.is_plain, found)
        return _list_array([part for text in texts for part in self._tokenized(text, None)])

    def _lists_of_long(self, text: str, found: Counter[str]) -> Iterator[pa.Array]:
        """The tokens of one text, in successive parts."""
        parts = self._normalised(scripts.stretches(text), found)
        if self.tokenizer is None:
            needs_spaces = self._needs_spaces(parts, found)
            while parts:
                part = parts.pop(0)  # so that the codes take the text's place
                part = scripts.spaced(part) if needs_spaces else part
                yield scripts.runs_of_letters([part], not self.is_plain, found)
        else:  # which may look across any gap, and so gets the whole
            for tokens in self._tokenized("".join(parts), _TOKENS_AT_ONCE):
                yield _list_array([tokens])

    def _normalised(self, texts: Iterable[str], found: Counter[str]) -> list[str]:
        normalised = list(map(str.lower if self.is_plain else scripts.normalised, texts))
        found[CHARACTERS] += sum(map(len, normalised))
        return normalised

    def _needs_spaces(self, parts: list[str], found: Counter[str]) -> bool:
        return scripts.needs_spaces(parts, self.can_split_words and not self.is_plain, found)

    def _tokenized(self, text: str, most: int | None) -> Iterator[pa.Array]:
        """What the user's tokenizer gives, in one array or in several of `most` tokens."""
        try:
            if callable(self.tokenizer):
                tokens = self.tokenizer(text)
            elif most:
                tokens = map(_as_findall_gives, re.finditer(str(self.tokenizer), text))
            else:
                tokens = re.findall(str(self.tokenizer), text)
            if isinstance(tokens, str):
                raise TypeError("it gave one string")
            rest = iter(tokens)
            while True:
                some = pa.array(list(islice(rest, most)), pa.string())
                yield some
                if len(some) != most:
                    return
        except Exception as error:
            raise InputError(
                f"The tokenizer failed on the text {text[:60]!r}: {error}. It must take a "
                "string, and return a list of strings."
            ) from error

    def _are_words(self, tokens: pa.Array, in_lists: bool) -> np.ndarray:
        if in_lists or self.tokenizer is not None:
            return np.ones(len(tokens), bool)
        pattern = ".." if self.is_plain else f"..|{scripts.WORD_OF_ONE}"
        return np.asarray(pc.match_substring_regex(tokens, pattern), bool)

    def _ngrams(
        self, words: pa.Array, stretches: np.ndarray, skipped: Collection[str]
    ) -> tuple[pa.Array, np.ndarray]:
        """Those within one stretch of text, and the places of their first words."""
        least, most = self.ngrams
        found = [(words, np.arange(len(words)))] if least == 1 else []
        places = np.flatnonzero(pc.invert(pc.is_in(words, pa.array(list(skipped), words.type))))
        words, stretches, space = words.take(places), stretches[places], pa.scalar(" ", words.type)
        for n in range(max(2, least), most + 1):
            count = max(0, len(words) - n + 1)
            joined = pc.binary_join_element_wise(*(words[k : k + count] for k in range(n)), space)
            is_within = stretches[:count] == stretches[n - 1 : n - 1 + count]
            found.append((joined.filter(is_within), places[:count][is_within]))
        ngrams, firsts = zip(*found, strict=True)
        return pa.concat_arrays(ngrams), np.concatenate(firsts)


def stopped_by(entries: Collection[str], counting: Mapping[str, Any]) -> set[str]:
    """The columns that a stop list means, in a source with this record."""
    tokens = Tokens.of(counting)
    return set(entries).union(*tokens.folded(entries) if tokens else ())


def _runs(texts: list[str]) -> Iterator[tuple[int, int]]:
    """Ranges of texts that can be cut into words together. A long text has one to itself."""
    sizes = np.array(list(map(len, texts)), np.int64)
    long = np.flatnonzero(sizes > scripts.STRETCH_CHARACTERS)
    fills = np.cumsum(sizes) // (_STRETCHES_IN_A_RUN * scripts.STRETCH_CHARACTERS)
    cuts = np.concatenate([[0, len(texts)], long, long + 1, np.flatnonzero(np.diff(fills)) + 1])
    return pairwise(np.unique(cuts).tolist())


def _with_shared_words(
    words: list[pa.Array], codes: list[np.ndarray]
) -> tuple[pa.Array, np.ndarray]:
    """Join successive codes, each of which had words of its own."""
    if len(words) == 1:
        return words[0], codes[0]
    shared = pa.concat_arrays(words).dictionary_encode()
    renumberings = np.split(shared.indices.to_numpy(), np.cumsum(list(map(len, words)))[:-1])
    for own, renumbering in zip(codes, renumberings, strict=True):
        own[:] = renumbering[own]
    return shared.dictionary, np.concatenate(codes)


def _list_array(lists: list[pa.Array]) -> pa.Array:
    offsets = np.cumsum([0, *map(len, lists)])
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), pa.concat_arrays(lists))


def _as_findall_gives(match: re.Match[str]) -> Any:
    groups = match.groups("")
    return groups[0] if len(groups) == 1 else groups or match[0]


def _as_lists(documents: list[Document]) -> pa.Array:
    for text in (each for each in documents if isinstance(each, str) and each):
        raise InputError(
            f"Some documents are lists of tokens, and others are text, such as {text[:60]!r}. "
            "Make them all one or the other."
        )
    return pa.array([each or [] for each in documents], pa.list_(pa.large_string()))


def _cut(lengths: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of rows of at most `size` words, and the number of them in each document."""
    n_rows = np.maximum(-(-lengths // size), 1)
    cut = np.full(n_rows.sum(), size)
    cut[np.cumsum(n_rows) - 1] = lengths - size * (n_rows - 1)
    return cut, n_rows


def _hash(document: Document) -> int:
    text = document.strip() if isinstance(document, str) else repr(document) * bool(document)
    content = text.encode(errors="surrogatepass")
    return int.from_bytes(hashlib.sha1(content).digest()[:8]) if content else 0
