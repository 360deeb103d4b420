"""The threads of the one process in which a search runs. They share its arrays."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

T = TypeVar("T")
_LEAST_SHARED = 2**15  # units of work; less is done sooner than a thread wakes
_MOST_AT_ONCE = 2**20  # items


@dataclass(frozen=True)
class Team:
    """No result depends on its size."""

    size: int = 1
    pool: Executor | None = None

    def over(self, function: Callable[[slice], T], work: np.ndarray) -> list[T]:
        """`function` of successive ranges of some items, given the work that each item takes."""
        total = np.append(0, np.cumsum(work))
        if self.pool is None or total[-1] < _LEAST_SHARED:
            return [function(slice(0, len(work)))]
        cuts = np.searchsorted(total, np.linspace(0, total[-1], self.size + 1))
        cuts[-1] = len(work)
        ranges = [slice(start, stop) for start, stop in pairwise(cuts.tolist())]
        return list(self.pool.map(function, ranges))

    def over_count(self, function: Callable[[slice], T], count: int) -> list[T]:
        """The same for items that take equal work. Short ranges keep their arrays small."""
        if count <= _LEAST_SHARED:
            return [function(slice(0, count))]
        n_ranges = self.size * math.ceil(count / (self.size * _MOST_AT_ONCE))
        cuts = [count * number // n_ranges for number in range(n_ranges + 1)]
        run = self.pool.map if self.pool else map
        return list(run(function, [slice(*ends) for ends in pairwise(cuts)]))


ALONE = Team()


@contextmanager
def team_of(n_threads: int) -> Iterator[Team]:
    if n_threads < 2:
        yield ALONE
        return
    with ThreadPoolExecutor(n_threads, "iggl-search") as pool:
        yield Team(n_threads, pool)
