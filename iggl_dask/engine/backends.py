"""Where a task graph runs: on threads in this process, or on a cluster."""

import asyncio
import itertools
import math
import sys
import threading
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import dask
import psutil
from dask import threaded
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from iggl_dask.data.files import Place
from iggl_dask.data.reading import Workers
from iggl_dask.engine import memory, preflight
from iggl_dask.engine.progress import Progress
from iggl_dask.engine.tasks import Lazy, task
from iggl_dask.errors import IgglError, InputError

Tick = Callable[[], None]
_STREAMED, _UNDER_WAY = "count_words", 2  # the use of `stream`; and its tasks for each thread
_SECONDS_BETWEEN_SIGNS = 15.0  # of life; an operator may have an idle timeout of its own


class Threads(Workers):
    """Dask's threaded scheduler: nothing to start."""

    dashboard: str | None = None

    def slots(self) -> int:
        return _threads_allowed()

    def memory_per_slot(self) -> float:
        return float(psutil.virtual_memory().total / self.slots())

    def greet(self, progress: Progress) -> None:
        """Say where the work will run, and refuse a faulty cluster before any input is read."""

    def check_workers(self, place: Place | None) -> None:
        """Refuse workers that could not do the work."""

    def next_place(self) -> AbstractContextManager[Any]:
        """Suggest the next worker in turn for the tasks built inside.

        Dask puts a task beside its inputs, so tasks that share one would queue on a single worker.
        """
        return nullcontext()

    def keep(self, name: str, value: Any) -> Lazy:
        """Place a value where many graphs can use it."""
        return task(name, _itself, value)

    def compute(self, outputs: Sequence[Lazy], watched: Sequence[Lazy], tick: Tick) -> list[Any]:
        """Run the graph, and `tick` as each of `watched` ends."""
        keys = {each.key for each in watched}

        def after(key: Any, *_: Any) -> None:
            if key in keys:
                tick()

        pool = ThreadPoolExecutor(self.slots(), "iggl")
        try:
            return run_on(pool, outputs, after)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def hold(self, outputs: Sequence[Lazy], watched: Sequence[Lazy], tick: Tick) -> list[Lazy]:
        """The same, with each result kept."""
        return [self.keep("held", each) for each in self.compute(outputs, watched, tick)]

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        tasks = (task(_STREAMED, function, item) for item in items)
        while some := list(itertools.islice(tasks, _UNDER_WAY * self.slots())):
            yield from self.compute(some, [], lambda: None)

    def on_scheduler(self, function: Callable[[], Any]) -> Any:
        return function()

    def close(self) -> None:
        """Release what `keep` holds."""


class Cluster(Threads):
    """A `distributed.Client`."""

    def __init__(self, client: Any) -> None:
        self._client, self._kept = client, weakref.WeakSet[Any]()
        self.dashboard, self._is_closed = client.dashboard_link, threading.Event()
        self.places, self._turn = list[str](), itertools.count()  # a place for each thread

    def slots(self) -> int:
        with _explained(self._client):
            threads = self._client.nthreads()
        turns = range(max(threads.values(), default=0))
        self.places = [name for turn in turns for name in sorted(threads) if threads[name] > turn]
        return max(1, len(self.places))

    def next_place(self) -> AbstractContextManager[Any]:
        if len(self.places) < 2:
            return nullcontext()
        # There and back, so that tasks of growing cost are shared evenly.
        places = self.places + self.places[::-1]
        worker = places[next(self._turn) % len(places)]
        return dask.annotate(workers=[worker], allow_other_workers=True)

    def memory_per_slot(self) -> float:
        limits = [limit / threads for limit, threads in self._limits()]
        return float(min(limits, default=super().memory_per_slot()))

    def room_per_slot(self) -> float:
        """What one task can really use of that."""
        pause = dask.config.get("distributed.worker.memory.pause") or 0.95
        rooms = [memory.room_in_a_worker(limit, pause) / n for limit, n in self._limits()]
        return float(min(rooms, default=super().memory_per_slot()))

    def _limits(self) -> list[tuple[int, int]]:
        """Each worker's memory and threads. `scheduler_info` may list only five workers."""
        with _explained(self._client):
            found = self._client.run_on_scheduler(
                lambda dask_scheduler: [
                    (each.memory_limit, each.nthreads) for each in dask_scheduler.workers.values()
                ]
            )
        return [(limit, threads) for limit, threads in found if limit]

    def _show_life(self, seconds: float) -> None:
        """A scheduler counts only tasks as work, and may shut down during a solve or a read."""
        with suppress(Exception):  # the run's next step reports a lost scheduler
            while not self._is_closed.wait(seconds):
                sign = self._client.submit(int, key=f"keep_alive-{uuid.uuid4().hex}")
                self._is_closed.wait(seconds)
                sign.release()

    def greet(self, progress: Progress) -> None:
        with _explained(self._client):
            idle = self._client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.idle_timeout)
        seconds = min(_SECONDS_BETWEEN_SIGNS, (idle or math.inf) / 4)
        threading.Thread(target=self._show_life, args=[seconds], daemon=True).start()
        if self.dashboard:
            progress.say("Dask dashboard:", self.dashboard)
        with _explained(self._client):
            has_workers = bool(self._client.nthreads())
        if has_workers:
            self.check_workers(None)
        else:
            progress.say("The cluster has no workers yet; the work starts when one joins.")

    def check_workers(self, place: Place | None) -> None:
        with _explained(self._client):
            preflight.check_scheduler(self._client)
            preflight.check_workers(self._client, place)

    def sees(self, place: Place) -> bool:
        with _explained(self._client):
            return not preflight.blind_worker(self._client, place)

    def keep(self, name: str, value: Any) -> Lazy:
        # Scattered data dies with its worker; the scheduler can rerun a submitted task.
        with _explained(self._client):
            future = self._client.compute(super().keep(name, value), optimize_graph=False)
        self._kept.add(future)
        return future

    def compute(self, outputs: Sequence[Lazy], watched: Sequence[Lazy], tick: Tick) -> list[Any]:
        futures = self.hold(outputs, watched, tick)
        try:
            with _explained(self._client):
                return list(self._client.gather(futures))
        except BaseException:
            self.cancel(futures)
            raise

    def hold(self, outputs: Sequence[Lazy], watched: Sequence[Lazy], tick: Tick) -> list[Lazy]:
        from distributed import as_completed

        self._turn = itertools.count()
        # A future of a watched task would hold its m×m result, so an empty task stands in.
        results = {each.key for each in outputs}
        signals = [task("progress", _ignore, lazy=[w]) for w in watched if w.key not in results]
        ticking = {each.key for each in (*watched, *signals)}
        futures = []
        try:
            with _explained(self._client):
                futures = self._client.compute([*outputs, *signals], optimize_graph=False)
                for future in as_completed(futures, loop=self._client.loop):
                    if future.status != "finished":
                        future.result()
                    if future.key in ticking:
                        tick()
            self._kept.update(futures)
            return list(futures[: len(outputs)])
        except BaseException:
            self.cancel(futures)
            raise

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        running, slots = deque[Any](), self.slots()
        try:
            for number, item in enumerate(items):
                with _explained(self._client):
                    running.append(
                        self._client.compute(task(_STREAMED, function, item), optimize_graph=False)
                    )
                slots = slots if number % slots else self.slots()  # workers come and go
                while len(running) > _UNDER_WAY * slots:
                    yield self.result_of(running.popleft())
            while running:
                yield self.result_of(running.popleft())
        finally:
            self.cancel(list(running))

    def submit(self, output: Lazy, worker: str | None) -> Any:
        """The future of one graph, whose tasks suggest this worker."""
        with _explained(self._client):
            if worker is None:
                return self._client.compute(output, optimize_graph=False)
            return self._client.compute(
                output, optimize_graph=False, workers=[worker], allow_other_workers=True
            )

    def as_completed(self) -> Any:
        from distributed import as_completed

        return as_completed(loop=self._client.loop)

    def next_of(self, completed: Any) -> Any:
        with _explained(self._client):
            return next(completed)

    def result_of(self, future: Any) -> Any:
        with _explained(self._client):
            return future.result()

    def on_scheduler(self, function: Callable[[], Any]) -> Any:
        return self.on_event_loop(in_a_thread, function)

    def on_event_loop(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The scheduler's. The function must be brief, or a coroutine."""
        with _explained(self._client):
            return self._client.run_on_scheduler(function, *arguments)

    @property
    def client_id(self) -> str:
        return str(self._client.id)

    def close(self) -> None:
        self._is_closed.set()
        # A traceback, which a notebook keeps, would otherwise hold them on the workers.
        while self._kept:
            self._kept.pop().release()

    def cancel(self, futures: Sequence[Any]) -> None:
        if self._client.status == "running":
            with suppress(OSError, CancelledError):
                self._client.cancel(futures)


def run_on(
    pool: ThreadPoolExecutor, outputs: Sequence[Lazy], after: Callable[..., None] | None = None
) -> list[Any]:
    """Not `dask.compute`, which imports `distributed` to look for a client."""
    graph = HighLevelGraph.merge(*(each.__dask_graph__() for each in outputs))
    keys = [each.key for each in outputs]
    callbacks = [(None, None, None, after, None)]
    return list(threaded.get(dict(graph), keys, pool=pool, callbacks=callbacks))


def choose_backend(client: Any) -> Threads:
    """The given client, or the one that exists, or threads."""
    if client is None and "distributed" in sys.modules:
        from distributed import default_client, get_worker

        try:
            get_worker()
            return Threads()  # called from a task, which must not submit others
        except ValueError:
            with suppress(ValueError):
                client = default_client()
    if client is None:
        return Threads()
    if not hasattr(client, "run_on_scheduler"):
        raise InputError(f"client is {client!r}; give a dask.distributed.Client, or None.")
    if client.asynchronous:
        raise InputError(
            "The client is asynchronous, and this call blocks. Give one made without "
            "asynchronous=True; from a coroutine, make the call through asyncio.to_thread."
        )
    return Cluster(client)


def threads_here() -> int:
    """Those that this process may keep busy: a worker's own, or else as for Dask's threads."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError):
            return int(get_worker().state.nthreads)
    return _threads_allowed()


def _threads_allowed() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


async def in_a_thread(function: Callable[[], Any]) -> Any:
    """Run off the scheduler's event loop, and off the one thread that it offloads to."""
    pool = ThreadPoolExecutor(1, "iggl-solve")
    try:
        return await asyncio.wrap_future(pool.submit(function))
    finally:
        pool.shutdown(wait=False)


def _itself(value: Any) -> Any:
    return value


def _ignore(_value: Any) -> None:
    return None


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    resume = "With a checkpoint, running the same command again resumes."
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # see `Cluster.keep`
            yield
    except KilledWorker as error:
        raise IgglError(
            f"Several workers died on the task {error.task}, most likely for lack of memory. "
            "Give them more, or lower block_bytes or the number of columns. A worker that joins "
            f"late without iggl-dask may die too; its log tells. {resume}"
        ) from error
    except (CancelledError, ClosedClientError, OSError) as error:
        # A task may raise an OSError of its own, which is no news of the scheduler.
        is_comm = isinstance(error, CancelledError | ClosedClientError | CommClosedError)
        if not is_comm and client.status == "running":
            raise
        raise IgglError(f"The scheduler was lost, or cancelled the work. {resume}") from error
