"""What a row is."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import signal, sparse

import iggl_dask as ig
from tests.data.reading import read
from tests.ordinary.samples import counts, normal, quick, warned
from tests.samples import assert_same_graph

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")


def test_a_matrix_of_pairs(tmp_path):
    table = normal(500, 12)
    table.corr().round(2).to_csv(tmp_path / "r.csv")
    lower = table.corr().where(np.tri(12, dtype=bool))
    for form in (table.corr(), np.cov(3 * table.T), tmp_path / "r.csv", lower):
        assert "from_covariance" in warned(form, "gaussian", lam=0.9)
    assert "from_covariance" not in warned(table[:12], lam=0.9)


def test_a_log_of_events():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.integers(1, [200, 90, 6], (3000, 3)))
    named = (log % 60).set_axis(["userId", "movieId", "rating"], axis=1)[:900]
    for form in (
        log,
        log.sort_values(0).to_numpy(),
        named,
        log.assign(t=rng.integers(1e9, 2e9, 3000)),
    ):
        assert "triplets" in warned(form, "gaussian")
    assert len(quick(log, triplets=[0, 1, 2]).names) == 89
    with pytest.raises(ig.InputError, match="triplets"):
        quick(log.assign(user=log[0].map("u{}".format)).drop(columns=0))
    assert "triplets" not in warned(counts(3000, 4, level=4)) + warned(
        (50 + 12 * normal(m=3)).round()
    )


def series(rho, n=300, m=12):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(n, m)), axis=0)


def test_rows_that_follow_each_other():
    trends = series(0) + np.linspace(0, 30, 300)[:, None]
    some = np.c_[series(1, m=3), series(0, m=15)]
    slow_counts = np.random.default_rng(0).poisson(np.exp(1 + series(0.9) / 3))
    for form in (
        series(0.9),
        series(0.6),
        series(1, 60),
        series(0.9, 9000),
        trends,
        some,
        slow_counts,
    ):
        assert "autocorrelated" in warned(form, lam=0.5)
    assert not warned(np.diff(series(1), axis=0))
    assert not warned(trends, covariates=np.arange(300.0))


def test_repeated_measures_and_their_remedy():
    rows = normal(600) + 1.5 * np.repeat(normal(100, seed=1).to_numpy(), 6, axis=0)
    assert "groups=" in warned(rows) and not warned(rows, groups=np.arange(600) // 6)


def test_sorted_rows_are_no_series():
    by_kind = normal(600) + np.repeat([0, 2, 4], 200)[:, None]
    by_length = counts().assign(total=lambda t: t.sum(axis=1)).sort_values("total")
    for form in (normal().sort_values("v3"), by_kind, by_length.drop(columns="total")):
        assert not warned(form)


def test_a_row_of_totals_with_no_label():
    assert "row of totals" in warned(np.vstack([counts(), counts().sum()]))


NAMES = [f"S{k}" for k in range(300)]
TABLE = counts().set_axis(NAMES)
BESIDE = {
    "covariates": pd.DataFrame({"site": ["a", "b", "b"] * 100, "x": normal(300).v0.array}, NAMES),
    "weights": pd.Series(np.arange(300) % 4 + 1, NAMES),
    "offset": np.log(TABLE.sum(axis=1)),
    "groups": pd.Series(np.arange(300) // 3, NAMES),
    "mean": np.log(TABLE + 1) / 2,
}


@pytest.mark.parametrize("role", BESIDE)
def test_labelled_values_are_matched_by_label(role):
    given = BESIDE[role]
    shuffled = given.sample(frac=1, random_state=0)
    shuffled = shuffled.iloc[:, ::-1] if role == "mean" else shuffled
    graph, expected = (ig.fit(TABLE, **{role: each}) for each in (shuffled, given))
    assert_same_graph(graph, expected)
    assert f"{role} was matched" in " ".join(graph.notes)
    assert "was matched" not in " ".join(expected.notes)


def test_labels_come_from_every_kind_of_input(tmp_path):
    weights = BESIDE["weights"]
    TABLE.to_csv(tmp_path / "t.csv")
    TABLE.T.to_csv(tmp_path / "flipped.csv")
    (cells := anndata.AnnData(TABLE)).write_h5ad(tmp_path / "t.h5ad")
    expected, more = quick(TABLE, weights=weights), pd.concat([weights[::-1], pd.Series({"z": 9})])
    for form in (tmp_path / "t.csv", tmp_path / "t.h5ad", cells, TABLE.reset_index()):
        assert_same_graph(quick(form, weights=more), expected)
    assert_same_graph(quick(tmp_path / "flipped.csv", weights=more, transpose=True), expected)
    by = pd.Series(["a"] * 100 + ["b"] * 200, NAMES)
    first, second = (ig.compare(TABLE, by=each).p_value for each in (by, by[::-1]))
    assert first == second


def test_labels_that_cannot_settle_the_order():
    weights, plain = BESIDE["weights"], TABLE.reset_index(drop=True)
    with pytest.raises(ig.InputError, match="lacks 'S7'"):
        quick(TABLE, weights=weights.rename({"S7": "s7"})[::-1])
    by_position = quick(TABLE, weights=weights.to_numpy())
    assert_same_graph(quick(TABLE, weights=weights.reset_index(drop=True)), by_position)
    assert "to_numpy" in warned(plain[::-1], weights=weights.reset_index(drop=True))


def test_metrics_match_by_name():
    table = normal()
    graph, other = quick(table), quick(table[[*table.columns[3:], *table.columns[:3]]])
    frame = pd.DataFrame(other.precision.toarray(), other.names, other.names)
    assert ig.metrics.edge_f1(graph, other) == ig.metrics.identification_rate(graph, frame) == 1
    assert ig.metrics.bregman_divergence(graph, other) < 1e-6
    assert ig.metrics.edge_f1(graph, other.precision) < 1
    assert ig.metrics.edge_f1(graph, quick(table.to_numpy())) == 1
    with pytest.raises(ig.InputError, match="has 'v0', 'x'"):
        ig.metrics.edge_f1(graph, quick(table.rename(columns={"v0": "x"})))


def test_a_word_list_as_long_as_the_rows(tmp_path):
    matrix, words = TABLE.to_numpy().T, np.array(list(TABLE))
    scipy.io.savemat(tmp_path / "cell.mat", {"X": matrix, "wordlist": words.astype(object)})
    scipy.io.savemat(tmp_path / "char.mat", {"X": sparse.csc_array(1.0 * matrix), "vocab": words})
    np.savez(tmp_path / "t.npz", X=matrix, terms=words)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["X"], file["gene_names"] = matrix, words.astype("S")
    for path in sorted(tmp_path.iterdir()):
        with pytest.raises(ig.InputError, match=r"number of rows.*--transpose"):
            read(path)
        found = read(path, 10**6, transpose=True)
        assert np.array_equal(found.values, TABLE) and len(read(path, transpose=False).names) == 300
        assert found.names == list(words) or path.suffix != ".mat"


@pytest.mark.parametrize(
    ("matrix", "barcodes", "genes", "in_rows"),
    [
        ("GSM1-matrix.mtx", "GSM1-barcodes.tsv", None, True),
        ("GSM1_counts.mtx", "GSM1_barcodes.txt", "GSM1_genes.txt", True),
        ("cells_x_genes.mtx", "cells_x_genes.barcodes.txt", "cells_x_genes.genes.txt", False),
        ("matrix.mtx", "barcodes.tsv", "features.tsv", False),
    ],
)
def test_lists_beside_a_matrix_tell_its_sides(tmp_path, matrix, barcodes, genes, in_rows):
    scipy.io.mmwrite(
        tmp_path / matrix, sparse.coo_array((TABLE.T if in_rows else TABLE).to_numpy())
    )
    (tmp_path / barcodes).write_text("\n".join(NAMES))
    if genes:
        (tmp_path / genes).write_text("\n".join(TABLE))
    for given in (tmp_path, tmp_path / matrix):
        found = read(given, 10**6)
        assert np.array_equal(found.values, TABLE) and (found.names == list(TABLE)) == bool(genes)


def test_headers_that_put_the_variables_in_rows():
    barcodes = [
        "".join(each) + "-1" for each in np.random.default_rng(0).choice(list("ACGT"), (20, 16))
    ]
    for table in (TABLE.set_axis(barcodes, axis=1), TABLE.rename_axis("gene_id").reset_index()):
        assert "--transpose" in warned(table) and not warned(table, transpose=False)
