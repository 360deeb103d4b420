"""Data sets whose graph is known.

Every simulator returns `(data, precision)`. With `store=`, the rows go block by block into a new
Zarr store, real values in single precision, and `data` is its path. The graph depends on `m`
and `seed`, never on `n`.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, sparse

from iggl_dask._jit import kernel
from iggl_dask.cholesky import Inverse, pattern_of
from iggl_dask.data.store.matrix import write_store
from iggl_dask.errors import InputError
from iggl_dask.glasso.blocks import from_csr
from iggl_dask.options import check_number, check_whole

__all__ = ["Simulation", "contaminated_gaussian", "corpus", "counts", "gaussian", "ising"]

_Store = str | os.PathLike[str] | None
_BLOCK_CELLS = 2**22  # 32 MB of doubles
_MOST_DENSE = 10_000  # variables; past it no m×m matrix is made
_LEAST_EIGENVALUE, _FAINT_FILL = 0.2, 1e-5
_OUTLIER = 20.0  # this and the coupling are the paper's
_COUPLING = 0.5
_GIBBS_SWEEPS = 200  # ample for the sparse graphs that `ising` is meant for
_WORD_SPREAD = 0.5  # of log frequencies; the next, of log lengths, is that of newsgroup posts
_LENGTH_SPREAD = 0.8


class Simulation(NamedTuple):
    """The data (n×m, or the path of its store) and the true precision matrix."""

    data: Any
    precision: sparse.csr_array


def gaussian(n: int, m: int, *, seed: int = 0, store: _Store = None) -> Simulation:
    """Gaussian rows with unit variances, on a random graph in which a node has 3 edges on average.

    Edges weigh ±0.3, and the diagonal makes the least eigenvalue 0.2 before the rescaling.

    Parameters
    ----------
    n, m : int
        The rows and the columns.
    seed : int
    store : path or URL, optional
        Write the rows to a new Zarr store there.

    Returns
    -------
    Simulation
        The pair (`data`, `precision`).

    Examples
    --------
    >>> import iggl_dask as ig
    >>> ig.simulate.gaussian(100, 10).data.shape
    (100, 10)
    """
    rng = _generator(n, m, seed)
    precision, draw = _random_model(rng, m)
    return _deliver(draw, n, precision, store)


def contaminated_gaussian(
    n: int, m: int, outliers: float = 0.1, *, seed: int = 0, store: _Store = None
) -> Simulation:
    """Gaussian rows in which each cell is set to 20 with probability `outliers`.

    This is the paper's first setting. The precision is symmetric with standard normal entries,
    keeps a tenth of its pairs, and is shifted to a least eigenvalue of 1. So it needs m×m memory.

    Parameters
    ----------
    n, m : int
        The rows and the columns.
    outliers : float
        A share of the cells.
    seed : int
    store : path or URL, optional
        Write the rows to a new Zarr store there.

    Returns
    -------
    Simulation
        The pair (`data`, `precision`).

    Examples
    --------
    >>> import iggl_dask as ig
    >>> ig.simulate.contaminated_gaussian(100, 10, outliers=0.2).data.shape
    (100, 10)
    """
    rng = _generator(n, m, seed)
    check_number("outliers", outliers, zero=True, most=1)
    weights = rng.standard_normal(math.ceil(m * (m - 1) / 20))
    precision = _on_random_pairs(rng, m, weights).toarray() + np.diag(rng.standard_normal(m))
    precision += (1 - np.linalg.eigvalsh(precision)[0]) * np.eye(m)
    clean = _normal_rows(rng, precision)

    def draw(size: int) -> np.ndarray:
        rows = clean(size)
        rows[rng.random(rows.shape, np.float32) < outliers] = _OUTLIER
        return rows

    return _deliver(draw, n, precision, store)


def ising(
    n: int, m: int, outliers: float = 0.0, *, n_edges: int = 50, seed: int = 0, store: _Store = None
) -> Simulation:
    """Rows of ±1 with p(y) ∝ exp(0.5·Σ y_j·y_k) over `n_edges` random pairs.

    These are the paper's second and third settings: a share `outliers` of the rows is set to
    all ones. `precision` holds minus the couplings and a zero diagonal, so it gives only the
    edges and their signs. Each row is its own Gibbs chain of 200 sweeps, which suits graphs of
    up to about one edge for each node.

    Parameters
    ----------
    n, m : int
        The rows and the columns.
    outliers : float
        A share of the rows.
    n_edges : int
    seed : int
    store : path or URL, optional
        Write the rows to a new Zarr store there.

    Returns
    -------
    Simulation
        The pair (`data`, `precision`).

    Examples
    --------
    >>> import iggl_dask as ig
    >>> ig.simulate.ising(100, 10, n_edges=5).data.shape
    (100, 10)
    """
    rng = _generator(n, m, seed)
    check_number("outliers", outliers, zero=True, most=1)
    check_whole("n_edges", n_edges, 0)
    if n_edges > m * (m - 1) // 2:
        raise InputError(f"{m} variables cannot have {n_edges} edges; lower n_edges or raise m.")
    couplings = _on_random_pairs(rng, m, np.full(n_edges, _COUPLING))
    linked = np.flatnonzero(np.diff(couplings.indptr))

    def draw(size: int) -> np.ndarray:
        spins = rng.choice([-1.0, 1.0], (m, size))
        for _ in range(_GIBBS_SWEEPS):
            for j, noise in zip(linked, rng.uniform(-1, 1, (len(linked), size)), strict=True):
                neighbours = couplings.indices[couplings.indptr[j] : couplings.indptr[j + 1]]
                mean = np.tanh(_COUPLING * spins[neighbours].sum(axis=0))
                spins[j] = np.where(noise < mean, 1.0, -1.0)
        spins[:, rng.permutation(size)[: round(outliers * size)]] = 1
        return np.ascontiguousarray(spins.T, np.int8)

    return _deliver(draw, n, -couplings, store)


def counts(
    n: int, m: int, level: float = 1.0, spread: float = 1.0, *, seed: int = 0, store: _Store = None
) -> Simulation:
    """Poisson-lognormal counts with uneven rows, as a dense array.

    log rate = level + 0.5·column effect + 0.8·row effect + spread·latent. The effects are
    standard normal, and the latent rows follow the model of `gaussian`. For many columns, use
    `corpus`.

    Parameters
    ----------
    n, m : int
        The rows and the columns.
    level, spread : float
        The mean log rate, and the standard deviation of its latent part.
    seed : int
    store : path or URL, optional
        Write the rows to a new Zarr store there.

    Returns
    -------
    Simulation
        The pair (`data`, `precision`).

    Examples
    --------
    >>> import iggl_dask as ig
    >>> ig.simulate.counts(100, 10, level=-2).data.shape
    (100, 10)
    """
    rng = _generator(n, m, seed)
    check_number("spread", spread, zero=True, most=3)
    if not -20 <= level <= 10:
        raise InputError(f"level is {level!r}; give a log rate from -20 to 10.")
    precision, latent = _random_model(rng, m)
    words = level + _WORD_SPREAD * rng.standard_normal(m)

    def draw(size: int) -> np.ndarray:
        lengths = _LENGTH_SPREAD * rng.standard_normal((size, 1))
        return rng.poisson(np.exp(words + lengths + spread * latent(size)))

    return _deliver(draw, n, precision, store)


def corpus(
    n: int,
    m: int,
    nonzeros: float = 40,
    *,
    rows_per_latent: int = 1,
    seed: int = 0,
    store: _Store = None,
) -> Simulation:
    """A sparse Poisson-lognormal corpus with, on average, `nonzeros` different words in a row.

    log rate = level − log(rank + 10) + 0.8·row effect + latent, so frequencies follow Zipf's
    law. The latent rows have unit variances, on a connected graph in which a node has about 3
    edges: each word is linked to a commoner one, and half the time to that word's parent too.

    Drawing the n·m latent values takes most of the time. With `rows_per_latent=k`, k consecutive
    rows share one latent row, and have their own lengths and counts. Each row still follows the
    model exactly, but the k are dependent, so use it to measure speed rather than error rates.

    Parameters
    ----------
    n, m : int
        The rows and the columns.
    nonzeros : float
    rows_per_latent : int
    seed : int
    store : path or URL, optional
        Write the rows to a new Zarr store there.

    Returns
    -------
    Simulation
        The pair (`data`, `precision`).

    Examples
    --------
    >>> import iggl_dask as ig
    >>> ig.simulate.corpus(100, 10, nonzeros=3).data.shape
    (100, 10)
    """
    rng = _generator(n, m, seed)
    check_number("nonzeros", nonzeros, most=0.9 * m)
    check_whole("rows_per_latent", rows_per_latent, 1)
    parents, slopes, noise = _word_tree(rng, m)
    words = -np.log(np.arange(m) + 11.0)
    words += _level_for(nonzeros, words)

    def draw(size: int) -> sparse.csr_array:
        cumulative = _cumulative_rates(
            rng, -(-size // rows_per_latent), words, parents, slopes, noise
        )
        totals = cumulative[np.arange(size) // rows_per_latent, -1]
        lengths = rng.poisson(totals * np.exp(_LENGTH_SPREAD * rng.standard_normal(size)))
        return sparse.csr_array(_draw_words(rng, cumulative, lengths, rows_per_latent), (size, m))

    children = np.repeat(np.arange(m), 2)
    regression = sparse.csr_array((slopes.ravel(), (children, parents.ravel())), (m, m))
    root = sparse.diags_array(1 / noise) @ (sparse.eye_array(m) - regression)
    n_latent = max(1, _BLOCK_CELLS // max(m, math.ceil(nonzeros) * rows_per_latent))
    return _deliver(draw, n, root.T @ root, store, n_latent * rows_per_latent)


def _generator(n: int, m: int, seed: int) -> np.random.Generator:
    check_whole("n", n, 1)
    check_whole("m", m, 2)
    check_whole("seed", seed, 0)
    return np.random.default_rng(seed)


def _deliver(
    draw: Callable[[int], Any], n: int, precision: Any, store: _Store, step: int | None = None
) -> Simulation:
    m = precision.shape[0]
    step = step or max(1, _BLOCK_CELLS // m)
    blocks = (draw(min(step, n - start)) for start in range(0, n, step))
    data: Any = store
    if store is None:
        parts = list(blocks)
        data = sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.vstack(parts)
    else:
        single = (rows.astype(np.float32) if rows.dtype.kind == "f" else rows for rows in blocks)
        write_store(store, single, [f"x{j}" for j in range(m)])
    return Simulation(data, sparse.csr_array(precision))


def _on_random_pairs(rng: np.random.Generator, m: int, weights: np.ndarray) -> sparse.csr_array:
    chosen = rng.choice(math.comb(m, 2), len(weights), replace=False)
    starts = np.append(0, np.cumsum(np.arange(m - 1, 0, -1)))  # of the upper triangle's rows
    first = np.searchsorted(starts, chosen, side="right") - 1
    half = sparse.csr_array((weights, (first, chosen - starts[first] + first + 1)), (m, m))
    return half + half.T


def _random_model(rng: np.random.Generator, m: int) -> tuple[Any, Callable[[int], np.ndarray]]:
    """The precision matrix of `gaussian`, and a function that draws so many of its rows."""
    edges = _on_random_pairs(rng, m, rng.choice([-0.3, 0.3], m * min(3, m - 1) // 2))
    if m <= _MOST_DENSE:
        precision = edges.toarray()
        precision += (_LEAST_EIGENVALUE - np.linalg.eigvalsh(precision)[0]) * np.eye(m)
        deviations = np.sqrt(np.linalg.inv(precision).diagonal())
        precision *= np.outer(deviations, deviations)
        return precision, _normal_rows(rng, precision)
    from scipy.sparse.linalg import eigsh

    low, high = eigsh(edges, 2, which="BE", v0=np.cos(np.arange(m)))[0]
    shifted = edges + (_LEAST_EIGENVALUE - low) * sparse.eye_array(m)
    listed, everyone = from_csr(shifted), np.arange(m)
    pattern = pattern_of(*listed, _FAINT_FILL, most_core=_MOST_DENSE // 5)
    assert pattern is not None
    deviations = np.sqrt(Inverse.of(pattern, *listed).at(everyone, everyone))
    # W^(−1/2) as a Chebyshev series in the edges, summed by Clenshaw's recurrence.
    radius = (high - low) / 2
    series = chebyshev.chebinterpolate(lambda x: (_LEAST_EIGENVALUE + radius * (x + 1)) ** -0.5, 30)
    unit = (edges - (low + radius) * sparse.eye_array(m)) / radius

    def draw(size: int) -> np.ndarray:
        noise, (last, before) = rng.standard_normal((size, m)).T.copy(), np.zeros((2, m, size))
        for coefficient in series[:0:-1]:
            last, before = coefficient * noise + 2 * (unit @ last) - before, last
        return (series[0] * noise + unit @ last - before).T / deviations

    return shifted * deviations * deviations[:, None], draw


def _normal_rows(rng: np.random.Generator, precision: np.ndarray) -> Callable[[int], np.ndarray]:
    root = np.linalg.inv(np.linalg.cholesky(precision))
    return lambda size: rng.standard_normal((size, len(root))) @ root


def _word_tree(rng: np.random.Generator, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each latent as a regression on two earlier ones: their positions, slopes and the noise.

    The two parents are neighbours, so the precision factorises with no fill-in.
    """
    first = (rng.random(m) * np.arange(m)).astype(np.int64)
    parents = np.column_stack([first, first[first]])
    pull = rng.choice([1.0, -1.0], (m, 2), p=[0.8, 0.2])
    pull[(rng.random(m) < 0.5) | (first == 0), 1] = 0
    pull[0] = 0
    diagonal = 0.5 + np.abs(pull).sum(axis=1)
    diagonal += np.bincount(parents.ravel(), np.abs(pull).ravel(), m)
    for j in range(m - 1, 0, -1):
        diagonal[parents[j]] -= pull[j] ** 2 / diagonal[j]
        pull[first[j], 0] += pull[j].prod() / diagonal[j]
    slopes = pull / diagonal[:, None]
    variance, with_parent = 1 / diagonal, np.zeros(m)
    for j in range(1, m):
        p, q = parents[j]
        among = np.array([[variance[p], with_parent[p]], [with_parent[p], variance[q]]])
        variance[j] += slopes[j] @ among @ slopes[j]
        with_parent[j] = among[0] @ slopes[j]
    deviations = np.sqrt(variance)
    return (
        parents,
        slopes * deviations[parents] / deviations[:, None],
        (diagonal * variance) ** -0.5,
    )


def _level_for(nonzeros: float, words: np.ndarray) -> float:
    """The shift of the log rates that gives a row this many non-zeros on average."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    rates = np.exp(words[:, None] + math.hypot(1, _LENGTH_SPREAD) * nodes)

    def excess(level: float) -> float:
        present = -np.expm1(-math.exp(level) * rates).sum(axis=0)
        return float(np.average(present, weights=weights)) - nonzeros

    return float(optimize.brentq(excess, math.log(nonzeros) - 10, 30))


@kernel
def _cumulative_rates(
    rng: np.random.Generator,
    size: int,
    words: np.ndarray,
    parents: np.ndarray,
    slopes: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    cumulative = np.empty((size, len(words)))
    latent = np.zeros(len(words))
    for i in range(size):
        total = 0.0
        for j in range(len(words)):
            mean = slopes[j, 0] * latent[parents[j, 0]] + slopes[j, 1] * latent[parents[j, 1]]
            latent[j] = mean + noise[j] * rng.standard_normal()
            total += math.exp(words[j] + latent[j])
            cumulative[i, j] = total
    return cumulative


@kernel
def _draw_words(
    rng: np.random.Generator, cumulative: np.ndarray, lengths: np.ndarray, rows_per_latent: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays of multinomial rows, which independent Poisson counts are, given their sum."""
    m = cumulative.shape[1]
    data = np.zeros(np.minimum(lengths, m).sum(), np.int32)
    indices = np.empty(len(data), np.int32)
    indptr = np.zeros(len(lengths) + 1, np.int32)
    arrivals = np.empty(lengths.max() + 1)
    filled = 0
    for i, length in enumerate(lengths):
        rates = cumulative[i // rows_per_latent]
        # Scaled arrival times are sorted uniform draws, so the words come out in order.
        time = 0.0
        for token in range(length + 1):
            time += rng.standard_exponential()
            arrivals[token] = time
        word, previous = 0, -1
        for token in range(length):
            position = arrivals[token] / time * rates[-1]
            for stride in (256, 16, 1):
                while word + stride < m and rates[word + stride - 1] <= position:
                    word += stride
            if word != previous:
                indices[filled] = previous = word
                filled += 1
            data[filled - 1] += 1
        indptr[i + 1] = filled
    return data[:filled], indices[:filled], indptr
