"""Repeated passages, against a plain set of tuples; and repeated rows of counts."""

import shutil
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import iggl_dask as ig
from benchmarks.wide_data import planted_corpus, planted_pairs, planted_texts
from iggl_dask.data.corpus import counting, parts
from iggl_dask.engine.backends import Threads
from tests.data.reading import read
from tests.samples import assert_same_graph

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
SIGNATURE = "sent from my phone so please excuse all the typos"


def quoting(texts, seed=0):
    """Half quote a part of an earlier one, and a third are signed."""
    rng, posts = np.random.default_rng(seed), list(texts)
    for k in range(1, len(posts)):
        quoted = texts[rng.integers(k)].split()[rng.integers(5) :][: rng.integers(5, 40)]
        posts[k] = " ".join(
            [*quoted * (rng.random() < 0.5), posts[k], SIGNATURE * (rng.random() < 1 / 3)]
        )
    return posts


def kept_words(texts):
    seen = set()
    for words in map(str.split, texts):
        runs = [tuple(words[k : k + 8]) for k in range(len(words) - 7)]
        dropped = {k + step for k, run in enumerate(runs) if run in seen for step in range(8)}
        seen.update(runs)
        yield [None if k in dropped else word for k, word in enumerate(words)]


def rows_of(found):
    return [{found.names[j]: row[j] for j in np.flatnonzero(row)} for row in found.values]


@pytest.mark.parametrize(("seed", "batch", "fan_in"), [(0, 10**6, 12), (1, 900, 2), (2, 1, 7)])
def test_the_counts_are_those_of_a_plain_search_however_the_text_is_cut(
    seed, batch, fan_in, monkeypatch
):
    monkeypatch.setattr(parts, "BATCH_CHARACTERS", batch)
    monkeypatch.setattr(counting, "_FAN_IN", fan_in)
    posts = [*quoting(planted_texts(80, 200, 15), seed), "", "short and sweet", "short and sweet"]
    posts += ["la " * 30, "la " * 9, SIGNATURE]
    found, kept = read(posts, 10**6), list(kept_words(posts))
    assert rows_of(found) == [Counter(filter(None, words)) for words in kept]
    share = sum(words.count(None) for words in kept) / sum(map(len, kept))
    assert f"{share:.1%} of the words" in found.notes and "begin 'sent from my" in found.notes
    pairs = [zip(words, words[1:], strict=False) for words in kept]  # noqa: RUF007
    expected = [Counter(" ".join(pair) for pair in own if None not in pair) for own in pairs]
    assert rows_of(read(posts, 10**6, ngrams=(2, 2))) == expected


def test_the_graph_of_quoting_posts_is_nearly_that_of_the_plain_ones(monkeypatch):
    def edges(graph):
        return set(zip(graph.edges.source, graph.edges.target, strict=True))

    plain = planted_texts(4000, 600, 25)
    posts, expected = quoting(plain), edges(ig.fit(plain))
    once, repeated = ig.fit(posts), edges(ig.fit(posts, passages="all"))
    assert len(edges(once) & expected) > 0.85 * len(edges(once) | expected) > 100
    assert len(repeated - expected) > 3 * len(edges(once) - expected)
    assert (once.settings["passages"], once.settings["clean"]) == ("once", True)
    monkeypatch.setattr(parts, "BATCH_CHARACTERS", 30_000)
    monkeypatch.setattr(Threads, "slots", lambda _: 5)
    assert_same_graph(ig.fit(posts), once)


@pytest.mark.parametrize("by", ["side", np.repeat(["a", "b"], 400)], ids=["column", "array"])
def test_each_group_of_a_comparison_keeps_its_own_first_copy(by, tmp_path):
    posts = quoting(planted_texts(400, 60, 15))
    table = pd.DataFrame({"body": posts * 2, "side": np.repeat(["a", "b"], 400)})
    first, second = ig.compare(table, by=by, text="body", n_edges=10).graphs.values()
    assert first.n_rows == second.n_rows > 390
    np.testing.assert_allclose(first.precision.toarray(), second.precision.toarray(), atol=1e-3)
    table["body"] = [*posts, *quoting(planted_texts(400, 61, 15), 1)]
    ig.ingest(table, tmp_path / "s", text="body")
    warned = ig.compare(tmp_path / "s", by=by, n_edges=10).warnings
    assert any("Compare the text itself" in each for each in warned)


def test_a_store_records_how_it_was_counted(tmp_path):
    store = shutil.copytree(FIXTURES / "store_v3_text.zarr", tmp_path / "s")
    found = read(store, passages="once", clean=True, split=4)
    assert rows_of(found)[:3] == [
        {"red": 1, "wine": 1, "and": 1, "fresh": 1},
        {"fish": 1, "in": 1, "old": 1, "rye": 1},
        {"red": 1, "fish": 1},
    ]
    graph = ig.fit(store, "gaussian", lam=0.9, stop_words=["AND"], covariates="town")
    assert "and" not in graph.names and graph.settings["split"] == 4
    for name, value in {"clean": False, "passages": "all", "split": "sentences"}.items():
        with pytest.raises(ig.InputError, match=f"{name}={value!r} needs the text.*counted with"):
            read(store, **{name: value})


def test_a_checkpoint_of_an_earlier_release_keeps_its_counts(tmp_path):
    posts, path = quoting(planted_texts(300, 40, 12)), tmp_path / "checkpoint.json"
    expected = ig.fit(posts, lam=0.1, clean=False, passages="all", checkpoint=tmp_path)
    path.write_text(path.read_text().replace('"version": 4', '"version": 2'))
    for _ in range(2):  # the first time migrates it
        assert_same_graph(ig.fit(posts, lam=0.1, checkpoint=tmp_path), expected)


@pytest.fixture(scope="module")
def counts():
    """Plain rows, and the same in which every fifth is added to the next but one."""
    plain = sparse.vstack(list(planted_corpus(2000, planted_pairs(6000, 300), 60)), "csr")
    quoted = np.arange(0, 1998, 5)
    return plain, plain + sparse.csr_array(
        (np.ones(400, int), (quoted + 2, quoted)), (2000,) * 2
    ) @ plain


def is_warned(data, **options):
    with warnings.catch_warnings(action="ignore"):
        return any(
            "passages=" in each for each in ig.fit(data, top=30, lam=0.3, **options).warnings
        )


def test_rows_that_repeat_get_a_warning_unless_passages_is_given(counts):
    plain, repeating = counts
    assert is_warned(repeating) and is_warned(repeating.toarray())
    assert not is_warned(repeating, passages="all") and not is_warned(repeating, passages="once")
    deep = sparse.vstack([sparse.csr_array(plain[:300].sum(axis=0)[None]), plain[300:]])
    assert not is_warned(plain) and not is_warned(deep) and not is_warned(plain[:60])


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_repeats_lose_the_counts_that_they_share(counts, form, monkeypatch):
    monkeypatch.setattr("iggl_dask.data.corpus.repeats.COPY_BYTES", 10**5)
    found = read(form(counts[1]), 10**8, passages="once")
    errors, quotes = np.abs(found.values - counts[0].toarray()), np.arange(2000) % 5 == 2
    assert errors.sum() < 0.25 * (counts[1] - counts[0]).sum()
    assert errors[~quotes].any(axis=1).mean() < 0.02
    twice = read(form(sparse.vstack([counts[0], counts[0][:300]], "csr")), 10**8, passages="once")
    assert twice.values[2000:].any(axis=1).mean() < 0.1
    assert "rows repeat rare words" in found.notes and found.values.min() == 0


def test_covariates_and_other_groups_lose_nothing(counts):
    data, marks = counts[1], np.arange(2000) % 5 // 2
    table = sparse.hstack([data, np.arange(2000)[:, None] % 2], "csr")
    options = {"passages": "once", "top": 20, "lam": 0.1}
    beside = ig.fit(data, covariates=np.arange(2000)[:, None] % 2, **options)
    assert_same_graph(ig.fit(table, covariates=[6000], **options), beside)
    notes = " ".join(ig.compare(data, by=marks, **options).notes)
    assert int(notes.partition(" of the 2,000 rows repeat")[0].split()[-1]) < 40


def test_passages_need_counts():
    with pytest.raises(ig.InputError, match="is for text or sparse counts"):
        ig.fit(ig.simulate.gaussian(50, 4).data, passages="once")
