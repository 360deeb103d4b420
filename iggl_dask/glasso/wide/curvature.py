"""An approximate inverse of the Hessian of −log det W, over the entries that may move.

Each variable owns its diagonal entry and its edges to later variables, its *parents*. Its block
gives Newton's step for those entries, with the parents' own entries moving so as to undo the effect
on them. The blocks add up to the exact inverse on a chordal graph. On any graph they capture near
copies, which make the Hessian ill-conditioned.
"""

from typing import NamedTuple

import numpy as np

from iggl_dask._jit import kernel
from iggl_dask._small_matrices import pairs_within
from iggl_dask.cholesky import Inverse
from iggl_dask.glasso.host import host

_MOST_AMONG_PARENTS = 32  # edges in a block; its cost is the cube of its size
_LEAST_PIVOT = 1e-9  # relative; a truncated Σ can be slightly indefinite


class Curvature(NamedTuple):
    """Block j has a direction for each entry that j owns, over the entries that it may move."""

    starts: np.ndarray
    entries: np.ndarray
    direction_starts: np.ndarray
    directions: np.ndarray

    @classmethod
    def at(
        cls, inverse: Inverse, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray
    ) -> "Curvature":
        """For the edges at `entries` of a vector that starts with the diagonal."""
        pattern, m = inverse.pattern, len(inverse.pattern.step)
        # In the core any order will do, and putting hubs last keeps the blocks small.
        degree = np.bincount(rows, minlength=m) + np.bincount(columns, minlength=m)
        rank = pattern.step + m * degree * (pattern.step >= m - pattern.n_core)
        owners = np.where(rank[rows] < rank[columns], rows, columns)
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(m + 1))
        host().tick(float(((2.0 * np.diff(starts) + 4) ** 3).sum()) / 2)
        parents = (rows + columns - owners)[order].astype(np.intp)
        members = np.insert(parents, starts[1:], np.arange(m))
        blocks = inverse.at(*pairs_within(starts + np.arange(m + 1), members))
        return cls(*_directions(starts, parents, entries[order], blocks))

    def lengths(self, gradient: np.ndarray) -> np.ndarray:
        """The length of each block's Newton step, in the Hessian's norm."""
        return _apply(self, gradient, np.ones(len(self.starts) - 1))[1] ** 0.5

    def solve(self, vector: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """The inverse times `vector`, with each block's part multiplied by its `damping`."""
        return _apply(self, vector, damping)[0]


@kernel
def _directions(
    starts: np.ndarray, parents: np.ndarray, edges: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each block's last rows of L⁻¹, where its Hessian is LLᵀ and the owned entries come last."""
    m, room, direction_room, largest = len(starts) - 1, 0, 0, 0
    for j in range(m):
        p = starts[j + 1] - starts[j]
        most = 2 * p + 1 + min(_MOST_AMONG_PARENTS, p * (p - 1) // 2)
        room, direction_room = room + most, direction_room + most * (p + 1)
        largest = max(largest, most)
    entries, directions = np.empty(room, np.uint32), np.empty(direction_room)
    bounds, direction_bounds = np.zeros(m + 1, np.intp), np.zeros(m + 1, np.intp)
    ends, factor = np.empty((largest, 2), np.intp), np.empty((largest, largest))
    position, offset = np.full(m, -1, np.intp), 0
    for j in range(m):
        p, own, size = starts[j + 1] - starts[j], entries[bounds[j] :], 0
        near = parents[starts[j] : starts[j + 1]]
        for a in range(p):
            position[near[a]] = a
            own[size], ends[size, 0], ends[size, 1], size = near[a], a, a, size + 1
        for a in range(p):
            for edge in range(starts[near[a]], starts[near[a] + 1]):
                b = position[parents[edge]]
                if b >= 0 and size < p + _MOST_AMONG_PARENTS:
                    own[size], ends[size, 0], ends[size, 1], size = edges[edge], a, b, size + 1
        for a in range(p):
            position[near[a]] = -1
            own[size], ends[size, 0], ends[size, 1], size = edges[starts[j] + a], a, p, size + 1
        own[size], ends[size, 0], ends[size, 1], size = j, p, p, size + 1

        sigma = blocks[offset : offset + (p + 1) ** 2]
        offset += (p + 1) ** 2
        for s in range(size):
            a, b = ends[s, 0] * (p + 1), ends[s, 1] * (p + 1)
            for t in range(s + 1):
                c, d = ends[t, 0], ends[t, 1]
                whole = sigma[a + c] * sigma[b + d] + sigma[a + d] * sigma[b + c]
                rest = whole = whole * (1 if a == b else 2) * (0.5 if c == d else 1.0)
                for u in range(t):
                    rest -= factor[s, u] * factor[t, u]
                if t < s:
                    factor[s, t] = rest / factor[t, t]
                else:
                    factor[s, s] = np.sqrt(max(abs(rest), _LEAST_PIVOT * whole))
        for number in range(p + 1):
            last, row = size - p - 1 + number, directions[direction_bounds[j] + number * size :]
            for t in range(size):
                row[t] = 1.0 if t == last else 0.0
            for t in range(last, -1, -1):
                row[t] = weight = row[t] / factor[t, t]
                for u in range(t):
                    row[u] -= weight * factor[t, u]
        bounds[j + 1] = bounds[j] + size
        direction_bounds[j + 1] = direction_bounds[j] + (p + 1) * size
    return bounds, entries, direction_bounds, directions


@kernel
def _apply(
    curvature: Curvature, vector: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    starts, entries, direction_starts, directions = curvature
    out, squares = np.zeros(len(vector)), np.zeros(len(damping))
    for j in range(len(damping)):
        own, size = np.uintp(starts[j]), np.uintp(starts[j + 1] - starts[j])
        for row in range(np.uintp(direction_starts[j]), np.uintp(direction_starts[j + 1]), size):
            along = 0.0
            for t in range(size):
                along += directions[row + t] * vector[entries[own + t]]
            squares[j] += along * along
            for t in range(size):
                out[entries[own + t]] += damping[j] * along * directions[row + t]
    return out, squares
