"""The default graph's edges on a few seeded inputs, pinned so that a change shows what it moved.

A change that moves them has a commit of its own, which says why.
`python -m tests.search.test_golden` writes the files again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import iggl_dask as ig
from benchmarks import default_graph_data as made
from benchmarks import wide_data
from tests.samples import with_cells_set

FOLDER = Path(__file__).with_name("golden")
COLUMNS = ["source", "target", "partial_correlation", "standard_error"]


def phrases():
    pairs = wide_data.planted_pairs(1200, 300, 0)
    return next(iter(wide_data.planted_corpus(1500, pairs, seed=0)))


def in_groups():
    groups = np.arange(1200) % 40
    data = ig.simulate.gaussian(1200, 25).data
    return ig.fit(data + np.random.default_rng(0).normal(0, 0.3, (40, 25))[groups], groups=groups)


FITS = {
    "gaussian": lambda: ig.fit(ig.simulate.gaussian(400, 80).data, "gaussian"),
    "few_counts": lambda: ig.fit(ig.simulate.counts(3000, 25).data),
    "sparse_counts": lambda: ig.fit(ig.simulate.counts(8000, 120, level=-2).data),
    "factors": lambda: ig.fit(made.counts_with_factors(2000, 70, 2, seed=0).data, factors="auto"),
    "outliers": lambda: ig.fit(with_cells_set(ig.simulate.gaussian(800, 40).data, 30.0, 0.05)),
    "missing": lambda: ig.fit(
        with_cells_set(ig.simulate.gaussian(1000, 30).data, np.nan, 0.2), "gaussian"
    ),
    "groups": in_groups,
    "wide_phrases": lambda: ig.fit(phrases(), route="wide"),
    "wide_bursty": lambda: ig.fit(made.bursty_tree(0, 2500, 700).data, route="wide"),
    "wide_gaussian": lambda: ig.fit(ig.simulate.gaussian(300, 520).data, "gaussian", route="wide"),
}


def edges_of(name):
    edges = FITS[name]().edges[COLUMNS].astype({"source": int, "target": int})
    return edges.sort_values(["source", "target"], ignore_index=True)


@pytest.mark.parametrize("name", FITS)
def test_the_edges_are_as_pinned(name):
    pinned = pd.read_csv(FOLDER / f"{name}.csv")
    pd.testing.assert_frame_equal(edges_of(name), pinned, atol=1e-3, rtol=0)


if __name__ == "__main__":
    for each in FITS:
        edges_of(each).to_csv(FOLDER / f"{each}.csv", index=False, float_format="%.4f")
