"""The numbers that results derive, against dense calculations."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from iggl_dask.errors import IgglError, InputError
from iggl_dask.results.edges import edge_list
from tests.results.samples import (
    make_empty_study,
    make_graph,
    make_path,
    make_replicates,
    make_study,
    partial_correlations,
)


@pytest.mark.parametrize("seed", range(5))
def test_edges_are_correlations_of_regression_residuals(seed):
    graph = make_graph(n_edges=20, seed=seed)
    covariance = np.linalg.inv(graph.precision.toarray())
    expected = {}
    for pair in itertools.combinations(range(12), 2):
        both, rest = list(pair), [k for k in range(12) if k not in pair]
        cross = covariance[np.ix_(rest, both)]
        explained = cross.T @ np.linalg.solve(covariance[np.ix_(rest, rest)], cross)
        (a, b), (_, c) = covariance[np.ix_(both, both)] - explained
        if abs(b) > 1e-12:
            expected[graph.names[pair[0]], graph.names[pair[1]]] = b / np.sqrt(a * c)
    assert {(s, t): w for s, t, w, _ in graph.edges.to_numpy()} == pytest.approx(expected)
    assert graph.edges["partial_correlation"].abs().is_monotonic_decreasing
    assert graph.n_edges == 20


@pytest.mark.parametrize("seed", range(5))
def test_variables_with_several_coordinates_get_their_largest_edge(seed):
    graph = make_graph(n_edges=30, seed=seed)
    owners = np.sort(np.random.default_rng(seed).integers(5, size=12))
    dense, expected = partial_correlations(graph), {}
    for j, k in np.argwhere(dense):
        pair = owners[j], owners[k]
        if pair[0] != pair[1]:
            expected[pair] = max(expected.get(pair, 0), dense[j, k], key=abs)
    found = [((j, k), w) for j, k, w in zip(*edge_list(graph.precision, owners), strict=True)]
    assert [pair for pair, _ in found] == sorted(expected)
    assert dict(found) == pytest.approx(expected)


def test_a_stored_zero_is_no_edge():
    precision = sparse.csr_array(([1.0, 0.0, 0.0, 1.0], [0, 1, 0, 1], [0, 2, 4]))
    assert len(edge_list(precision)[0]) == 0


def test_a_path_is_a_sequence():
    path = make_path()
    assert [graph.n_edges for graph in path] == [0, 5, 16, 30]
    assert path.best is path[2]
    assert list(path.lams) == [graph.lam for graph in path]
    with pytest.raises(IgglError, match="eligible"):
        _ = make_path(selected=None).best


@pytest.mark.parametrize("seed", range(3))
def test_frequencies_signs_and_intervals(seed, monkeypatch):
    monkeypatch.setattr("iggl_dask.results.stability._CELLS_AT_ONCE", 70)
    graph = make_graph(seed=seed)
    replicates = make_replicates(graph, np.full(40, 0.5), seed)
    study = make_study("subsample", graph, replicates)
    frequency = (replicates != 0).mean(axis=0)
    np.testing.assert_allclose(study.frequency, frequency + frequency.T)
    for edge in study.edges.itertuples():
        j, k = graph.names.index(edge.source), graph.names.index(edge.target)
        values = replicates[:, j, k]
        assert edge.frequency == frequency[j, k]
        assert edge.partial_correlation == pytest.approx(partial_correlations(graph)[j, k])
        assert [edge.lower, edge.upper] == pytest.approx(np.percentile(values, [2.5, 97.5]))
        positive = np.mean(values[values != 0] > 0)
        assert edge.sign_agreement == pytest.approx(max(positive, 1 - positive))
    assert study.edges["frequency"].is_monotonic_decreasing
    assert len(study.stable_edges(0.6)) == (frequency >= 0.6).sum()
    q = np.count_nonzero(replicates) / 40
    assert study.false_edge_bound(0.9) == pytest.approx(q * q / 0.8 / 66)


def test_frequency_along_a_path_is_the_largest():
    counts = np.random.default_rng(0).integers(41, size=(3, len(make_study().pairs)))
    study = make_study(counts=sparse.csr_array(counts), lams=np.array([0.5, 0.25, 0.1]))
    np.testing.assert_allclose(study.frequency[tuple(study.pairs.T)], counts.max(axis=0) / 40)


def test_the_bound_is_given_only_where_it_holds():
    assert make_study("bootstrap").false_edge_bound() is None
    assert make_study("subsample").false_edge_bound(0.5) is None
    assert make_study("subsample", kept=np.full(40, 0.8)).false_edge_bound() is None
    with pytest.raises(InputError, match="cutoff is 80"):
        make_study().stable_edges(80)


@pytest.mark.parametrize("seed", range(3))
def test_case_dropping(seed):
    study = make_study("case_drop", seed=seed)
    full, upper = partial_correlations(study.graph), np.triu_indices(12, 1)
    views = {"edge": lambda w: w[upper], "strength": lambda w: np.abs(w + w.T).sum(axis=0)}
    for name, view in views.items():
        replicates = make_replicates(study.graph, study.kept, seed)
        r = np.array([np.corrcoef(view(full), view(each))[0, 1] for each in replicates])
        np.testing.assert_allclose(study.case_dropping[name], r)
        holding = [1 - k for k in set(study.kept) if np.mean(r[study.kept == k] >= 0.7) >= 0.95]
        assert study.cs_coefficient[name] == pytest.approx(max(holding, default=0))


def test_a_study_that_found_nothing():
    study = make_empty_study()
    assert study.edges.empty
    assert not study.frequency.any()
    assert study.cs_coefficient is None
