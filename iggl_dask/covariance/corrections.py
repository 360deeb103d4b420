"""What is taken out of S before a graph is fitted: hidden factors, and counting noise."""

import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.covariance.candidates import closest
from iggl_dask.covariance.matrix import Covariance, Dense, Whole
from iggl_dask.covariance.unformed import Unformed

_SMALL = 300  # up to this size, a dense eigensolver is quicker than Lanczos's method
_MOST_ROTATIONS = 200  # any rotation is as true as another, so it need not be the very best
_MOST_READS = 30
_TWIN = 0.95  # a correlation that leaves no room for noise
_NOISE_MARGIN = 0.98  # of the most that can go, so that what is left stays clearly definite
_MOST_MEASURED = 2000  # variables, for the room; on the wide route their pairs take one pass
_LEAST_SHARE = 0.05  # smaller shares count as this in the cap, which keeps its problem well scaled


def top_factors(
    S: Whole,
    count: int,
    isolated: np.ndarray,
    costly: Callable[[Callable[[], Any]], Any] = operator.call,
) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of the correlation matrix, falling, and their vectors in rows.

    Where that takes many passes it is done through `costly`, which may remember them.
    """
    scale = S.variance**-0.5 * ~isolated
    if isinstance(S, Unformed) and len(S) > max(_SMALL, 5 * count):
        values, vectors = costly(lambda: _by_block_products(S, scale, count))
        return values[:count], vectors[:count]
    values, vectors = _eigenpairs(S.read_among(), scale, count, largest=True)
    return values[::-1], vectors.T[::-1]


def loadings_of(values: np.ndarray, vectors: np.ndarray, n_varying: int) -> np.ndarray:
    """The L for which C − LᵀL has these eigenvalues lowered to the mean of the others."""
    rest = (n_varying - values.sum()) / (n_varying - len(values))
    return np.sqrt(np.maximum(values - rest, 0))[:, None] * vectors


def simple_structure(loadings: np.ndarray) -> np.ndarray:
    """Kaiser's varimax rotation, which leaves LᵀL as it is and gives each factor its own variables.

    The largest factor comes first, and the largest loading of each is positive.
    """
    rotated = loadings
    for _ in range(_MOST_ROTATIONS if len(loadings) > 1 else 0):
        squares, before = rotated**2, rotated
        u, _, vt = np.linalg.svd((rotated * (squares - squares.mean(axis=1)[:, None])) @ loadings.T)
        rotated = u @ vt @ loadings
        if np.abs(rotated - before).max() < 1e-6:
            break
    rotated = rotated[np.argsort(-np.square(rotated).sum(axis=1), kind="stable")]
    largest = np.take_along_axis(rotated, np.abs(rotated).argmax(axis=1)[:, None], axis=1)
    return rotated * np.where(largest < 0, -1, 1)


def has_twin(S: Covariance) -> np.ndarray:
    """Whether each variable is nearly a copy of another."""
    return closest(S, 1)[1][:, 0] > _TWIN


def room_for_noise(S: Covariance, shares: np.ndarray, n: float, varying: np.ndarray) -> float:
    """The multiple of these shares of the variances that can go with S still positive definite.

    Among many variables it is measured on those with the least to spare. The others lower it as
    Marchenko and Pastur's law has it for `n` rows.
    """
    m = len(varying)
    nearest = closest(S, 1)[1][:, 0]
    shares = np.maximum(shares, _LEAST_SHARE)
    has_copy = nearest > _TWIN
    spare = np.where(has_copy, np.inf, (1 - nearest) / shares)
    members = np.sort(varying[np.argsort(spare[varying], kind="stable")[:_MOST_MEASURED]])
    S = S.with_variance(S.variance * (1 + has_copy))  # or one pair would leave no room at all
    part = 1.0
    if len(members) < m:
        part = max(n**0.5 - m**0.5, 0) ** 2 / max(n**0.5 - len(members) ** 0.5, 1) ** 2
    if not part:
        return 0.0
    block = S.whole.read_among(members if len(members) < len(S) else None)
    least = _eigenpairs(block, (shares[members] * block.variance) ** -0.5, 1, largest=False)[0][0]
    return float(_NOISE_MARGIN * part * max(least, 0.0))


def with_noise(precision: sparse.csr_array, noise: np.ndarray) -> sparse.csr_array:
    """(W⁻¹ + diag(noise))⁻¹ to first order in the edges. It is definite, and as sparse as W."""
    if not noise.any():
        return precision
    kept = sparse.diags_array(1 / (1 + noise * precision.diagonal()))
    diluted = kept @ precision @ kept
    return sparse.csr_array(
        diluted + sparse.diags_array(kept @ precision.diagonal() - diluted.diagonal())
    )


def noisy_inverse(precision: sparse.csr_array, noise: np.ndarray) -> tuple[Any, float]:
    """(W⁻¹ + diag(noise))⁻¹ = (I + W·noise)⁻¹·W as a function of columns; log det(I + W·noise)."""
    solve, log_det = _factorised(sparse.eye_array(len(noise)) + precision * noise)
    return lambda columns: solve(precision @ columns), log_det


def _factorised(matrix: sparse.sparray) -> tuple[Any, float]:
    from scipy.sparse.linalg import splu

    lu = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return lu.solve, float(np.log(np.abs(lu.U.diagonal())).sum())


def log_likelihood(
    precision: sparse.csr_array, factors: np.ndarray, noise: np.ndarray, rows: np.ndarray, n: int
) -> float:
    """The Gaussian log density of `rows` under W⁻¹ + diag(noise) + FᵀF, summed and over `n`."""
    inverse, log_det = noisy_inverse(precision, noise)  # Woodbury's identity adds the factors
    weighted, along = inverse(rows.T), inverse(factors.T)
    inner, shared = np.eye(len(factors)) + factors @ along, factors @ weighted
    squares = np.vdot(rows.T, weighted) - np.vdot(shared, np.linalg.solve(inner, shared))
    log_det += np.linalg.slogdet(inner)[1] - _factorised(precision)[1]
    return float(-(squares / n + log_det + len(noise) * np.log(2 * np.pi)) / 2)


def _by_block_products(S: Whole, scale: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`top_factors` by LOBPCG, which needs few products, and so few passes."""
    from scipy.sparse.linalg import lobpcg

    def product(vectors: np.ndarray) -> np.ndarray:
        return scale[:, None] * S.read_product(scale[:, None] * vectors)

    start = np.random.default_rng(0).standard_normal((len(S), count))
    with warnings.catch_warnings():
        # Only the vectors of eigenvalues that crowd together are left unsettled, and any will do.
        warnings.simplefilter("ignore", UserWarning)
        vectors = lobpcg(product, start, tol=1e-3, maxiter=_MOST_READS)[1]
    # Nyström's form lies below the matrix, so what is left stays definite even then.
    image = product(vectors)
    root = np.linalg.solve(np.linalg.cholesky(vectors.T @ image), image.T)
    _, sizes, directions = np.linalg.svd(root, full_matrices=False)
    return sizes**2, directions


def _eigenpairs(
    S: Dense, scale: np.ndarray, count: int, largest: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Some extreme eigenpairs of S_jk·scale_j·scale_k, in rising order."""
    m = len(S)
    if m <= max(_SMALL, 4 * count):
        values, vectors = np.linalg.eigh(S.read_product(np.diag(scale)) * scale[:, None])
        chosen = slice(m - count, m) if largest else slice(count)
        return values[chosen], vectors[:, chosen]
    from scipy.sparse.linalg import LinearOperator, eigsh

    # The shift makes the tolerance an absolute one, for a least eigenvalue near zero.
    operator = LinearOperator(
        (m, m), lambda x: scale * S.read_product(scale * x.ravel()) + x.ravel(), dtype=float
    )
    which, tol = ("LA", 1e-9) if largest else ("SA", (1 - _NOISE_MARGIN) / 4)
    values, vectors = eigsh(operator, count, which=which, v0=np.cos(np.arange(m)), tol=tol)
    return values - 1 - (0 if largest else tol), vectors
