"""A model of a fit on many workers: its recorded tasks, replayed on a simulated cluster.

The engine cuts its work by the number of workers. So each size has its own run, which is planned
for that size and carried out by two real workers. The record has each task's time, inputs and
bytes, and what the client did in between.

In the replay each process has one link. A task goes to the worker that would end it first, and
each input comes from the holder that is free first. Storage is as quick as it was in the run.
"""

import heapq
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cloudpickle
import numpy as np
from dask.utils import key_split
from distributed import SchedulerPlugin

import iggl_dask as ig
from benchmarks.corpora import alone, load_kernels, planted_store
from benchmarks.measuring import bytes_sent, row
from benchmarks.wide import needs_real_data
from iggl_dask.engine.backends import Cluster
from iggl_dask.engine.clusters import local_cluster

BYTES_PER_SECOND = 1.25e9  # 10 Gbit/s
SECONDS_PER_TASK = 1e-3  # in the scheduler, by Dask's own figure
SIZES = 2, 16, 128


class Task(NamedTuple):
    seconds: float
    inputs: list[str]
    result_bytes: int
    own_bytes: int  # of its arguments, which come through the scheduler


class Move(NamedTuple):
    """Of the client."""

    seconds_before: float  # of its own work
    kind: str  # "submit", "wait" or "fetch"
    keys: list[str]


@dataclass
class Record(SchedulerPlugin):
    scheduler: Any = None
    tasks: dict[str, Task] = field(default_factory=dict)
    moves: list[Move] = field(default_factory=list)
    _busy_since: float = 0.0

    def transition(self, key: str, start: str, finish: str, *_: Any, **facts: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            task = self.scheduler.tasks[key]
            spells = [each for each in facts["startstops"] if each["action"] == "compute"]
            seconds = sum(each["stop"] - each["start"] for each in spells)
            inputs = [each.key for each in task.dependencies]
            self.tasks[key] = Task(seconds, inputs, task.nbytes, _pickled_bytes(task.run_spec))

    def note(self, kind: str, futures: Any) -> None:
        keys = [each.key for each in (futures if isinstance(futures, list) else [futures])]
        self.moves.append(Move(time.perf_counter() - self._busy_since, kind, keys))
        self._busy_since = time.perf_counter()

    def waiting(self, kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """The time in it is not the client's own, but for any submitting."""

        def noted(owner: Any, futures: Any, *rest: Any) -> Any:
            self.note("submit", [])
            result = function(owner, futures, *rest)
            self._busy_since = time.perf_counter()
            self.note(kind, list(futures) if isinstance(futures, list | tuple) else futures)
            return result

        return noted


def _pickled_bytes(value: Any) -> int:
    buffers: list[Any] = []
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(each.raw().nbytes for each in buffers)


@contextmanager
def recording(client: Any, n_workers: int) -> Iterator[Record]:
    record = Record(client.cluster.scheduler)
    record.scheduler.add_plugin(record)
    compute, slots = client.compute, Cluster.slots

    def submit(*given: Any, **named: Any) -> Any:
        futures = compute(*given, **named)
        record.note("submit", futures)
        return futures

    with ExitStack() as patches:
        for owner, name, new in [
            (client, "compute", submit),
            (Cluster, "slots", lambda self: slots(self) and n_workers),
            (Cluster, "hold", record.waiting("wait", Cluster.hold)),
            (Cluster, "result_of", record.waiting("fetch", Cluster.result_of)),
            (type(client), "gather", record.waiting("fetch", type(client).gather)),
        ]:
            patches.enter_context(mock.patch.object(owner, name, new))
        record._busy_since = time.perf_counter()
        yield record
        record.note("wait", [])


class SimulatedCluster:
    def __init__(self, tasks: dict[str, Task], n_workers: int) -> None:
        self.n_bytes = 0.0
        self._tasks = tasks
        # When each is next free. The last link is that of the scheduler and the client.
        self._cores = np.zeros(n_workers)
        self._links = np.zeros(n_workers + 1)
        self._scheduler = 0.0
        self._submitted: dict[str, float] = {}
        self._copies: dict[str, np.ndarray] = {}  # when each worker has a result, or infinity

    def submit(self, keys: list[str], now: float) -> None:
        for key in keys:
            if key in self._tasks and key not in self._submitted:
                self._submitted[key] = now
                self.submit(self._tasks[key].inputs, now)

    def ended(self, key: str) -> float:
        return float(self._copies[key].min())

    def fetched(self, key: str, now: float) -> float:
        return self._send(key, len(self._cores), now)

    def run_submitted(self) -> None:
        waiting = [key for key in self._submitted if key not in self._copies]
        lacking = {key: set(self._tasks[key].inputs) - self._copies.keys() for key in waiting}
        users: dict[str, list[str]] = {}
        for key, inputs in lacking.items():
            for each in inputs:
                users.setdefault(each, []).append(key)
        ready = [(self._ready_at(key), key) for key in waiting if not lacking[key]]
        heapq.heapify(ready)
        while ready:
            now, key = heapq.heappop(ready)
            self._run(key, now)
            for user in users.get(key, []):
                lacking[user].remove(key)
                if not lacking[user]:
                    heapq.heappush(ready, (self._ready_at(user), user))

    def _ready_at(self, key: str) -> float:
        return max([self._submitted[key], *map(self.ended, self._tasks[key].inputs)])

    def _run(self, key: str, now: float) -> None:
        task = self._tasks[key]
        now = self._scheduler = max(now, self._scheduler) + SECONDS_PER_TASK
        delays = np.zeros(len(self._cores))
        for each in task.inputs:
            delays += np.isinf(self._copies[each]) * self._tasks[each].result_bytes
        worker = int(np.argmin(np.maximum(self._cores, now) + delays / BYTES_PER_SECOND))
        arrivals = [self._carry(task.own_bytes, len(self._cores), worker, now)]
        for each in task.inputs:
            if np.isinf(self._copies[each][worker]):
                self._copies[each][worker] = self._send(each, worker, now)
            arrivals.append(self._copies[each][worker])
        self._cores[worker] = max(self._cores[worker], *arrivals) + task.seconds
        self._copies[key] = np.full(len(self._cores), np.inf)
        self._copies[key][worker] = self._cores[worker]

    def _send(self, key: str, to: int, now: float) -> float:
        holder = int(np.argmin(np.maximum(self._copies[key], self._links[:-1])))
        size = self._tasks[key].result_bytes
        self.n_bytes += size
        return self._carry(size, holder, to, max(now, self._copies[key][holder]))

    def _carry(self, size: float, sender: int, to: int, now: float) -> float:
        start = max(now, self._links[sender], self._links[to])
        self._links[sender] = self._links[to] = start + size / BYTES_PER_SECOND
        return float(self._links[to])


def replayed(
    tasks: dict[str, Task], moves: list[Move], n_workers: int
) -> tuple[Counter[str], float]:
    """The seconds that the client works, and waits for each kind of task; and the bytes sent."""
    cluster = SimulatedCluster(tasks, n_workers)
    seconds = Counter[str]()
    for move in moves:
        seconds["client"] += move.seconds_before
        if move.kind == "submit":
            cluster.submit(move.keys, seconds.total())
            continue
        cluster.run_submitted()
        for key in move.keys:
            now = seconds.total()
            then = cluster.fetched(key, now) if move.kind == "fetch" else cluster.ended(key)
            seconds[key_split(key).removeprefix("sum_")] += max(then - now, 0)
    return seconds, cluster.n_bytes


def _row(name: str, data: Any, options: dict[str, Any], n_workers: int) -> dict:
    with local_cluster(2, "6GB") as client:
        load_kernels(client)
        before = time.perf_counter(), bytes_sent(client)
        with recording(client, n_workers) as record:
            ig.fit(data, client=client, **options)
        wall, sent = time.perf_counter() - before[0], bytes_sent(client) - before[1]
    seconds, n_bytes = replayed(record.tasks, record.moves, n_workers)
    parts = ", ".join(f"{part} {own:.1f}" for part, own in seconds.most_common() if own > 0.25)
    work = sum(task.seconds for task in record.tasks.values())
    note = f"{len(record.tasks):,} tasks of {work:.0f} s send {n_bytes / 1e9:.1f} GB; {parts}"
    case = f"Model of {name} on {n_workers} workers"
    if n_workers > 2:
        return row(case, seconds.total(), note=note)
    return row(case, seconds.total(), f"the run, which sent {sent / 1e9:.1f} GB", wall, note)


@needs_real_data
def run(quick: bool) -> list[dict]:
    shape = (20_000, 5000) if quick else (250_000, 100_000)
    fits: dict[str, Any] = {"the planted rows": (planted_store(*shape)[0], {})}
    gcide = Path(os.environ["IGGL_DATA"]) / "gcide.jsonl"
    if gcide.exists() and not quick:
        fits["gcide"] = gcide, {"text": "body"}
    return [alone(_row, name, *fit, size) for name, fit in fits.items() for size in SIZES]
