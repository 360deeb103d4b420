"""Jobs on workers: what more of them cost, what more text costs, and too little memory."""

import os
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import iggl_dask as ig
from benchmarks import wide_data as made
from benchmarks.corpora import CORPORA, alone, load_kernels, planted_store
from benchmarks.measuring import SCRATCH, bytes_sent, peak_memory, row
from benchmarks.wide import needs_real_data
from iggl_dask.engine.clusters import local_cluster

_n_reads = 0  # of this process


class Meters(NamedTuple):
    wall: float
    cpu: float  # of all processes
    n_reads: float  # files that were opened for it
    n_tasks: float
    bytes_read: float  # of files, less the next
    bytes_unspilled: float  # that Dask had put on the workers' disks
    bytes_sent: float


class Job(NamedTuple):
    meters: Meters
    edges: set[tuple[str, str]]
    peak_here: float  # GB
    peak_of_a_worker: float
    n_deaths: int


def _count_reads() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        global _n_reads
        _n_reads += event == "open" and arguments[1] == "r" and "/proc/" not in str(arguments[0])

    sys.addaudithook(note)


def _own_meters() -> np.ndarray:
    return np.array([time.process_time(), _n_reads, psutil.Process().io_counters().read_chars])


def _bytes_unspilled(dask_worker: Any) -> float:
    return dask_worker.data.cumulative_metrics["disk-read", "bytes"]


def _edges_of(graph: ig.Graph) -> set[tuple[str, str]]:
    return set(zip(graph.edges["source"], graph.edges["target"], strict=True))


def _on_threads(data: Any, options: dict[str, Any]) -> tuple[float, set[tuple[str, str]]]:
    load_kernels()
    start = time.perf_counter()
    graph = ig.fit(data, **options)
    return time.perf_counter() - start, _edges_of(graph)


def _on_workers(data: Any, options: dict[str, Any], n_workers: int, memory: str) -> Job:
    with local_cluster(n_workers, memory) as client:
        load_kernels(client)
        for worker in client.nthreads():  # so that each has them, however many there are
            client.submit(load_kernels, workers=[worker], pure=False).result()
        _count_reads()
        client.run(_count_reads)
        pids = set(client.run(os.getpid).values())

        def meters() -> np.ndarray:
            cpu, n_reads, n_read = sum(client.run(_own_meters).values(), _own_meters())
            n_tasks = client.cluster.scheduler.n_tasks
            unspilled = sum(client.run(_bytes_unspilled).values())
            sizes = n_read - unspilled, unspilled, bytes_sent(client)
            return np.array([time.perf_counter(), cpu, n_reads, n_tasks, *sizes])

        with peak_memory(every=0.25) as peaks:
            before = meters()
            graph = ig.fit(data, client=client, **options)
            used = Meters(*meters() - before)
        n_deaths = len(pids - set(client.run(os.getpid).values()))
    most = max(peaks[pid] for pid in pids)
    return Job(used, _edges_of(graph), peaks[os.getpid()] / 1e9, most / 1e9, n_deaths)


def _corpora(quick: bool) -> dict[str, tuple[Any, dict[str, Any]]]:
    paths = [] if quick else [Path(os.environ["IGGL_DATA"]) / name for name in CORPORA]
    return {path.stem: (path, {"text": "body"}) for path in paths if path.exists()}


@needs_real_data
def eight_workers(quick: bool) -> list[dict]:
    rows = []
    for name, fit in _corpora(quick).items():
        eight, two = (alone(_on_workers, *fit, n, memory) for n, memory in ((8, "2GB"), (2, "8GB")))
        note = (
            f"they send {eight.meters.bytes_sent / 1e9:.2f} and {two.meters.bytes_sent / 1e9:.2f} "
            f"GB; {len(eight.edges ^ two.edges)} of {len(two.edges):,} edges differ"
        )
        case = f"CPU of {name} on eight workers"
        rows.append(row(case, eight.meters.cpu, "on two", two.meters.cpu, note))
    return rows


@needs_real_data
def workers_or_threads(quick: bool) -> list[dict]:
    shape = (20_000, 5000) if quick else (1_000_000, 100_000)
    fits = {name: fit for name, fit in _corpora(quick).items() if name == "gcide"}
    fits["the planted rows"] = planted_store(*shape)[0], {}
    rows = []
    for name, fit in fits.items():
        job = alone(_on_workers, *fit, 2, "6GB")
        seconds, edges = alone(_on_threads, *fit)
        note = f"{len(job.edges ^ edges)} of {len(edges):,} edges differ; {_peaks_of(job)}"
        rows.append(row(f"Two workers, {name}", job.meters.wall, "two threads", seconds, note))
    return rows


def _peaks_of(job: Job) -> str:
    return (
        f"peak {job.peak_of_a_worker:.2f} GB in a worker and {job.peak_here:.2f} GB in the client "
        f"and scheduler; {job.n_deaths} workers died"
    )


def _headlines(n: int, m: int) -> Path:
    """A line for each document, of ten words on average."""
    path = SCRATCH / f"headlines-{n}-{m}.txt"
    if not path.exists():
        SCRATCH.mkdir(exist_ok=True)
        words = np.array([f"w{j}" for j in range(m)], object)
        draft = path.with_suffix(".partial")
        with draft.open("w") as file:
            for counts in made.planted_corpus(n, made.planted_pairs(m, m // 2), n_words=8.5):
                tokens = words[counts.indices.repeat(counts.data)]
                rows = np.split(tokens, counts.sum(axis=1).cumsum()[:-1])
                file.writelines(" ".join(row) + "\n" for row in rows)
        draft.rename(path)
    return path


def ten_times_the_text(quick: bool) -> list[dict]:
    n, m = (50_000, 5000) if quick else (10_000_000, 500_000)
    large, small = (
        alone(_on_workers, _headlines(size, m), {"text": "lines"}, 2, "3GB")
        for size in (n, n // 10)
    )
    ratios = Meters(*np.divide(large.meters, np.maximum(small.meters, 1)))
    note = (
        f"{len(large.edges):,} edges; {_peaks_of(large)}; {large.meters.n_reads:,.0f} reads "
        f"(×{ratios.n_reads:.1f}) of {large.meters.bytes_read / 1e9:.1f} GB "
        f"(×{ratios.bytes_read:.1f}), {large.meters.n_tasks:,.0f} tasks (×{ratios.n_tasks:.1f}), "
        f"{large.meters.bytes_sent / 1e9:.1f} GB sent (×{ratios.bytes_sent:.1f}); "
        f"{large.meters.bytes_unspilled / 1e9:.1f} GB came back from the workers' disks"
    )
    case = f"{n:,} documents of ten words out of {m:,}, on two workers of 3 GB"
    return [row(case, large.meters.wall, "a tenth of them", small.meters.wall, note)]


def _finished_or_refused(store: str, memory: str) -> tuple[float, str]:
    start = time.perf_counter()
    try:
        job = _on_workers(store, {}, 2, memory)
    except ig.IgglError as error:
        return time.perf_counter() - start, f"refused: {error}"
    return job.meters.wall, f"{len(job.edges):,} edges; {_peaks_of(job)}"


def little_memory(quick: bool) -> list[dict]:
    n, m = (5000, 4000) if quick else (250_000, 100_000)
    store, _ = planted_store(n, m)
    rows = []
    for memory in ("1GB",) if quick else ("1GB", "700MB", "500MB"):
        seconds, note = alone(_finished_or_refused, store, memory)
        rows.append(row(f"{n:,} × {m:,} words on two workers of {memory}", seconds, note=note))
    return rows
