"""Wide fits from text that are struck in every stage: the second part of `make soak`.

A task of the stage is held while the blow falls. Over the runs, each stage meets each blow. Every
run must end with the graph of an undisturbed one on threads.
"""

import itertools
import logging
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from distributed import Client, LocalCluster

import iggl_dask as ig
from benchmarks.wide_data import planted_texts
from iggl_dask.engine.backends import Cluster
from tests.cluster.harness import PATIENCE, CommandCluster, Gate, set_status, wait_until

N_STEPS_OF_COUNTING = 9  # their tasks have one name. With one worker, one step may be needless
LATER_STAGES = "survey marginals gram product transpose range meetings cells pairs shared_rows"


def pause(cluster, holder, others, gate):
    """All at first; and the holder for longer, so that its tasks must be sent on."""
    set_status(cluster.client, "paused", [holder.address, *others])
    gate.open()
    time.sleep(1)
    set_status(cluster.client, "running", others)
    time.sleep(5)
    set_status(cluster.client, "running", [holder.address])


def retire(cluster, holder, others, gate):
    with ThreadPoolExecutor(1) as pool:
        retiring = pool.submit(cluster.client.retire_workers, [holder.address])
        time.sleep(0.5)
        gate.open()
        retiring.result(PATIENCE)
    cluster.kill(holder.pid)
    cluster.resize(2)


def restart(cluster, holder, others, gate):
    cluster.resize(0).resize(2)


def kill_while_paused(cluster, holder, others, gate):
    set_status(cluster.client, "paused", others)
    cluster.kill(holder.pid)
    time.sleep(1)
    set_status(cluster.client, "running", others)
    cluster.resize(2)


def scale_to_none(cluster, holder, others, gate):
    """The cluster's own rule must then bring workers back."""
    with ThreadPoolExecutor(1) as pool:
        scaling = pool.submit(cluster.scale, 0)
        gate.open()
        scaling.result(PATIENCE)


class Holder:
    def __init__(self, pid, pids):
        self.pid = pid
        (self.address,) = [address for address in pids if pids[address] == pid]


@contextmanager
def gates_on(client, folder):
    """One for each stage, in order. The client marks each step of counting as it begins it."""
    steps, stream = itertools.count(), Cluster.stream

    def marked(self, *given):
        (folder / f"step-{next(steps)}").touch()
        return stream(self, *given)

    stages = [("count_words", (folder / f"step-{k}").exists) for k in range(N_STEPS_OF_COUNTING)]
    stages += [(task, folder.exists) for task in LATER_STAGES.split()]
    gates = []
    for number, (task, ready) in enumerate(stages):
        (folder / str(number)).mkdir()
        gates.append(Gate(folder / str(number), task, ready))
        client.register_plugin(gates[-1], name=f"gate-{number}")
    with mock.patch.object(Cluster, "stream", marked):
        yield gates
    n_steps = next(steps)
    assert sum(gate.is_held for gate in gates) == n_steps + len(LATER_STAGES.split())
    for number in range(len(gates)):
        client.unregister_worker_plugin(f"gate-{number}")


def disturbed(cluster, client, text, blows):
    with tempfile.TemporaryDirectory() as name, gates_on(client, Path(name)) as gates:
        pool = ThreadPoolExecutor(1)
        run = pool.submit(ig.fit, text, text="lines", client=client)
        waiting = dict(zip(gates, blows, strict=False))
        while not run.done():
            wait_until(lambda: run.done() or any(gate.is_held for gate in waiting), "a stage")
            for gate in [gate for gate in waiting if gate.is_held]:
                pids = client.run(os.getpid, on_error="ignore")
                holder = Holder(gate.holder(), pids)
                waiting.pop(gate)(cluster, holder, list(set(pids) - {holder.address}), gate)
                gate.open()
        return run.result(PATIENCE)


def check(found, expected, what):
    assert expected.n_edges > 100 and "The wide route was taken" in " ".join(found.notes)
    assert found.edges[["source", "target"]].equals(expected.edges[["source", "target"]])
    np.testing.assert_allclose(found.precision.data, expected.precision.data, atol=1e-6)
    print(f"equal, after {what}", flush=True)


def main():
    with tempfile.TemporaryDirectory() as name:
        text = Path(name, "text")
        text.mkdir()
        posts = planted_texts(12_000, 6000, 40)
        posts += [f"{post} word1" for post in posts[:1000]]  # repeated passages
        for number, some in enumerate(np.array_split(np.array(posts, object), 8)):
            (text / f"{number}.txt").write_text("\n".join(some))
        expected = ig.fit(text, text="lines")

        blows = [pause, retire, restart, kill_while_paused]
        with CommandCluster(Path(name)) as cluster:
            cluster.start(2)
            for first in range(len(blows)):
                in_turn = itertools.islice(itertools.cycle(blows), first, None)
                found = disturbed(cluster, cluster.client, text, in_turn)
                check(found, expected, f"blows in turn from {blows[first].__name__}")

        loopback = "127.0.0.1:0"
        with (
            LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=loopback,
                worker_dashboard_address=loopback,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            cluster.adapt(minimum=0, maximum=2)
            found = disturbed(cluster, client, text, itertools.repeat(scale_to_none))
            check(found, expected, "growing from no worker in each stage")


if __name__ == "__main__":
    main()
