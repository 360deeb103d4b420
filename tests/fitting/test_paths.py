import dask
import numpy as np
import pytest
from sklearn.covariance import empirical_covariance, log_likelihood

import iggl_dask as ig
from iggl_dask.design.resampling import Draw
from iggl_dask.fitting import w_step as solving
from iggl_dask.passes import tasks as passes
from tests.samples import assert_same_graph, chain_edges, data_for, edge_set, latent

pytestmark = pytest.mark.filterwarnings("ignore:.* chose the .* end")


@pytest.mark.parametrize(
    ("loss", "algorithm"), [("poisson", "newton"), ("tukey", "newton"), ("bernoulli", "mm")]
)
def test_each_point_equals_a_single_fit(loss, algorithm):
    data, lams = data_for(loss), [0.05, 0.3, 0.1, 0.2, 0.15, 0.4]
    path = ig.fit_path(data, loss, lams, algorithm=algorithm)
    assert list(path.lams) == sorted(lams, reverse=True)
    for graph in path:
        assert graph.converged
        assert_same_graph(graph, ig.fit(data, loss, lam=graph.lam), 5e-4)


def test_the_automatic_grid_runs_from_the_empty_graph_to_its_cap():
    path = ig.fit_path(latent(200, 40), "gaussian", max_edges=100)
    assert path[0].n_edges == 0
    assert 60 < path[-1].n_edges <= 100
    assert "passes 100 edges" in " ".join(path.notes)
    assert path.best.scores["pic"] == pytest.approx(path.scores["pic"].min())


def test_reads_are_shared_along_a_path(monkeypatch):
    reads, original = [], passes.row_pass
    monkeypatch.setattr(passes, "row_pass", lambda *a: reads.append(len(a[2])) or original(*a))
    ig.fit_path(data_for("poisson"), "poisson")
    assert reads == [1]
    with dask.config.set(num_workers=1):
        ig.fit_path(data_for("tukey"), "tukey", n_lams=8)
    assert max(reads) == 4


@pytest.mark.parametrize("select", ["pic", "ebic", "cv", "stars"])
def test_every_criterion_finds_a_clear_graph(select):
    data = latent(3000, 20)
    graph = ig.fit(data, "gaussian", select=select, n_lams=20)
    assert chain_edges(20) <= edge_set(graph)
    assert graph.n_edges <= (20 if select in ("pic", "ebic") else 40)
    assert_same_graph(graph, ig.fit_path(data, "gaussian", select=select, n_lams=20).best)


def test_a_finer_grid_changes_the_choice_little():
    data, _ = ig.simulate.gaussian(500, 60, seed=0)
    coarse, fine = (edge_set(ig.fit(data, "gaussian", select="pic", n_lams=n)) for n in (50, 200))
    assert len(coarse ^ fine) <= 0.08 * len(fine)


def test_cross_validation_matches_a_direct_computation():
    data = latent(200, 5)
    path = ig.fit_path(data, "gaussian", [1.0, 1e-9], select="cv", n_folds=4)
    data, expected = data / data.std(axis=0), np.zeros(2)
    for fold in range(4):
        held = Draw("train", 0, 0, fold / 4, (fold + 1) / 4).weights(np.arange(200), 200) > 0
        train = np.cov(data[~held].T, bias=True)
        test = empirical_covariance(data[held] - data[~held].mean(axis=0), assume_centered=True)
        for k, fitted in enumerate([np.diag(train.diagonal()), train]):
            likelihood = log_likelihood(test, np.linalg.inv(fitted))
            expected[k] += held.mean() * (-2 * likelihood - 5 * np.log(2 * np.pi))
    np.testing.assert_allclose(path.scores["cv"], expected, rtol=1e-4)


def test_stars_matches_a_direct_computation():
    data, lams = latent(400, 6), [0.6, 0.4, 0.2, 0.05]
    path = ig.fit_path(data, "gaussian", lams, select="stars", n_subsamples=6)
    shares = np.zeros((4, 6, 6))
    for number in range(6):
        rows = Draw("stars", 0, number, high=0.5).weights(np.arange(400), 400) > 0
        for k, lam in enumerate(lams):
            shares[k] += (
                ig.graphical_lasso(np.corrcoef(data[rows].T), lam).precision != 0
            ).toarray()
    instability = (2 * shares / 6 * (1 - shares / 6)).sum(axis=(1, 2)) / 30
    np.testing.assert_allclose(path.scores["stars"], np.maximum.accumulate(instability))


def test_a_failed_lambda_loses_no_other(monkeypatch):
    original = solving.solve

    def solve(covariance, penalty, **options):
        if penalty.lam == 0.3:
            raise np.linalg.LinAlgError("made to fail")
        return original(covariance, penalty, **options)

    monkeypatch.setattr(solving, "solve", solve)
    with pytest.warns(ig.IgglWarning, match="1 of 6 points .* made to fail"):
        path = ig.fit_path(data_for("tukey"), "tukey", [0.5, 0.3, 0.2, 0.15, 0.1, 0.05])
    assert list(path.scores["converged"]) == [True, False, True, True, True, True]
    assert path.best.converged


@pytest.mark.parametrize("third", ["copy", "sum"])
def test_collinear_columns_do_not_stop_selection(third):
    data = latent(1500, 12)
    extra = data[:, 0] + (data[:, 1] if third == "sum" else 0)
    graph = ig.fit(np.column_stack([data, extra]), "gaussian")
    assert chain_edges(12) - {("0", "1"), ("1", "2")} <= edge_set(graph)
    assert graph.n_edges <= 20


@pytest.mark.parametrize("options", [{}, {"select": "cv"}, {"view": "presence"}], ids=str)
@pytest.mark.parametrize("m", [10, 40])
@pytest.mark.filterwarnings("ignore:.* chose the empty graph")
def test_independent_counts_are_not_linked_through_their_total(m, options):
    found = []
    for rng in map(np.random.default_rng, range(3)):
        data = rng.poisson(np.exp(0.5 * rng.normal(size=(3000, 1)) + 0.5 * rng.normal(size=m)))
        graph = ig.fit(data, n_lams=10, **options)
        assert (graph.edges["partial_correlation"].abs() < 0.05).all()
        found.append(graph.n_edges)
    assert np.median(found) <= 1  # cross-validation now and then keeps many faint edges


def test_a_criterion_keeps_few_edges_between_very_rare_columns():
    bits = np.random.default_rng(0).random((500, 100)) < 0.01
    assert ig.fit(bits, select="pic", n_lams=15, guard_rare=False).n_edges > 100
    assert ig.fit(bits, select="pic", n_lams=15).n_edges < 10


def test_an_empty_or_end_choice_is_explained():
    with pytest.warns(ig.IgglWarning, match="empty graph.*n_edges"):
        ig.fit(np.random.default_rng(0).normal(size=(300, 10)))
    with pytest.warns(ig.IgglWarning, match="dense end.*bootstrap"):
        ig.fit(latent(2000, 20), max_edges=10)


@pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
class TestAwkwardSizes:
    def test_stars_on_fifteen_rows(self):
        path = ig.fit_path(latent(15), select="stars", n_lams=10)
        assert path.scores["stars"].notna().sum() >= 3
        assert path.best.converged

    def test_two_passes_allowed(self):
        path = ig.fit_path(data_for("tukey", 31, 100), "tukey", max_iter=2, n_lams=12)
        assert not path.scores["converged"].any()
        assert path.scores["pic"].isna().all()
        assert path.scores["error"].str.contains("max_iter").all()
        with pytest.raises(ig.IgglError, match="could score no point"):
            _ = path.best

    def test_too_few_passes_for_some_points(self):
        path = ig.fit_path(data_for("tukey", 31, 100), "tukey", max_iter=5, n_lams=12)
        failed = path.scores[~path.scores["converged"]]
        assert 0 < len(failed) < len(path)
        assert failed["pic"].isna().all()
        assert path.selected not in failed.index
        assert path.best.converged

    def test_down_to_a_tiny_lambda_with_fewer_rows_than_columns(self):
        path = ig.fit_path(latent(15, 30), "gaussian", np.geomspace(0.9, 1e-8, 10))
        assert len(path) == 10
        for graph in path:
            assert graph.converged or graph.warnings
            assert np.linalg.eigvalsh(graph.precision.toarray())[0] > 0
        assert np.isnan(path.scores["pic"].iloc[-1])
        assert path.best.n_edges < 60
