"""Columns that are never used play no part in any choice."""

import numpy as np
import pandas as pd
import pytest

import iggl_dask as ig
from benchmarks import default_graph_data as made

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")

COUNTS = ig.simulate.counts(600, 30, level=-0.5).data
CALLS = {
    "default": (COUNTS, ig.fit, {}),
    "wide": (COUNTS, ig.fit, {"route": "wide"}),
    "lam": (COUNTS, ig.fit, {"lam": 0.1}),
    "wide lam": (COUNTS, ig.fit, {"lam": 0.1, "route": "wide"}),
    "pic": (COUNTS, ig.fit, {"select": "pic", "n_lams": 10}),
    "factors": (made.counts_with_factors(600, 40, 2, seed=0).data, ig.fit, {"factors": "auto"}),
    "a factor": (COUNTS, ig.fit, {"factors": 1}),
    "gaussian": (ig.simulate.gaussian(200, 150).data, ig.fit, {"loss": "gaussian"}),
    "study": (COUNTS, ig.bootstrap, {"n_replicates": 4}),
    "comparison": (COUNTS, ig.compare, {"by": np.arange(600) % 2}),
}


@pytest.mark.parametrize("call", CALLS)
def test_empty_columns_change_nothing(call):
    values, function, options = CALLS[call]
    m = values.shape[1]
    used = pd.DataFrame(values).add_prefix("v")
    places = np.sort(np.random.default_rng(0).choice(700 + m, m, replace=False))
    names = np.array([f"empty{k}" for k in range(700 + m)])
    names[places] = used.columns
    padded = used.reindex(columns=names, fill_value=0)
    found, expected = (function(data, **options).edges for data in (padded, used))
    assert len(expected) > 10
    tables = (t.sort_values(["source", "target"], ignore_index=True) for t in (found, expected))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)
