"""Real schedulers, workers and commands as child processes, all on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from dask.utils import key_split
from distributed import Client, WorkerPlugin
from distributed.core import Status

PATIENCE = 180  # seconds; only a failing test waits this long
_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
_ENVIRONMENT = {
    "PYTHONPATH": str(Path(__file__).parents[2]),
    "OPENBLAS_NUM_THREADS": "1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",  # so that `set_status` lasts
}


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Processes(ExitStack):
    """Starts Python programs, and kills them and their children on exit."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.temporary = folder / "tmp"
        self.temporary.mkdir(exist_ok=True)

    def python(self, *arguments, before=(), **environment):
        log = self.folder / f"process-{len(list(self.folder.glob('process-*')))}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [*before, sys.executable, *map(str, arguments)],
                env=os.environ | _ENVIRONMENT | {"TMPDIR": str(self.temporary)} | environment,
                cwd=self.folder,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        process.output = log.read_text
        self.callback(_kill, process)
        return process

    def iggl(self, *arguments, **environment):
        return self.python("-m", "iggl_dask", *arguments, **environment)


def _kill(process):
    if process.poll() is None:
        os.killpg(process.pid, 9)
    process.wait()


def succeeded(process):
    assert process.wait(PATIENCE) == 0, process.output()
    return process.output()


class CommandCluster(Processes):
    """`dask scheduler` and single-threaded `dask worker`s, with a client."""

    def __init__(self, folder, flags=(), security=None):
        super().__init__(folder)
        self.file, self.workers, self._security = folder / "scheduler.json", [], security
        self._flags = ["--scheduler-file", self.file, *_LOOPBACK, *flags]

    def start(self, n_workers):
        self.scheduler = self.python("-m", "dask", "scheduler", "--port", "0", *self._flags)
        self.address = wait_until(self._written_address, "the scheduler")
        client = Client(self.address, set_as_default=False, security=self._security)
        self.client = self.enter_context(client)
        return self.resize(n_workers)

    def resize(self, n_workers):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        for worker in self.workers[n_workers:]:
            self.kill(worker.pid)
        while len(self.workers) < n_workers:
            flags = "--nthreads", "1", "--memory-limit", "2GB", "--no-nanny"
            self.workers.append(self.python("-m", "dask", "worker", *flags, *self._flags))
        wait_until(lambda: len(self.client.nthreads()) == n_workers, f"{n_workers} workers")
        return self

    def kill(self, pid):
        (worker,) = [worker for worker in self.workers if worker.pid == pid]
        _kill(worker)
        self.workers.remove(worker)

    def n_tasks(self):
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def _written_address(self):
        assert self.scheduler.poll() is None, self.scheduler.output()
        with suppress(FileNotFoundError, json.JSONDecodeError):
            return json.loads(self.file.read_text())["address"]


def set_status(client, name, workers):
    """The `name` is that of a `Status`, such as paused or running."""

    def change(dask_worker):
        dask_worker.status = Status[name]

    if workers:
        client.run(change, workers=list(workers))


class Gate(WorkerPlugin):
    """Holds one task until `open`, so that a test can strike at a known point of a run.

    The task is the first called `task` that any worker starts once `ready()` is true.
    """

    name = "gate"

    def __init__(self, folder, task, ready):
        self._held, self._opened = folder / "gate-held", folder / "gate-open"
        self._task, self._ready = task, ready

    def setup(self, worker):
        self._worker = worker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and key_split(key) == self._task and self._ready():
            with suppress(FileExistsError):
                self._held.symlink_to(str(os.getpid()))
                # The task queues behind this, in the worker's only thread.
                self._worker.executor.submit(wait_until, self._opened.exists, "the gate")

    @property
    def is_held(self):
        """Whether it has caught its task."""
        return self._held.is_symlink()

    def holder(self, is_running=lambda: True):
        """The process id of the worker that holds the task, once one does."""
        wait_until(lambda: self._held.is_symlink() or not is_running(), f"a {self._task} task")
        assert self._held.is_symlink(), f"the run ended before a {self._task} task was held"
        return int(str(self._held.readlink()))

    def open(self):
        self._opened.touch()


def after(n_tasks):
    """A `ready` for a gate, which lets each worker start this many tasks first."""
    seen = []
    return lambda: seen.append(None) or len(seen) > n_tasks


def replicates_in(checkpoint):
    """When each saved replicate was last written."""
    return {path.name: path.stat().st_mtime_ns for path in checkpoint.glob("replicate-*.npz")}
