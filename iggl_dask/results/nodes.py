"""What the graph says of each variable."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.results.edges import edge_ends

_DENSE_UP_TO = 1500  # coordinates; quicker than loading the sparse kernels
_LARGEST_CORE, _DROPS = 4000, (0.0, 1e-4, 1e-3, 1e-2, 1e-1)


def node_table(
    names: list[str], edges: pd.DataFrame, community: np.ndarray, explained: np.ndarray
) -> pd.DataFrame:
    ends, signed = edge_ends(names, edges), edges["partial_correlation"].to_numpy(float)
    crosses = community[ends[:, 0]] != community[ends[:, 1]]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(ends.ravel(), values.repeat(2), len(names)).astype(float)

    columns = {
        "community": community,
        "degree": np.bincount(ends.ravel(), minlength=len(names)),
        "strength": total(np.abs(signed)),
        "expected_influence": total(signed),
        "bridge_strength": total(np.abs(signed) * crosses),
        "predictability": explained,
    }
    return pd.DataFrame(columns, pd.Index(names, name="name"))


def predictability(precision: sparse.csr_array, owners: np.ndarray) -> np.ndarray:
    """The share of each variable's latent variance that the others explain: 1 − 1/(w_jj·Σ_jj).

    With several coordinates, determinants take the place of those entries.
    """
    scale = sparse.diags_array(precision.diagonal() ** -0.5)
    W = sparse.csr_array(scale @ precision @ scale)
    belongs = sparse.csr_array((np.ones(len(owners)), (np.arange(len(owners)), owners)))
    rows, columns = (belongs @ belongs.T).sorted_indices().nonzero()
    own, covariance = W[rows, columns], _inverse_at(W, rows, columns)
    sizes = np.bincount(owners)
    starts = np.cumsum(sizes**2) - sizes**2
    ratio = (own * covariance)[starts]
    for k in np.flatnonzero(sizes > 1):
        block, shape = slice(starts[k], starts[k] + sizes[k] ** 2), (sizes[k], sizes[k])
        ratio[k] = np.linalg.det(own[block].reshape(shape) @ covariance[block].reshape(shape))
    return np.maximum(1 - 1 / ratio, 0).round(12)


def _inverse_at(W: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Exact, unless the factor would be huge. NaN if W, from a failed fit, is not definite."""
    with suppress(np.linalg.LinAlgError):
        if W.shape[0] <= _DENSE_UP_TO:
            return np.linalg.inv(W.toarray())[rows, columns]
        from iggl_dask.cholesky import Inverse, pattern_of

        lower = sparse.tril(W, -1, "coo")
        matrix = W.diagonal(), lower.row.astype(np.intp), lower.col.astype(np.intp), lower.data
        for drop in _DROPS:
            room = 100 * (lower.nnz + W.shape[0])
            if pattern := pattern_of(*matrix, drop, room, _LARGEST_CORE):
                return Inverse.of(pattern, *matrix).at(
                    rows.astype(np.intp), columns.astype(np.intp)
                )
    return np.full(len(rows), np.nan)
