"""Small data sets of every kind, all from one latent graph."""

import numpy as np
import pandas as pd
from scipy.special import expit

import iggl_dask as ig


def sample(kind, n=150, m=5, seed=0):
    latent, _ = ig.simulate.gaussian(n, m, seed=seed)
    rng = np.random.default_rng([seed, 1])
    real = 3 + latent * np.linspace(1, 1.3, m)
    binary = 1.0 * (latent > np.linspace(-0.5, 0.8, m))
    counts = 1.0 * rng.poisson(np.exp(1 + 0.6 * latent + 0.2 * rng.standard_normal((n, 1))))
    words = np.array(["low", "mid", "high"])[np.digitize(latent, [-0.6, 0.4])]
    return {
        "real": real,
        "outlying": np.where(rng.random((n, m)) < 0.05, 20.0, real),
        "binary": binary,
        "counts": counts,
        "bounded": 1.0 * rng.binomial(4, expit(1.5 * latent)),
        "categories": pd.DataFrame(words[:, :3], columns=list("abc")),
        "mixed": pd.DataFrame(
            {"a": real[:, 0], "b": binary[:, 1], "c": counts[:, 2], "d": words[:, 3]}
        ),
    }[kind]


MIXED = {"a": "gaussian", "b": "bernoulli", "c": "poisson", "d": "multinomial"}
KIND_FOR = {
    "gaussian": "real",
    "huber": "outlying",
    "tukey": "outlying",
    "hampel": "outlying",
    "bernoulli": "binary",
    "hinge": "binary",
    "savage": "binary",
    "lorenz": "binary",
    "binomial": "bounded",
    "multinomial": "categories",
    "poisson": "counts",
    "negative_binomial": "counts",
}


def distance(graph, other):
    """The largest difference between two precision matrices, on the scale of a correlation."""
    first = graph.precision.toarray()
    second = other if isinstance(other, np.ndarray) else other.precision.toarray()
    root = np.sqrt(second.diagonal())
    return np.abs((first - second) / np.outer(root, root)).max()
