"""From raw text to the default graph, and corpora of very many words. Each case runs once."""

import json
import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import sparse

import iggl_dask as ig
from benchmarks import wide_data as made
from benchmarks.measuring import peak_memory, row, seconds, stored
from benchmarks.wide import command_row, needs_real_data
from iggl_dask.data.store.matrix import write_store
from iggl_dask.engine.clusters import local_cluster

CORPORA = "gcide.jsonl", "newsgroups.jsonl"
N_SHARDS = 8


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def load_kernels(client: Any = None) -> None:
    warnings.simplefilter("ignore", ig.IgglWarning)
    ig.fit(ig.simulate.corpus(8000, 1000).data, route="wide", client=client)


def _peers(path: Path) -> tuple[float, float]:
    """The seconds of CountVectorizer, and then of the whole sparse Gram product."""
    from sklearn.feature_extraction.text import CountVectorizer

    texts = [json.loads(line)["body"] for line in path.read_text().splitlines()]
    start = time.perf_counter()
    counts = CountVectorizer().fit_transform(texts)
    return time.perf_counter() - start, seconds(lambda: counts.T @ counts)


def _on_threads(path: Path) -> tuple[float, str]:
    load_kernels()
    start = time.perf_counter()
    graph, elapsed = ig.fit(path, text="body"), time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return elapsed, f"{len(graph.names):,} words, {graph.n_edges:,} edges, peak {peak:.1f} GB"


def spread_of(fit: Callable[[Any], ig.Graph], memory: str) -> tuple[ig.Graph, float, float, str]:
    """A fit on two workers: its wall time, the CPU time of the client and scheduler, and more."""
    with local_cluster(2, memory) as client:
        load_kernels(client)
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]

        def clocks() -> np.ndarray:
            theirs = sum(sum(each.cpu_times()[:2]) for each in workers)
            return np.array([time.perf_counter(), time.process_time(), theirs])

        with peak_memory(every=0.25) as peaks:
            before = clocks()
            graph, (wall, here, there) = fit(client), clocks() - before
    note = (
        f"CPU {here:.1f} s in the client and scheduler, {there:.1f} s in the workers; peak "
        f"{max(peaks[each.pid] for each in workers) / 1e9:.1f} GB in a worker, "
        f"{peaks[os.getpid()] / 1e9:.1f} GB in the client and scheduler"
    )
    return graph, wall, here, note


def _in_shards(path: Path) -> tuple[float, float, str]:
    with tempfile.TemporaryDirectory() as folder:
        lines = path.read_bytes().splitlines(keepends=True)
        for k in range(N_SHARDS):
            some = lines[k * len(lines) // N_SHARDS : (k + 1) * len(lines) // N_SHARDS]
            Path(f"{folder}/{k}.jsonl").write_bytes(b"".join(some))
        return spread_of(lambda client: ig.fit(folder, text="body", client=client), "6GB")[1:]


@needs_real_data
def raw(quick: bool) -> list[dict]:
    rows = []
    for name in CORPORA:
        with tempfile.TemporaryDirectory() as folder:
            if not (path := Path(os.environ["IGGL_DATA"]) / name).exists():
                continue
            if quick:
                lines, path = path.read_bytes().splitlines(keepends=True), Path(folder, name)
                path.write_bytes(b"".join(lines[:1000]))
            (counting, product), (ours, note) = alone(_peers, path), alone(_on_threads, path)
            rows.append(row(name, ours, "CountVectorizer and Gram", counting + product, note))
            rows.append(command_row(name, str(path), "--text", "body"))
            rows.append(_sharded_row(name, path, counting))
    return rows


def _sharded_row(name: str, path: Path, counting: float) -> dict:
    wall, here, note = alone(_in_shards, path)
    case = f"{name} in shards on two workers, CPU of the client and scheduler"
    return row(case, here, "CountVectorizer", counting, f"{wall:.0f} s; {note}")


def shards(quick: bool) -> list[dict]:
    n, m = (5000, 4000) if quick else (150_000, 50_000)
    with tempfile.TemporaryDirectory() as folder:
        lines = (json.dumps({"body": text}) for text in made.planted_texts(n, m))
        (path := Path(folder, "posts.jsonl")).write_text("\n".join(lines))
        return [_sharded_row(f"{n:,} simulated documents", path, alone(_peers, path)[0])]


def planted_store(n: int, m: int) -> tuple[str, sparse.csr_array]:
    pairs, shuffle = made.planted_pairs(m, m // 2), np.random.default_rng(0).permutation(m)

    def write(to: str) -> None:
        blocks = (block[:, shuffle].sorted_indices() for block in made.planted_corpus(n, pairs))
        write_store(to, blocks, [f"x{j}" for j in shuffle])

    return stored(f"planted-{n}-{m}", write), (pairs + pairs.T)[shuffle][:, shuffle]


def _planted(n: int, m: int, memory: str) -> list[dict]:
    store, truth = planted_store(n, m)
    graph, wall, _, note = spread_of(lambda c: ig.fit(store, client=c, progress=True), memory)
    found, n_pairs = ig.metrics.identification_rate(graph, truth), truth.nnz // 2
    note = (
        f"{found:.1%} of {n_pairs:,} pairs found, "
        f"{1 - found * n_pairs / graph.n_edges:.1%} false; {note}"
    )
    return [row(f"Default graph, {n:,} × {m:,} words, two workers of {memory}", wall, note=note)]


def planted(quick: bool) -> list[dict]:
    return _planted(*((50_000, 5000) if quick else (1_000_000, 100_000)), "4GB")


def million(quick: bool) -> list[dict]:
    return _planted(*((20_000, 20_000) if quick else (1_000_000, 1_000_000)), "6GB")


def ten_times_the_columns(quick: bool) -> list[dict]:
    n, m = (5000, 4000) if quick else (200_000, 20_000)
    load_kernels()
    stores = [planted_store(n, width)[0] for width in (10 * m, m)]
    wide, narrow = (seconds(lambda store=store: ig.fit(store)) for store in stores)
    return [row(f"Default graph, {n:,} × {10 * m:,} words", wide, "a tenth of them", narrow)]
