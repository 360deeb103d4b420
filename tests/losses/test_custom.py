import numpy as np
import pytest

import iggl_dask as ig
from tests.samples import UNCORRECTED, assert_same_graph, chain_edges, counts, data_for, edge_set


def poisson(**options):
    return ig.CustomLoss(lambda t, y: np.exp(t) - y * t, lambda t, y: np.exp(t) - y, **options)


@pytest.mark.parametrize("algorithm", ["newton", "mm"])
def test_a_numpy_poisson_equals_the_built_in_one(algorithm):
    data = counts()
    own = ig.fit(data, poisson(anchor=0.3, name="mine"), lam=0.1, algorithm=algorithm)
    assert own.converged
    assert set(own.losses) == {"mine"}
    assert_same_graph(own, ig.fit(data, "poisson", lam=0.1, offset=None, **UNCORRECTED), 1e-3)


def test_any_object_with_a_value_and_a_gradient_is_a_loss():
    class Welsch:
        curvature_bound = 1.0

        def value(self, theta, y):
            return 8 * (1 - np.exp(-((theta - y) ** 2) / 16))

        def gradient(self, theta, y):
            return (theta - y) * np.exp(-((theta - y) ** 2) / 16)

    graph = ig.fit(data_for("tukey"), Welsch(), n_edges=7)
    assert graph.converged
    assert edge_set(graph) == chain_edges(8)


@pytest.mark.parametrize(
    ("value", "gradient", "message"),
    [
        (lambda t, y: (t - y) ** 2 / 2, lambda t, y: y - t, "does not match"),
        (lambda t, y: np.sum((t - y) ** 2) / 2, lambda t, y: t - y, "not their sum"),
        (lambda t, y: np.log(t - y), lambda t, y: 1 / (t - y), "finite"),
    ],
)
def test_a_faulty_loss_is_explained(value, gradient, message):
    with pytest.raises(ig.InputError, match=message):
        ig.fit(data_for("gaussian"), ig.CustomLoss(value, gradient), lam=0.1)


def test_an_error_inside_the_kernel_reaches_the_caller():
    def gradient(theta, y):
        if np.ptp(theta) > 0:  # the marginal fit asks for one θ only
            raise KeyError("from the loss")
        return theta - y

    loss = ig.CustomLoss(lambda t, y: (t - y) ** 2 / 2, gradient)
    with pytest.raises(KeyError, match="from the loss"):
        ig.fit(data_for("gaussian"), loss, lam=0.1)
