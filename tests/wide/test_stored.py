"""The wide route's records of checkpoint version 2, frozen before its solve."""

import shutil
from pathlib import Path

import numpy as np

import iggl_dask as ig
from iggl_dask.passes import products, tasks
from tests.samples import assert_same_graph

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_the_frozen_checkpoint_resumes_with_no_first_pass_or_tile(tmp_path, monkeypatch):
    data, options = np.load(FIXTURES / "counts_v1" / "data.npy"), {"route": "wide", "factors": 1}
    expected = ig.fit(data, **options)
    folder = shutil.copytree(FIXTURES / "checkpoint_v2_wide", tmp_path / "checkpoint")
    monkeypatch.delattr(products, "tile")
    monkeypatch.delattr(tasks, "row_pass")
    assert expected.n_edges
    assert_same_graph(ig.fit(data, checkpoint=folder, **options), expected, 1e-4)
