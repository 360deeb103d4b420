"""Notices when a call waits for tasks of which none runs. It says why, and mends that or stops."""

import math
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from dask.utils import key_split

from iggl_dask._process import return_free_memory

_SHORTEST_PAUSE, _LONGEST_PAUSE = 2.0, 8.0  # between looks, each of which the scheduler logs
_SECONDS_BETWEEN_REPEATS = 300.0
_SECONDS_TO_STOP = 30.0
_STILL_FALLING = 0.95  # of the memory in use, while a worker spills to a slow disk
_MORE_MEMORY = 2  # times the limit at which the workers paused


class Standstill(NamedTuple):
    """What the scheduler says of a client's tasks, of which some are ready and none runs."""

    waiting: Counter[str]  # by name
    n_moved: int  # of them, to workers that run
    paused: dict[str, tuple[int, int]]  # each such worker's memory, and its limit

    def __str__(self) -> str:
        tasks = ", ".join(f"{count:,} of {name}" for name, count in self.waiting.most_common(3))
        report = f"Nothing runs while tasks wait ({tasks}): {self.cause}"
        if self.n_moved or not self.paused:
            return report
        address, (used, limit) = next(iter(self.paused.items()))
        return f"{report} {address} uses {used / 1e9:.2f} GB of its {limit / 1e9:.2f} GB."

    @property
    def cause(self) -> str:
        if self.n_moved:
            return "they were meant for workers that have paused or left, and now go to others."
        if self.paused:
            return "every worker has paused, as Dask has them do when memory runs short."
        return "the cluster has no workers. The work goes on when one joins."

    @property
    def remedy(self) -> str:
        limit = max(limit for _, limit in self.paused.values())
        return f"Restart the workers with {_MORE_MEMORY * limit / 1e9:.1f} GB or more each."


class Watch:
    """Looks only once a single wait has grown long. It ends a hopeless one by `give_up`."""

    def __init__(self, client: Any, give_up: Callable[[], None]) -> None:
        self.verdict = ""  # why it gave up
        self._client = client
        self._give_up = give_up
        self._waiting_since: float | None = None
        self._still_since: float | None = None  # with all workers paused
        self._used = 0  # their memory then
        self._said_at: dict[str, float] = {}  # by cause

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._waiting_since = time.monotonic()
        try:
            yield
        finally:
            self._waiting_since = None

    def keep_on(self, is_closed: threading.Event, say: Callable[[str], None]) -> None:
        pause = _SHORTEST_PAUSE
        while not is_closed.wait(pause):
            now = time.monotonic()
            waited = now - (self._waiting_since or now)
            if waited >= _SHORTEST_PAUSE:
                with suppress(Exception):  # the run's own wait reports a lost scheduler
                    self._look(now, say)
            else:
                self._still_since = None
            pause = min(max(waited / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def _look(self, now: float, say: Callable[[str], None]) -> None:
        standstill = self._client.run_on_scheduler(_standstill_of, self._client.id)
        if standstill is None or standstill.n_moved or not standstill.paused:
            self._still_since = None  # a batch queue may take hours to bring a worker
        else:
            used = sum(used for used, _ in standstill.paused.values())
            is_spilling = used < _STILL_FALLING * self._used
            if self._still_since is None or is_spilling:
                self._still_since = now
                self._used = used
            self._client.run(return_free_memory, workers=list(standstill.paused), on_error="ignore")
        if standstill is None:
            return
        if now - self._said_at.get(standstill.cause, -math.inf) > _SECONDS_BETWEEN_REPEATS:
            self._said_at[standstill.cause] = now
            say(str(standstill))
        if now - (self._still_since or now) >= _SECONDS_TO_STOP:
            self.verdict = f"{standstill} {standstill.remedy}"
            self._give_up()


# The rest runs in the scheduler's process.
def _standstill_of(client_id: str, dask_scheduler: Any) -> Standstill | None:
    """Dask leaves a task with a paused worker. And one that suggested a worker, and found none
    that ran, then waits for that address alone. Both kinds are sent on."""
    running = dask_scheduler.running
    ready = _ready_tasks(dask_scheduler.clients[client_id].wants_what)
    for task in ready:
        worker = task.processing_on
        if worker is not None and (worker in running or task in worker.executing):
            return None
    stranded = [task for task in ready if task.state != "queued"] if running else []
    if not ready or (running and not stranded):  # any workers are busy for another client
        return None

    dask_scheduler.set_restrictions(
        {task.key: None for task in stranded if task.loose_restrictions}
    )
    moves = {task.key: "released" if task.processing_on else "processing" for task in stranded}
    dask_scheduler.transitions(moves, f"iggl-standstill-{uuid.uuid4().hex}")
    paused = {
        address: (worker.memory.process, worker.memory_limit or 0)
        for address, worker in dask_scheduler.workers.items()
        if worker not in running
    }
    return Standstill(Counter(key_split(task.key) for task in ready), len(stranded), paused)


def _ready_tasks(wanted: Any) -> list[Any]:
    """Those behind the wanted ones that have their inputs and have not ended."""
    seen = set(wanted)
    unopened = list(wanted)
    while unopened:
        inputs = set(unopened.pop().waiting_on or ()) - seen
        seen |= inputs
        unopened += inputs
    return [task for task in seen if task.state in ("no-worker", "queued", "processing")]
