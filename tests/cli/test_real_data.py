"""The public data sets, through the command line, as they lie."""

import pytest

import iggl_dask as ig
from tests.cli.test_commands import run
from tests.samples import assert_same_graph, edge_set


def fitted(path, out, *flags):
    run("fit", path, "-o", out, *flags)
    graph = ig.load(out)
    assert graph.converged
    return graph


@pytest.mark.parametrize(
    ("file", "loss", "name"),
    [
        ("sp500/prices.csv.gz", "tukey", "MMM"),
        ("tdt2/TDT2.mat", "poisson", "0"),
        ("kos/docword.kos.txt.gz", "poisson", "bush"),
        ("ap/ap.dat", "poisson", "percent"),
        ("amgut/amgut1_counts.csv.gz", "poisson", "326792"),
        ("senate109/votes.csv.gz", "bernoulli", "KYL (R AZ)"),
        ("bfi/bfi.csv.gz", "ordinal", "A1"),
    ],
)
def test_each_data_set_fits(real_data, tmp_path, file, loss, name):
    graph = fitted(real_data / file, tmp_path / "out", "--top", 150, "--edges", 60)
    # The boilerplate words of kos are copies of each other, so their edges enter together.
    assert graph.n_edges == (63 if "kos" in file else 60)
    assert graph.losses[graph.names.index(name)] == loss


def test_too_many_columns_get_the_fix(real_data, tmp_path, monkeypatch):
    monkeypatch.setattr("iggl_dask.engine.memory.memory_here", lambda: 16e9)
    said = run("fit", real_data / "tdt2/TDT2.mat", "--loss", "tukey", "-o", tmp_path, code=1)
    assert "--top" in said and "several passes" in said


def test_a_whole_vocabulary_needs_no_option(real_data, tmp_path):
    graph = fitted(real_data / "ap/ap.dat", tmp_path / "out")
    assert len(graph.names) == 10_473 and graph.converged
    assert {("hong", "kong"), ("aires", "buenos")} <= {tuple(sorted(e)) for e in edge_set(graph)}


def test_the_newsgroups_forms_give_one_graph_of_four_topics(real_data, tmp_path):
    folder = real_data / "20news_rec"
    flags = "--stop-words", folder / "stopwords_smart.txt", "--top", 1000, "--edges", 2000
    first, second = (
        fitted(folder / f"counts.{form}.gz", tmp_path / form, *flags)
        for form in ("mtx", "svmlight")
    )
    assert_same_graph(first, second)
    topics = {("cup", "stanley"), ("jays", "sox"), ("manual", "transmission"), ("bike", "ride")}
    assert topics <= edge_set(first)


def test_the_10x_forms_give_one_graph(real_data, tmp_path):
    forms = "filtered_feature_bc_matrix", "filtered_feature_bc_matrix.h5", "counts.h5ad"
    first, *others = (
        fitted(real_data / "tenx_v3" / form, tmp_path / form, "--edges", 50) for form in forms
    )
    assert len(first.names) == 507
    for other in others:
        assert other.names == first.names
        assert_same_graph(first, other)
