"""Workers come and go, and the result is the undisturbed one."""

import pytest

import iggl_dask as ig
from tests.cluster.harness import PATIENCE, after, replicates_in, wait_until
from tests.cluster.samples import ROBUST, assert_same_graph, assert_same_study


@pytest.mark.parametrize(("algorithm", "task"), [("newton", "gram"), ("mm", "step")])
def test_a_worker_is_killed_during_a_pass(cluster, hold, in_background, data, algorithm, task):
    options = {**ROBUST, "algorithm": algorithm}
    if algorithm == "mm":  # with the default, negligible φ its steps are tiny
        options |= {"phi": 0.2, "tol": 1e-2}
    expected = ig.fit(data, **options)
    gate = hold(task, after(5))
    run = in_background(ig.fit, data, client=cluster.client, **options)
    cluster.kill(gate.holder(lambda: not run.done()))
    found = run.result(PATIENCE)
    assert_same_graph(found, expected)
    assert found.n_passes == expected.n_passes


def test_a_late_worker_gets_work(cluster, hold, in_background, data, study):
    cluster.resize(1)
    (first,) = cluster.client.nthreads()
    gate = hold("glasso", after(0))
    run = in_background(ig.bootstrap, data, n_replicates=30, client=cluster.client, **ROBUST)
    gate.holder(lambda: not run.done())
    cluster.resize(2)
    gate.open()
    assert_same_study(run.result(PATIENCE), study)
    keys = cluster.client.run(lambda dask_worker: [str(e[0]) for e in dask_worker.state.log])
    (late,) = set(keys) - {first}
    assert {"gram", "glasso"} <= {key.partition("-")[0] for key in keys[late]}


@pytest.mark.parametrize("all_replaced", [True, False])
def test_workers_are_killed_during_a_study(
    cluster, hold, in_background, data, study, tmp_path, all_replaced
):
    checkpoint = tmp_path / "checkpoint"
    gate = hold("glasso", lambda: replicates_in(checkpoint))
    run = in_background(
        ig.bootstrap, data, n_replicates=30, client=cluster.client, checkpoint=checkpoint, **ROBUST
    )
    holder = gate.holder(lambda: not run.done())
    if all_replaced:
        cluster.resize(0).resize(2)
    else:
        cluster.kill(holder)
    assert_same_study(run.result(PATIENCE), study)


def test_a_task_that_outlives_its_retries_is_explained(cluster, hold, in_background, data):
    def allow(n_failures, dask_scheduler):
        before, dask_scheduler.allowed_failures = dask_scheduler.allowed_failures, n_failures
        return before

    usual = cluster.client.run_on_scheduler(allow, 0)
    try:
        gate = hold("gram", after(0))
        run = in_background(ig.fit, data, client=cluster.client, **ROBUST)
        cluster.kill(gate.holder(lambda: not run.done()))
        with pytest.raises(ig.IgglError, match=r"workers died on the task .* memory"):
            run.result(PATIENCE)
        # `run` still holds the traceback, as a notebook would.
        wait_until(lambda: not cluster.n_tasks(), "the data to be released")
    finally:
        cluster.client.run_on_scheduler(allow, usual)


WIDE = {"route": "wide", "solve_on": "worker"}


@pytest.fixture(scope="module")
def words_and_graph():
    words = ig.simulate.corpus(20_000, 600, 30).data
    return words, ig.fit(words, **WIDE)


@pytest.mark.parametrize("task", ["transpose", "meetings", "pairs", "search"])
def test_a_worker_is_killed_on_the_wide_route(cluster, hold, in_background, words_and_graph, task):
    (words, expected), gate = words_and_graph, hold(task, after(2))
    run = in_background(ig.fit, words, client=cluster.client, **WIDE)
    cluster.kill(gate.holder(lambda: not run.done()))
    assert_same_graph(run.result(PATIENCE), expected)
