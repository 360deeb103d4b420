"""The default choice of λ on graphs that are known."""

import numpy as np
import pytest

import iggl_dask as ig


@pytest.mark.parametrize(
    ("n", "m", "n_seeds", "least"),
    [(200, 50, 5, 0.75), (500, 100, 3, 0.9), (50_000, 100, 1, 0.98), (300, 200, 2, 0.8)],
)
def test_default_selection_finds_the_graph(n, m, n_seeds, least):
    samples = (ig.simulate.gaussian(n, m, seed=seed) for seed in range(n_seeds))
    assert np.mean([ig.metrics.edge_f1(ig.fit(data), truth) for data, truth in samples]) >= least


@pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
@pytest.mark.parametrize("shape", [(200, 50), (1000, 10), (60, 100)])
def test_pure_noise_has_at_most_one_edge_on_average(shape):
    rng = np.random.default_rng(0)
    assert np.mean([ig.fit(rng.standard_normal(shape)).n_edges for _ in range(5)]) <= 1


@pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
@pytest.mark.parametrize(("n", "m", "level"), [(2000, 10, 1), (2000, 30, 1), (5000, 50, -2)])
def test_the_row_total_does_not_link_independent_counts(n, m, level):
    samples = (ig.simulate.counts(n, m, level, spread=0, seed=seed).data for seed in range(3))
    assert np.mean([ig.fit(counts).n_edges for counts in samples]) <= 1


def deviance(S, support, n):
    """The unpenalised fit on a support, by iterative proportional scaling."""
    W = np.diag(1 / S.diagonal())
    for _ in range(500):
        for pair in zip(*np.nonzero(np.triu(support, 1)), strict=True):
            block = np.ix_(pair, pair)
            W[block] += np.linalg.inv(S[block]) - np.linalg.inv(np.linalg.inv(W)[block])
        if abs(np.linalg.inv(W) - S)[support].max() < 1e-8:
            return n * (np.sum(S * W) - np.linalg.slogdet(W)[1])
    raise AssertionError("the reference refit did not converge")


@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_ebic_and_pic_match_an_independent_refit(gamma):
    n, m = 1000, 10
    data = ig.simulate.gaussian(n, m).data * np.linspace(0.5, 4, m)
    S = np.cov(data, rowvar=False, bias=True)
    lams = [0.99, 0.3, 0.1, 0.05, 0.01]
    path = ig.fit_path(data, "gaussian", lams, select="ebic", ebic_gamma=gamma)
    edges = np.array([graph.n_edges for graph in path])
    fit = np.array([deviance(S, graph.precision.toarray() != 0, n) for graph in path])
    ebic = fit + edges * (np.log(n) + 4 * gamma * np.log(m))
    pic = fit + 2 * edges * (1 + 0.9 * np.log(np.e * m * (m - 1) / np.maximum(2 * edges, 1)))
    assert len(set(edges)) == len(lams)
    np.testing.assert_allclose(path.scores["ebic"], ebic, atol=0.05)
    np.testing.assert_allclose(path.scores["pic"], pic, atol=0.05)
    assert path.selected == ebic.argmin()
