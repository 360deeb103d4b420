"""Starting a local cluster, or joining one."""

import json
import logging
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from iggl_dask.errors import IgglError, InputError

_LOOPBACK = "127.0.0.1"
_USUAL_DASHBOARD_PORT = 8787
# With Dask's own intervals, an idle worker spends a twentieth of a core on watching itself.
_CALMER = {
    "distributed.worker.profile.interval": "200ms",
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def local_cluster(n_workers: int, memory_limit: str | None = None) -> Iterator[Any]:
    """A client of single-threaded worker processes, all of which listen on loopback only."""
    import dask
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CALMER))
        try:
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,
                memory_limit=memory_limit or MEMORY_LIMIT // n_workers,
                host=_LOOPBACK,
                # `host` does not reach the dashboards, which would listen on every interface.
                dashboard_address=f"{_LOOPBACK}:{_dashboard_port()}",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                silence_logs=logging.ERROR,
                preload=[__name__],
            )
        except ValueError as error:
            raise InputError(f"Cannot start the workers: {error}. Check --memory-limit.") from error
        yield stack.enter_context(Client(stack.enter_context(cluster)))


def dask_setup(_worker: Any) -> None:
    """Dask's hook in each local worker. Ctrl-C reaches them too, but the client must stop them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def joined_cluster(
    address: str | None, scheduler_file: str | None, tls: tuple[str | None, str | None, str | None]
) -> Iterator[Any]:
    """A client of a running scheduler. `tls` is the CA file, the certificate and the key."""
    import dask
    from dask.utils import parse_timedelta
    from distributed import Client, Security
    from distributed.utils import silence_logging_cmgr

    authority, certificate, key = tls
    security = None
    if any(tls):
        if not (authority and certificate):
            raise InputError("TLS needs both --tls-ca-file and --tls-cert, and maybe --tls-key.")
        security = Security(
            tls_ca_file=authority,
            tls_client_cert=certificate,
            tls_client_key=key,
            require_encryption=True,
        )
    timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    if scheduler_file is not None:
        address = _address_in(Path(scheduler_file), timeout)
    try:
        client = Client(address, security=security, timeout=timeout)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise IgglError(
            f"Cannot join the scheduler at {address}: {error}. Check that it "
            "runs, and that a tls:// scheduler is given --tls-ca-file, --tls-cert and --tls-key."
        ) from error
    try:
        yield client
    finally:
        # Closing a client that has lost its scheduler logs a traceback, which adds nothing.
        with silence_logging_cmgr(logging.CRITICAL):
            client.close()


def _address_in(scheduler_file: Path, seconds: float) -> str:
    """A batch script may start us just before the scheduler; Dask itself would wait for ever."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(scheduler_file.read_bytes())["address"])
        if time.monotonic() > deadline:
            fault = "names no scheduler" if scheduler_file.exists() else "has not appeared"
            raise InputError(
                f"After {seconds:g} s, the scheduler file {scheduler_file} {fault}. "
                "Check the path, and start `dask scheduler --scheduler-file` with it."
            )
        time.sleep(0.2)


def _dashboard_port() -> int:
    with socket.socket() as probe:
        try:
            probe.bind((_LOOPBACK, _USUAL_DASHBOARD_PORT))
        except OSError:
            return 0
    return _USUAL_DASHBOARD_PORT
