"""Where a task graph runs: on threads in this process, or on a cluster."""

import asyncio
import itertools
import logging
import math
import sys
import threading
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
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
from iggl_dask.engine.standstills import Watch
from iggl_dask.engine.tasks import Lazy, called_as_a_task, task
from iggl_dask.errors import IgglError, InputError

Tick = Callable[[], None]
_STREAMED, _UNDER_WAY = "count_words", 2  # the use of `stream`; and its tasks for each thread
_SHOWN_TO_A_CLUSTER = 64  # tasks at least, though each may carry some megabytes of text
_RESUME = "With a checkpoint, running the same command again resumes."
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

    def check_room(self, n_bytes: float) -> None:
        """Refuse workers that a task of this size would kill."""

    def next_place(self, turn: int | None = None) -> AbstractContextManager[Any]:
        """Suggest the next worker for the tasks built inside, or the one of this turn.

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
        running = deque[Future[Any]]()
        pool = ThreadPoolExecutor(self.slots(), "iggl")
        try:
            for item in items:
                running.append(pool.submit(called_as_a_task, function, item))
                while len(running) > _UNDER_WAY * self.slots():
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def on_scheduler(self, function: Callable[[], Any]) -> Any:
        return function()

    def close(self) -> None:
        """Release what `keep` holds."""


class Cluster(Threads):
    """A `distributed.Client`."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._wanted = weakref.WeakSet[Any]()  # all futures that are still in use
        self._watch = Watch(client, self._give_up)
        self.dashboard, self._is_closed = client.dashboard_link, threading.Event()
        self.places, self._turn = list[str](), itertools.count()  # a place for each thread

    def slots(self) -> int:
        with self._explained():
            threads = self._client.nthreads()
        turns = range(max(threads.values(), default=0))
        self.places = [name for turn in turns for name in sorted(threads) if threads[name] > turn]
        return max(1, len(self.places))

    def next_place(self, turn: int | None = None) -> AbstractContextManager[Any]:
        if len(self.places) < 2:
            return nullcontext()
        # There and back, so that tasks of growing cost are shared evenly.
        places = self.places + self.places[::-1]
        worker = places[(next(self._turn) if turn is None else turn) % len(places)]
        return dask.annotate(workers=[worker], allow_other_workers=True)

    def memory_per_slot(self) -> float:
        limits = [limit / threads for limit, threads in self._limits()]
        return float(min(limits, default=super().memory_per_slot()))

    def room_per_slot(self) -> float:
        """What one task can really use of that."""
        rooms = [memory.room_in_a_worker(limit, _pauses_at()) / n for limit, n in self._limits()]
        return float(min(rooms, default=super().memory_per_slot()))

    def check_room(self, n_bytes: float) -> None:
        needed = memory.limit_for(n_bytes, _pauses_at())
        least = min((limit for limit, _ in self._limits()), default=math.inf)
        if least < needed:
            raise InputError(
                f"This data needs workers of {math.ceil(needed / 1e8) / 10:.1f} GB, and one has "
                f"{least / 1e9:.2f} GB. Give each that much or more (--memory-limit), or keep "
                "fewer columns with min_df= (--min-df) or top= (--top)."
            )

    def _limits(self) -> list[tuple[int, int]]:
        """Each worker's memory and threads. `scheduler_info` may list only five workers."""
        with self._explained():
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
        with self._explained():
            idle = self._client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.idle_timeout)
        seconds = min(_SECONDS_BETWEEN_SIGNS, (idle or math.inf) / 4)
        threading.Thread(target=self._show_life, args=[seconds], daemon=True).start()
        say = progress.say if progress.is_shown else logging.getLogger("iggl_dask").warning
        threading.Thread(
            target=self._watch.keep_on, args=[self._is_closed, say], daemon=True
        ).start()
        if self.dashboard:
            progress.say("Dask dashboard:", self.dashboard)
        with self._explained():
            has_workers = bool(self._client.nthreads())
        if has_workers:
            self.check_workers(None)
        else:
            progress.say("The cluster has no workers yet; the work starts when one joins.")

    def check_workers(self, place: Place | None) -> None:
        with self._explained():
            preflight.check_scheduler(self._client)
            preflight.check_workers(self._client, place)

    def sees(self, place: Place) -> bool:
        with self._explained():
            return not preflight.blind_worker(self._client, place)

    def keep(self, name: str, value: Any) -> Lazy:
        # Scattered data dies with its worker; the scheduler can rerun a submitted task.
        return self.submit(super().keep(name, value), None)

    def compute(self, outputs: Sequence[Lazy], watched: Sequence[Lazy], tick: Tick) -> list[Any]:
        futures = self.hold(outputs, watched, tick)
        try:
            with self._explained():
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
            with self._explained():
                futures = self._client.compute([*outputs, *signals], optimize_graph=False)
                self._wanted.update(futures)
                for future in as_completed(futures, loop=self._client.loop):
                    if future.status != "finished":
                        future.result()
                    if future.key in ticking:
                        tick()
            return list(futures[: len(outputs)])
        except BaseException:
            self.cancel(futures)
            raise

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        running = deque[Any]()
        slots = self.slots()
        try:
            for number, item in enumerate(items):
                running.append(self.submit(task(_STREAMED, function, item), None))
                slots = slots if number % slots else self.slots()  # workers come and go
                # An adaptive cluster grows only for the work that it sees.
                most = max(_UNDER_WAY * slots, _SHOWN_TO_A_CLUSTER)
                if isinstance(items, Sequence):
                    most = len(items)
                while running and (running[0].done() or len(running) > most):
                    yield self.result_of(running.popleft())
            while running:
                yield self.result_of(running.popleft())
        finally:
            self.cancel(list(running))

    def submit(self, output: Lazy, worker: str | None) -> Any:
        """The future of one graph, whose tasks suggest this worker."""
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with self._explained():
            future = self._client.compute(output, optimize_graph=False, **place)
        self._wanted.add(future)
        return future

    def as_completed(self) -> Any:
        from distributed import as_completed

        return as_completed(loop=self._client.loop)

    def next_of(self, completed: Any) -> Any:
        with self._explained():
            return next(completed)

    def result_of(self, future: Any) -> Any:
        with self._explained():
            return future.result()

    def on_scheduler(self, function: Callable[[], Any]) -> Any:
        return self.on_event_loop(in_a_thread, function)

    def on_event_loop(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The scheduler's. The function must be brief, or a coroutine."""
        with self._explained():
            return self._client.run_on_scheduler(function, *arguments)

    @property
    def client_id(self) -> str:
        return str(self._client.id)

    def close(self) -> None:
        self._is_closed.set()
        # A traceback, which a notebook keeps, would otherwise hold them on the workers.
        while self._wanted:
            self._wanted.pop().release()

    def cancel(self, futures: Sequence[Any]) -> None:
        if self._client.status == "running":
            with suppress(OSError, CancelledError):
                self._client.cancel(futures)

    def _give_up(self) -> None:
        self.cancel(list(self._wanted))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError

        try:
            with warnings.catch_warnings(), self._watch.waiting():
                warnings.filterwarnings("ignore", "Sending large graph")  # see `keep`
                yield
        except KilledWorker as error:
            raise IgglError(
                f"Several workers died on the task {error.task}, most likely for lack of memory. "
                "Give them more, or lower block_bytes or the number of columns. A worker that "
                f"joins late without iggl-dask may die too; its log tells. {_RESUME}"
            ) from error
        except (CancelledError, ClosedClientError, OSError, RuntimeError) as error:
            if self._watch.verdict:
                raise IgglError(f"{self._watch.verdict} {_RESUME}") from None
            # A task may raise such an error of its own, which is no news of the scheduler.
            is_comm = isinstance(error, CancelledError | ClosedClientError | CommClosedError)
            if not is_comm and self._client.status == "running":
                raise
            raise IgglError(
                f"The scheduler was lost or cancelled the work, or the client was closed. {_RESUME}"
            ) from error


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
    if client.status in ("closing", "closed"):
        raise InputError("The client is closed. Give one that is open, or None to use threads.")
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


def _pauses_at() -> float:
    """The share of its memory past which a worker takes no task, or else is killed."""
    return float(dask.config.get("distributed.worker.memory.pause") or 0.95)


def _itself(value: Any) -> Any:
    return value


def _ignore(_value: Any) -> None:
    return None
