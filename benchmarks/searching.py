"""What the default graph's search costs on many workers, and where cells must be filled in."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import iggl_dask as ig
from benchmarks.corpora import load_kernels
from benchmarks.measuring import row
from benchmarks.search import NEWSGROUPS
from benchmarks.wide import needs_real_data
from iggl_dask.engine.clusters import local_cluster


def edge_set(graph: ig.Graph) -> set[tuple[str, str]]:
    return set(zip(graph.edges["source"], graph.edges["target"], strict=True))


def on_workers(path: Path, n_workers: int) -> tuple[ig.Graph, float, float]:
    """The graph, the CPU seconds of all processes, and the GB that the workers sent."""

    def n_sent(dask_worker: Any) -> int:
        return dask_worker.transfer_outgoing_bytes_total

    with local_cluster(n_workers, "2GB") as client:
        load_kernels(client)
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]

        def meters() -> np.ndarray:
            cpu = time.process_time() + sum(sum(each.cpu_times()[:2]) for each in workers)
            return np.array([cpu, sum(client.run(n_sent).values()) / 1e9])

        before = meters()
        graph = ig.fit(path, text="body", client=client)
        return graph, *(meters() - before)


@needs_real_data
def eight_workers(quick: bool) -> list[dict]:
    path = Path(os.environ["IGGL_DATA"]) / NEWSGROUPS
    if quick or not path.exists():
        return []
    load_kernels()
    start = time.process_time()
    expected = ig.fit(path, text="body")
    on_threads = time.process_time() - start
    graph, cpu, sent = on_workers(path, 8)
    n_different = len(edge_set(graph) ^ edge_set(expected))
    note = f"the workers sent {sent:.2f} GB; {n_different} of {expected.n_edges:,} edges differ"
    return [row("CPU of the newsgroups on eight workers", cpu, "on threads", on_threads, note)]


@needs_real_data
def rejected_cells(quick: bool) -> list[dict]:
    path = Path(os.environ["IGGL_DATA"]) / "ecoli" / "expression.csv.gz"
    warnings.simplefilter("ignore", ig.IgglWarning)
    options = {"top": 100} if quick else {}
    clocks = []
    for loss, given in ("auto", {"top": 250}), ("huber", options), ("auto", options):
        start = np.array([time.process_time(), time.perf_counter()])
        graph = ig.fit(path, loss, **given)  # the first only loads the kernels
        clocks.append([time.process_time(), time.perf_counter()] - start)
    _, (huber_cpu, huber_wall), (cpu, wall) = clocks
    note = f"{graph.n_passes} passes; wall time {wall:.1f} s against {huber_wall:.1f} s"
    return [row("CPU of the default graph of ecoli", cpu, "with Huber's loss", huber_cpu, note)]
