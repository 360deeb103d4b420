from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import iggl_dask as ig
from tests.cluster.harness import CommandCluster, Gate, Processes, wait_until
from tests.cluster.samples import ROBUST, chain_with_outliers


@pytest.fixture(scope="package")
def data():
    return chain_with_outliers()


@pytest.fixture(scope="package")
def csv(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.csv"
    pd.DataFrame(data).add_prefix("x").to_csv(path, index=False)
    return path


@pytest.fixture(scope="package")
def graph(data):
    """The undisturbed fit, on threads."""
    return ig.fit(data, **ROBUST)


@pytest.fixture(scope="package")
def study(data):
    """The undisturbed study, on threads. It is longer than two workers take on at once."""
    return ig.bootstrap(data, n_replicates=30, **ROBUST)


@pytest.fixture(scope="package")
def shared_cluster(tmp_path_factory):
    with CommandCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster.start(2)


@pytest.fixture
def cluster(shared_cluster):
    """Two workers, whatever the last test did to them."""
    wait_until(lambda: not shared_cluster.n_tasks(), "the last test's tasks to go")
    return shared_cluster.resize(2)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def in_background():
    pool = ThreadPoolExecutor(1)
    yield pool.submit
    pool.shutdown(wait=False)


@pytest.fixture
def hold(cluster, tmp_path):
    """`hold(task, ready)` puts a `Gate` on the shared cluster."""
    gates = []

    def install(task, ready):
        gates.append(Gate(tmp_path, task, ready))
        cluster.client.register_plugin(gates[0])
        return gates[0]

    yield install
    for gate in gates:
        gate.open()
        cluster.client.unregister_worker_plugin(gate.name)
