"""The fit against scikit-learn, against Algorithm 1 in plain NumPy, and against itself."""

import functools

import numpy as np
import pytest
from sklearn.covariance import graphical_lasso

import iggl_dask as ig
from tests.paper import oracle
from tests.paper.samples import KIND_FOR, MIXED, distance, sample
from tests.samples import UNCORRECTED

LAM, PHI = 0.1, 0.08
OFFSET = np.linspace(-0.3, 0.3, 150)
# Each case: the data's kind, the reference model, and the package's loss and options.
CASES = {
    "gaussian": ("real", oracle.gaussian, "gaussian", {}),
    "tukey": ("outlying", lambda y: oracle.tukey(y, 1.2), ig.losses.Tukey(scale=1.2), {}),
    "bernoulli": ("binary", lambda y: oracle.bernoulli(y, 0.3), "bernoulli", {}),
    "bernoulli, anchor": (
        "binary",
        lambda y: oracle.bernoulli(y, 0.1),
        "bernoulli",
        {"anchor": 0.1},
    ),
    "poisson": ("counts", lambda y: oracle.poisson(y, 0.3), "poisson", {"offset": "none"}),
    "poisson, offset": (
        "counts",
        lambda y: oracle.poisson(y, 0.3, OFFSET),
        "poisson",
        {"offset": OFFSET, **UNCORRECTED},
    ),
    "poisson, total": ("counts", lambda y: oracle.poisson_by_total(y, 0.3), "poisson", UNCORRECTED),
}


@functools.cache
def fixed_point(case):
    kind, make_model, _, _ = CASES[case]
    model = make_model(sample(kind))
    return oracle.algorithm_one(
        model, LAM, phi_for(case), spread=oracle.spread_at_least_loss(model)
    )


def phi_for(case):
    """Large enough to matter, with φ‖W‖₂ well under 1."""
    return PHI / 4 if case.startswith("poisson") else PHI


def run_for(n_steps, data, loss, **options):
    with pytest.warns(ig.IgglWarning, match=f"Not converged after {n_steps} passes"):
        graph = ig.fit(data, loss, LAM, algorithm="mm", max_iter=n_steps, tol=1e-9, **options)
    assert not graph.converged
    return graph


@pytest.mark.parametrize(("n", "m", "lam"), [(500, 30, 0.05), (200, 12, 0.2), (30, 40, 0.3)])
@pytest.mark.parametrize("standardize", [True, False])
def test_gaussian_loss_is_the_graphical_lasso(n, m, lam, standardize):
    data = 7 + ig.simulate.gaussian(n, m, seed=n).data * np.linspace(0.7, 2, m)
    units = data.std(axis=0) if standardize else np.ones(m)
    S = np.cov(data / units, rowvar=False, bias=True)
    expected = graphical_lasso(S, lam, tol=1e-8, enet_tol=1e-10)[1] / np.outer(units, units)
    graph = ig.fit(data, "gaussian", lam, standardize=standardize)
    assert graph.n_edges > 0 and graph.n_passes == 1
    np.testing.assert_allclose(graph.precision.toarray(), expected, atol=2e-4)


@pytest.mark.parametrize("algorithm", ["newton", "mm"])
@pytest.mark.parametrize("case", CASES)
def test_fit_is_the_fixed_point_of_algorithm_one(case, algorithm):
    kind, _, loss, options = CASES[case]
    expected, history = fixed_point(case)
    graph = ig.fit(sample(kind), loss, LAM, phi=phi_for(case), algorithm=algorithm, **options)
    assert graph.converged and graph.n_edges > 0
    assert distance(graph, expected) < 3e-4
    assert graph.history[-1] == pytest.approx(history[-1], abs=1e-4)


@pytest.mark.parametrize(
    ("case", "start"), [("tukey", "mean"), ("bernoulli", "mean"), ("bernoulli", "data")]
)
def test_mm_takes_the_printed_steps(case, start):
    kind, make_model, loss, _ = CASES[case]
    data = sample(kind)
    model = make_model(data)
    spread = oracle.spread_at_least_loss(model) if start == "mean" else None
    expected, history = oracle.algorithm_one(model, LAM, 0.02, start, 4, spread)
    graph = run_for(4, data, loss, phi=0.02, start=start)
    assert distance(graph, expected) < 1e-4
    # From the mean, the first value depends on a W⁰ that no step uses.
    skip = int(start == "mean")
    np.testing.assert_allclose(graph.history[skip:], history[skip:], rtol=1e-4)


def test_the_papers_own_options():
    """No anchor, Ξ⁰ = Y, φ = 0.001/‖W⁰‖₂ and a penalty on the raw scale."""
    data = sample("binary")
    phi = 1e-3 * data.var(axis=0).min()
    expected, history = oracle.algorithm_one(
        oracle.bernoulli(data, 0.0), LAM, phi, "data", 8, spread=np.ones(5)
    )
    graph = run_for(8, data, "bernoulli", anchor=0, start="data", standardize=False)
    assert graph.phi == pytest.approx(phi) and graph.n_edges > 0
    assert distance(graph, expected) < 1e-7
    np.testing.assert_allclose(graph.history, history, rtol=1e-7)


def test_starting_at_the_data_rejects_no_outlier():
    data = sample("outlying")
    from_data = ig.fit(data, "tukey", LAM, algorithm="mm", start="data")
    assert distance(from_data, ig.fit(data, "gaussian", LAM)) < 1e-3
    assert from_data.outlier_share.sum() == 0
    np.testing.assert_allclose(ig.fit(data, "tukey", LAM).outlier_share, (data == 20).mean(axis=0))


@pytest.mark.parametrize("block_bytes", [None, 2000])
@pytest.mark.parametrize("start", ["mean", "data"])
def test_reparameterised_poisson_sums_across_blocks(block_bytes, start):
    data = sample("counts")
    model = oracle.reparameterised_poisson(data, 0.0)
    expected, history = oracle.algorithm_one(model, LAM, 1e-6, start, 5)
    loss = ig.losses.Poisson(reparameterised=True, anchor=0)
    graph = run_for(5, data, loss, phi=1e-6, start=start, offset="none", block_bytes=block_bytes)
    assert graph.n_edges > 0
    assert distance(graph, expected) < 1e-6
    # The two forms of the loss differ by a constant.
    np.testing.assert_allclose(np.diff(graph.history), np.diff(history), rtol=1e-5)


@pytest.mark.parametrize(
    "name",
    [name for name in [*KIND_FOR, "mixed"] if name not in ("hampel", "savage", "lorenz")],
)
def test_both_algorithms_agree(name):
    data, loss = (
        (sample(name, seed=1), MIXED) if name == "mixed" else (sample(KIND_FOR[name], seed=1), name)
    )
    exact, stepped = (
        ig.fit(data, loss, LAM, phi=0.01 if name != "tukey" else PHI, algorithm=algorithm)
        for algorithm in ("newton", "mm")
    )
    assert exact.converged and stepped.converged and exact.n_edges > 0
    assert distance(stepped, exact) < 5e-4


@pytest.mark.parametrize("algorithm", ["newton", "mm"])
def test_varying_phi_ends_at_the_fit_for_its_last_value(algorithm):
    data = sample("binary")
    graph = ig.fit(data, "bernoulli", LAM, phi="varying", algorithm=algorithm)
    assert graph.converged and 0 < graph.phi * np.linalg.norm(graph.precision.toarray(), 2) < 1
    model = oracle.bernoulli(data, 0.3)
    spread = oracle.spread_at_least_loss(model)
    assert distance(graph, oracle.algorithm_one(model, LAM, graph.phi, spread=spread)[0]) < 3e-4


def test_line_search_finds_steps_for_a_loss_with_no_bound():
    loss = ig.CustomLoss(lambda t, y: np.exp(t) - y * t, lambda t, y: np.exp(t) - y, anchor=0.3)
    graph = ig.fit(sample("counts"), loss, LAM, phi=phi_for("poisson"), algorithm="mm")
    assert graph.converged and np.diff(graph.history).max() < 1e-7
    assert distance(graph, fixed_point("poisson")[0]) < 3e-4


@pytest.mark.parametrize("algorithm", ["newton", "mm"])
def test_too_large_a_phi_is_reported(algorithm):
    with pytest.warns(ig.IgglWarning, match=r"degenerated.*Give phi below"):
        graph = ig.fit(sample("real"), "gaussian", LAM, phi=0.9, algorithm=algorithm)
    assert not graph.converged


@pytest.mark.parametrize("algorithm", ["newton", "mm"])
def test_sparse_counts_without_an_anchor_are_reported(algorithm):
    data = ig.simulate.counts(200, 6, level=-3).data
    with pytest.warns(ig.IgglWarning, match=r"degenerate.*default anchor"):
        graph = ig.fit(data, "poisson", LAM, anchor=0, algorithm=algorithm, max_iter=30)
    assert not graph.converged
