"""A value that stays in one process while the client takes it through many steps.

A step is `function(value, n_threads, *arguments)`, and gives the next value and an answer. Only the
arguments and the answer travel. `n_threads` is what that process has.
"""

import asyncio
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from iggl_dask.engine.backends import Cluster, Threads, in_a_thread, threads_here
from iggl_dask.engine.tasks import Lazy, task
from iggl_dask.errors import IgglError

A = TypeVar("A")
_SECONDS_BETWEEN_LOOKS = 2.0  # of a scheduler, for a client that has gone without a word


class Home:
    """In this process."""

    def __init__(self) -> None:
        self._value: Any = None

    def step(self, function: Callable[..., tuple[Any, A]], *arguments: Any) -> A:
        self._value, answer = function(self._value, threads_here(), *arguments)
        return answer

    def close(self) -> None:
        self._value = None


class OnAWorker(Home):
    """Each step is a task, which Dask runs beside the last. If that worker dies, all run again."""

    def __init__(self, backend: Threads, name: str) -> None:
        self._backend = backend
        self._name = name
        self._last: list[Lazy] = []

    def step(self, function: Callable[..., tuple[Any, A]], *arguments: Any) -> A:
        stepped = task(self._name, _stepped, function, arguments, lazy=self._last)
        self._last = self._backend.hold([stepped], [], lambda: None)
        answer = task(f"{self._name}_answer", _answer_of, lazy=self._last)
        return self._backend.compute([answer], [], lambda: None)[0]  # type: ignore[no-any-return]

    def close(self) -> None:
        self._last = []


class OnTheScheduler(Home):
    """Each step has a thread of its own there, so that the scheduler keeps answering."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._token = uuid.uuid4().hex
        cluster.on_event_loop(_move_in, self._token, cluster.client_id)

    def step(self, function: Callable[..., tuple[Any, A]], *arguments: Any) -> A:
        return self._cluster.on_event_loop(_step_there, self._token, function, arguments)  # type: ignore[no-any-return]

    def close(self) -> None:
        with suppress(IgglError):  # a scheduler that is lost holds nothing
            self._cluster.on_event_loop(_move_out, self._token)


def home_at(place: str, backend: Threads, name: str) -> Home:
    """For a value of `solve_on`. Without a cluster, all places are this process."""
    if not isinstance(backend, Cluster) or place == "client":
        return Home()
    return OnAWorker(backend, name) if place == "worker" else OnTheScheduler(backend)


def _stepped(
    function: Callable[..., Any], arguments: tuple[Any, ...], last: tuple[Any, Any] = (None, None)
) -> Any:
    value, _ = last
    return function(value, threads_here(), *arguments)


def _answer_of(stepped: tuple[Any, Any]) -> Any:
    _, answer = stepped
    return answer


# The rest runs in the scheduler's process.
_homes: dict[str, Home] = {}


def _move_in(token: str, client_id: str, dask_scheduler: Any) -> None:
    def look() -> None:
        if client_id not in dask_scheduler.clients:
            _move_out(token)
        if token in _homes:
            asyncio.get_running_loop().call_later(_SECONDS_BETWEEN_LOOKS, look)

    _homes[token] = Home()
    look()


async def _step_there(token: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    home = _homes[token]
    return await in_a_thread(lambda: home.step(function, *arguments))


def _move_out(token: str) -> None:
    _homes.pop(token, None)
