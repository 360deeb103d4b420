"""Data on which a plausible shortcut gives a confident wrong graph."""

import numpy as np
import pytest
from scipy import sparse

import iggl_dask as ig
from benchmarks import default_graph_data as made
from iggl_dask.passes.filled_cells import add_filled_covariance
from iggl_dask.passes.sums import Sums
from tests.samples import with_cells_set

pytestmark = pytest.mark.filterwarnings("ignore:.* the empty graph", "ignore:More than half")


def errors_in_standard_errors(graph, truth):
    root = np.sqrt(truth.diagonal())
    j, k = graph.edges[["source", "target"]].to_numpy(int).T
    true = -truth.toarray()[j, k] / root[j] / root[k]
    return (graph.edges["partial_correlation"] - true) / graph.edges["standard_error"]


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_of_filled_cells_is_the_inverse_of_their_block(seed):
    rng, W = np.random.default_rng(seed), ig.simulate.gaussian(1, 40, seed=seed).precision
    is_filled, weights = np.repeat(rng.random((30, 40)) < 0.5, 2, axis=0), rng.random(60)
    sums, expected = Sums.zeros(40, 0), np.zeros((40, 40))
    add_filled_covariance(sums, W, is_filled, weights)
    for filled, weight in zip(is_filled, weights, strict=True):
        expected[np.ix_(filled, filled)] += weight * np.linalg.inv(W.toarray()[filled][:, filled])
    np.testing.assert_allclose(sums.half + sums.half.T, expected, atol=1e-10)
    together = (is_filled.T * weights) @ is_filled
    np.testing.assert_allclose(sums.together, [*together[W.nonzero()], 0])


@pytest.mark.parametrize("pattern", ["three forms", "half at random", "by another column"])
def test_edges_keep_their_size_whatever_is_missing(pattern):
    data, truth = ig.simulate.gaussian(6000, 15)
    if pattern == "three forms":
        data[:2000, :5] = data[2000:4000, 5:10] = data[4000:, 10:] = np.nan
    elif pattern == "half at random":
        data = with_cells_set(data, np.nan, 0.5)
    else:
        data[data[:, 0] > 0.3, 1:8] = np.nan
    graph = ig.fit(data, "gaussian")
    assert graph.converged and ig.metrics.edge_f1(graph, truth) > 0.9
    assert np.median(abs(errors := errors_in_standard_errors(graph, truth))) < 1.1
    assert abs(errors).max() < 4.5


def test_a_pair_is_judged_by_the_rows_that_it_shares():
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 20_000)
    data[:8000, 0] = data[12_000:, 1] = np.nan
    (edge,) = ig.fit(data, "gaussian").edges.itertuples()
    assert edge.standard_error == pytest.approx(0.91 / np.sqrt(4000), rel=0.05)
    assert edge.partial_correlation == pytest.approx(0.3, abs=3 * edge.standard_error)


def test_too_many_linked_gaps_are_warned_of():
    data = ig.simulate.gaussian(1500, 300).data
    data[:500, :280] = np.nan
    with pytest.warns(ig.IgglWarning, match="only approximated"):
        ig.fit(data, "gaussian")


@pytest.mark.parametrize("seed", range(3))
def test_chance_meetings_of_rare_columns_are_no_factor(seed):
    bits = np.random.default_rng(seed).random((1000, 200)) < 0.002
    graph = ig.fit(bits, factors="auto")
    assert graph.loadings.shape[1] == 0 and graph.n_edges <= 1
    with pytest.warns(ig.IgglWarning, match="Only 0 of the 2 factors"):
        ig.fit(bits, factors=2)


@pytest.mark.parametrize("m", [7, 10])
def test_a_factor_on_few_variables_leaves_no_edges(m):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20_000, m)) + rng.normal(size=(20_000, 1)) * rng.uniform(0.3, 2, m)
    assert ig.fit(data, "gaussian", factors=1).n_edges <= 1


@pytest.mark.parametrize("kind", ["bits", "counts", "values", "slope"])
def test_a_covariate_that_changes_the_variance_links_nothing(kind):
    rng = np.random.default_rng(0)
    batch, shape = (rng.random((5000, 1)) < 0.2) * 1.0, (5000, 40)
    if kind == "slope":
        batch = rng.random((5000, 1))
    data = {
        "bits": rng.random(shape) < 0.01 + 0.4 * batch,
        "counts": rng.poisson(0.05 + 3 * batch, shape),
        "values": rng.normal(0, 1 + 2 * batch, shape),
        "slope": rng.normal(0, np.exp(3 * batch), shape),
    }[kind]
    loss = "gaussian" if data.dtype == float else "auto"
    assert ig.fit(data, loss, covariates=batch, offset="none").n_edges <= 2


def test_uneven_weights_link_nothing():
    found = []
    for rng in map(np.random.default_rng, range(4)):
        weights, groups = rng.integers(1, 5, 2000), np.arange(2000) // 2
        found.append(
            ig.fit(rng.random((5000, 100)) < 0.01, weights=rng.lognormal(size=5000)).n_edges
        )
        found.append(ig.fit(rng.normal(size=(2000, 30)), weights=weights, groups=groups).n_edges)
    assert np.mean(found) <= 0.5


@pytest.mark.parametrize("m", [2, 3, 5])
def test_a_total_of_few_columns_links_nothing_and_is_warned_of(m):
    with pytest.warns(ig.IgglWarning, match=f"only {m} columns"):
        assert ig.fit(np.random.default_rng(m).poisson(10, (2000, m))).n_edges == 0


def test_a_copied_column_does_not_keep_the_noise_in():
    data, truth = ig.simulate.counts(20_000, 30, level=-1)
    graph = ig.fit(np.column_stack([data, data[:, 0]]))
    assert "Counting noise was taken out" in " ".join(graph.notes)
    assert ig.metrics.edge_f1(graph.precision[1:30, 1:30], truth[1:, 1:]) > 0.85


def test_noise_for_which_a_penalised_fit_has_no_room_is_noted():
    data = sparse.csr_array(ig.simulate.counts(30, 60).data)
    graph = ig.fit(data, lam=0.5, count_noise=1)
    assert "count_noise was lowered from 1 to 0" in " ".join(graph.notes)
    assert "the counts as observed" in graph.summary().partition("Details")[0]


@pytest.mark.parametrize("shape", [(4000, 600), (2000, 2100)])
def test_the_default_graph_is_that_of_the_rates_at_any_width(shape):
    data, truth = made.bursty_tree(0, *shape)
    of_counts, of_rates = (ig.fit(data, count_noise=share) for share in (0, 1))
    precisions = [ig.metrics.identification_rate(truth, each) for each in (of_counts, of_rates)]
    assert precisions[0] < 0.8 and precisions[1] > 0.9
    assert precisions[1] * of_rates.n_edges > 0.85 * precisions[0] * of_counts.n_edges
    assert "the counts as observed" in of_counts.summary()
    assert "Edges of  the rates behind the counts" in of_rates.summary()
    assert "lowered" not in of_rates.summary()
    assert "without 50% of their counting noise" in ig.fit(data, count_noise=0.5).summary()


def test_only_the_collinear_columns_get_a_ridge():
    data = ig.simulate.gaussian(3000, 20).data
    graph = ig.fit(np.column_stack([data, data[:, 0] + data[:, 1]]), "gaussian")
    named = " ".join(graph.notes).partition("to the variance of ")[2].rstrip(".").split(", ")
    assert {"'20'"} <= set(named) <= {"'0'", "'1'", "'20'"}
