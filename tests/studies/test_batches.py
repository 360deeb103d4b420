"""Resampling from batch sums, against resampling of the rows."""

import numpy as np
import pytest
from scipy import sparse

import iggl_dask as ig
from iggl_dask.design.resampling import Draw, batch_of
from iggl_dask.selection import batching
from tests.fitting.test_checkpoints import count_writes
from tests.fitting.test_studies import replicate_strengths, strengths
from tests.samples import UNCORRECTED, counts, data_for, edge_set, latent

N = 5000  # the fewest rows that are resampled in batches unasked
WORDS = ig.simulate.corpus(N, 80, 12).data


def used_batches(result):
    return any("random batches" in note for note in result.notes)


@pytest.mark.parametrize(("resample", "kept"), [("bootstrap", 1.0), ("subsample", 0.5)])
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (latent(N), {}),
        (latent(N), {"covariates": latent(N, 2, 1), "groups": np.arange(N) // 2}),
        (latent(N, 100) + latent(N, 1, 1), {"factors": 1}),
        (sparse.csr_array(counts(N, level=-2)), {"mean": -1.5, **UNCORRECTED}),
    ],
)
def test_a_replicate_is_the_fit_that_weighs_each_row_as_its_batch(data, options, resample, kept):
    study = ig.bootstrap(
        data, lam=0.03, loss="auto" if sparse.issparse(data) else "gaussian", n_replicates=1,
        resample=resample, resample_by="batches", **options,
    )  # fmt: skip
    units = options.get("groups", np.arange(N))
    weights = Draw(resample, 0, 0, high=kept).weights(np.arange(256), 256)
    weights = weights[batch_of(units, units[-1] + 1, 0, 256)]
    graph = ig.fit(data, study.graph.losses[0], lam=0.03, weights=weights, **options)
    moved = np.abs(strengths(graph) - strengths(study.graph)).max()
    share = 0.3 if "factors" in options else 0.1  # their directions stay those of all rows
    assert np.abs(replicate_strengths(study, 0) - strengths(graph)).max() < share * moved


def test_only_many_rows_of_one_pass_take_batches_unasked():
    def takes(data, loss="gaussian", **options):
        return used_batches(ig.bootstrap(data, loss, 0.1, 1, **options))

    assert takes(latent(N))
    assert takes(latent(300), resample_by="batches")
    assert not takes(latent(N - 1))
    assert not takes(latent(N), resample_by="rows")
    assert not takes(latent(N), groups=np.arange(N) // 2)
    assert not takes(data_for("tukey", N), "tukey")
    with pytest.raises(ig.InputError, match=r"Batch sums cannot serve.*tukey"):
        takes(data_for("tukey"), "tukey", resample_by="batches")


def test_leaving_out_the_far_pairs_loses_only_rare_edges(monkeypatch):
    whole = ig.bootstrap(WORDS, n_edges=60, n_replicates=20)
    monkeypatch.setattr(batching, "_FEWEST_PAIRS", 0)
    near = ig.bootstrap(WORDS, n_edges=60, n_replicates=20)
    assert "3,160 pairs" in whole.notes[-1] and "3,160 pairs" not in near.notes[-1]
    assert used_batches(near)
    assert np.abs(near.frequency - whole.frequency).max() < 1 / 6
    np.testing.assert_array_equal(*(each.frequency >= 0.5 for each in (near, whole)))


def test_only_the_seed_changes_the_frequencies():
    def frequency(data, **options):
        return ig.bootstrap(data, n_edges=100, n_replicates=10, **options).frequency

    expected = frequency(WORDS)
    np.testing.assert_array_equal(frequency(WORDS.toarray(), block_bytes=200_000), expected)
    np.testing.assert_array_equal(frequency(WORDS, route="wide"), expected)
    assert np.any(frequency(WORDS, seed=1) != expected)


@pytest.mark.parametrize("select", ["cv", "stars"])
def test_criteria_score_as_they_do_on_rows(select):
    batches, rows = (
        ig.fit_path(latent(N), "gaussian", [0.6, 0.3, 0.1, 0.03], select, resample_by=way)
        for way in ("auto", "rows")
    )
    assert used_batches(batches) and not used_batches(rows)
    np.testing.assert_allclose(batches.scores[select], rows.scores[select], atol=0.03)


@pytest.mark.parametrize("route", ["dense", "wide"])
def test_a_grown_graph_is_resampled_by_either_route(monkeypatch, route):
    data, truth = ig.simulate.gaussian(N, 40)
    study = ig.bootstrap(data, "gaussian", n_replicates=5, route=route)
    stable = study.stable_edges()
    assert set(zip(stable["source"], stable["target"], strict=True)) == edge_set(study.graph)
    assert ig.metrics.edge_f1(study.graph, truth) > 0.95
    assert (stable["lower"] < stable["upper"]).all()
    assert np.abs(stable["lower"] - stable["partial_correlation"]).max() < 0.06


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    def study(n_replicates, **options):
        return ig.bootstrap(WORDS, n_edges=100, n_replicates=n_replicates, **options)

    expected = study(6)
    study(4, checkpoint=tmp_path)
    writes = count_writes(monkeypatch)
    np.testing.assert_array_equal(study(6, checkpoint=tmp_path).frequency, expected.frequency)
    assert {name for name in writes if "replicate" in name} == {"replicate-4", "replicate-5"}
