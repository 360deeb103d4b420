"""A scan answers as the rows do, or says how to scan again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import graphical_lasso

import iggl_dask as ig
from iggl_dask.fitting import problem
from iggl_dask.search import pool
from iggl_dask.selection import batching
from tests.cli.test_commands import run
from tests.samples import assert_same_graph, chain_edges, counts, data_for, edge_set, latent

FIXTURES = Path(__file__).parents[1] / "fixtures"
WORDS = ig.simulate.corpus(5000, 60, 12).data


def reopened(scan, folder):
    scan.save(folder)
    return ig.load(folder)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return reopened(ig.scan(WORDS), tmp_path_factory.mktemp("scan"))


@pytest.mark.parametrize(
    "question",
    [
        {},
        {"n_edges": 40},
        {"lam": 0.05, "penalty": "mcp", "forbidden": [(0, 1)]},
        {"lam": 0.05, "guard_rare": False, "count_noise": 0},
        {"fdr": 0.01, "factors": 2},
        {"select": "cv", "n_lams": 6},
    ],
)
@pytest.mark.filterwarnings("ignore:.* chose the ", "ignore:Only 0 of the 2 factors")
def test_a_fit_equals_the_fit_from_the_rows(scan, question):
    found, expected = ig.fit(scan, **question), ig.fit(WORDS, **question)
    assert_same_graph(found, expected)
    pd.testing.assert_frame_equal(found.edges, expected.edges, atol=1e-7)
    pd.testing.assert_frame_equal(found.coefficients, expected.coefficients)


def test_a_study_equals_the_study_of_the_rows(scan):
    found, expected = (ig.bootstrap(each, n_edges=80, n_replicates=8) for each in (scan, WORDS))
    assert 0 < np.mean(expected.edges["frequency"] < 1) < 1
    np.testing.assert_array_equal(found.frequency, expected.frequency)


def test_a_mixed_table_keeps_its_names_levels_and_covariates(tmp_path):
    z = latent(600, 5)
    table = pd.DataFrame({"a": z[:, 0], "=b": z[:, 1] > 0, "age": z[:, 3], "flat": 1.0})
    table["kind"] = np.array(["x", "y", "z"])[np.digitize(z[:, 2], [-0.5, 0.5])]
    options = {"loss": {"a": "huber"}, "covariates": ["age"], "weights": np.linspace(1, 2, 600)}
    found = ig.fit(reopened(ig.scan(table, **options), tmp_path))
    expected = ig.fit(table, **options)
    assert_same_graph(found, expected)
    assert (found.coordinates, found.losses) == (expected.coordinates, expected.losses)


def test_a_wide_scan(tmp_path):
    words = ig.simulate.counts(2000, 300).data
    scan = reopened(ig.scan(words, route="wide"), tmp_path)
    for question in ({}, {"n_edges": 60}):
        found, expected = (
            ig.bootstrap(data, n_replicates=3, **question, **options)
            for data, options in ((scan, {}), (words, {"route": "wide"}))
        )
        assert_same_graph(found.graph, expected.graph, 1e-4)
        assert found.graph.n_edges > 50
        np.testing.assert_array_equal(found.frequency == 1, expected.frequency == 1)
    with pytest.raises(
        ig.InputError, match=r"the threshold of this scan.*scan again with lam=0.001"
    ):
        ig.fit(scan, lam=0.001)
    with pytest.raises(ig.InputError, match="scan again with n_edges=12000"):
        ig.fit(scan, n_edges=12_000)


def test_a_wide_scan_says_when_it_lacks_pairs():
    scan = ig.scan(ig.simulate.gaussian(500, 600).data, "gaussian", route="wide", fdr=1e-6)
    with pytest.warns(ig.IgglWarning, match="taken as 0"):
        assert ig.fit(scan, fdr=0.2).n_edges > ig.fit(scan).n_edges


@pytest.mark.parametrize(
    ("ask", "remedy"),
    [
        (lambda scan: ig.fit(scan, top=10), "scan again with top=10"),
        (lambda scan: ig.fit(scan, "gaussian"), "scan again with loss='gaussian'"),
        (lambda scan: ig.fit(scan, covariates=[0]), "scan again with covariates"),
        (lambda scan: ig.bootstrap(scan, resample_by="rows"), "no rows to weigh"),
        (lambda scan: ig.bootstrap(scan, factors=1), "scan again with factors=1"),
        (lambda scan: ig.compare(scan, by=0), "needs the rows"),
        (lambda scan: ig.IGGL().fit(scan), "needs the rows"),
        (lambda _: ig.scan(WORDS, penalty="mcp"), "Give it to fit"),
        (lambda _: ig.scan(data_for("tukey")), "one pass.*tukey.*huber"),
    ],
)
def test_a_question_that_it_cannot_answer(scan, ask, remedy):
    with pytest.raises(ig.InputError, match=remedy):
        ask(scan)


def test_too_dense_a_study_is_refused_until_it_is_scanned_for(monkeypatch):
    monkeypatch.setattr(batching, "_FEWEST_PAIRS", 0)
    monkeypatch.setattr(problem, "DENSE", problem.DENSE._replace(nearest_pairs=1))
    with pytest.raises(ig.InputError, match=r"lacks the batch sums.*Scan again"):
        ig.bootstrap(ig.scan(WORDS), n_edges=900, n_replicates=2)
    assert not ig.bootstrap(ig.scan(WORDS, n_edges=900), n_edges=900, n_replicates=2).warnings


def test_a_scan_with_the_sums_of_another_search_still_resamples_its_default_graph(monkeypatch):
    """Scans of earlier releases kept other pairs around the edges."""
    monkeypatch.setattr(batching, "_FEWEST_PAIRS", 0)
    monkeypatch.setattr(problem, "DENSE", problem.DENSE._replace(nearest_pairs=1))
    right = ig.bootstrap(WORDS, n_replicates=20, resample_by="batches")
    with monkeypatch.context() as earlier:
        earlier.setattr(pool, "_RIVAL_FROM", 10)
        scan = ig.scan(WORDS)
    with pytest.warns(ig.IgglWarning, match="no batch sums for .* pairs around"):
        study = ig.bootstrap(scan, n_replicates=20)
    both = right.stable_edges().merge(study.edges, on=["source", "target"])
    assert len(both) == len(right.stable_edges()) > 10
    assert (both["frequency_x"] - both["frequency_y"]).abs().mean() < 0.05


def test_damage_and_later_versions_are_refused(scan, tmp_path):
    scan.save(tmp_path)
    with pytest.raises(ig.StorageError, match="already holds a scan"):
        scan.save(tmp_path)
    sums, manifest = tmp_path / "scan.npz", tmp_path / "scan.json"
    sums.write_bytes(sums.read_bytes()[:-1] + b"x")
    with pytest.raises(ig.StorageError, match="fails its checksum"):
        ig.fit(tmp_path)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(ig.StorageError, match="Upgrade"):
        ig.load(tmp_path)
    manifest.unlink()
    with pytest.raises(ig.StorageError, match="damaged or incomplete"):
        ig.fit(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("route", ["dense", "wide"])
@pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
def test_the_frozen_scans_still_answer(route, version):
    """They are of `counts(300)`, with one factor."""
    frozen = FIXTURES / f"scan_v{version}" / route
    found = ig.bootstrap(frozen, lam=0.2, n_replicates=5)
    options = {"factors": 1, "route": route, "resample_by": "batches"}
    expected = ig.bootstrap(counts(300), lam=0.2, n_replicates=5, **options)
    assert_same_graph(found.graph, expected.graph, 1e-4)
    np.testing.assert_allclose(found.estimates.toarray(), expected.estimates.toarray(), atol=1e-3)
    study = ig.bootstrap(frozen, n_replicates=2)
    assert_same_graph(study.graph, ig.fit(counts(300), factors=1), 1e-4)
    assert ("one family" in " ".join(study.notes)) == (version == 1)


def test_commands_need_only_the_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ig.ingest(WORDS, "words.zarr")
    run("scan", "words.zarr", "--top", 30, "-o", "scan")
    shutil.rmtree("words.zarr")
    assert "Scan: 30 variables" in run("info", "scan")
    run("bootstrap", "scan", "--edges", 20, "--replicates", 3, "-o", "study")
    assert_same_graph(ig.load("study").graph, ig.fit(WORDS, top=30, n_edges=20))
    assert "scan again with top=10" in run("path", "scan", "--top", 10, "-o", "path", code=1)


def test_a_published_matrix(tmp_path):
    rows = pd.DataFrame(latent(1000)).rename(columns=str)
    printed = rows.corr().where(np.tri(8, dtype=bool)).iloc[::-1]
    scan = reopened(ig.Scan.from_covariance(printed, 1000), tmp_path)
    assert edge_set(ig.fit(scan)) == chain_edges(8)
    expected = graphical_lasso(rows.corr().to_numpy(), 0.1, tol=1e-8, enet_tol=1e-10)[1]
    np.testing.assert_allclose(ig.fit(scan, lam=0.1).precision.toarray(), expected, atol=1e-3)
    found = ig.fit(ig.Scan.from_covariance(rows.cov(ddof=0), 1000), select="ebic")
    assert_same_graph(found, ig.fit(rows, "gaussian", select="ebic"), 1e-4)
    with pytest.raises(ig.InputError, match="no rows to resample"):
        ig.bootstrap(scan)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((5, 3)), "square"),
        ([[1, 0.5], [0.2, 1]], "0.5, and 0.2 opposite"),
        ([[1, 1.2], [1.2, 1]], "from −1 to 1"),
        ([[1, ".3**"], [0.3, 1]], "stars"),
        ([[0, 0.3], [0.3, 0]], "variance of '0' is 0"),
    ],
)
def test_a_matrix_that_is_no_covariance(matrix, message):
    with pytest.raises(ig.InputError, match=message):
        ig.Scan.from_covariance(matrix, 100)
