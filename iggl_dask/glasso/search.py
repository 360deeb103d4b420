"""Find λ: where the first edge enters, and where the graph has a given number of edges."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.matrix import Covariance
from iggl_dask.glasso import blocks
from iggl_dask.glasso.problem import DEFAULT_TOL, Penalty, Solution
from iggl_dask.glasso.solver import owned, solve

# Values of λ that differ by a smaller share count as one.
_RESOLUTION = 1e-7
# The search for edges ends where every penalty is below this, on the unit-diagonal scale.
_NEGLIGIBLE = 1e-7


def _strongest_pair(S: Covariance | Candidates, penalty: Penalty) -> tuple[float, bool]:
    """The λ at which the first |S_jk| meets its penalty, and whether any pair is unpenalised."""
    strongest, forced, inverse_scale = 0.0, False, 1 / penalty.scales(len(S))
    if isinstance(S, Candidates):
        j, k, values = S.pairs(inverse_scale)
        sizes = np.abs(values) * ~(S.marks(penalty.free) | S.marks(penalty.forbidden))
        # A surcharge only lowers a pair, so the largest few give a floor that most are under.
        for floor in (np.quantile(np.append(sizes, 0.0), 0.99), 0.0):
            some = np.flatnonzero(sizes > max(floor, strongest))
            lowered = sizes[some]
            if penalty.surcharge:
                unit = inverse_scale[j[some]] * inverse_scale[k[some]]
                lowered -= penalty.surcharge(j[some], k[some], values[some]) * unit
            strongest = float(lowered.max(initial=strongest))
        return strongest, penalty.free is not None
    for rows, block in S.strips(inverse_scale):
        start, columns = rows[0], np.arange(block.shape[1])
        divisor = np.broadcast_to(1.0, block.shape)
        if len(weights := penalty.weights_between(rows, columns)):
            np.fill_diagonal(weights[:, start:], 1.0)
            forced, divisor = forced or not weights.all(), np.where(weights > 0, weights, np.inf)
        j, k = np.divmod(np.flatnonzero(np.abs(block) / divisor > strongest), len(columns))
        size = np.abs(block[j, k])
        if penalty.surcharge:
            unit = inverse_scale[rows[j]] * inverse_scale[k]
            size -= penalty.surcharge(rows[j], k, block[j, k]) * unit
        strongest = float(np.max(size / divisor[j, k], initial=strongest))
    return strongest, forced


def lam_max(S: Covariance | Candidates | np.ndarray, penalty: Penalty) -> float:
    """The smallest λ that leaves no penalised edge. `penalty.lam` is ignored."""
    strongest, forced = _strongest_pair(owned(S), penalty)
    if strongest == 0 or not (forced or penalty.kind == "adaptive"):
        return strongest

    # Forced edges explain part of S, and adaptive weights depend on λ: there is no closed form.
    def has_edge(lam: float) -> bool:
        edges = solve(S, replace(penalty, lam=lam)).precision != 0
        edges = edges if penalty.free is None else edges > penalty.free
        _, j, k, _ = blocks.from_csr(edges)
        return bool(len(j) if penalty.weights is None else penalty.weights[j, k].any())

    low = high = strongest
    while has_edge(high):
        low, high = high, 2 * high
    while low == high or not has_edge(low):
        low, high = 0.7 * low, low
        if low < _NEGLIGIBLE * strongest:
            return high
    while high - low > 1e-4 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if has_edge(middle) else (low, middle)
    return high


class _Trial(NamedTuple):
    lam: float
    n_edges: int
    solution: Solution


def _count_pairs(precision: csr_array) -> int:
    return (precision.nnz - precision.shape[0]) // 2


def _extrapolate(last: _Trial, before: _Trial | None, n_edges: int) -> float:
    """The next λ beyond `last`, as if the count were a power of λ. Short steps toward dense."""
    shortfall = np.log((n_edges + 1) / (last.n_edges + 1))
    power, longest = 3.0, np.log(1.25)
    if before is not None:
        stride = abs(np.log(last.lam / before.lam))
        power = max(abs(np.log((last.n_edges + 1) / (before.n_edges + 1))) / stride, 1e-9)
        longest = min(max(2 * stride, 1e-3), np.log(10.0))
    # Overshooting a little brackets the answer.
    return float(last.lam * np.exp(-np.clip(1.05 * shortfall / power, -longest, longest)))


def solve_for_edges(
    S: Covariance | Candidates | np.ndarray,
    penalty: Penalty,
    n_edges: int,
    *,
    count: Callable[[csr_array], int] | None = None,
    warm: csr_array | None = None,
    tol: float = DEFAULT_TOL,
    slack: int = 0,
    rough: bool = False,
) -> tuple[float, Solution]:
    """The λ whose graph is nearest to `n_edges` edges, and its solution.

    With `warm`, the search starts at `penalty.lam`. `count` counts the edges of a precision matrix.
    A graph within `slack` edges will do.
    """
    S, count = owned(S), count or _count_pairs

    def attempt(lam: float, start: csr_array | None) -> _Trial:
        solution = solve(S, replace(penalty, lam=lam), warm=start, tol=tol, rough=rough)
        return _Trial(lam, count(solution.precision), solution)

    def miss(trial: _Trial) -> tuple[bool, int]:
        return not trial.solution.converged, abs(trial.n_edges - n_edges)

    guess = attempt(penalty.lam, warm) if warm is not None and penalty.lam > 0 else None
    if guess is not None and abs(guess.n_edges - n_edges) <= slack:
        return guess.lam, guess.solution
    top = lam_max(S, penalty)
    best = last = guess if guess is not None and guess.lam < top else attempt(top, None)
    bottom = _NEGLIGIBLE * min(top, float((S.variance / penalty.scales(len(S)) ** 2).min()))

    before = sparse = dense = None
    repeats = 0
    while abs(last.n_edges - n_edges) > slack:
        too_sparse = last.n_edges < n_edges
        sparse, dense = (last, dense) if too_sparse else (sparse, last)
        if sparse is not None and dense is not None:
            if sparse.lam - dense.lam <= _RESOLUTION * sparse.lam:
                break
            # False position, which gives the far end less weight each time that it stays put.
            same_side = before is not None and (before.n_edges < n_edges) == too_sparse
            repeats = repeats + 1 if same_side else 0
            far = dense if too_sparse else sparse
            near_miss, far_miss = (
                abs(np.log((trial.n_edges + 1) / (n_edges + 1))) for trial in (last, far)
            )
            share = near_miss / (near_miss + far_miss / 2**repeats)
            lam = last.lam * (far.lam / last.lam) ** float(min(share, 0.5) if repeats else share)
        elif too_sparse:
            n_pairs = S.lower.nnz if isinstance(S, Candidates) else math.comb(len(S), 2)
            complete = _count_pairs(last.solution.precision) == n_pairs
            if complete or last.lam <= bottom or not last.solution.converged:
                break
            lam = _extrapolate(last, before, n_edges)
        elif last.lam < top:
            lam = min(top, _extrapolate(last, before, n_edges))
        else:
            break
        before, last = last, attempt(lam, last.solution.precision)
        best = min(best, last, key=miss)
    return best.lam, best.solution
