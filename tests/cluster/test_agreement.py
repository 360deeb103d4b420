"""Where the work runs does not change the answer."""

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client

import iggl_dask as ig
from iggl_dask.engine.backends import Cluster
from iggl_dask.engine.clusters import local_cluster
from iggl_dask.engine.homes import OnTheScheduler
from tests.cluster.harness import PATIENCE, succeeded, wait_until
from tests.cluster.samples import EIGHT_BLOCKS, ROBUST, assert_same_graph, assert_same_study

PLACES = ["scheduler", "client", "worker"]


def tasks_run_by(client, work):
    """The result of `work()`, and the names of the tasks that the workers computed for it."""

    def counts(dask_scheduler):
        return {n: p.state_counts["memory"] for n, p in dask_scheduler.task_prefixes.items()}

    before, result = client.run_on_scheduler(counts), work()
    after = client.run_on_scheduler(counts)
    return result, {name for name, count in after.items() if count > before.get(name, 0)}


@pytest.mark.parametrize("solve_on", PLACES)
def test_dask_commands_give_the_graph_of_threads(cluster, data, graph, solve_on):
    found, names = tasks_run_by(
        cluster.client, lambda: ig.fit(data, client=cluster.client, solve_on=solve_on, **ROBUST)
    )
    assert_same_graph(found, graph)
    assert "gram" in names
    assert ("glasso" in names) == (solve_on == "worker")


@pytest.mark.parametrize("solve_on", ["auto", *PLACES])
@pytest.mark.parametrize(("route", "usual"), [("dense", "scheduler"), ("wide", "client")])
def test_the_search_runs_where_it_is_told(cluster, route, usual, solve_on):
    def searches_in_this_process():
        """From now on, each search that concludes here leaves a mark."""
        from iggl_dask.fitting.default_fit import SearchedPass

        if not hasattr(SearchedPass, "marks"):
            SearchedPass.marks, original = [], SearchedPass.concluded
            SearchedPass.concluded = lambda *given: SearchedPass.marks.append(1) or original(*given)
        n_marks = len(SearchedPass.marks)
        SearchedPass.marks.clear()
        return n_marks

    def searches():
        return {
            "client": searches_in_this_process(),
            "scheduler": cluster.client.run_on_scheduler(searches_in_this_process),
            "worker": sum(cluster.client.run(searches_in_this_process).values()),
        }

    rows, options = ig.simulate.gaussian(300, 510).data, {"loss": "gaussian", "route": route}
    expected = ig.fit(rows, **options)
    searches()
    assert_same_graph(ig.fit(rows, client=cluster.client, solve_on=solve_on, **options), expected)
    assert [place for place, count in searches().items() if count] == [
        usual if solve_on == "auto" else solve_on
    ]


def test_the_scheduler_forgets_the_search_of_a_client_that_has_gone(cluster):
    def n_homes():
        from iggl_dask.engine import homes

        return len(homes._homes)

    with Client(cluster.address, set_as_default=False) as other:
        home = OnTheScheduler(Cluster(other))
        assert home.step(lambda value, n_threads: ("kept", value)) is None
        assert home.step(lambda value, n_threads: (value, value)) == "kept"
        assert cluster.client.run_on_scheduler(n_homes) == 1
    wait_until(lambda: not cluster.client.run_on_scheduler(n_homes), "the state to go")


def test_a_local_cluster_is_found_and_gives_the_graph_of_threads(data, graph):
    with local_cluster(2) as client:
        for solve_on in PLACES:
            found, names = tasks_run_by(
                client, lambda place=solve_on: ig.fit(data, solve_on=place, **ROBUST)
            )
            assert_same_graph(found, graph)
            assert "gram" in names


def test_selection_along_a_path_agrees(cluster, data):
    expected = ig.fit(data, "tukey", n_lams=12)
    found = ig.fit(data, "tukey", n_lams=12, client=cluster.client)
    assert found.lam == pytest.approx(expected.lam)
    assert_same_graph(found, expected)


def test_the_default_graph_and_its_study_agree(cluster, data):
    counts, groups = ig.simulate.counts(6000, 16).data, np.arange(6000) // 2
    for given, options in ((data, {}), (counts, {"factors": "auto", "groups": groups})):
        expected, found = (
            ig.bootstrap(given, n_replicates=4, block_bytes=100_000, client=client, **options)
            for client in (None, cluster.client)
        )
        assert_same_graph(found.graph, expected.graph)
        np.testing.assert_allclose(found.graph.edge_tests, expected.graph.edge_tests, atol=1e-7)
        np.testing.assert_array_equal(found.frequency, expected.frequency)


@pytest.mark.parametrize("storage", ["numpy", "dask", "zarr"])
def test_each_kind_of_input_with_covariates(cluster, data, graph, tmp_path, storage):
    age = np.random.default_rng(1).normal(size=(len(data), 1))
    table = np.hstack([data + 2 * age, age])
    options = {**ROBUST, "covariates": [data.shape[1]]}
    expected = ig.fit(table, **options)
    if storage == "dask":
        table = da.from_array(table, chunks=(250, 5))
    elif storage == "zarr":
        table = zarr.create_array(tmp_path / "table.zarr", data=table, chunks=(170, 4))
    found = ig.fit(table, client=cluster.client, **options)
    assert_same_graph(found, expected)
    np.testing.assert_allclose(found.coefficients.iloc[1], 2, atol=0.2)


_SCRIPT = """
import sys
import numpy as np
from distributed import Client
import iggl_dask as ig

WIDTH = 2.0

def value(theta, y):
    return WIDTH**2 * (np.hypot(1, (theta - y) / WIDTH) - 1)

def gradient(theta, y):
    return (theta - y) / np.hypot(1, (theta - y) / WIDTH)

loss = ig.CustomLoss(value, gradient, 1.0)
ig.fit(sys.argv[1], loss, lam=0.05).save("threads")
with Client(sys.argv[2]):
    ig.fit(sys.argv[1], loss, lam=0.05).save("cluster")
"""


def test_a_custom_loss_defined_in_main(cluster, processes, csv, tmp_path):
    (tmp_path / "script.py").write_text(_SCRIPT)
    _, names = tasks_run_by(
        cluster.client, lambda: succeeded(processes.python("script.py", csv, cluster.address))
    )
    assert "gram" in names
    assert_same_graph(ig.load(tmp_path / "cluster"), ig.load(tmp_path / "threads"))


def test_the_scheduler_answers_during_a_solve(cluster, in_background):
    def solver_frames():
        import sys
        import traceback

        stacks = map(traceback.extract_stack, sys._current_frames().values())
        return [f.name for stack in stacks for f in stack if "iggl_dask/glasso" in f.filename]

    random = np.random.default_rng(2)
    wide = random.normal(size=(300, 20)) @ random.normal(size=(20, 400))
    wide += random.normal(size=wide.shape)
    with Client(cluster.address, set_as_default=False) as other:
        run = in_background(ig.fit, wide, "gaussian", lam=0.02, client=cluster.client)
        # Only a scheduler that answers while it solves can show the solver on its own stack.
        seen = wait_until(lambda: run.done() or other.run_on_scheduler(solver_frames), "a solve")
        assert run.result(PATIENCE).converged
    assert isinstance(seen, list)


@pytest.mark.parametrize("n_workers", [2, 1])
def test_one_seed_gives_the_same_frequencies(cluster, data, study, n_workers):
    cluster.resize(n_workers)
    for block_bytes in (EIGHT_BLOCKS, 3 * EIGHT_BLOCKS):
        options = {**ROBUST, "block_bytes": block_bytes}
        found = ig.bootstrap(data, n_replicates=30, client=cluster.client, **options)
        assert_same_study(found, study)
