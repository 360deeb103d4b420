"""Studies that lose and gain workers, and lose their client, at random: `make soak`.

Each must end with the frequencies of an undisturbed run on threads. Those of a whole vocabulary are
also extended, and moved between threads and the cluster. The seed fixes the data and the
order of the blows; where exactly each lands depends on the machine.
"""

import argparse
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import iggl_dask as ig
from benchmarks.default_graph_data import bursty_tree
from tests.cluster.harness import PATIENCE, CommandCluster, succeeded

KINDS = [
    {"route": "dense", "resample_by": "batches", "n_edges": 60},
    {"route": "wide", "lam": 0.06},
    {"route": "dense", "resample_by": "rows"},
    {},  # of a vocabulary, which takes the wide route by itself
]
N_BLOWS, N_REPLICATES = 3, 100


def transitions(cluster):
    return cluster.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.transition_counter)


def disturbed(cluster, command, rng):
    """Each blow comes a random number of task transitions after the last."""
    blows, process = Counter(), cluster.iggl(*command)
    for blow in rng.choices(["kill a worker", "add a worker", "kill the client"], k=N_BLOWS):
        due, deadline = transitions(cluster) + rng.randrange(5, 250), time.monotonic() + PATIENCE
        while process.poll() is None and transitions(cluster) < due:
            assert time.monotonic() < deadline, process.output()
            time.sleep(0.005)
        if process.poll() is not None:
            break
        blows[blow] += 1
        if blow == "kill the client":
            process.kill()
            process.wait()
            process = cluster.iggl(*command)
        elif blow == "kill a worker":
            cluster.kill(rng.choice(cluster.workers).pid)
            cluster.resize(max(1, len(cluster.workers)))
        else:
            cluster.resize(len(cluster.workers) + 1)
    succeeded(process)
    return blows


def begun_on_threads(cluster, command, rng):
    """The same study with fewer replicates, which may be killed before it has them all."""
    flags = [each for each in command if not str(each).startswith(("--scheduler", "--replicates"))]
    process = cluster.iggl(*flags, f"--replicates={rng.randrange(1, N_REPLICATES // 2)}")
    deadline = time.monotonic() + rng.uniform(1, 6)
    while process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    if process.poll() is None:
        process.kill()
        process.wait()
        return "killed on threads"
    succeeded(process)
    return "extended from threads"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, CommandCluster(Path(name)) as cluster:
        cluster.start(2)
        for seed in range(given.first_seed, given.first_seed + given.studies):
            store, out = (Path(name, f"{kind}-{seed}") for kind in ("data", "out"))
            kind, rng = KINDS[seed % len(KINDS)], random.Random(seed)
            made = (
                ig.simulate.counts(6000, 40, seed=seed) if kind else bursty_tree(seed, 5000, 6000)
            )
            ig.ingest(made.data, store)
            options = kind | {"seed": seed, "block_bytes": 20_000 if kind else 2_000_000}
            flags = [f"--{k.removeprefix('n_').replace('_', '-')}={v}" for k, v in options.items()]
            flags += [
                f"--replicates={N_REPLICATES}",
                f"--scheduler={cluster.address}",
                "--overwrite",
            ]
            command = "bootstrap", store, "-o", out, *flags
            before = [] if kind else [begun_on_threads(cluster, command, rng)]
            blows = disturbed(cluster.resize(2), command, rng) + Counter(before)
            expected, found = (
                ig.bootstrap(store, n_replicates=N_REPLICATES, **options),
                ig.load(out),
            )
            assert ((expected.frequency > 0) & (expected.frequency < 1)).any()
            assert kind or "The wide route was taken" in " ".join(found.notes)
            np.testing.assert_array_equal(found.frequency, expected.frequency)
            np.testing.assert_allclose(found.estimates.data, expected.estimates.data, atol=1e-6)
            print(f"{seed}: equal, {kind or 'a vocabulary'}, after {dict(blows)}", flush=True)


if __name__ == "__main__":
    main()
