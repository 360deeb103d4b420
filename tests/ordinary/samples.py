"""Tables as users have them, cut from a chain of positive edges."""

import numpy as np
import pandas as pd

import iggl_dask as ig
from tests import samples


def normal(n=500, m=8, seed=0):
    values = samples.latent(n, m, seed)
    return pd.DataFrame(values / values.std(axis=0)).add_prefix("v")


def counts(n=300, m=20, level=2.0, seed=0):
    return pd.DataFrame(samples.counts(n, m, level, seed)).add_prefix("v")


def ratings(n=500, m=8, seed=0):
    return normal(n, m, seed).apply(np.digitize, bins=[-1.2, -0.4, 0.4, 1.2]) + 1


def labelled(items, words, ordered=True):
    return items.apply(lambda item: pd.Categorical.from_codes(item - 1, words, ordered=ordered))


def quick(data, loss="auto", **options):
    return ig.fit(data, loss, **{"lam": 0.25} | options)


def warned(data, loss="auto", **options):
    return " ".join(quick(data, loss, **options).warnings)


def has_total(graph):
    return "log_total" in graph.coefficients.index


def signs(graph):
    edges = graph.edges
    return dict(zip(edges.source + edges.target, np.sign(edges.partial_correlation), strict=True))
