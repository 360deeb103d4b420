"""What a solve may ask of its caller: to show progress, and to run work elsewhere."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class Host(NamedTuple):
    # Called before each step with its work, in rough nanoseconds. They come from its size and not
    # from a clock, so that a limit on them gives the same result on any machine.
    tick: Callable[[float], None] = lambda work: None
    map: Callable[[Callable[[Any], Any], Sequence[Any]], Any] = map


class OutOfWorkError(Exception):
    """The next step would pass the limit of `limited_to`."""


_NOBODY = Host()
_host = ContextVar("host", default=_NOBODY)
host = _host.get


@contextmanager
def hosted_by(caller: Host) -> Iterator[None]:
    """Serve the solves that this thread makes inside, however deep they lie."""
    token = _host.set(caller)
    try:
        yield
    finally:
        _host.reset(token)


def limited_to(work_left: float) -> AbstractContextManager[None]:
    """The solves inside stay on this thread, and share so much work."""
    outer = host()

    def tick(work: float) -> None:
        nonlocal work_left
        work_left -= work
        if work_left < 0:
            raise OutOfWorkError
        outer.tick(work)

    return hosted_by(Host(tick))
