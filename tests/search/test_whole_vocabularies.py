"""Families of frequency, the tests that chose the edges, and inputs that could take for ever."""

import numpy as np
import pytest
from scipy import sparse, special, stats

import iggl_dask as ig
from benchmarks import search as measured
from iggl_dask.covariance.chance import Chance
from iggl_dask.covariance.matrix import Dense
from iggl_dask.covariance.screen import Screen
from iggl_dask.glasso.wide.newton import Newton
from iggl_dask.scanning import corrections
from iggl_dask.search import precision, slots
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import pattern
from iggl_dask.search.rounds import Question
from iggl_dask.search.rounds import measured as with_tests
from iggl_dask.search.thresholds import Thresholds, bands_of, false_discovery_level
from tests.samples import chain_precision, edge_set, latent

pytestmark = pytest.mark.filterwarnings("ignore:.* the empty graph")


def test_bands_are_by_rows_and_dense_columns_share_one():
    rows = np.array([0, 1, 2, 7, 8, 31, 32, 127, 128, 5000])
    assert list(bands_of(rows, 5000)) == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
    assert len(set(bands_of(np.array([25, 60, 100]), 100))) == 1


def test_families_without_an_edge_share_one_chance_of_a_false_one():
    levels = np.abs(np.random.default_rng(0).normal(size=(600, 10, 100)))
    found = [
        any((f >= false_discovery_level(f, 100, 0.1, 10, 0)).any() for f in each) for each in levels
    ]
    assert 0.07 < np.mean(found) < 0.18  # unguarded, it would be 0.65


def test_rare_names_leave_the_common_columns_their_faint_edges():
    rng, n = np.random.default_rng(0), 20_000
    partials = np.eye(40) - 0.055 * (np.eye(40, k=1) + np.eye(40, k=-1))
    common = rng.multivariate_normal(np.zeros(40), np.linalg.inv(partials), n)
    names = np.repeat(rng.random((n, 300)) < 6 / n, 2, axis=1)
    whole = ig.fit(np.hstack([common, names]), "gaussian")
    alone = edge_set(ig.fit(common, "gaussian"))
    assert len(alone) >= 39 and whole.n_edges > 250
    assert len(edge_set(whole) & alone) >= 39
    assert "between columns in 2 to 7 rows" in whole.summary()


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_the_level_of_an_absent_edge_is_normal_with_proxies(noise):
    """The pair 2–5 is joined by a path, and both ends have other neighbours."""
    m, n, rng, levels = 8, 1000, np.random.default_rng(0), []
    sigma = np.linalg.inv(chain_precision(m))
    chance = Chance(n, np.tile([[1.0], [0.0], [0.0]], (m, 1, 1)), np.zeros(m), np.ones(m))
    chain, bands = pattern(np.arange(m - 1), np.arange(1, m), m), np.ones(m, int)
    for _ in range(300):
        S = stats.wishart.rvs(n, (sigma + noise * np.eye(m)) / n, random_state=rng)
        evidence = Evidence(Dense.of(S), noise / S.diagonal(), chance, bands, np.empty((0, m)))
        thresholds = Thresholds.lowest(bands, 0)
        earlier = with_tests(Question(evidence, thresholds, chain)).tests
        question = Question(evidence, thresholds, chain + pattern([2], [5], m))
        tests = with_tests(question, earlier=earlier).tests
        levels.append(tests.levels[3] * np.sign(tests.sizes[3]))  # after 0–1, 1–2 and 2–3
    assert abs(np.mean(levels)) < 0.2 and 0.85 < np.std(levels) < 1.1


def test_every_p_value_would_have_passed():
    graph = ig.fit(ig.simulate.gaussian(200, 80).data, "gaussian")
    level = float(" ".join(graph.notes).partition("reach z = ")[2].split()[0])
    assert level - 0.01 < -special.ndtri(graph.edges["p_value"].max() / 2) < level + 0.3


@pytest.mark.parametrize("m", [30, 400])
@pytest.mark.parametrize("seed", range(3))
def test_a_repair_is_definite_and_leaves_the_rest_alone(m, seed):
    W = ig.simulate.gaussian(1, m, seed=seed).precision.toarray()
    W[:8], W[:, :8] = 0.0, 0.0
    W[:8, :8] = 1.3 * np.eye(8) - 0.3
    repaired = precision.made_definite(sparse.csr_array(W)).toarray()
    assert np.linalg.eigvalsh(W)[0] < 0 < np.linalg.eigvalsh(repaired)[0]
    np.testing.assert_array_equal(np.triu(repaired, 1), np.triu(W, 1))
    np.testing.assert_allclose(repaired.diagonal()[8:], W.diagonal()[8:], rtol=0.01)


def test_without_a_refit_the_edges_stay_and_their_sizes_are_near(monkeypatch, tmp_path):
    data = ig.simulate.gaussian(2000, 60).data
    exact = ig.fit(data, "gaussian")
    monkeypatch.setattr(precision, "_WORK", -1e12)
    ig.fit(data, "gaussian").save(tmp_path)
    graph = ig.load(tmp_path)
    both = exact.edges.merge(graph.edges, on=["source", "target"])
    assert len(both) == exact.n_edges == graph.n_edges == (graph.precision.nnz - 60) / 2
    np.testing.assert_allclose(
        both["partial_correlation_x"], both["partial_correlation_y"], atol=0.02
    )
    np.testing.assert_array_equal(both["p_value_x"], both["p_value_y"])
    assert np.linalg.eigvalsh(graph.precision.toarray())[0] > 0
    assert "exact refit would be costly" in graph.summary() and "nan" not in graph.summary()


def test_a_hub_keeps_more_edges_than_its_regression_takes(monkeypatch):
    monkeypatch.setattr(slots, "_MOST_NEIGHBOURS", 20)
    data = np.random.default_rng(0).normal(size=(2000, 100))
    data[:, 1:] += data[:, :1]
    graph = ig.fit(data, "gaussian")
    assert graph.nodes["degree"].iloc[0] == 99 > graph.n_edges - 15
    assert "of 1 hub" in " ".join(graph.notes)


@pytest.mark.parametrize("kind", ["clique", "copies", "low rank"])
def test_degenerate_data_gets_a_definite_w(kind):
    rng = np.random.default_rng(0)
    data = {
        "clique": rng.normal(size=(1000, 1)) + 0.1 * rng.normal(size=(1000, 300)),
        "copies": np.repeat(rng.normal(size=(1000, 3)), 40, axis=1),
        "low rank": rng.normal(size=(1000, 10)) @ rng.normal(size=(10, 200)),
    }[kind]
    graph, m = ig.fit(data, "gaussian"), data.shape[1]
    assert graph.converged and graph.n_edges == (graph.precision.nnz - m) / 2 > m / 2
    assert np.linalg.eigvalsh(graph.precision.toarray())[0] > 0


def test_a_random_walk_is_a_chain_with_its_exact_refit():
    graph = ig.fit(np.random.default_rng(0).normal(size=(3000, 300)).cumsum(axis=1), "gaussian")
    assert graph.n_edges == 299 and graph.gap < 1e-6


def test_two_causes_of_one_effect_are_linked_though_they_are_no_candidates():
    data = np.random.default_rng(0).normal(size=(2000, 600))
    data[:, 2::3] += data[:, ::3] + data[:, 1::3]
    graph = ig.fit(data, "gaussian", route="wide")
    assert {(str(j), str(j + 1)) for j in range(0, 600, 3)} <= edge_set(graph)


def test_candidates_that_were_crowded_out_are_warned_of(monkeypatch):
    monkeypatch.setattr(corrections, "_ROOM_FOR_A_SEARCH", 0)
    monkeypatch.setattr(corrections, "MOST_CANDIDATES", 1)
    with pytest.warns(ig.IgglWarning, match="So many pairs correlate strongly"):
        ig.fit(latent(2000, 30), "gaussian")


@pytest.mark.filterwarnings("ignore:So many pairs", "ignore:.*passages")
@pytest.mark.parametrize("route", ["dense", "wide"])
def test_a_clique_cannot_crowd_out_the_other_variables(route, monkeypatch):
    """Six rows have the same 700 rare words, whose pairs are more than there is room for."""
    monkeypatch.setattr(corrections, "_ROOM_FOR_A_SEARCH", 0)
    rng = np.random.default_rng(0)
    words = rng.poisson(0.015, (3000, 400)) + rng.poisson(0.004, (3000, 200)).repeat(2, axis=1)
    with_clique = sparse.block_diag([words, np.ones((6, 700), int)], "csr")
    plain, graph = edge_set(ig.fit(words)), ig.fit(with_clique, route=route)
    assert len(plain & edge_set(graph)) > 0.95 * len(plain) > 150
    assert "So many pairs correlate strongly" in " ".join(graph.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_candidates_do_not_depend_on_how_the_pairs_arrive(seed):
    rng, m = np.random.default_rng(seed), 60
    j, k = np.tril_indices(m, -1)
    values = np.where(j < 30, 0.9, rng.uniform(-0.5, 0.5, len(j)))
    screen = Screen(100, None, np.zeros(m, bool), np.ones(m, bool), None, 200, 1.0, n_own=3)
    parts = [
        (j[some], k[some], values[some]) for some in np.array_split(rng.permutation(len(j)), 30)
    ]
    found = screen.joined([screen.sift(parts[:11], 1.0), screen.sift(parts[11:], 1.0)])
    sizes = np.zeros((m, m))
    sizes[j, k] = sizes[k, j] = np.abs(values)
    best = np.argsort(-sizes, axis=1, kind="stable")[:, :3]
    expected = {(max(a, b), min(a, b)) for a in range(m) for b in best[a]}
    assert found.level > 9 and set(zip(found.rows, found.columns, strict=True)) == expected


def test_a_solve_that_makes_no_progress_ends_with_a_warning(monkeypatch):
    monkeypatch.setattr(Newton, "_search", lambda *_, **__: True)  # every step stays put
    S = sparse.csr_array(np.eye(50) + 0.4 * (np.eye(50, k=1) + np.eye(50, k=-1)))
    with pytest.warns(ig.IgglWarning):
        result = ig.graphical_lasso(S, 0.1)
    assert not result.converged and result.n_iter < 200
    assert np.linalg.eigvalsh(result.precision.toarray())[0] > 0


def test_the_whole_of_ap_keeps_its_common_words_graph(real_data):
    counts = measured.counts_of("ap")
    whole, common = measured.edges_of(counts), measured.edges_of(counts, top=2000)
    assert len(whole & common) > 0.7 * len(common) > 1500
