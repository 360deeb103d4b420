"""The sparse factor and its inverse, against NumPy's dense ones."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.wide_data import chain, random_graph
from iggl_dask.cholesky import Inverse, pattern_of
from iggl_dask.glasso.blocks import from_csr


def definite(m, degree, seed):
    edges = random_graph(m, degree, seed) - sparse.eye_array(m)
    return sparse.csr_array(
        edges + (0.3 - np.linalg.eigvalsh(edges.toarray())[0]) * sparse.eye_array(m)
    )


@pytest.mark.parametrize(("degree", "seed"), [(2, 0), (3, 1), (8, 2), (60, 3)])
def test_every_entry_and_the_determinant(degree, seed):
    W = definite(200, degree, seed)
    inverse = Inverse.whole(*from_csr(W))
    rows, columns = np.random.default_rng(seed).permutation(
        np.indices(W.shape).reshape(2, -1), axis=1
    )
    expected = np.linalg.inv(W.toarray())[rows, columns]
    np.testing.assert_allclose(inverse.at(rows, columns), expected, atol=1e-8)
    assert inverse.log_det == pytest.approx(np.linalg.slogdet(W.toarray())[1])


@pytest.mark.parametrize("degree", [2, 60])
def test_an_indefinite_matrix_is_refused(degree):
    with pytest.raises(np.linalg.LinAlgError):
        Inverse.whole(*from_csr(definite(100, degree, 0) - 0.31 * sparse.eye_array(100)))


def test_a_chain_has_no_core_and_little_fill():
    pattern = pattern_of(*from_csr(chain(5000)))
    assert pattern.n_core == 0
    assert np.diff(pattern.starts).max() == 2


def test_dropping_faint_fill_shrinks_the_core_and_costs_about_its_size():
    listed = from_csr(definite(2000, 3, 0))
    whole = Inverse.whole(*listed)
    assert pattern_of(*listed, most_core=whole.pattern.n_core // 2) is None
    for drop in (1e-3, 1e-5):
        pattern = pattern_of(*listed, drop, most_core=whole.pattern.n_core // 2)
        error = np.abs(Inverse.of(pattern, *listed).at(*listed[1:3]) - whole.at(*listed[1:3]))
        assert pattern.dropped == drop
        assert 0 < error.max() < 10 * drop
