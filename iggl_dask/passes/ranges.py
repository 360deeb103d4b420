"""Sums over the rows in which two sparse columns meet, between two ranges of columns.

A column walks its rows, and adds their cells in the other range into one line. So the work follows
the meetings, and not the number of pairs.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._jit import inner_kernel, kernel, lean_kernel, read_only
from iggl_dask.losses.vector_math import N_SINGLES, dot_of_singles, prefetch, prefetch_row

_PAIRS_AT_ONCE = 2**16  # they then stay in the cache while they are scored
_LOOK_AHEAD = 6  # entries; about the latency of memory
_PAIRS_AHEAD = 16  # the same, in tests of a pair's tail
_WALK_COST = 3  # of adding to a cell of the line, in readings of one


class Lists(NamedTuple):
    """The arrays of a compressed sparse matrix, in the types for which kernels are compiled."""

    starts: np.ndarray
    members: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array | sparse.csc_array) -> "Lists":
        members = read_only(matrix.indices, np.int32).view(np.uint32)
        return cls(read_only(matrix.indptr, np.int64), members, read_only(matrix.data, None))


class Range(NamedTuple):
    """Some columns, listed both ways."""

    by_row: sparse.csr_array
    by_column: sparse.csc_array

    @classmethod
    def of(cls, *parts: sparse.csr_array) -> "Range":
        """From successive rows."""
        by_row = sparse.vstack(parts, "csr") if len(parts) > 1 else parts[0]
        return cls(by_row, by_row.tocsc())


class Terms(NamedTuple):
    """For the columns of a range: a pair's value is weight·weight·(its sum) + left·right."""

    weight: np.ndarray
    left: np.ndarray  # columns × rank, the largest term first
    right: np.ndarray


class Tails(NamedTuple):
    """A quick test that rare pairs which met by chance fail. It errs only towards passing.

    A pair's variance and third moment are products of its columns' `moments`. A positive value
    must pass its deviation times the entry of `multiples` at its skewness, in `steps` to a unit.
    """

    moments: tuple[np.ndarray, np.ndarray]  # for each range: columns × 2 × strata, padded
    least_variance: float
    multiples: np.ndarray
    steps: float

    @classmethod
    def of(cls, moments: Sequence[np.ndarray], *rest: Any) -> "Tails":
        padding = (0, 0), (0, 0), (0, -moments[0].shape[2] % N_SINGLES)
        mine, theirs = (np.pad(each.astype(np.float32), padding) for each in moments)
        return cls((mine, theirs), *rest)

    @classmethod
    def none(cls, *widths: int) -> "Tails":
        return cls.of([np.empty((width, 2, 0)) for width in widths], 1.0, np.zeros(1), 0.0)


def split(
    parts: Sequence[sparse.csr_array], order: np.ndarray, cuts: np.ndarray
) -> list[sparse.csr_array]:
    """Successive rows, with their columns in this order and cut into ranges."""
    by_column = sparse.vstack(parts, "csr").tocsc()
    return [by_column[:, order[start:stop]].tocsr() for start, stop in pairwise(cuts)]


def add_sums(out: np.ndarray, whole: Range, starts: np.ndarray, partners: np.ndarray) -> None:
    """Add the sums of some pairs. A column's sorted `partners` begin at its entry of `starts`."""
    listed = read_only(starts, np.intp), read_only(partners, np.intp)
    _add_listed(out, *listed, Lists.of(whole.by_column), Lists.of(whole.by_row))


def add_triangle(out: np.ndarray, whole: Range, first: int) -> None:
    """Add the sums of the columns from `first` with all earlier ones."""
    _add_lines(out, first, Lists.of(whole.by_column), Lists.of(whole.by_row))


def pairs_beyond(
    limit: float, tails: Tails, own: Range, other: Range, mine: Terms, theirs: Terms, first: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The pairs of a column of `own`, from `first`, and one of `other` that pass both tests.

    Within one range, each column is paired with the earlier ones.
    """
    left, right, width = read_only(mine.left), read_only(theirs.right), len(theirs.right)
    # A pair that never meets has only its terms, and their product is at most that of their norms.
    ceiling = np.maximum.accumulate(np.linalg.norm(right, axis=1)[::-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = width - np.searchsorted(ceiling, limit / np.linalg.norm(left, axis=1))
    stops = np.arange(len(left)) if own is other else np.full(len(left), width)
    fixed = tails, Lists.of(own.by_column), Lists.of(other.by_row), left, right
    heads = [
        np.column_stack(
            [each.weight, terms[:, :1].sum(axis=1), np.linalg.norm(terms[:, 1:], axis=1)]
        )
        for each, terms in ((mine, left), (theirs, right))
    ]
    line, met = np.zeros(width), np.empty(width + 1, np.uint32)
    ends, values = np.empty((2, _PAIRS_AT_ONCE + width), np.intp), np.empty(_PAIRS_AT_ONCE + width)
    while first < len(left):
        first, n = _sift(limit, first, stops, reach, *fixed, *heads, line, met, ends, values)
        yield ends[0, :n].copy(), ends[1, :n].copy(), values[:n].copy()


@inner_kernel
def _walk(line: np.ndarray, met: np.ndarray, own: Lists, j: int, other: Lists, stop: int) -> int:
    """Add column j's sums with the columns before `stop`. Lists those that it meets, while `met`
    has room, and gives their number."""
    count, room, last = 0, len(met) - 1, len(own.members) - 1
    for entry in range(own.starts[j], own.starts[j + 1]):
        prefetch(other.starts, own.members[min(entry + 2 * _LOOK_AHEAD, last)])
        ahead = other.starts[own.members[min(entry + _LOOK_AHEAD, last)]]
        prefetch(other.members, ahead)
        prefetch(other.values, ahead)
        row, value = own.members[entry], np.float64(own.values[entry])
        start, end = np.uint64(other.starts[row]), np.uint64(other.starts[row + 1])
        is_listing = count + other.starts[row + 1] - other.starts[row] < room
        for place in range(start, end):
            k = other.members[place]
            if k >= stop:
                break
            if is_listing:
                met[np.uint64(count)] = k
                count += line[k] == 0.0
            line[k] += value * other.values[place]
        count = count if is_listing else room
    return count


@kernel
def _add_lines(out: np.ndarray, first: int, own: Lists, other: Lists) -> None:
    no_room = np.empty(1, np.uint32)
    for j in range(first, first + len(out)):
        _walk(out[j - first], no_room, own, j, other, j)


@lean_kernel
def _sift(
    limit: float, first: int, stops: np.ndarray, reach: np.ndarray, tails: Tails, own: Lists,
    other: Lists, left: np.ndarray, right: np.ndarray, mine: np.ndarray, theirs: np.ndarray,
    line: np.ndarray, met: np.ndarray, ends: np.ndarray, values: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Gives the next column and the number of pairs. A column is tried with all those within its
    `reach`, and with the others that it meets; or with all, where listing them would cost more."""
    n = 0
    for j in range(first, len(stops)):
        if n > _PAIRS_AT_ONCE:
            return j, n
        room = stops[j] // 2
        n_met, n_near = _walk(line, met[: room + 1], own, j, other, stops[j]), reach[j]
        if n_met == room or n_near > room:
            n_met, n_near = 0, stops[j]
        weight, head, rest = mine[j, 0], mine[j, 1], mine[j, 2]
        stop = n
        for number in range(n_near + n_met):
            k = np.uint32(number) if number < n_near else met[number - n_near]
            value, line[k] = line[k] * weight * theirs[k, 0], 0.0
            ends[1, stop], values[stop] = k, value
            may_pass = abs(value + head * theirs[k, 1]) + rest * theirs[k, 2] > limit
            stop += may_pass & ((number < n_near) | ((k >= n_near) & (value != 0.0)))
        near = n
        for number in range(n, stop):
            prefetch_row(tails.moments[1], ends[1, min(number + _PAIRS_AHEAD, stop - 1)])
            k, value = ends[1, number], values[number]
            rough, error = value + head * theirs[k, 1], rest * theirs[k, 2]
            ends[1, near], values[near] = k, value
            near += (rough - error < -limit) | (rough + error > _least_to_pass(tails, j, k))
        for number in range(n, near):
            prefetch_row(right, ends[1, min(number + _LOOK_AHEAD, near - 1)])
            k, value = ends[1, number], values[number]
            for term in range(left.shape[1]):
                value += left[j, term] * right[np.uint64(k), term]
            ends[0, n], ends[1, n], values[n] = j, k, value
            n += abs(value) > limit
    return len(stops), n


@inner_kernel
def _least_to_pass(tails: Tails, j: int, k: int) -> float:
    (mine, theirs), second, third, size = tails.moments, 0.0, 0.0, tails.moments[0].shape[2]
    for place in range(2 * j * size, (2 * j + 1) * size, N_SINGLES):
        other = place + 2 * (k - j) * size
        second += dot_of_singles(mine, place, theirs, other)
        third += dot_of_singles(mine, place + size, theirs, other + size)
    variance = max(second, tails.least_variance)
    deviation = math.sqrt(variance)
    step = min(max(tails.steps * third / (variance * deviation), 0.0), len(tails.multiples) - 1.0)
    return deviation * tails.multiples[int(step)]  # type: ignore[no-any-return]


@kernel
def _add_listed(
    out: np.ndarray, wanted: np.ndarray, partners: np.ndarray, own: Lists, rows: Lists
) -> None:
    """Column j's `wanted` pairs are with its `partners`. It walks either its own rows, which gives
    all its pairs, or the partners' cells, whichever are fewer."""
    line, cells = np.zeros(len(own.starts) - 1), np.zeros(len(rows.starts) - 1)
    no_room = np.empty(1, np.uint32)
    for j in range(len(wanted) - 1):
        if wanted[j] == wanted[j + 1] or own.starts[j] == own.starts[j + 1]:
            continue
        stop = partners[wanted[j + 1] - 1] + 1
        saving = (own.starts[j] - own.starts[j + 1]) * (1 + own.starts[stop] / len(cells))
        for pair in range(wanted[j], wanted[j + 1]):
            line[partners[pair]] = 0.0
            saving += (own.starts[partners[pair] + 1] - own.starts[partners[pair]]) / _WALK_COST
        if saving > 0:
            _walk(line, no_room, own, j, rows, stop)
            for pair in range(wanted[j], wanted[j + 1]):
                out[pair] += line[partners[pair]]
            continue
        for entry in range(own.starts[j], own.starts[j + 1]):
            cells[own.members[entry]] = own.values[entry]
        for pair in range(wanted[j], wanted[j + 1]):
            k, total = partners[pair], 0.0
            for place in range(np.uint64(own.starts[k]), np.uint64(own.starts[k + 1])):
                total += cells[own.members[place]] * own.values[place]
            out[pair] += total
        for entry in range(own.starts[j], own.starts[j + 1]):
            cells[own.members[entry]] = 0.0
