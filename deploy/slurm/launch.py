"""Run an iggl command on SLURM workers, with TLS between all processes.

    python launch.py --jobs 4 --cores 8 --memory 32GB bootstrap counts.zarr --edges 2000 -o out

Run it from a folder that all nodes share. The scheduler lives in this process.
"""

import argparse
import logging
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from dask_jobqueue import SLURMCluster
from distributed import Security

POLL_SECONDS = 10
TRIES = 5  # for each job, while no worker is connected
# Shares of the walltime. Workers retire between 75% and 95% of it, each at a time of its own, and
# hand their data to the others. SLURM would kill them all at once.
LIFETIME, STAGGER = 0.85, 0.1


def seconds_of(walltime: str) -> int:
    """SLURM's M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. 0 is no limit."""
    if walltime.lower() in ("unlimited", "infinite"):
        return 0
    days, dash, clock = walltime.rpartition("-")
    numbers = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if dash or len(numbers) > 2 else (60, 1)
    within_a_day = sum(n * unit for n, unit in zip(numbers, units[: len(numbers)], strict=True))
    return 86400 * int(days or 0) + within_a_day


def walltime(text: str) -> str:
    try:
        seconds_of(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no time such as 01:30:00") from None
    return text


def retirement_flags(walltime: str) -> list[str]:
    seconds = seconds_of(walltime)
    if not seconds:
        return []
    return [f"--lifetime={LIFETIME * seconds:.0f}s", f"--lifetime-stagger={STAGGER * seconds:.0f}s"]


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--jobs", type=int, default=4, help="worker jobs to keep running")
    flags.add_argument("--cores", type=int, default=8, help="cores of each job")
    flags.add_argument("--memory", default="32GB", help="memory of each job")
    flags.add_argument(
        "--walltime", type=walltime, default="01:00:00", help="a job that ends is replaced"
    )
    flags.add_argument("--queue", help="the workers' partition")
    flags.add_argument("--account")
    flags.add_argument("--interface", help="listen on this network only, such as ib0")
    flags.add_argument("command", choices=["fit", "path", "bootstrap"])
    flags.add_argument("arguments", nargs=argparse.REMAINDER, help="as for iggl")
    return flags


def write_credentials(folder: Path) -> tuple[str, str]:
    """A certificate and key for this run alone. The certificate is its own authority."""
    made = Security.temporary()
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(made.tls_client_cert)
    key.write_text(made.tls_client_key)
    return str(certificate), str(key)


def cluster_settings(flags: argparse.Namespace, certificate: str, key: str) -> dict[str, Any]:
    roles = ("scheduler", "worker", "client")
    return {
        "cores": flags.cores,
        "processes": 1,  # the kernels release the GIL, so threads can share a job's memory
        "memory": flags.memory,
        "walltime": flags.walltime,
        "queue": flags.queue,
        "account": flags.account,
        "interface": flags.interface,
        "job_name": "iggl-worker",
        "log_directory": "iggl-logs",
        "python": shlex.quote(sys.executable),
        "job_extra_directives": ["--no-requeue"],  # the scheduler asks for a new job instead
        "security": Security(
            require_encryption=True,
            tls_ca_file=certificate,
            **{f"tls_{role}_cert": certificate for role in roles},
            **{f"tls_{role}_key": key for role in roles},
        ),
        # Dashboards have no login, and by default listen on every interface.
        "scheduler_options": {"dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": [
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
            *retirement_flags(flags.walltime),
        ],
        "silence_logs": logging.ERROR,
    }


def requeue(*_: Any) -> None:
    subprocess.run(["scontrol", "requeue", os.environ["SLURM_JOB_ID"]], check=False)


def keep_jobs(cluster: SLURMCluster, n_jobs: int, run: subprocess.Popen[bytes]) -> int:
    """Replace worker jobs until the command ends.

    SLURM itself is asked, since Dask never learns of a job that ends before it connects.
    """
    n_in_vain = 0
    while n_in_vain < TRIES * n_jobs:
        cluster.scale(jobs=n_jobs)
        with suppress(subprocess.TimeoutExpired):
            return run.wait(POLL_SECONDS)
        jobs = dict(cluster.workers)
        queue = subprocess.run(["squeue", "--me", "-h", "-o", "%i"], capture_output=True, text=True)
        live = queue.stdout.split()
        ended = [name for name, job in jobs.items() if job.job_id and job.job_id not in live]
        if ended and queue.returncode == 0:
            cluster.sync(cluster.scale_down, ended)
            n_in_vain += len(ended)
        if cluster.scheduler.workers:
            n_in_vain = 0
    sys.exit(f"{n_in_vain} worker jobs in a row ended, and none is running. See iggl-logs for why.")


def main() -> int:
    flags = parser().parse_args()
    signal.signal(signal.SIGUSR1, requeue)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    # Only its owner can open a temporary folder.
    with tempfile.TemporaryDirectory(prefix=".iggl-tls-", dir=".") as folder:
        # A relative path, because dask-jobqueue does not quote it in the job script.
        certificate, key = write_credentials(Path(Path(folder).name))
        with SLURMCluster(**cluster_settings(flags, certificate, key)) as cluster:
            iggl = [sys.executable, "-m", "iggl_dask", flags.command, *flags.arguments]
            tls = ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
            with subprocess.Popen([*iggl, "--scheduler", cluster.scheduler_address, *tls]) as run:
                # Let the command stop first; leaving these blocks then cancels the worker jobs.
                signal.signal(signal.SIGTERM, lambda *_: run.terminate())
                try:
                    return keep_jobs(cluster, flags.jobs, run)
                finally:
                    run.terminate()


if __name__ == "__main__":
    sys.exit(main())
