"""Late workers, small workers, idle timeouts, and clusters with no shared disk."""

import asyncio
import json
import time

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client

import iggl_dask as ig
from iggl_dask.engine.backends import Cluster
from iggl_dask.engine.progress import Progress
from tests.cluster.harness import CommandCluster, succeeded, wait_until
from tests.cluster.samples import ROBUST, assert_same_graph
from tests.cluster.test_joining import installed_as
from tests.data.s3 import private_bucket, s3_bucket  # noqa: F401


@pytest.fixture
def unchecked(monkeypatch):
    """As if every worker had joined after the checks that come first."""
    monkeypatch.setattr("iggl_dask.engine.preflight.check_workers", lambda *_: None)


@pytest.mark.parametrize(("form", "is_stale"), [(str, False), (str, True), (da.from_zarr, False)])
def test_a_late_worker_that_lacks_a_plain_array(cluster, unchecked, data, tmp_path, form, is_stale):
    # Each process finds its own folder at this path, as on machines with no shared disk.
    name = f"{tmp_path.name}.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        zarr.create_array(name, data=data, chunks=(100, 12))
        if is_stale:
            zarr.create_array(cluster.folder / name, data=data[:500], chunks=(100, 12))
        with pytest.raises(ig.StorageError, match="another array" if is_stale else "cannot see"):
            ig.fit(form(f"/proc/self/cwd/{name}"), client=cluster.client, **ROBUST)


def test_a_late_worker_with_another_version(cluster, unchecked, data):
    with (
        installed_as(cluster.client.run, "0.0.1"),
        pytest.raises(ig.IgglError, match=r"worker on .* has iggl-dask 0\.0\.1"),
    ):
        ig.fit(data, client=cluster.client, **ROBUST)


def test_an_asynchronous_client(cluster, data):
    async def fit():
        async with Client(cluster.address, asynchronous=True, set_as_default=False) as client:
            ig.fit(data, client=client, **ROBUST)

    with pytest.raises(ig.InputError, match="asynchronous"):
        asyncio.run(fit())


def test_a_cluster_with_only_an_object_store(cluster, private_bucket, processes, csv, graph):  # noqa: F811
    url, options = private_bucket
    (processes.folder / "options.json").write_text(json.dumps(options))
    flags = "--loss=tukey", f"--lam={ROBUST['lam']}", "--storage-options=@options.json"
    log = succeeded(
        processes.iggl("fit", csv, "-o", f"{url}/a[1]", "--scheduler", cluster.address, *flags)
    )
    assert_same_graph(ig.load(f"{url}/a[1]", storage_options=options), graph)
    assert options["secret"] not in log
    remote = {"client": cluster.client, "storage_options": options, "scratch": f"{url}/tmp"}
    slow = {"loss": "gaussian", "n_edges": 12, "algorithm": "mm"}
    assert_same_graph(ig.fit(csv, **remote, **slow), ig.fit(csv, **slow))


def test_a_scheduler_that_shuts_down_when_idle(tmp_path):
    def set_timeout(dask_scheduler):
        dask_scheduler.idle_timeout = 1.0

    with CommandCluster(tmp_path) as own:
        backend = Cluster(own.start(0).client)
        own.client.run_on_scheduler(set_timeout)
        backend.greet(Progress())
        assert backend.on_scheduler(lambda: time.sleep(3) or "solved") == "solved"
        backend.close()
        own.client.close()
        wait_until(lambda: own.scheduler.poll() is not None, "the timeout, once the run is over")


def test_the_smallest_of_many_workers_sets_the_limit(tmp_path):
    with CommandCluster(tmp_path) as own:
        own.start(0)
        script = (
            "import asyncio, distributed\n"
            "async def main():\n"
            "    for limit in ['8GB'] * 6 + ['1GB']:\n"
            f"        await distributed.Worker({own.address!r}, nthreads=4, memory_limit=limit,\n"
            "            host='127.0.0.1', dashboard_address='127.0.0.1:0')\n"
            "    await asyncio.Event().wait()\n"
            "asyncio.run(main())"
        )
        own.python("-c", script)
        wait_until(lambda: len(own.client.nthreads()) == 7, "seven workers")
        wide = np.random.default_rng(0).normal(size=(20, 2750))
        with pytest.raises(ig.InputError, match=r"2,750 variables.*each worker thread has 0\.1 GB"):
            ig.fit(wide, "tukey", lam=0.5, client=own.client)
