"""Choosing losses, columns and penalties."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

import iggl_dask as ig
from tests.samples import assert_same_graph, chain_edges, counts, edge_set, latent


def mixed_table(n=600):
    z, rng = latent(n, 6), np.random.default_rng(0)
    return pd.DataFrame(
        {
            "height": z[:, 0],
            "visits": rng.poisson(np.exp(z[:, 1])),
            "smokes": np.where(z[:, 2] > 0, "yes", "no"),
            "region": np.array(["east", "north", "south"])[np.digitize(z[:, 3], [-0.5, 0.5])],
            "rating": np.digitize(z[:, 4], [-1.5, -0.5, 0.5, 1.5]) + 1,
            "flag": (z[:, 5] > 0).astype(int),
        }
    )


def test_auto_tells_the_kinds_of_column_apart():
    graph = ig.fit(mixed_table())
    assert graph.losses == ["tukey", "poisson", "bernoulli", "multinomial", "ordinal", "bernoulli"]
    assert {(a, b) for a, b in zip(graph.names, graph.names[1:], strict=False)} <= edge_set(graph)
    assert "log_total" not in graph.coefficients.index
    assert "multinomial" in graph.summary()


def test_rare_words_are_counts_and_short_scales_are_not():
    words = counts(300, 30, level=-4)
    assert (words.max(axis=0) == 1).any()
    graph = ig.fit(words, lam=0.3)
    assert set(graph.losses) == {"poisson"}
    assert "log_total" in graph.coefficients.index
    symptoms = np.digitize(latent(), [0.3, 1.0, 1.6])
    assert set(ig.fit(symptoms, lam=0.3).losses) == {"ordinal"}


def test_losses_by_name_position_and_default():
    loss = {"height": ig.losses.Huber(c=2), (2, "flag"): "lorenz", 3: "auto", ...: "binomial"}
    graph = ig.fit(mixed_table(), loss, lam=0.2)
    assert graph.losses == ["huber", "binomial", "lorenz", "multinomial", "binomial", "lorenz"]


def test_n_edges_counts_a_categorical_variable_once():
    assert ig.fit(mixed_table(), n_edges=5).n_edges == 5


def test_columns_are_chosen_by_the_rows_that_have_them(tmp_path):
    names = ["na", "the", "007", "rare", "null", "true"]
    present = np.array([50, 100, 70, 2, 30, 60])
    rng = np.random.default_rng(0)
    data = np.column_stack([rng.permutation(100) < k for k in present]) * rng.integers(
        1, 9, (100, 6)
    )
    (tmp_path / "stop.txt").write_text("the\nnull\n")

    def kept(**options):
        return ig.fit(data, "poisson", lam=0.5, vocabulary=names, **options).names

    assert kept(top=3) == ["the", "007", "true"]
    assert kept(top=3, stop_words=tmp_path / "stop.txt") == ["na", "007", "true"]
    assert kept(min_df=30, max_df=0.6) == ["na", "null", "true"]
    assert kept(columns=["true", "na", 2], exclude="007") == ["na", "true"]


@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
def test_views_equal_the_transformed_counts(store):
    data = counts(m=10)
    tfidf = TfidfTransformer().fit_transform(data)[:, :6]
    viewed = ig.fit(store(data), lam=0.1, view="tfidf", columns=range(6))
    assert_same_graph(viewed, ig.fit(tfidf, "tukey", lam=0.1), 1e-6)
    viewed = ig.fit(store(data), lam=0.1, view="presence", offset=None)
    assert_same_graph(viewed, ig.fit(data > 0, "bernoulli", lam=0.1))


def test_forced_and_forbidden_edges():
    graph = ig.fit(latent(), lam=0.25, forced=[("0", "7")], forbidden=[(3, 2)])
    assert ("0", "7") in edge_set(graph)
    assert chain_edges(8) - edge_set(graph) == {("2", "3")}


def test_penalty_weights_and_the_raw_scale_reach_the_solver():
    data = latent() * np.arange(1, 9)
    weights = np.random.default_rng(0).uniform(0.2, 1, (8, 8))
    weights += weights.T
    options = {"penalty_weights": weights, "standardize": False, "penalize_diagonal": True}
    graph = ig.fit(data, "gaussian", lam=2.0, **options)
    expected = ig.graphical_lasso(np.cov(data.T, bias=True), 2 * weights, penalize_diagonal=True)
    np.testing.assert_allclose(graph.precision.toarray(), expected.precision.toarray(), atol=1e-5)


@pytest.mark.parametrize("penalty", ["adaptive", "mcp", "scad"])
def test_reweighted_penalties_shrink_true_edges_less(penalty):
    data = latent(3000)
    graph, lasso = ig.fit(data, lam=0.1, penalty=penalty), ig.fit(data, lam=0.1)
    assert edge_set(graph) == chain_edges(8)
    errors = [abs(each.edges["partial_correlation"][:7] - 0.4).mean() for each in (graph, lasso)]
    assert errors[0] < errors[1] / 2


def test_one_pass_is_enough_only_where_w_cannot_move_the_cells():
    data = counts()
    quick = ig.fit(data, "poisson", lam=0.1)
    assert quick.n_passes == 1
    exact = ig.fit(data, "poisson", lam=0.1, phi=quick.phi, tol=1e-9)
    assert exact.n_passes > 1
    assert_same_graph(quick, exact, 1e-4)
    assert ig.fit(data, "poisson", lam=0.1, phi=0.01).n_passes > 1
    assert ig.fit(latent(), "gaussian", lam=0.1, phi=0.1).n_passes == 1
