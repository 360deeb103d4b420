"""Joining a cluster: TLS, and the checks that come before any work."""

import sys
from contextlib import contextmanager
from uuid import uuid4

import dask
import fsspec
import pytest
from distributed import Security

import iggl_dask as ig
from iggl_dask.engine.clusters import joined_cluster
from tests.cluster.harness import PATIENCE, CommandCluster, succeeded, wait_until
from tests.cluster.samples import ROBUST, assert_same_graph


def write_credentials(folder):
    """A self-signed certificate, which is its own authority, and its key."""
    made = Security.temporary()
    folder.mkdir()
    (folder / "cert.pem").write_text(made.tls_client_cert)
    (folder / "key.pem").write_text(made.tls_client_key)
    return str(folder / "cert.pem"), str(folder / "key.pem")


def test_a_tls_cluster_admits_only_its_own_clients(processes, csv, graph, tmp_path):
    cert, key = write_credentials(tmp_path / "ours")
    flags = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    security = Security(tls_ca_file=cert, tls_client_cert=cert, tls_client_key=key)
    with CommandCluster(tmp_path, ["--protocol", "tls", *flags], security) as cluster:
        assert cluster.start(1).address.startswith("tls://127.0.0.1:")
        fit = "fit", csv, "-o", "out", "--loss", "tukey", "--lam", ROBUST["lam"]
        succeeded(processes.iggl(*fit, "--scheduler-file", cluster.file, *flags))
        assert_same_graph(ig.load(tmp_path / "out"), graph)
        assert "gram" in cluster.client.run_on_scheduler(
            lambda dask_scheduler: list(dask_scheduler.task_prefixes)
        )
        other_cert, other_key = write_credentials(tmp_path / "other")
        again = *fit, "--overwrite", "--scheduler-file", cluster.file
        for refused in [
            processes.iggl(*again, *wrong, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="1s")
            for wrong in ([], [*flags[:2], "--tls-cert", other_cert, "--tls-key", other_key])
        ]:
            assert refused.wait(PATIENCE) == 1
            assert "Cannot join the scheduler" in refused.output()
            assert "Traceback" not in refused.output()


@pytest.mark.parametrize("content", [None, "", '{"id": 1}'])
def test_a_scheduler_file_that_names_no_scheduler(tmp_path, content):
    if content is not None:
        (tmp_path / "scheduler.json").write_text(content)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "100ms"}),
        pytest.raises(ig.IgglError, match=r"scheduler\.json"),
        joined_cluster(None, str(tmp_path / "scheduler.json"), (None, None, None)),
    ):
        pass


@contextmanager
def installed_as(run, version):
    """Make one process seem to have another version of the package, or (None) to lack it."""

    def change():
        import types

        import iggl_dask

        other = types.ModuleType("iggl_dask")
        other.__version__ = version
        sys.modules.update(real_iggl_dask=iggl_dask, iggl_dask=other if version else None)

    run(change)
    try:
        yield
    finally:
        run(lambda: sys.modules.update(iggl_dask=sys.modules.pop("real_iggl_dask")))


def assert_refused_before_any_task(cluster, data, message):
    def n_transitions(dask_scheduler):
        return dask_scheduler.transition_counter

    before = cluster.client.run_on_scheduler(n_transitions)
    with pytest.raises(ig.IgglError, match=message):
        ig.fit(data, client=cluster.client, solve_on="client", **ROBUST)
    assert cluster.client.run_on_scheduler(n_transitions) == before


FAULTS = [(None, "cannot import iggl_dask"), ("0.0.1", "has iggl-dask 0.0.1")]


@pytest.mark.parametrize(("version", "fault"), FAULTS)
def test_a_worker_with_the_wrong_package(cluster, data, version, fault):
    worker = max(cluster.client.nthreads())
    with installed_as(lambda f: cluster.client.run(f, workers=[worker]), version):
        assert_refused_before_any_task(cluster, data, f"worker {worker} {fault}")


@pytest.mark.parametrize(("version", "fault"), FAULTS)
def test_a_scheduler_with_the_wrong_package(cluster, data, version, fault):
    with installed_as(cluster.client.run_on_scheduler, version):
        assert_refused_before_any_task(cluster, data, f"scheduler {fault}")


def test_workers_that_cannot_see_the_data(cluster, data):
    store = f"memory://{uuid4().hex}.zarr"  # it exists in this process alone
    ig.ingest(data, store)
    assert_refused_before_any_task(cluster, store, "worker tcp://.* cannot see memory://")
    fsspec.filesystem("memory").rm(store, recursive=True)


def test_a_cluster_without_workers_is_waited_for(cluster, in_background, data, graph):
    cluster.resize(0)
    run = in_background(ig.fit, data, client=cluster.client, **ROBUST)
    wait_until(lambda: run.done() or cluster.n_tasks(), "a task, which adaptive clusters need")
    cluster.resize(1)
    assert_same_graph(run.result(PATIENCE), graph)
