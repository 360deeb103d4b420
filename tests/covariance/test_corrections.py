"""Hidden factors, counting noise, the curve in the total and the guard on rare pairs."""

import numpy as np
import pytest
from scipy import sparse

import iggl_dask as ig
from benchmarks import default_graph_data as made
from iggl_dask.covariance import corrections
from iggl_dask.covariance.matrix import Dense
from iggl_dask.glasso import Penalty, lam_max, solve
from tests.glasso.reference import assert_stationary, covariance
from tests.samples import UNCORRECTED, assert_same_graph, chain_precision, data_for, latent

pytestmark = pytest.mark.filterwarnings("ignore:.* the empty graph")


@pytest.mark.parametrize("m", [40, 400])
def test_eigenvalues_and_the_room_for_noise_match_numpy(m):
    S, shares = covariance(3 * m, m, 0), np.random.default_rng(0).uniform(0.1, 0.9, m)
    correlation = S / np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    loadings = corrections.loadings_of(
        *corrections.top_factors(Dense.of(S), 2, np.zeros(m, bool)), m
    )
    before, after = (
        np.linalg.eigvalsh(C) for C in (correlation, correlation - loadings.T @ loadings)
    )
    np.testing.assert_allclose(after, np.sort([*before[:-2], *[before[:-2].mean()] * 2]), atol=1e-6)
    most = np.linalg.eigvalsh(correlation / np.sqrt(np.outer(shares, shares)))[0]
    assert 0.85 * most < corrections.room_for_noise(Dense.of(S), shares, 3 * m, np.arange(m)) < most


def test_noise_goes_back_into_a_precision_matrix():
    W, noise = np.eye(9) + (chain_precision(9) - np.eye(9)) / 20, np.linspace(0, 2, 9)
    exact, listed = np.linalg.inv(np.linalg.inv(W) + np.diag(noise)), sparse.csr_array(W)
    np.testing.assert_allclose(corrections.with_noise(listed, noise).toarray(), exact, atol=4e-4)
    inverse, _ = corrections.noisy_inverse(listed, noise)
    np.testing.assert_allclose(inverse(noise), exact @ noise)


def with_blocks_of_factors(seed):
    data, truth = ig.simulate.gaussian(3000, 60, seed=seed)
    hidden = np.random.default_rng(seed + 1).normal(size=(3000, 2))
    return data + np.repeat(hidden * [1.5, 1], 30, axis=1), truth


@pytest.mark.parametrize("factors", [2, 5, "auto"])
def test_factors_are_removed_even_if_too_many_are_asked_for(factors):
    data, truth = with_blocks_of_factors(0)
    assert ig.metrics.edge_f1(ig.fit(data, "gaussian"), truth) < 0.7
    assert ig.metrics.edge_f1(ig.fit(data, "gaussian", factors=factors), truth) > 0.95


def test_factors_are_counted_and_named(tmp_path):
    graph = ig.fit(with_blocks_of_factors(1)[0], "gaussian", factors="auto")
    # A loading is a correlation: 1.5/√(1 + 1.5²) in the first block, and 1/√2 in the second.
    expected = np.repeat(np.diag([0.83, 0.71]), 30, axis=0)
    np.testing.assert_allclose(graph.loadings[["factor_1", "factor_2"]], expected, atol=0.1)
    graph.save(tmp_path)
    strongest = graph.loadings["factor_2"].idxmax()
    for text in (ig.load(tmp_path).summary(), (tmp_path / "report.html").read_text()):
        assert f"of the variance; {strongest} +0.7" in text.partition("Factor 2")[2]


@pytest.mark.parametrize("kind", ["random", "chain", "hub"])
def test_no_factor_is_removed_where_there_is_none(kind):
    rng = np.random.default_rng(0)
    data = {"random": ig.simulate.counts(3000, 48).data, "chain": rng.normal(size=(3000, 48))}.get(
        kind
    )
    if kind == "chain":
        data = data.cumsum(axis=1)
    if kind == "hub":
        data = rng.normal(size=(3000, 48))
        data[:, 1:] += data[:, :1]
    graph = ig.fit(data, factors="auto")
    assert graph.loadings.shape == (48, 0) and "none was found" in graph.summary()
    assert_same_graph(graph, ig.fit(data))


def test_factors_at_a_given_lambda_equal_numpy_and_serve_cross_validation():
    data, truth = with_blocks_of_factors(2)
    values, vectors = np.linalg.eigh(np.corrcoef(data.T))
    values[-2:] = values[:-2].mean()
    rest = (vectors * values) @ vectors.T
    spread = np.sqrt(rest.diagonal())
    expected = ig.graphical_lasso(rest / np.outer(spread, spread), 0.1).precision.toarray()
    units = spread * data.std(axis=0)
    found = ig.fit(data, "gaussian", 0.1, factors=2).precision.toarray() * np.outer(units, units)
    np.testing.assert_allclose(found, expected, atol=2e-4)
    by_cv = ig.fit(data, "gaussian", select="cv", factors=2, n_lams=8)
    assert ig.metrics.identification_rate(by_cv, truth) == 1


def test_counting_noise_is_removed_where_counts_are_poisson():
    data, truth = ig.simulate.counts(40_000, 30, level=-1)
    graph = ig.fit(data)
    assert ig.metrics.edge_f1(graph, truth) > 0.95
    assert "Counting noise was taken out" in " ".join(graph.notes)
    kept = ig.fit(data, count_noise=0)  # which leaves links between neighbours' neighbours
    assert "faint correlations" in " ".join(kept.notes)
    assert "faint correlations" not in " ".join(graph.notes)


def test_and_left_where_they_are_not():
    data, truth = made.copula_counts(20_000, 30, seed=0)
    assert ig.metrics.edge_f1(ig.fit(data, offset="none"), truth) > 0.95
    assert ig.metrics.edge_f1(ig.fit(data, offset="none", count_noise=1), truth) < 0.9


@pytest.mark.filterwarnings("ignore:.* chose the .* end")
@pytest.mark.parametrize("select", ["pic", "cv", "stars"])
def test_a_path_without_noise_converges_and_equals_single_fits(select):
    data = ig.simulate.counts(4000, 12, level=-1).data
    path = ig.fit_path(data, lams=[0.2, 0.05, 0.01], select=select, count_noise=1, n_subsamples=4)
    assert path.scores[select].notna().all()
    assert_same_graph(path[2], ig.fit(data, lam=0.01, count_noise=1), 5e-4)


def test_a_line_in_the_total_leaves_independent_words_correlated():
    """Both get the true log exposure, so that nothing else links the words."""
    rng = np.random.default_rng(0)
    offset = rng.normal(0, 1.5, 100_000)
    data = rng.poisson(np.exp(offset)[:, None] * np.full(20, 0.3))
    curve, line = (
        ig.fit(data, lam=0, offset=offset, offset_degree=degree).edges["partial_correlation"].mean()
        for degree in (3, 1)
    )
    assert abs(curve) < 1 / np.sqrt(100_000) < line


def test_the_coefficients_give_the_fitted_curve():
    offset = np.random.default_rng(0).normal(3, 1, 400)
    data = latent(400, 3) + np.outer(offset**3, [0.1, 0, -0.2])
    table = ig.fit(data, "gaussian", 0.5, offset=offset).coefficients
    away = offset + float(table.index[2].removeprefix("(offset").removesuffix(")^2"))
    fitted = np.column_stack([offset**0, offset, away**2, away**3]) @ table.to_numpy()
    powers = np.vander(offset, 4)
    np.testing.assert_allclose(fitted, powers @ np.linalg.lstsq(powers, data)[0], atol=1e-3)


@pytest.mark.parametrize("penalty", ["l1", "mcp"])
def test_a_chance_meeting_of_rare_columns_is_no_edge_at_a_given_lambda(penalty):
    bits = made.rare_bits(0, 20_000, 200).toarray()
    bits[:10_000, 1] = bits[:10_000, 150]
    assert ig.fit(bits, lam=0.1, penalty=penalty, **UNCORRECTED).n_edges > 5
    assert ig.fit(bits, lam=0.1, penalty=penalty).edges.iloc[:, :2].to_numpy().tolist() == [
        ["1", "150"]
    ]


def test_common_columns_pay_just_lambda():
    data = data_for("bernoulli")
    assert_same_graph(ig.fit(data, lam=0.05), ig.fit(data, lam=0.05, **UNCORRECTED))


@pytest.mark.parametrize("seed", range(3))
def test_the_solver_meets_a_surcharge(seed):
    S, own = covariance(200, 70, seed), np.random.default_rng(seed).random(70) ** 4
    penalty = Penalty(0.3, surcharge=lambda j, k, _: own[j] + own[k])
    bounds = np.clip(2 * abs(S), 0.3, 0.3 + np.add.outer(own, own)) * (1 - np.eye(70))
    assert_stationary(S, solve(S, penalty).precision.toarray(), bounds, 2e-5)
    assert lam_max(S, penalty) == pytest.approx(np.triu(abs(S) - np.add.outer(own, own), 1).max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 7}, "at most 6"),
        ({"factors": 1.5}, "whole number"),
        ({"factors": 1, "algorithm": "mm"}, "Algorithm 1 cannot"),
        ({"count_noise": 2}, "up to 1"),
        ({"count_noise": 0.5}, "poisson or negative_binomial"),
        ({"fdr": 0}, "above 0"),
        ({"fdr": 0.05, "lam": 0.1}, "fdr belongs to the default graph"),
        ({"min_size": 0, "penalty": "mcp"}, "cannot go with penalty"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(ig.InputError, match=message):
        ig.fit(latent(), **options)
