"""Studies of the default graph of whole vocabularies: their cost, their centre, and what recurs."""

import os
import resource
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import iggl_dask as ig
from benchmarks.corpora import alone
from benchmarks.measuring import row, seconds
from benchmarks.recurrence import by_fifths, column_of, halves, recurs
from benchmarks.search import counts_of
from benchmarks.wide import needs_real_data, real
from iggl_dask.engine.clusters import local_cluster

SHARED = "batches", "settings", "covariance"  # the tasks that hold what all replicates need
CLEAR = 6  # standard errors


def source_of(name: str) -> tuple[Any, dict[str, Any]]:
    if name == "newsgroups":
        return Path(os.environ["IGGL_DATA"]) / "newsgroups.jsonl", {"text": "body"}
    return real(name), {}


def load_kernels(client: Any = None) -> None:
    warnings.simplefilter("ignore", ig.IgglWarning)
    words = ig.simulate.corpus(8000, 1000).data
    ig.bootstrap(words, route="wide", n_replicates=4, client=client)


def _study(name: str, n_replicates: int) -> tuple[float, float, float, str]:
    """The seconds of a fit and of the study with its tables, the peak in GB, and its centre."""
    load_kernels()
    data, options = source_of(name)
    fit_seconds = seconds(lambda: ig.fit(data, **options).nodes)
    start = time.perf_counter()
    study = ig.bootstrap(data, n_replicates=n_replicates, **options)
    edges = study.edges.query("partial_correlation != 0")
    nodes = study.nodes.query("degree > 0")
    study_seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    edges_inside = edges["partial_correlation"].between(edges["lower"], edges["upper"])
    nodes_inside = nodes["strength"].between(nodes["strength_lower"], nodes["strength_upper"])
    centre = (
        f"a replicate has {study.union_sizes.mean() / len(edges):.2f} times the {len(edges):,} "
        f"edges; inside their intervals are {edges_inside.mean():.1%} of the edges and "
        f"{nodes_inside.mean():.1%} of the strengths"
    )
    return fit_seconds, study_seconds, peak, centre


def cost(name: str, n_replicates: int) -> dict:
    fit_seconds, study_seconds, peak, centre = alone(_study, name, n_replicates)
    case = f"{n_replicates:,} replicates, all of {name}"
    return row(case, study_seconds, "one fit", fit_seconds, f"peak {peak:.2f} GB; {centre}")


def arrivals(name: str, n_replicates: int) -> dict:
    """How often any worker was sent any one piece of the shared data."""

    def received(dask_worker: Any) -> list[str]:
        return [str(key) for entry in dask_worker.transfer_incoming_log for key in entry["keys"]]

    data, options = source_of(name)
    with local_cluster(2, "6GB") as client:
        load_kernels(client)
        client.run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
        elapsed = seconds(
            lambda: ig.bootstrap(data, n_replicates=n_replicates, client=client, **options)
        )
        counts = [Counter(keys) for keys in client.run(received).values()]
    times = [n for own in counts for key, n in own.items() if key.startswith(SHARED)]
    note = f"{len(times)} pieces of shared data were sent on, none to a worker over {max(times)}×"
    return row(f"{n_replicates} replicates, all of {name}, on two workers", elapsed, note=note)


def recurring(name: str, n_replicates: int) -> dict:
    """A study of one half of the rows, judged by a fit of the other."""
    start = time.perf_counter()
    first, second = halves(column_of(name, "body") if name == "newsgroups" else counts_of(name), 0)
    study = ig.bootstrap(first, n_replicates=n_replicates)
    edges = study.stable_edges(1e-9).query("partial_correlation != 0")
    has_recurred = recurs(edges["source"], edges["target"], ig.fit(second))
    fifths = by_fifths(edges["recurrence"].to_numpy(), has_recurred)
    pairs = ", ".join(f"{a:.2f} and {b:.2f} of {n:,}" for a, b, n in fifths.itertuples(index=False))
    note = (
        f"{has_recurred.mean():.1%} of {len(edges):,} edges recur, and "
        f"{has_recurred[: len(edges) // 3].mean():.1%} of the most frequent third; "
        f"recurrence as said and as measured: {pairs}"
    )
    return row(f"Halves of {name}", time.perf_counter() - start, note=note)


def coverage(m: int, n_seeds: int, **options: Any) -> dict:
    start = time.perf_counter()
    covered = []
    for seed in range(n_seeds):
        data, truth = ig.simulate.gaussian(5000, m, seed=seed)
        edges = ig.bootstrap(data, "gaussian", **options).edges
        j, k = edges[["source", "target"]].to_numpy(int).T
        root = np.sqrt(truth.diagonal())
        true = -truth.toarray()[j, k] / root[j] / root[k]
        is_clear = np.abs(true) > CLEAR / np.sqrt(len(data))
        covered += list(((edges["lower"] <= true) & (true <= edges["upper"]))[is_clear])
    case = f"Gaussian, 5,000 × {m}, by {options.get('resample_by', 'batches')}"
    note = f"the intervals of {np.mean(covered):.1%} of {len(covered):,} clear edges cover"
    return row(case, time.perf_counter() - start, note=note)


@needs_real_data
def run(quick: bool) -> list[dict]:
    load_kernels()
    if quick:
        return [cost("kos", 4), arrivals("kos", 8), recurring("kos", 4), coverage(200, 1)]
    corpora = ["TDT2"]
    if source_of("newsgroups")[0].exists():
        corpora.append("newsgroups")
    rows = [cost(name, n_replicates) for name in corpora for n_replicates in (100, 1000)]
    rows += [cost("pbmc", 100), arrivals("TDT2", 100)]
    rows += [recurring(name, 50) for name in (*corpora, "pbmc")]
    return [*rows, coverage(60, 5), coverage(400, 2), coverage(400, 1, resample_by="rows")]
