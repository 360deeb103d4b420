"""A job whose tasks cannot run says why, and then goes on or stops."""

import os
import pickle
import time

import pytest
from dask.sizeof import sizeof
from distributed import Client

import iggl_dask as ig
from benchmarks.default_graph_data import bursty_tree
from iggl_dask.engine import backends, standstills, tasks
from tests.cluster.harness import PATIENCE, set_status, succeeded, wait_until


@pytest.fixture(scope="module")
def words():
    return bursty_tree(0, 1500, 600).data


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(standstills, "_SHORTEST_PAUSE", 0.1)
    monkeypatch.setattr(standstills, "_LONGEST_PAUSE", 0.1)


@pytest.fixture
def backend(cluster):
    backend = backends.Cluster(cluster.client)
    backend.greet(backends.Progress())
    yield backend
    backend.close()
    set_status(cluster.client, "running", cluster.client.nthreads())


@pytest.mark.parametrize("dies", [False, True])
def test_a_task_does_not_wait_for_the_worker_that_it_suggested(
    cluster, backend, in_background, caplog, dies
):
    pids = cluster.client.run(os.getpid)
    suggested, other = pids
    set_status(cluster.client, "paused", pids)
    wait_until(
        lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.running),
        "the pause",
    )
    run = in_background(backend.result_of, backend.submit(tasks.task("who", os.getpid), suggested))
    wait_until(lambda: "(1 of who): every worker has paused" in caplog.text, "a report")
    if dies:
        cluster.kill(pids[suggested])
    set_status(cluster.client, "running", [other])
    assert run.result(PATIENCE) == pids[other]
    wait_until(lambda: "now go to others" in caplog.text, "a report")


def test_workers_that_stay_paused_end_the_call(cluster, words, monkeypatch):
    monkeypatch.setattr(standstills, "_SECONDS_TO_STOP", 0.3)
    set_status(cluster.client, "paused", cluster.client.nthreads())
    try:
        with pytest.raises(ig.IgglError, match=r"tasks wait \(\d+ of \w+.*paused.*with 4.0 GB"):
            ig.fit(words, client=cluster.client)
    finally:
        set_status(cluster.client, "running", cluster.client.nthreads())


def test_a_long_task_is_no_standstill(backend, caplog):
    assert list(backend.stream(time.sleep, [0.4] * 3)) == [None] * 3
    assert "Nothing runs" not in caplog.text


def test_small_workers_are_refused_with_the_memory_that_would_do(cluster, monkeypatch):
    monkeypatch.setattr(backends.Cluster, "_limits", lambda _: [(520e6, 1)])
    counts = ig.simulate.corpus(2000, 50_000, 100, rows_per_latent=100).data
    with pytest.raises(ig.InputError, match=r"needs workers of 0\.[7-9] GB, and one has 0.52 GB"):
        ig.fit(counts, client=cluster.client)


def test_a_closed_client_is_named(cluster, words):
    with Client(cluster.address, set_as_default=False) as client:
        pass
    with pytest.raises(ig.InputError, match="client is closed"):
        ig.fit(words, client=client)


@pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
def test_dask_is_told_the_size_of_every_large_value(words, monkeypatch):
    call, shares = tasks._CheckedCall.__call__, {}

    def weighed(self, *computed):
        result = call(self, *computed)
        size = len(pickle.dumps(result))
        if size > 30_000:
            first = result[0] if isinstance(result, list) else result
            shares[type(first).__name__] = sizeof(result) / size
        return result

    monkeypatch.setattr(tasks._CheckedCall, "__call__", weighed)
    ig.bootstrap(words, route="wide", n_replicates=2)
    ig.fit_path(words[:, :300], lams=[0.1, 0.05])
    assert len(shares) > 10
    assert {name: share for name, share in shares.items() if not 0.4 < share < 3} == {}


@pytest.mark.parametrize("at_start", [False, True])
def test_only_a_process_that_a_nanny_started_has_its_allocator_changed(processes, at_start):
    code = (
        "import os; from iggl_dask import _process; os.environ['MALLOC_TRIM_THRESHOLD_'] = '1'; "
        "_process._of_glibc = lambda name: lambda *_: print(name)\n"
        "with _process.tuned_for_tasks(): pass"
    )
    process = processes.python("-c", code, MALLOC_TRIM_THRESHOLD_="65536" if at_start else "")
    assert ("mallopt" in succeeded(process)) == at_start
