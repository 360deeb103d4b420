"""One live run to a checkpoint, on any file system, with no lock that outlives a kill.

A run keeps a file in the folder, and rewrites it as a heartbeat. Another run asks the system
whether that process lives, or from another machine watches for a beat. No clocks are compared.
"""

import itertools
import json
import math
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from iggl_dask.data.files import Place, explained
from iggl_dask.errors import InputError

PREFIX = ".live-"
BEAT_SECONDS, _MISSED_BEATS = 4.0, 4
_TRIES = 3  # two runs that start together both step back, for a random while


class BusyError(InputError):
    """Another run is using the checkpoint."""


@contextmanager
def leased(folder: Place) -> Iterator[None]:
    own, holder = folder / f"{PREFIX}{uuid.uuid4().hex}", _this_process()
    stop, was_there = threading.Event(), folder.exists()

    def beat() -> None:
        for count in itertools.count(1):
            if stop.wait(BEAT_SECONDS):
                return
            with suppress(OSError):  # the next record will report it
                own.write_whole(json.dumps(holder | {"beat": count}).encode())

    heart = threading.Thread(target=beat, name="iggl-lease", daemon=True)
    try:
        with explained(f"write the checkpoint {folder}", "Free some space, or check the place."):
            _acquire(own, holder)
        heart.start()
        yield
    finally:
        stop.set()
        if heart.is_alive():
            heart.join()
        with suppress(OSError):
            own.remove()
            if folder.is_local and not was_there:
                Path(folder.path).rmdir()  # only if nothing was kept


def _acquire(own: Place, holder: dict[str, Any]) -> None:
    folder = own.parent
    for tries_left in reversed(range(_TRIES)):
        own.write_whole(json.dumps(holder).encode())
        names = [name for name in folder.names() if name.startswith(PREFIX) and name != own.name]
        if not (rival := next(filter(None, (_live_holder(folder / name) for name in names)), None)):
            return
        own.remove()
        if not tries_left or "beat" in rival:
            raise BusyError(
                f"Another run is using the checkpoint {folder}: process {rival['pid']} on "
                f"{rival['host']}. Wait for it or stop it, or name another output or checkpoint= "
                "(--checkpoint)."
            )
        time.sleep(random.SystemRandom().uniform(0, 0.3))


def _live_holder(file: Place) -> dict[str, Any] | None:
    """Who holds this lease. A dead run's is removed."""
    with suppress(FileNotFoundError):
        holder = json.loads(content := file.read())
        if holder["system"] and holder["system"] == _this_process()["system"]:
            if abs(_age_of(holder["pid"]) - holder["age"]) < 2:
                return dict(holder)
        else:
            for _ in range(4 * _MISSED_BEATS):
                time.sleep(BEAT_SECONDS / 4)
                if (now := file.read()) != content:
                    return dict(json.loads(now))
        file.remove()
    return None


def _this_process() -> dict[str, Any]:
    system = None
    with suppress(OSError):  # process numbers mean the same within one boot and one container
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        system = f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    pid = os.getpid()
    return {"host": socket.gethostname(), "system": system, "pid": pid, "age": _age_of(pid)}


def _age_of(pid: int) -> float:
    """The seconds from boot to a process's start, which tell it from an heir to its number."""
    with suppress(psutil.Error):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return float(process.create_time() - psutil.boot_time())
    return math.inf
