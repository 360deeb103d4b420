"""A long document is cut into words a stretch at a time, which must not show in its counts."""

import tracemalloc

import numpy as np
import pytest

from iggl_dask.data.corpus import scripts, tokens
from iggl_dask.data.corpus.tokens import Tokens
from tests.text.test_counting import SCRIPTS, TEXTS

MARKED_UP = (
    '<p class="a b c">See  www.example.com/a or\nme@example.org &amp; <!-- not\nthis --></p>'
)
DOCUMENTS = [
    "short",
    "\n\n".join([*TEXTS[:8], MARKED_UP, "ΟΔΟΣ ΟΔΟΣ\r\n \u0301e e\u0301", SCRIPTS[0], SCRIPTS[2]]),
    "",
    "我们今天去北京大\n学。\n他们明天去图书\n  馆， 然后回家。\n" * 9,
    "我们 今天 去 北京 大学 " * 20 + "他们明天去图书馆",  # split already, taken as a whole
    "x" * 300,
    "the end",
]


def listed(counted):
    (words, codes, lengths, n_rows), hashes, found = counted
    return words.take(codes).to_pylist(), lengths.tolist(), n_rows.tolist(), hashes.tolist(), +found


@pytest.mark.parametrize("split", [None, 7, "paragraphs", "sentences"])
@pytest.mark.parametrize(
    ("clean", "tokenizer"),
    [(True, None), (False, None), (True, r"\w+ \w+"), (True, r"(\w)\w*"), (True, str.split)],
)
def test_stretches_give_the_words_of_the_whole(clean, tokenizer, split, monkeypatch):
    count = Tokens(clean, "all", split, tokenizer, (1, 1))
    expected = listed(count(DOCUMENTS))
    monkeypatch.setattr(scripts, "STRETCH_CHARACTERS", 11)
    monkeypatch.setattr(tokens, "_TOKENS_AT_ONCE", 5)
    assert listed(count(DOCUMENTS)) == expected


def test_a_long_document_takes_a_few_times_its_size(monkeypatch):
    monkeypatch.setattr(scripts, "STRETCH_CHARACTERS", 2**14)
    count = Tokens(True, "once", 100, None, (1, 1))
    count(["which fills the table of letters"])
    book = " ".join(np.random.default_rng(0).choice(["apple", "bread", "cheese"], 300_000))
    tracemalloc.start()
    try:
        worded = count([book])[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(worded.codes) == 300_000 and peak < 4 * len(book)
