import dask
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import iggl_dask as ig
from iggl_dask.design.resampling import Draw
from iggl_dask.fitting import w_step as solving
from iggl_dask.selection.replicating import _Field
from tests.samples import UNCORRECTED, chain_edges, counts, data_for, latent


def replicate_strengths(study, replicate):
    matrix = np.zeros((len(study.names),) * 2)
    matrix[tuple(study.pairs.T)] = study.estimates[[replicate]].toarray().ravel()
    return matrix


def strengths(graph):
    precision = graph.precision.toarray()
    root = np.sqrt(precision.diagonal())
    return np.triu(-precision / root / root[:, None], 1)


@pytest.mark.parametrize(
    ("loss", "data", "options"),
    [
        ("gaussian", data_for("gaussian"), {}),
        ("bernoulli", data_for("bernoulli"), {}),
        # A known mean and scale give both fits the same marginal fit.
        (ig.losses.Tukey(scale=1.3), data_for("tukey"), {"mean": 0}),
        ("poisson", counts(), {"mean": 0.3, **UNCORRECTED}),
    ],
)
def test_a_replicate_equals_a_fit_on_repeated_rows(loss, data, options):
    study = ig.bootstrap(data, loss, 0.1, n_replicates=3, seed=7, **options)
    for replicate in range(3):
        times = Draw("bootstrap", 7, replicate).weights(np.arange(400), 400).astype(int)
        graph = ig.fit(np.repeat(data, times, axis=0), loss, lam=0.1, **options)
        np.testing.assert_allclose(
            replicate_strengths(study, replicate), strengths(graph), atol=2e-4
        )


@pytest.mark.parametrize("resample", ["bootstrap", "subsample"])
def test_only_the_seed_changes_the_frequencies(resample):
    data = counts(600, 30, level=-2.5)

    def frequency(data, **options):
        return ig.bootstrap(data, lam=0.08, n_replicates=12, resample=resample, **options).frequency

    expected = frequency(data)
    assert np.any((expected > 0) & (expected < 1))
    np.testing.assert_array_equal(frequency(sparse.csr_array(data), block_bytes=3000), expected)
    assert np.any(frequency(data, seed=1) != expected)


def test_bootstrap_weights_are_independent_poisson():
    rows = np.arange(200_000)
    first, second = (Draw("bootstrap", 0, number).weights(rows, len(rows)) for number in (0, 1))
    shares = np.bincount(first.astype(int))[:5] / len(rows)
    np.testing.assert_allclose(shares, stats.poisson.pmf(np.arange(5), 1), atol=0.004)
    assert abs(np.corrcoef([first[1:], first[:-1], second[1:]]) - np.eye(3)).max() < 0.01


@pytest.mark.parametrize("n", [4, 15, 1000])
def test_subsamples_have_their_exact_size_and_favour_no_row(n):
    drawn = np.array(
        [Draw("subsample", 0, k, high=0.5).weights(np.arange(n), n) for k in range(2000)]
    )
    assert set(drawn.sum(axis=1)) == {n // 2}
    assert abs(drawn.mean(axis=0) - (n // 2) / n).max() < 0.05


def test_groups_are_resampled_whole():
    rows = latent(60)
    repeated = pd.DataFrame(np.repeat(rows, 5, axis=0)).assign(who=np.repeat(np.arange(60) * 3, 5))
    expected = ig.bootstrap(rows, "gaussian", 0.2, 15).frequency
    for data, groups in [(repeated, "who"), (repeated.drop(columns="who"), repeated["who"])]:
        study = ig.bootstrap(data, "gaussian", 0.2, 15, groups=groups, block_bytes=2000)
        np.testing.assert_array_equal(study.frequency, expected)


def test_stability_selection_along_a_path():
    study = ig.bootstrap(
        latent(600, 30),
        "gaussian",
        lams=[0.45, 0.35, 0.3],
        resample="subsample",
        n_replicates=20,
        lam=0.35,
    )
    stable = study.stable_edges(0.9)
    assert len(set(zip(stable["source"], stable["target"], strict=True)) & chain_edges(30)) == 29
    assert study.counts.shape[0] == 3
    assert 0 < study.false_edge_bound(0.9) < 10


def test_case_dropping_tells_a_firm_graph_from_noise():
    def coefficient(data):
        study = ig.bootstrap(data, "gaussian", 0.1, 60, resample="case_drop")
        return study.cs_coefficient["edge"]

    assert coefficient(latent(1000)) == 0.75
    assert coefficient(np.random.default_rng(0).normal(size=(100, 8))) < 0.5


@pytest.mark.parametrize("loss", ["bernoulli", "poisson", "multinomial"])
def test_a_column_that_turns_constant_is_isolated_there(loss):
    data = data_for(loss, n=50) + (loss == "poisson")
    data[:, 0] = np.arange(50) < 2
    study = ig.bootstrap(data, loss, 0.02, 40)
    assert not study.failures
    absent = [not Draw("bootstrap", 0, k).weights(np.arange(2), 50).any() for k in range(40)]
    assert 0 < sum(absent) < 40
    assert [not replicate_strengths(study, k)[0].any() for k in range(40)] == absent


def test_a_level_that_a_replicate_lacks_is_no_failure():
    data = data_for("multinomial", n=60)
    data[0, 0] = 3
    assert not ig.bootstrap(data, "multinomial", 0.2, 15).failures


def test_a_failed_replicate_is_counted_with_its_cause(monkeypatch):
    original = solving.solve_step

    def solve_step(rules, chain, moments):
        if chain.name == "replicate-3":
            raise FloatingPointError("made to fail")
        return original(rules, chain, moments)

    monkeypatch.setattr(solving, "solve_step", solve_step)
    with pytest.warns(ig.IgglWarning, match="1 of 6 replicates failed.*made to fail"):
        study = ig.bootstrap(latent(), lam=0.1, n_replicates=6)
    assert list(study.failures) == [3]
    assert study.n_replicates == 5
    assert study.frequency.max() == 1


def test_only_a_few_replicates_are_held_at_once(monkeypatch):
    n_held, original = [], _Field.start_a_group

    def start_a_group(field):
        original(field)
        n_held.append(len(field._running))

    monkeypatch.setattr(_Field, "start_a_group", start_a_group)
    with dask.config.set(num_workers=2):
        assert ig.bootstrap(latent(60, 4), "gaussian", 0.2, 300).n_replicates == 300
    assert max(n_held) <= 20
