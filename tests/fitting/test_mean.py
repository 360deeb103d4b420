"""Covariates, offsets, known means, weights and missing cells."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import iggl_dask as ig
from tests.samples import (
    assert_same_graph,
    chain_edges,
    counts,
    data_for,
    edge_set,
    latent,
    with_cells_set,
)


def test_gaussian_covariates_are_least_squares():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(50, 9, 400), "site": rng.choice(list("abc"), 400)})
    design = np.column_stack([np.ones(400), x["age"], x["site"] == "b", x["site"] == "c"])
    y = latent() + design @ rng.normal(size=(4, 8))
    slopes = np.linalg.lstsq(design, y)[0]
    expected = ig.fit(y - design @ slopes, "gaussian", lam=0.1)
    table = pd.concat([pd.DataFrame(y), x], axis=1)
    for graph in (
        ig.fit(y, "gaussian", lam=0.1, covariates=x),
        ig.fit(table, "gaussian", lam=0.1, covariates=["age", "site"], block_bytes=3000),
    ):
        assert_same_graph(graph, expected)
        assert list(graph.coefficients.index) == ["intercept", "age", "site=b", "site=c"]
        np.testing.assert_allclose(graph.coefficients, slopes, atol=1e-9)


def test_outliers_are_judged_after_the_covariates():
    x = np.random.default_rng(3).normal(size=1500)
    y = latent(1500) + 20 * x[:, None] + with_cells_set(np.zeros((1500, 8)), 15, 0.1)
    graph = ig.fit(y, "tukey", n_edges=7, covariates=x)
    assert edge_set(graph) == chain_edges(8)
    np.testing.assert_allclose(graph.coefficients.loc["x0"], 20, atol=0.15)
    np.testing.assert_allclose(graph.outlier_share, 0.1, atol=0.025)


def test_covariates_stay_aligned_when_rows_are_left_out():
    data, x = counts(level=-2), np.random.default_rng(1).normal(size=400)
    x[::17] = np.nan
    kept = (data.sum(axis=1) > 0) & ~np.isnan(x)
    graph = ig.fit(data, "poisson", lam=0.05, covariates=x, block_bytes=2000)
    assert_same_graph(graph, ig.fit(data[kept], "poisson", lam=0.05, covariates=x[kept]))
    assert graph.n_rows == kept.sum() < 370
    assert f"Left out {(data.sum(axis=1) == 0).sum()} of 400 rows because" in " ".join(graph.notes)
    assert "a covariate or the offset is missing" in " ".join(graph.notes)


def test_a_known_mean_is_not_estimated():
    mean = np.random.default_rng(2).normal(size=(400, 8))
    y = latent() + 0.5
    expected = np.linalg.inv(y.T @ y / 400)
    for data, known in [
        (y, 0),
        (y + np.arange(8), np.arange(8)),
        (y + mean, mean),
        (y + mean, da.from_array(mean, (90, 3))),
    ]:
        graph = ig.fit(data, "gaussian", lam=0, mean=known, block_bytes=4000)
        np.testing.assert_allclose(graph.precision.toarray(), expected, atol=1e-4)


def test_the_offset_counts_columns_that_were_filtered_out():
    data = counts(m=12, level=1) + 1
    graph = ig.fit(data, "poisson", lam=0.1, columns=range(6))
    by_hand = ig.fit(data[:, :6], "poisson", lam=0.1, offset=np.log(data.sum(axis=1)))
    np.testing.assert_allclose(graph.coefficients, by_hand.coefficients, atol=1e-9)
    excluded = ig.fit(data, "poisson", lam=0.1, exclude=range(6, 12))
    assert_same_graph(excluded, ig.fit(data[:, :6], "poisson", lam=0.1))


@pytest.mark.parametrize("loss", ["gaussian", "tukey", "poisson", "multinomial", "lorenz"])
def test_whole_weights_are_repeated_rows(loss):
    data, weights = data_for(loss), np.random.default_rng(4).integers(0, 4, 400)
    weighted = ig.fit(data, loss, weights=weights, n_lams=8)
    repeated = ig.fit(np.repeat(data, weights, axis=0), loss, n_lams=8)
    assert_same_graph(weighted, repeated, 1e-5)
    assert weighted.scores["pic"] == pytest.approx(repeated.scores["pic"], rel=1e-6)


def test_fractional_weights_have_no_scale():
    weights = np.random.default_rng(5).uniform(0.5, 1.5, 400)
    first, second = (ig.fit(latent(), weights=weights * by) for by in (1e-3, 1e3))
    assert_same_graph(first, second)
    assert first.scores["pic"] == pytest.approx(second.scores["pic"])


def test_missing_cells_are_conditional_means_at_the_fixed_point():
    data = with_cells_set(latent(300, 5), np.nan, 0.2)
    graph = ig.fit(data, "gaussian", lam=0, tol=1e-8)
    precision, filled = graph.precision.toarray(), data - graph.coefficients.to_numpy()
    filled = filled[~np.isnan(filled).all(axis=1)]
    for row in filled:
        gone = np.isnan(row)
        row[gone] = -np.linalg.solve(
            precision[gone][:, gone], precision[gone][:, ~gone] @ row[~gone]
        )
    np.testing.assert_allclose(filled.mean(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(precision), np.cov(filled.T, bias=True), atol=1e-5)
    assert np.all(np.diff(graph.history) < 1e-9)


@pytest.mark.parametrize("gone", [np.nan, 30.0])
def test_filled_cells_do_not_flatter_dense_graphs(gone):
    graph = ig.fit(with_cells_set(latent(2000, 15), gone, 0.2), "tukey", n_lams=16)
    assert chain_edges(15) <= edge_set(graph)
    assert graph.n_edges <= 16


def test_a_mostly_missing_column_is_warned_of():
    data = latent()
    data[100:, 2] = np.nan
    with pytest.warns(ig.IgglWarning, match="missing in '2'"):
        assert ig.fit(data, "gaussian", lam=0.2).converged


@pytest.mark.parametrize("algorithm", ["newton", "mm"])
def test_columns_that_share_no_row_are_not_tied_together(algorithm):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(200, 1)) + 0.5 * rng.normal(size=(200, 6))
    data[70:, 0] = data[:130, 1] = np.nan
    with pytest.warns(ig.IgglWarning, match="missing in '0', '1'"):
        graph = ig.fit(data, "gaussian", lam=0.05, algorithm=algorithm, phi=0.03, tol=1e-2)
    assert graph.converged
    assert np.all(np.diff(graph.history) < 1e-6)
    assert graph.edges.loc[0, ["source", "target"]].tolist() != ["0", "1"]
    diagonal = graph.precision.diagonal()
    assert diagonal[:2].max() < 1.5 * diagonal[2:].mean()


def test_multinomial_latents_minimise_the_joint_loss():
    rng = np.random.default_rng(0)
    codes = rng.choice(3, 500, p=[0.2, 0.5, 0.3])
    table = pd.DataFrame({"colour": np.array(["b", "g", "r"])[codes], "x": rng.normal(codes)})
    graph = ig.fit(table, {"x": "gaussian"}, lam=0, tol=1e-8)
    assert graph.names == ["colour", "x"]
    assert graph.coordinates == ["colour=b", "colour=r", "x"]
    assert edge_set(graph) == {("colour", "x")}
    shares = np.bincount(codes) / 500
    base = np.log(shares[[0, 2]] / shares[1])

    def objective(theta, y):
        return np.log1p(np.exp(theta).sum()) - theta @ y + 0.15 * np.sum((theta - base) ** 2)

    thetas = np.array([optimize.minimize(objective, base, (y,)).x for y in np.eye(3)[:, [0, 2]]])
    expected = np.cov(np.column_stack([thetas[codes], table["x"]]).T, bias=True)
    np.testing.assert_allclose(np.linalg.inv(graph.precision.toarray()), expected, atol=1e-4)


def test_outliers_are_listed_by_their_place():
    data = latent()
    data[[7, 300], [2, 5]] = 40, -90
    graph = ig.fit(data, "tukey", lam=0.1, block_bytes=2000)
    assert graph.outliers.to_numpy().tolist() == [[300, "5", -90.0], [7, "2", 40.0]]


def test_a_mostly_zero_column_keeps_its_other_values():
    data = np.maximum(latent(2000) - 1.5, 0)
    graph = ig.fit(data, "tukey", n_edges=7)
    assert graph.outlier_share.max() < 0.005
    assert edge_set(graph) == chain_edges(8)
