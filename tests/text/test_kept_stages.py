"""A checkpoint keeps the counts of text, and the reads that come before the first pass."""

import os

import numpy as np
import pandas as pd
import pytest

import iggl_dask as ig
from benchmarks.wide_data import planted_texts
from iggl_dask.data.corpus import counting
from iggl_dask.engine import backends
from iggl_dask.engine.checkpoint import Checkpoint, remove_checkpoint
from iggl_dask.engine.engine import Engine

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")


@pytest.fixture
def posts(tmp_path):
    texts = planted_texts(1500, 300, 30)
    table = pd.DataFrame({"body": texts, "author": np.arange(1500) // 3, "kind": ["a", "b"] * 750})
    table.to_json(tmp_path / "posts.jsonl", orient="records", lines=True)
    return tmp_path / "posts.jsonl"


@pytest.fixture
def work(monkeypatch):
    """The names of the passes that were begun, and "count" for each reading of text."""
    names = []
    on_runs, read = Engine.on_runs, counting._read

    def noted(self, name, *given, **named):
        names.append(name)
        return on_runs(self, name, *given, **named)

    monkeypatch.setattr(Engine, "on_runs", noted)
    monkeypatch.setattr(counting, "_read", lambda *given: names.append("count") or read(*given))
    monkeypatch.setattr(Checkpoint, "is_worth", lambda *_: True)
    return names


def counts_in(checkpoint):
    return [path.name for path in (checkpoint / "stages").iterdir() if path.is_dir()]


def assert_same(found, expected):
    assert expected.n_edges > 0
    pd.testing.assert_frame_equal(found.edges, expected.edges)
    assert (found.notes, found.warnings) == (expected.notes, expected.warnings)
    assert found.settings == expected.settings


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize("options", [{"route": "wide"}, {"groups": "author", "covariates": "kind"}])
def test_a_resumed_fit_repeats_no_stage(posts, tmp_path, work, options, in_memory):
    def fit():
        data = pd.read_json(posts, lines=True) if in_memory else posts
        return ig.fit(data, text="body", checkpoint=tmp_path / "kept", **options)

    first = fit()
    assert {"count", "survey", "marginals", "gram"} <= set(work)
    work.clear()
    assert_same(fit(), first)
    assert not {"count", "survey", "marginals", "gram", "transpose"} & set(work)
    remove_checkpoint(tmp_path / "kept")
    assert not (tmp_path / "kept").exists()


def test_the_counts_outlast_a_call_that_fails_and_serve_other_options(posts, tmp_path, work):
    kept = tmp_path / "kept"
    with pytest.raises(ig.InputError, match="two columns or more"):
        ig.fit(posts, text="body", min_df=5000, checkpoint=kept)
    found = ig.fit(posts, text="body", min_df=5, checkpoint=kept)
    assert work.count("count") == work.count("survey") == 1
    pd.testing.assert_frame_equal(found.edges, ig.fit(posts, text="body", min_df=5).edges)


def test_other_text_or_another_tokenizer_never_takes_the_counts(posts, tmp_path, work):
    kept = tmp_path / "kept"
    first = ig.fit(posts, text="body", tokenizer=str.split, checkpoint=kept)
    own = counts_in(kept)
    with pytest.raises(ig.InputError, match="another run"):
        ig.fit(posts, text="body", tokenizer=lambda text: text.split()[1:], checkpoint=kept)
    text = posts.read_text()
    posts.write_text(text.replace("word1 ", "word2 "))  # of the same size
    with pytest.raises(ig.InputError, match="another run"):
        ig.fit(posts, text="body", tokenizer=str.split, checkpoint=kept)
    assert counts_in(kept) == own

    posts.write_text(text)
    os.utime(posts, (1, 1))
    work.clear()
    assert_same(ig.fit(posts, text="body", tokenizer=str.split, checkpoint=kept), first)
    assert "count" in work and "survey" not in work
    assert len(counts_in(kept)) == 1


def test_workers_need_not_see_the_checkpoint(posts, tmp_path, work, monkeypatch):
    kept = tmp_path / "kept"
    monkeypatch.setattr(backends.Threads, "sees", lambda _, place: str(kept) not in place.path)
    first = ig.fit(posts, text="body", checkpoint=kept)
    assert not any("cannot see" in note for note in first.notes)
    assert_same(ig.fit(posts, text="body", checkpoint=kept), first)
    assert work.count("count") == 1
