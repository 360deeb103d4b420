"""Counting raw text, against scikit-learn's CountVectorizer."""

import multiprocessing
import os
import pydoc_data.topics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import iggl_dask as ig
from benchmarks.measuring import SCRATCH, medians, peak_memory, row, seconds
from examples.demo import docstrings
from iggl_dask.engine.clusters import local_cluster


def documents(n: int) -> Path:
    """A file whose lines each join three random paragraphs of Python's own documentation."""
    if not (path := SCRATCH / f"documents-{n}.txt").exists():
        texts = [*pydoc_data.topics.topics.values(), *(each["body"] for each in docstrings())]
        parts = [" ".join(part.split()) for text in texts for part in text.split("\n\n")]
        SCRATCH.mkdir(exist_ok=True)
        with path.open("w", encoding="utf-8", errors="replace") as file:
            for picks in np.random.default_rng(0).integers(len(parts), size=(n, 3)):
                print(*(parts[k] for k in picks), file=file)
    return path


def by_scikit_learn(path: Path) -> None:
    from sklearn.feature_extraction.text import CountVectorizer

    with path.open(encoding="utf-8") as lines:
        CountVectorizer().fit_transform(lines)


def _peaks(path: Path) -> tuple[float, int, int]:
    with local_cluster(2) as client, tempfile.TemporaryDirectory() as folder:
        workers = client.run(os.getpid).values()
        with peak_memory() as peaks:
            elapsed = seconds(partial(ig.ingest, path, f"{folder}/s", text="lines", client=client))
        return elapsed, peaks[os.getpid()], max(peaks[pid] for pid in workers)


def run(quick: bool) -> list[dict]:
    n = 5000 if quick else 200_000
    path = documents(n)
    with local_cluster(2) as client, tempfile.TemporaryDirectory() as folder:
        ours = partial(ig.ingest, path, f"{folder}/s", text="lines", overwrite=True, client=client)
        own, peer = medians(ours, partial(by_scikit_learn, path))
    note = f"{path.stat().st_size / 1e6:.0f} MB of text, into a store"
    rows, measured = (
        [row(f"Count {n:,} documents, two workers", own, "scikit-learn", peer, note)],
        [],
    )
    for size in (n, 10 * n):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            measured.append(pool.submit(_peaks, documents(size)).result())
    (small, *low), (large, *high) = measured
    note = "; ".join(
        f"{place} {b / 1e6:.0f} MB against {a / 1e6:.0f}: {b / a:.2f}×"
        for place, a, b in zip(("client and scheduler", "a worker"), low, high, strict=True)
    )
    return [*rows, row(f"Count {10 * n:,} documents", large, "a tenth", small, note)]
