"""The pass whose cost follows the pairs that meet, against dense NumPy and against the tiles."""

import numpy as np
import pytest
from scipy import sparse

import iggl_dask as ig
from benchmarks.wide_data import planted_corpus, planted_pairs
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.passes import ranges
from iggl_dask.passes.ranges import Range, Terms
from iggl_dask.scanning import meetings
from tests.samples import assert_same_graph

WORDS = sparse.vstack(list(planted_corpus(5000, planted_pairs(700, 300), 20)), "csr")


def zipf_cells(rng, n=300, m=120):
    return rng.normal(size=(n, m)) * (rng.random((n, m)) < 0.9 / np.arange(1, m + 1) ** 1.2)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("own", "other"), [(slice(40, 120), slice(40)), (slice(120),) * 2])
def test_the_pairs_beyond_a_limit_are_those_of_the_whole_matrix(own, other, seed):
    rng = np.random.default_rng(seed)
    D, weight = zipf_cells(rng), rng.random(120)
    left, right = rng.normal(size=(2, 120, 4)) * rng.random((120, 1)) ** 3 / 2
    values = (D.T @ D * np.outer(weight, weight) + left @ right.T)[own, other]
    values = np.tril(values, -1) if own == other else values
    held = {each.start: Range.of(sparse.csr_array(D[:, each])) for each in (own, other)}
    terms = (Terms(weight[each], left[each], right[each]) for each in (own, other))
    found = np.zeros_like(values)
    tails = ranges.Tails.none(*values.shape)
    for j, k, some in ranges.pairs_beyond(0.2, tails, held[own.start], held[other.start], *terms):
        np.add.at(found, (j, k), some)
    np.testing.assert_allclose(found, values * (np.abs(values) > 0.2), atol=1e-12)
    assert found[((D != 0).T @ (D != 0))[own, other] == 0].any(), "some that never meet must pass"


@pytest.mark.parametrize("share", [0.01, 1.0])  # which take different walks
def test_listed_pairs_have_their_sums(share):
    D = zipf_cells(rng := np.random.default_rng(0))
    (j, k), cells = np.nonzero(rng.random((30, 90)) < share), sparse.csr_array(D)
    starts = np.searchsorted(j, np.arange(cells.shape[1] + 1))
    ranges.add_sums(sums := np.ones(len(j)), Range.of(cells), starts, 30 + k)
    np.testing.assert_allclose(sums, 1 + (D.T @ D)[j, 30 + k], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"factors": 2}, {"groups": np.arange(5000) // 4}], ids=str)
@pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
def test_the_candidates_are_those_of_the_tiles(options, monkeypatch):
    def candidates():
        return ig.scan(WORDS, route="wide", **options).moments.covariance.lower

    monkeypatch.setattr(Engine, "n_ranges", lambda *_: 5)
    found = candidates()
    monkeypatch.setattr(Engine, "can_hold", lambda *_, **__: False)
    tiled = candidates()
    assert found.nnz > 1000 and abs(found - tiled).max() < 1e-8
    np.testing.assert_array_equal(found.indices, tiled.indices)


@pytest.mark.parametrize("by_tiles", [False, True])
def test_an_interrupted_run_resumes_with_other_ranges_or_with_tiles(
    by_tiles, tmp_path, monkeypatch
):
    expected, put, walk, walked = (
        ig.fit(WORDS, route="wide"),
        Checkpoint.put,
        meetings.pairs_beyond,
        [],
    )

    def interrupted(self, name, record):
        put(self, name, record)
        if name == "candidates":
            walked.append(record["n_rows"])
            raise KeyboardInterrupt

    def counted(limit, tails, own, other, mine, theirs, first):
        walked.append((len(mine.weight) - first) * (own is other))
        return walk(limit, tails, own, other, mine, theirs, first)

    monkeypatch.setattr(Checkpoint, "is_worth", lambda *_: True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "put", interrupted)
        patch.setattr(Engine, "n_ranges", lambda self, _: 3 * self.slots + 2)
        ig.fit(WORDS, route="wide", checkpoint=tmp_path)
    monkeypatch.setattr(meetings, "pairs_beyond", counted)
    monkeypatch.setattr(Engine, "can_hold", lambda *_, **__: not by_tiles)
    assert_same_graph(ig.fit(WORDS, route="wide", checkpoint=tmp_path), expected)
    assert 0 < walked[0] < 700 and (by_tiles or sum(walked) == 700)


def test_columns_in_one_row_stay_as_nodes_and_change_no_edge():
    singles = sparse.eye_array(5000, 300, dtype=WORDS.dtype)
    data, options = sparse.hstack([WORDS, singles], "csr"), {"route": "wide", "count_noise": 0}
    graph, without = ig.fit(data, **options), ig.fit(data, columns=range(700), **options)
    assert len(graph.nodes) == 1000 and not graph.nodes["degree"].iloc[700:].any()
    assert abs(graph.n_edges - without.n_edges) <= 0.05 * without.n_edges
