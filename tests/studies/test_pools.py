"""Replicates of the default graph of many variables: a choice among its edges and their rivals."""

import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import iggl_dask as ig
from benchmarks import default_graph_data as made
from benchmarks.recurrence import halves, recurs
from iggl_dask.engine.progress import Progress
from tests.fitting.test_checkpoints import count_writes
from tests.samples import counts, edge_set, with_cells_set

FIXTURES = Path(__file__).parents[1] / "fixtures"
WORDS = made.bursty_tree(0, 3000, 900).data
WIDE = {"route": "wide", "count_noise": 0.5}


@pytest.fixture(scope="module")
def study():
    return ig.bootstrap(WORDS, n_replicates=40, **WIDE)


def of_the_graph(study):
    return study.stable_edges(1e-9).query("partial_correlation != 0")


def test_replicates_are_centred_on_the_graph(study):
    edges, nodes = of_the_graph(study), study.nodes
    assert 0.9 < study.union_sizes.mean() / study.graph.n_edges < 1.2
    assert study.graph.n_edges < len(study.pairs) <= study.graph.n_edges + 900
    assert edges["partial_correlation"].between(edges["lower"], edges["upper"]).mean() > 0.98
    assert nodes["strength"].between(nodes["strength_lower"], nodes["strength_upper"]).mean() > 0.95
    assert not study.warnings


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (WORDS, WIDE),
        (ig.simulate.counts(2000, 200).data, {"resample_by": "batches"}),
        (ig.simulate.counts(2000, 200).data, {"resample_by": "rows"}),
        (ig.simulate.counts(2000, 40).data, {"resample_by": "batches"}),
        (with_cells_set(ig.simulate.gaussian(600, 190).data, np.nan, 0.1), {"loss": "gaussian"}),
    ],
    ids=["wide", "filled", "rows", "all pairs", "missing cells"],
)
def test_a_replicate_of_all_rows_has_the_graphs_own_sizes(data, options):
    study = ig.bootstrap(data, n_replicates=1, resample="subsample", fraction=1, **options)
    edges = study.edges.query("partial_correlation != 0 and frequency == 1")
    assert len(edges) > 0.97 * max(study.graph.n_edges, study.union_sizes[0])
    assert np.quantile(abs(edges["lower"] - edges["partial_correlation"]), 0.9) < 2e-3


def test_rows_and_batches_follow_one_rule():
    data = ig.simulate.gaussian(600, 190).data
    rows, batches = (
        ig.bootstrap(data, "gaussian", n_replicates=30, resample_by=way)
        for way in ("rows", "batches")
    )
    (note,) = (each for each in rows.notes if "rivals" in each)
    assert note in batches.notes
    assert (
        abs(of_the_graph(rows)["frequency"].mean() - of_the_graph(batches)["frequency"].mean())
        < 0.03
    )


def test_among_few_variables_any_pair_may_enter():
    study = ig.bootstrap(ig.simulate.gaussian(200, 30).data, "gaussian", n_replicates=30)
    assert len(study.pairs) > study.graph.n_edges + 30


@pytest.mark.parametrize("seed", range(2))
def test_a_study_that_is_interrupted_and_extended_equals_a_straight_one(
    study, seed, tmp_path, monkeypatch
):
    rng, saved = np.random.default_rng(seed), []
    for n_replicates, n_threads in (25, 1), (25, 3), (40, 2):
        with (
            monkeypatch.context() as patch,
            dask.config.set(num_workers=n_threads),
            pytest.raises(KeyboardInterrupt),
        ):
            saved.append(count_writes(patch, interrupt_at=rng.integers(8, 18)))
            ig.bootstrap(WORDS, n_replicates=n_replicates, checkpoint=tmp_path, **WIDE)
    saved.append(count_writes(monkeypatch))
    resumed = ig.bootstrap(WORDS, n_replicates=40, checkpoint=tmp_path, **WIDE)
    assert sum("replicate" in name for names in saved for name in names) == 40
    np.testing.assert_array_equal(resumed.frequency, study.frequency)
    pd.testing.assert_frame_equal(resumed.stable_edges(), study.stable_edges(), atol=1e-7)


def test_each_replicate_is_saved_and_shown_as_it_ends(tmp_path, monkeypatch):
    shown = {}

    def update(_, step, done, total):
        if step == "Fitting replicates":
            shown[done] = len(list(tmp_path.glob("replicate-*")))

    monkeypatch.setattr(Progress, "update", update)
    ig.bootstrap(WORDS, n_replicates=12, checkpoint=tmp_path, **WIDE)
    assert shown == {number: number for number in range(12)}
    assert max(file.stat().st_size for file in tmp_path.glob("replicate-*")) < 20_000


def test_a_scan_gives_the_study_of_the_rows():
    expected = ig.bootstrap(ig.scan(WORDS, **WIDE), n_replicates=20)
    found = ig.bootstrap(WORDS, n_replicates=20, **WIDE)
    assert not expected.warnings
    assert np.abs(found.frequency - expected.frequency)[found.frequency > 0].mean() < 0.03


def test_recurrence_is_nearer_the_truth_than_frequency():
    first, second = halves(made.bursty_tree(1, 6000, 1200).data, seed=0)
    edges = of_the_graph(ig.bootstrap(first, n_replicates=30))
    has_recurred = recurs(edges["source"], edges["target"], ig.fit(second))
    is_doubtful = edges["recurrence"] < 0.6
    assert 50 < is_doubtful.sum() < len(edges) - 50
    for some in is_doubtful, ~is_doubtful:
        assert edges["recurrence"][some].mean() == pytest.approx(
            has_recurred[some].mean(), abs=0.15
        )
    errors = {
        name: ((edges[name] - has_recurred) ** 2).mean() for name in ("recurrence", "frequency")
    }
    assert errors["recurrence"] < errors["frequency"]


def test_recurrence_is_in_the_tables_the_files_and_the_summary(study, tmp_path):
    table = study.stable_edges(0.01)
    assert list(table)[-2:] == ["shared_rows", "recurrence"]
    assert (table["recurrence"].isna() == (table["partial_correlation"] == 0)).all()
    study.save(tmp_path)
    saved = pd.read_csv(tmp_path / "stable_edges.csv")
    np.testing.assert_allclose(saved["recurrence"], study.stable_edges()["recurrence"])
    pd.testing.assert_frame_equal(ig.load(tmp_path).stable_edges(0.01), table)
    assert "the chance that a new sample of this size has it too" in study.summary()
    assert '"recurrence"' in (tmp_path / "report.html").read_text()
    for options in {"lam": 0.2}, {"resample": "subsample"}:
        assert "recurrence" not in ig.bootstrap(counts(), n_replicates=2, **options).stable_edges()


def test_a_forced_edge_always_recurs():
    study = ig.bootstrap(counts(2000), n_replicates=3, forced=[(0, 7)])
    assert study.stable_edges().set_index(["source", "target"])["recurrence"]["0", "7"] == 1


def test_the_summary_counts_the_edges_that_are_too_near_the_cutoff(study):
    from scipy.stats import binomtest

    bounds = [binomtest(int(k), 40).proportion_ci(method="wilson") for k in study.counts.data]
    n_near = sum(low < 0.8 < high for low, high in bounds)
    assert f"{n_near} edges too near that frequency" in study.summary() and n_near > 20
    firm = ig.bootstrap(ig.simulate.gaussian(20_000, 8).data, "gaussian", n_replicates=30)
    assert "the replicates suffice" in firm.summary()


def with_many_singles():
    """So many variables that the search keeps its rounds, but in files that are small."""
    singles = sparse.eye_array(600, 490, dtype=int)
    return sparse.hstack([counts(600, 14), singles], "csr")


def test_the_frozen_version_3_study_of_many_variables_keeps_its_graph(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "checkpoint_v3_many", tmp_path / "checkpoint")
    options = {"route": "wide", "n_replicates": 3, "passages": "all"}
    expected = ig.bootstrap(with_many_singles(), **options)
    writes = count_writes(monkeypatch)
    study = ig.bootstrap(with_many_singles(), checkpoint=folder, **options)
    assert {f"replicate-{k}" for k in range(3)} <= set(writes) and "fit" not in writes
    assert "replicates were computed again" in " ".join(study.notes)
    assert edge_set(study.graph) == edge_set(expected.graph) and study.graph.n_edges > 5


@pytest.mark.parametrize("removed", [[], ["fit.npz"]], ids=["finished", "after its last round"])
def test_the_frozen_version_4_checkpoint_and_result(removed, tmp_path, monkeypatch):
    """They hold a search's rounds and tables, and two replicates from its pool."""
    folder = shutil.copytree(FIXTURES / "checkpoint_v4", tmp_path / "checkpoint")
    for name in removed:
        (folder / name).unlink()
    saved, writes = ig.load(FIXTURES / "result_v4"), count_writes(monkeypatch)
    options = {"route": "wide", "n_replicates": 2, "passages": "all"}
    study = ig.bootstrap(with_many_singles(), checkpoint=folder, **options)
    assert not [name for name in writes if "replicate" in name or "fit-" in name]
    tables = (each.stable_edges(0.5).iloc[:, :8] for each in (study, saved))
    pd.testing.assert_frame_equal(*tables, atol=1e-5)
    assert saved.stable_edges(0.5)["recurrence"].between(0, 1).sum() > 5
