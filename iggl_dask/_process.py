"""Process-wide settings that hold while a task runs, however the worker was started."""

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

# glibc's mallopt parameters, its default for the second, and the most that it allows.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_SMALL_BLOCK, _LARGE_BLOCK = 2**17, 2**25

_lock = threading.Lock()
_settings = ExitStack()
_n_inside = 0
_controller = functools.cache(ThreadpoolController)


@contextmanager
def tuned_for_tasks() -> Iterator[None]:
    """One BLAS thread, and memory reused. The first task in sets that, and the last lifts it."""
    global _n_inside
    with _lock:
        if _n_inside == 0:
            _settings.enter_context(_controller().limit(limits=1, user_api="blas"))
            _settings.enter_context(_reusing_memory())
        _n_inside += 1
    try:
        yield
    finally:
        with _lock:
            _n_inside -= 1
            if _n_inside == 0:
                _settings.close()


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Dask's nanny has glibc return freed memory at once, so every temporary array would be
    mapped and faulted in anew."""
    eager = _trim_threshold_at_start()
    mallopt = _of_glibc("mallopt") if eager.isdigit() else None
    if mallopt is None:
        yield
        return
    mallopt(_MMAP_THRESHOLD, _LARGE_BLOCK)
    mallopt(_TRIM_THRESHOLD, 4 * _LARGE_BLOCK)
    try:
        yield
    finally:
        mallopt(_MMAP_THRESHOLD, _SMALL_BLOCK)
        mallopt(_TRIM_THRESHOLD, int(eager))
        return_free_memory()


@functools.cache
def _trim_threshold_at_start() -> str:
    """As glibc read it. A nanny also sets it in its own process, which may be the client."""
    with suppress(psutil.Error):
        return str(psutil.Process().environ().get("MALLOC_TRIM_THRESHOLD_", ""))
    return ""


def return_free_memory() -> None:
    """Also that between live blocks. Dask would take it to be in use, and pause the worker."""
    malloc_trim = _of_glibc("malloc_trim")
    if malloc_trim:
        malloc_trim(0)


def _of_glibc(name: str) -> Any:
    """That function, or None with another C library."""
    return getattr(ctypes.CDLL(None), name, None) if os.name == "posix" else None
