"""Small graphs that run side by side, and come back one by one as they end."""

from abc import ABC, abstractmethod
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from iggl_dask.engine.backends import Cluster, Threads, run_on
from iggl_dask.engine.tasks import Lazy


class Race(ABC):
    @abstractmethod
    def __len__(self) -> int:
        """The entries that have not been handed back."""

    @abstractmethod
    def enter(self, output: Lazy, spread: bool) -> None:
        """`spread` is for a single task, whose inputs all entries share."""

    @abstractmethod
    def next_result(self) -> Any:
        """That of an entry that has ended, as soon as there is one."""

    @abstractmethod
    def close(self) -> None:
        """Give up the rest."""


class _OnThreads(Race):
    def __init__(self, n_threads: int) -> None:
        self._pool = ThreadPoolExecutor(n_threads, "iggl")
        # Dask's threaded scheduler blocks its caller, so each entry has a thread that only waits.
        self._callers = ThreadPoolExecutor(2 * n_threads, "iggl-waiting")
        self._running: list[Future[list[Any]]] = []

    def __len__(self) -> int:
        return len(self._running)

    def enter(self, output: Lazy, spread: bool) -> None:
        self._running.append(self._callers.submit(run_on, self._pool, [output]))

    def next_result(self) -> Any:
        ended, _ = wait(self._running, return_when=FIRST_COMPLETED)
        first = next(entry for entry in self._running if entry in ended)
        self._running.remove(first)
        return first.result()[0]

    def close(self) -> None:
        self._callers.shutdown(wait=False, cancel_futures=True)
        self._pool.shutdown(wait=False, cancel_futures=True)


class _OnWorkers(Race):
    """Dask puts a task beside its inputs. So one to be spread suggests the idlest worker."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._ended = cluster.as_completed()
        self._places: dict[Any, str | None] = {}  # of each running future

    def __len__(self) -> int:
        return len(self._places)

    def enter(self, output: Lazy, spread: bool) -> None:
        idlest = None
        if spread:
            threads = Counter(self._cluster.places)
            n_entries = Counter(self._places.values())
            idlest = min(threads, key=lambda name: n_entries[name] / threads[name], default=None)
        future = self._cluster.submit(output, idlest)
        self._places[future] = idlest
        self._ended.add(future)

    def next_result(self) -> Any:
        future = self._cluster.next_of(self._ended)
        del self._places[future]
        return self._cluster.result_of(future)

    def close(self) -> None:
        self._cluster.cancel(list(self._places))


def race_on(backend: Threads) -> Race:
    return _OnWorkers(backend) if isinstance(backend, Cluster) else _OnThreads(backend.slots())
