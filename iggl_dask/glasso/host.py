"""What a solve may ask of its caller: to show progress, and to run blocks elsewhere."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class Host(NamedTuple):
    tick: Callable[[], None] = lambda: None  # called at each iteration
    map: Callable[[Callable[[Any], Any], Sequence[Any]], Any] = map


_ALONE = Host()
_host = ContextVar("host", default=_ALONE)
host = _host.get


@contextmanager
def hosted_by(caller: Host) -> Iterator[None]:
    """Serve the solves that this thread makes inside, however deep they lie."""
    token = _host.set(caller)
    try:
        yield
    finally:
        _host.reset(token)
