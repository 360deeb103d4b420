"""Each variable's regression on its neighbours, and what it says of each of them.

Let e be j's residual on its neighbours other than k. If j–k is no edge, e is uncorrelated with k,
and with k's other neighbours too. So j's end of the edge measures cov(e, x_k + q), where the
*proxy* q is what k's closest neighbours predict of x_k. With proxies, the sum of the two ends is
nearly as powerful a test as that of the maximum-likelihood fit. docs/method.md has the formulas.
"""

from typing import NamedTuple

import numpy as np

from iggl_dask._jit import inner_kernel, kernel

_LEAST_EXTRA = 0.02  # the first ridge that is tried on a block that is not definite


class Blocks(NamedTuple):
    """A variable has a *slot* for each neighbour, a last one for itself, and a square of them."""

    starts: np.ndarray  # of each variable's slots
    offsets: np.ndarray  # and of its square
    correlations: np.ndarray
    with_proxies: np.ndarray  # the covariance of each row with each column's proxy
    # For each slot.
    ridge: np.ndarray
    noise: np.ndarray
    proxy_variance: np.ndarray  # with its counting noise
    is_kept: np.ndarray


class Ends(NamedTuple):
    """What the regressions say, for each slot. A last entry of zeros serves ends with no slot."""

    slope: np.ndarray
    covariance: np.ndarray  # of e and x_k + q, which tests the edge
    variance: np.ndarray  # of that covariance, for one row
    gain: np.ndarray  # the rate at which it grows with the edge's entry in W
    residual: np.ndarray  # the variance of e


class Totals(NamedTuple):
    """The first three of those, for both ends of an edge together."""

    covariance: np.ndarray
    variance: np.ndarray
    gain: np.ndarray


class Needs(NamedTuple):
    """An edge's covariance must reach these multiples of its deviation and of its gain."""

    against_chance: np.ndarray
    for_size: np.ndarray


class Explained(NamedTuple):
    """For absent pairs (j, k)."""

    correlation: np.ndarray
    left: np.ndarray  # the part of it that j's neighbours leave unexplained
    closest: np.ndarray  # the largest squared correlation of one of them with k


@inner_kernel
def _hold(
    starts: np.ndarray,
    partners: np.ndarray,
    values: np.ndarray,
    line: np.ndarray,
    old: int,
    new: int,
) -> int:
    """Put row `new` of a sparse matrix in `line`, in place of row `old`, which may be −1."""
    for entry in range(starts[max(old, 0)], starts[old + 1]):
        line[partners[entry]] = 0.0
    for entry in range(starts[new], starts[new + 1]):
        line[partners[entry]] = values[entry]
    return new


@kernel
def explain(
    starts: np.ndarray,
    partners: np.ndarray,
    values: np.ndarray,
    slope_starts: np.ndarray,
    neighbours: np.ndarray,
    slopes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    by_column: np.ndarray,
    out: Explained,
) -> None:
    """From a sparse S and the sparse slopes. `by_column` sorts the pairs by their second end."""
    line = np.zeros(len(starts) - 1)
    held = -1
    for pair in by_column:
        j, k = rows[pair], columns[pair]
        if k != held:
            held = _hold(starts, partners, values, line, held, k)
        left = line[j]
        closest = 0.0
        for term in range(slope_starts[j], slope_starts[j + 1]):
            left -= slopes[term] * line[neighbours[term]]
            closest = max(closest, line[neighbours[term]] ** 2)
        out.correlation[pair] = line[j]
        out.left[pair] = left
        out.closest[pair] = closest


@kernel
def gather(
    starts: np.ndarray,
    partners: np.ndarray,
    values: np.ndarray,
    blocks: Blocks,
    owners: np.ndarray,
    members: np.ndarray,
    by_member: np.ndarray,
    terms: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fill the squares from a sparse S, a row of which serves each slot that holds its variable."""
    line = np.zeros(len(starts) - 1)
    held = -1
    for slot in by_member:
        if members[slot] != held:
            held = _hold(starts, partners, values, line, held, members[slot])
        first, stop = blocks.starts[owners[slot]], blocks.starts[owners[slot] + 1]
        row = blocks.offsets[owners[slot]] + (slot - first) * (stop - first) - first
        for other in range(first, stop):
            with_proxy = 0.0
            if blocks.proxy_variance[other] > 0:
                for term in range(terms.shape[1]):
                    with_proxy += weights[other, term] * line[terms[other, term]]
            blocks.correlations[row + other] = line[members[other]]
            blocks.with_proxies[row + other] = with_proxy


@inner_kernel
def _sweep(square: np.ndarray, k: int) -> None:
    """Goodnight's operator, which makes k a regressor. Done again, it frees the others from k."""
    pivot = square[k, k]
    size = len(square)
    for row in range(size):
        if row != k:
            factor = square[row, k] / pivot
            for column in range(size):
                square[row, column] -= factor * square[k, column]
            square[row, k] = factor
    for column in range(size):
        square[k, column] = square[column, k]
    square[k, k] = -1 / pivot


@kernel
def _regress(blocks: Blocks, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The kept slots, and their square with all but the last swept.

    That holds minus the neighbours' inverse, then the slopes, and last the residual variance.
    """
    first = blocks.starts[j]
    width = blocks.starts[j + 1] - first
    slots = np.empty(width, np.intp)
    size = 0
    for slot in range(first, first + width):
        slots[size] = slot
        size += blocks.is_kept[slot]
    slots = slots[:size]
    square = np.empty((size, size))
    extra = 0.0
    while True:
        for a in range(size):
            line = blocks.offsets[j] + (slots[a] - first) * width - first
            for b in range(size):
                square[a, b] = blocks.correlations[line + slots[b]]
            square[a, a] += blocks.ridge[slots[a]] + extra
        k = 0
        while k < size - 1 and square[k, k] > blocks.ridge[slots[k]] / 2:
            _sweep(square, k)
            k += 1
        is_definite = square[k, k] > blocks.ridge[slots[k]] / 2
        if is_definite or extra > size:
            return slots, square
        extra = max(4 * extra, _LEAST_EXTRA)  # without its noise, a block of S can be indefinite


@kernel
def measure(blocks: Blocks, variables: np.ndarray, out: Ends, conditional: np.ndarray) -> None:
    """Regress these variables on their kept neighbours. `conditional` gets the variances left."""
    for j in variables:
        slots, square = _regress(blocks, j)
        first = blocks.starts[j]
        width = blocks.starts[j + 1] - first
        last = len(slots) - 1
        slopes = square[last]
        noise = blocks.noise[slots]
        proxy = np.empty(last + 1)
        conditional[j] = square[last, last]
        for k in range(last):
            # Take the other neighbours out of x_k: its weights on them are square[k]/square[k, k].
            left = -1 / square[k, k]
            residual = conditional[j] + slopes[k] ** 2 * left + noise[last]
            plain_variance = left
            for other in range(last):
                weight = -square[k, other] * left
                residual += (slopes[other] - slopes[k] * weight) ** 2 * noise[other]
                plain_variance += weight**2 * noise[other]

            share, variance, unexplained = 1.0, plain_variance, 0.0
            if blocks.proxy_variance[slots[k]] > 0:
                column = blocks.offsets[j] + slots[k] - first
                for other in range(last + 1):
                    proxy[other] = blocks.with_proxies[column + (slots[other] - first) * width]
                share, variance, unexplained = _with_proxy(square, k, proxy, noise)
                variance += blocks.proxy_variance[slots[k]]
                # Where S is not definite, a proxy can seem to explain more than there is.
                if not (share > 0 and share**2 * plain_variance <= 2 * variance):
                    share, variance, unexplained = 1.0, plain_variance, 0.0

            out.slope[slots[k]] = slopes[k]
            out.covariance[slots[k]] = slopes[k] * share * left + unexplained
            out.variance[slots[k]] = residual * variance
            out.gain[slots[k]] = conditional[j] * share * left
            out.residual[slots[k]] = residual


@inner_kernel
def _with_proxy(
    square: np.ndarray, k: int, proxy: np.ndarray, noise: np.ndarray
) -> tuple[float, float, float]:
    """Regress x_k + q on all the neighbours. Gives the slope on x_k; the variance that the others
    leave, less that of q; and the covariance of q with the last variable's residual."""
    last = len(square) - 1
    left = -1 / square[k, k]
    share = 1.0
    for other in range(last):
        share -= square[k, other] * proxy[other]
    variance = 0.0
    unexplained = proxy[last]
    for other in range(last):
        slope = 0.0
        for term in range(last):
            slope -= square[other, term] * proxy[term]
        weight = share * square[k, other] * left + slope
        variance += weight**2 * noise[other] - slope * proxy[other]
        unexplained -= square[last, other] * proxy[other]
    return share, variance + share**2 * left, unexplained


@inner_kernel
def _plain_end(square: np.ndarray, k: int) -> tuple[float, float, float]:
    """The covariance, variance and gain of an end, without its proxy and its noise."""
    last = len(square) - 1
    left = -1 / square[k, k]
    slope, conditional = square[last, k], square[last, last]
    return slope * left, (conditional + slope**2 * left) * left, conditional * left


@kernel
def drop_weakest(
    blocks: Blocks,
    variables: np.ndarray,
    totals: Totals,
    needs: Needs,
    stale_growth: float,
    dropped: np.ndarray,
) -> None:
    """Backward elimination, with each edge's other end and its proxies held as they are.

    Those no longer hold once the residual variance has grown by `stale_growth`, so it stops there.
    """
    for j in variables:
        slots, square = _regress(blocks, j)
        last = len(slots) - 1
        held_covariance, held_variance, held_gain = np.empty(last), np.empty(last), np.empty(last)
        for k in range(last):
            covariance, variance, gain = _plain_end(square, k)
            held_covariance[k] = totals.covariance[slots[k]] - covariance
            held_variance[k] = totals.variance[slots[k]] - variance
            held_gain[k] = totals.gain[slots[k]] - gain

        stale_from = stale_growth * square[last, last]
        while square[last, last] < stale_from:
            weakest = -1
            least_share = 1.0  # of what an edge needs
            for k in range(last):
                if dropped[slots[k]]:
                    continue
                covariance, variance, gain = _plain_end(square, k)
                reached = abs(held_covariance[k] + covariance)
                needed = max(
                    needs.against_chance[slots[k]] * np.sqrt(held_variance[k] + variance),
                    needs.for_size[slots[k]] * (held_gain[k] + gain),
                )
                if reached < least_share * needed:
                    weakest = k
                    least_share = reached / needed
            if weakest < 0:
                break
            dropped[slots[weakest]] = True
            _sweep(square, weakest)
