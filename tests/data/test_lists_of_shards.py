"""Lists of files, and several stores, as the shards of one matrix."""

import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import iggl_dask as ig
from iggl_dask.data.opening import describe, open_source
from iggl_dask.data.path_lists import paths_in
from iggl_dask.scanning.run import _shown
from tests.cli.test_commands import run
from tests.data.reading import read
from tests.samples import assert_same_graph, latent

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
WORDS = ["apple", "bread", "cheese", "école", "fig", "hat", "jam", "kettle", "mill", "zebra"]
ALL = {"text": "body", "passages": "all"}


def posts(month, words, n=80):
    rng = np.random.default_rng(len(words))
    texts = [" ".join(rng.choice(words, rng.integers(4, 12))) for _ in range(n)]
    texts[::2] = [f"{text} bread cheese bread cheese" for text in texts[::2]]
    return pd.DataFrame(
        {"id": [f"post_{month}{k}" for k in range(n)], "body": texts, "month": month}
    )


JAN, FEB = posts("jan", WORDS[:8]), posts("feb", WORDS[1:])
BOTH = pd.concat([JAN, FEB], ignore_index=True)
STORES = ["months/1.zarr", "months/10.zarr"]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def months():
    for name, store, table in zip(["jan", "feb"], STORES, [JAN, FEB], strict=True):
        table.to_json(f"{name}.jsonl", orient="records", lines=True)
        ig.ingest(table, store, **ALL)


def stores_of(*shards, **options):
    for number, shard in enumerate(shards):
        ig.ingest(shard, f"{number}.zarr", **options)
    return [f"{number}.zarr" for number in range(len(shards))]


def column(data, name):
    with open_source(data) as source:
        return source.attributes.column(name)


def assert_same_matrix(found, expected):
    assert (found.names, found.levels) == (expected.names, expected.levels)
    np.testing.assert_array_equal(found.values, expected.values)


def test_files_are_read_in_the_order_given(months):
    expected, files = read(BOTH, **ALL), ["jan.jsonl", "feb.jsonl"]
    forms = files, tuple(map(Path, files)), map(Path, files), np.array(files), ["j*l", "feb.jsonl"]
    for data in forms:
        assert_same_matrix(read(data, **ALL), expected)


def test_listed_text_files_are_named_from_their_common_folder():
    files = [Path("2021/a.txt"), Path("2020/a.txt")]
    for file in files:
        file.parent.mkdir()
        file.write_text("red apple")
    ig.ingest(files, "store", text="files")
    assert column("store", "file").tolist() == ["2021/a.txt", "2020/a.txt"]


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (["jan.jsonl", "march.jsonl"], r"march\.jsonl does not exist"),
        (["my posts of may.csv.gz", "june.csv"], r"may\.csv\.gz does not exist, nor do 1 more"),
        (["months", "weeks"], "weeks does not exist"),
        ([Path("weeks")], "weeks does not exist"),
        (["jan.jsonl", STORES[0]], "both stores"),
        (["months", STORES[0]], r"1\.zarr 2 times"),
    ],
)
def test_a_faulty_list_is_refused(months, data, said):
    with pytest.raises(ig.IgglError, match=said):
        read(data)


def test_documents_are_not_looked_for_one_by_one(monkeypatch):
    looked_for = []
    monkeypatch.setattr(os.path, "lexists", lambda path: bool(looked_for.append(path)))
    assert paths_in(BOTH["body"].tolist()) is None and len(looked_for) == 1
    assert paths_in(WORDS * 100) is None and len(looked_for) <= 9
    assert paths_in(["https://example.com/a", "notes.txt", "what a fine day"]) is None
    assert paths_in([["a.csv"], ["b.csv"]]) is None
    assert read(pd.Series(["red.txt", "blue.txt"])).names == ["blue", "red", "txt"]


def test_a_list_is_shown_without_secrets():
    data = ["s3://key:hush@bucket/a.zarr?token=hush", Path("b.zarr")]
    assert _shown(data) == "s3://bucket/a.zarr, b.zarr"


def test_stores_give_the_counts_of_their_texts_together_and_stay_in_place(months):
    expected = read(BOTH, **ALL)
    for data in STORES, "months/*.zarr", "months":
        assert_same_matrix(found := read(data), expected)
        assert found.location.endswith(STORES[0]) and "count as zero" in found.notes
    np.testing.assert_array_equal(read(STORES[::-1]).values[:80], expected.values[80:])
    whole, parts = describe(STORES), [describe(store) for store in STORES]
    assert whole.is_sparse and whole.n_nonzero == np.count_nonzero(expected.values)
    assert whole.stored_bytes == sum(part.stored_bytes for part in parts)

    ig.ingest(STORES, STORES[0], overwrite=True)
    assert_same_matrix(read(STORES[0]), expected)
    assert column(STORES[0], "id").tolist() == BOTH["id"].tolist()


def test_stores_serve_a_fit_and_its_questions(months):
    options = {"covariates": "month", "n_edges": 5}
    graph = ig.fit(STORES, **options)
    assert_same_graph(graph, ig.fit(BOTH, **ALL, **options))
    assert graph.settings["data"] == ", ".join(STORES)
    assert "1.zarr, 10.zarr" in str(graph.summary())
    rows = graph.rows_behind("bread", "cheese", STORES, n=60)
    assert rows["name"].tolist() == BOTH["id"][rows["row"]].tolist() and rows["row"].max() >= 80
    pd.testing.assert_frame_equal(graph.retest(STORES), graph.retest(BOTH, text="body"))


def test_the_command_takes_several_inputs(months):
    assert "160 rows × 10 columns" in run("info", *STORES)
    assert "160 rows" in run("ingest", "jan.jsonl", "feb.jsonl", "--text", "body", "-o", "all")
    assert "Name the store" in run("ingest", "jan.jsonl", "feb.jsonl", "other", code=2)
    assert "weeks does not exist" in run("info", "days/*", "weeks", code=1)
    run("compare", *STORES, "--by", "month", "--edges", "5", "-o", "out")
    assert sorted(ig.load("out").groups) == ["feb", "jan"]
    assert "post_feb" in run("rows-behind", "out", "bread", "cheese", *STORES, "-n", "60")


def test_a_passage_that_two_stores_share_counts_in_each():
    quoted = " ".join(WORDS)
    found = read(stores_of([quoted, quoted], [quoted, quoted]))
    assert found.values.sum(axis=1).tolist() == [10, 0, 10, 0]
    assert "Each store keeps its own first copy" in found.notes


def test_pieces_of_different_stores_are_different_units():
    long, short = ["red apple green pear"] * 10, ["red pear"] * 2
    stores = stores_of(long, short, long, split=2, passages="all")
    expected = [*np.arange(10).repeat(2), 10, 11, *np.arange(12, 22).repeat(2)]
    assert column(stores, "document").tolist() == expected


def test_an_attribute_that_a_store_lacks_is_missing_there():
    stores = stores_of(JAN.assign(stars=4), FEB, **ALL)
    np.testing.assert_array_equal(column(stores, "stars"), [4] * 80 + [np.nan] * 80)
    assert "1.zarr has no 'stars'" in read(stores).notes


def test_batches_of_cells_stay_categories():
    def cells(batch):
        obs = pd.DataFrame({"batch": pd.Categorical([batch] * 2)}, index=["a", "b"])
        return anndata.AnnData(sparse.csr_matrix(np.eye(2)), obs)

    batches = column(stores_of(cells("1"), cells("2")), "batch")
    assert batches.dtype == "category" and batches.tolist() == ["1", "1", "2", "2"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"clean": False}, "clean=True.*clean=False"),
        ({"ngrams": 2}, r"ngrams=\(1, 1\).*ngrams=\(1, 2\)"),
        ({"split": 3}, "split=None.*split=3"),
        ({"tokenizer": str.split}, "tokenizer=None.*a function as tokenizer"),
        ({"passages": "once"}, "passages='all'.*passages='once'"),
        ({"vocabulary": WORDS[1:]}, "lacks 'apple'.*counted with a vocabulary"),
    ],
)
def test_stores_that_were_counted_differently_are_refused(options, said):
    ig.ingest(JAN, "a.zarr", **ALL)
    ig.ingest(FEB, "b.zarr", **ALL | options)
    with pytest.raises(ig.InputError, match=said):
        read("*.zarr")


def test_tables_are_matched_by_their_names_and_levels():
    first = pd.DataFrame({"x": [1.5, 2, 0], "site": ["rome", "oslo", None], "n": [3, 0, 300]})
    second = pd.DataFrame({"n": [1, 5, 1], "x": [np.nan, 1, 4], "site": ["rome", "bern", "rome"]})
    assert_same_matrix(read(stores_of(first, second)), read(pd.concat([first, second])))


def test_one_sparse_store_makes_the_whole_sparse():
    stores = stores_of(np.ones((2, 3)), sparse.csr_array(np.eye(3)))
    np.testing.assert_array_equal(read(stores).values, np.vstack([np.ones((2, 3)), np.eye(3)]))
    assert ig.ingest(stores, "all").is_sparse


def scale(*levels):
    return pd.DataFrame({"x": 1.5, "size": pd.Categorical(levels * 2, levels, ordered=True)})


def test_a_scale_keeps_its_order_if_one_store_has_it_all():
    found = read(stores_of(scale("small", "large"), scale("small", "medium", "large")))
    assert found.ordered == ["size"] and found.levels["size"] == ["small", "medium", "large"]
    assert found.values[:, 1].tolist() == [0, 2, 0, 2, 0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize(
    ("second", "said"),
    [
        (scale("small", "large").assign(y=2.5), "lacks 'y'.*Only in counts of text"),
        (scale("large", "small"), "no one scale"),
        (scale("small", "large").assign(size=0.5), "categories in one"),
        (["red apple"], "from a matrix or table.*from text"),
    ],
)
def test_tables_that_differ_are_refused(second, said):
    with pytest.raises(ig.InputError, match=said):
        read(stores_of(scale("small", "large"), second))


def test_nothing_beside_the_stores_is_lost_in_silence(months):
    Path("months/README.md").write_text("Posts")
    assert "README.md" in read("months").notes
    zarr.save_array("months/2.zarr", np.eye(2))
    with pytest.raises(ig.InputError, match=r"and also '2\.zarr'"):
        read("months/*.zarr")
    with pytest.raises(ig.InputError, match="from another program"):
        read([STORES[0], "months/2.zarr"])


def test_stores_in_a_bucket(s3_bucket):
    for name in "ab":
        ig.ingest(np.ones((1, 1)), f"{s3_bucket}/all/{name}")
    assert describe(f"{s3_bucket}/all").n_rows == describe(f"{s3_bucket}/all/*").n_rows == 2


def test_the_estimator_takes_a_list_of_files():
    table = pd.DataFrame(latent(100, 4)).add_prefix("v")
    table[:60].to_csv("a.csv", index=False)
    table[60:].to_csv("b.csv", index=False)
    model = ig.IGGL(loss="gaussian", lam=0.2).fit(["a.csv", "b.csv"])
    np.testing.assert_allclose(model.transform(["a.csv", "b.csv"]), model.transform(table))
