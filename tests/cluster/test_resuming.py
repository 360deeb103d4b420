"""`iggl bootstrap` is stopped in the middle, and the same command finishes the study."""

import os
import signal

import psutil
import pytest

import iggl_dask as ig
from tests.cluster.harness import (
    PATIENCE,
    CommandCluster,
    Gate,
    is_alive,
    replicates_in,
    succeeded,
    wait_until,
)
from tests.cluster.samples import ROBUST, assert_same_study

_FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in ROBUST.items()]


@pytest.fixture
def checkpoint(tmp_path):
    return tmp_path / "out.checkpoint"


@pytest.fixture
def command(processes, csv):
    def start(*flags, replicates=30):
        return processes.iggl(
            "bootstrap", csv, "-o", "out", "--replicates", replicates, *_FLAGS, *flags
        )

    return start


def second_batch_begun(checkpoint):
    """Two workers take on twenty replicates at once, so a later one shows that some have ended."""
    return lambda: len(replicates_in(checkpoint)) > 20


def assert_resumes(process, checkpoint, saved, study):
    assert "Resuming from" in succeeded(process)
    assert_same_study(ig.load(checkpoint.with_name("out")), study)
    assert saved.items() & replicates_in(checkpoint).items(), "every replicate was fitted again"


def stores_under(folder):
    return list(folder.rglob("iggl-*"))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_client_is_stopped(cluster, hold, command, checkpoint, study, tmp_path, stop):
    gate = hold("glasso", second_batch_begun(checkpoint))
    process = command("--scheduler", cluster.address)
    gate.holder(lambda: process.poll() is None)
    assert cluster.n_tasks()
    assert stores_under(tmp_path)
    saved = replicates_in(checkpoint)
    process.send_signal(stop)
    status = process.wait(PATIENCE)
    wait_until(lambda: not cluster.n_tasks(), "the tasks to be cancelled")
    assert not (tmp_path / "out").exists()
    if stop != signal.SIGKILL:
        assert status == 128 + stop
        assert "Traceback" not in process.output()
        assert not stores_under(tmp_path)
    gate.open()
    assert_resumes(command("--scheduler", cluster.address), checkpoint, saved, study)


def test_the_scheduler_is_killed(cluster, command, checkpoint, study, tmp_path):
    (folder := tmp_path / "doomed").mkdir()
    with CommandCluster(folder) as doomed:
        gate = Gate(folder, "glasso", second_batch_begun(checkpoint))
        doomed.start(1).client.register_plugin(gate)
        doomed.client.close()
        process = command("--scheduler-file", doomed.file)
        gate.holder(lambda: process.poll() is None)
        saved = replicates_in(checkpoint)
        doomed.scheduler.kill()
        assert process.wait(PATIENCE) == 1
    assert "The scheduler was lost" in process.output()
    assert "Traceback" not in process.output()
    assert_resumes(command("--scheduler-file", cluster.file), checkpoint, saved, study)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_local_workers_listen_on_loopback_and_end_with_the_command(
    command, checkpoint, tmp_path, stop
):
    process = command("--workers", 2, replicates=100_000)
    wait_until(lambda: replicates_in(checkpoint) or process.poll() is not None, "a replicate")
    assert process.poll() is None, process.output()
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    hosts = [c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"]
    assert len(hosts) >= 4  # the scheduler, its dashboard and two workers
    assert set(hosts) == {"127.0.0.1"}
    saved = replicates_in(checkpoint)
    # A terminal sends Ctrl-C to the whole group; `kill` reaches one process.
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    assert process.wait(PATIENCE) == 128 + stop
    wait_until(lambda: not any(map(is_alive, family)), "the workers to end")
    assert "Traceback" not in process.output()
    assert not stores_under(tmp_path)
    assert saved.keys() <= replicates_in(checkpoint).keys()


def test_a_study_stopped_on_threads_resumes_on_a_cluster(
    cluster, command, checkpoint, study, tmp_path
):
    process = command(replicates=100_000)
    wait_until(lambda: len(replicates_in(checkpoint)) > 20 or process.poll(), "some replicates")
    process.terminate()
    assert process.wait(PATIENCE) == 128 + signal.SIGTERM, process.output()
    assert not stores_under(tmp_path)
    assert "Resuming from" in succeeded(command("--scheduler", cluster.address))
    assert_same_study(ig.load(tmp_path / "out"), study)
