"""The default graph of whole vocabularies: its time, what it keeps, and what holds."""

import os
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import io, sparse, special

import iggl_dask as ig
from benchmarks import default_graph_data as made
from benchmarks import wide_data
from benchmarks.measuring import row, seconds
from benchmarks.wide import FILES, command_row, needs_real_data, real
from iggl_dask.data.matrices import matrices_of
from iggl_dask.data.opening import open_source
from iggl_dask.results.edges import edge_list

NEWSGROUPS = "newsgroups.jsonl"
N_STRATA = 10


@cache
def counts_of(name: str) -> sparse.csr_array:
    if name in ("newsgroups", "gcide"):
        from sklearn.feature_extraction.text import CountVectorizer

        posts = pd.read_json(Path(os.environ["IGGL_DATA"]) / f"{name}.jsonl", lines=True)
        return sparse.csr_array(CountVectorizer(min_df=3).fit_transform(posts["body"]))
    with open_source(real(name)) as source:
        return sparse.vstack([sparse.csr_array(each) for each in matrices_of(source)], "csr")


def edges_of(data: Any, **options: Any) -> set[tuple[str, str]]:
    return set(map(tuple, ig.fit(data, **options).edges[["source", "target"]].to_numpy()))


def holding(graph: ig.Graph, others: sparse.csr_array) -> np.ndarray:
    return holding_pairs(*edge_list(graph.precision), others)


def holding_pairs(
    j: np.ndarray, k: np.ndarray, sizes: np.ndarray, others: sparse.csr_array
) -> np.ndarray:
    """Whether each edge's words meet in other rows more or less than their lengths explain.

    That is a one-sided Poisson test at 2.5%, and cannot tell a direct link from an indirect one.
    """
    present, expected = sparse.csr_array(others > 0, dtype=float), np.zeros(len(j))
    # Each stratum has a like share of the words, so that the few long rows get their own.
    order = np.argsort(lengths := others.sum(axis=1), kind="stable")
    cuts = np.searchsorted(np.cumsum(lengths[order]), np.linspace(0, lengths.sum(), N_STRATA + 1))
    for rows in filter(len, np.split(order, cuts[1:-1])):
        n_rows = present[rows].sum(axis=0)
        expected += n_rows[j] * n_rows[k] / len(rows)
    by_word = sparse.csr_array(present.T)
    met = by_word[j].multiply(by_word[k]).sum(axis=1)
    more = np.where(met > 0, special.pdtrc(np.maximum(met - 1, 0), expected), 1.0)
    return np.where(sizes > 0, more, special.pdtr(met, expected)) < 0.025


def whole(name: str) -> list[dict]:
    counts, start = counts_of(name), time.perf_counter()
    found, elapsed = edges_of(counts), time.perf_counter() - start
    common = edges_of(counts, top=2000)
    first, second = np.array_split(np.random.default_rng(0).permutation(counts.shape[0]), 2)
    holds = holding(ig.fit(counts[np.sort(first)]), counts[np.sort(second)])
    note = (
        f"{len(found):,} edges keep {len(found & common) / len(common):.1%} of the {len(common):,} "
        f"of 2,000 words; from half of the rows {holds.sum():,} hold, or {holds.mean():.1%}"
    )
    return [row(f"Default graph, {name}", elapsed, note=note)]


def agreement(name: str) -> list[dict]:
    counts, start, shares = counts_of(name), time.perf_counter(), []
    pairs = {"3,000 and 3,001 words": ({"top": 3000}, {"top": 3001})}
    for top in (1000, 5000):
        pairs[f"routes, {top:,}"] = {"top": top, "route": "dense"}, {"top": top, "route": "wide"}
    for title, both in pairs.items():
        first, second = (edges_of(counts, **options) for options in both)
        shares.append(f"{title} {len(first & second) / len(first | second):.3f}")
    return [row(f"Jaccard index, {name}", time.perf_counter() - start, note="; ".join(shares))]


def shuffled(name: str, n_seeds: int) -> list[dict]:
    start, each = time.perf_counter(), range(n_seeds)
    found = [ig.fit(made.shuffled_among_like_rows(counts_of(name), s)).n_edges for s in each]
    return [row(f"Shuffled, {name}", time.perf_counter() - start, note=f"edges: {found}")]


def phrases(seed: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    pairs = wide_data.planted_pairs(20_000, 10_000, seed)
    return sparse.vstack(list(wide_data.planted_corpus(20_000, pairs, seed=seed))), pairs + pairs.T


BURSTY = "A tree of bursty words, 10,000 × 3,000"
SIMULATED = {
    "Phrases, 20,000 × 20,000": phrases,
    "corpus(50,000, 2,000, 100)": lambda seed: ig.simulate.corpus(50_000, 2000, 100, seed=seed),
    BURSTY: made.bursty_tree,
}


def false_shares(name: str, n_seeds: int, **options: Any) -> list[dict]:
    """The rarest edges are a fifth, by their rarer end. An indirect one skips a single variable."""
    start, found = time.perf_counter(), []
    for seed in range(n_seeds):
        counts, truth = SIMULATED[name](seed)
        j, k, _ = edge_list(ig.fit(counts, **options).precision)
        n_rows, truth = (counts > 0).sum(axis=0), truth != 0
        found.append([~truth[j, k], (truth @ truth)[j, k], np.minimum(n_rows[j], n_rows[k])])
    is_false, has_link, rows = np.hstack(found)
    limit = np.quantile(rows, 0.2)
    note = (
        f"{is_false.mean():.1%} of {len(rows):,} edges are false, and "
        f"{is_false[rows <= limit].mean():.1%} with a word in up to {limit:.0f} rows; "
        f"{np.mean(is_false * has_link):.1%} are indirect"
    )
    return [row(f"{name} {options or ''}", time.perf_counter() - start, note=note)]


def with_copies(name: str) -> list[dict]:
    """Half of the rows also carry half of the words of another row."""
    counts, rng = counts_of(name), np.random.default_rng(0)
    n = counts.shape[0]
    parts = sparse.csr_array(counts[rng.integers(n, size=n)] * (rng.random((n, 1)) < 0.5))
    parts.data *= rng.random(parts.nnz) < 0.5
    plain, quoting = (seconds(lambda y=y: ig.fit(y)) for y in (counts, counts + parts))
    return [row(f"{name}, with copies", quoting, "the plain counts", plain)]


@needs_real_data
def run(quick: bool) -> list[dict]:
    warnings.simplefilter("ignore", ig.IgglWarning)
    ig.fit(counts_of("ap"), top=600, route="wide")  # compiles the kernels
    names, rows = ["ap"] if quick else ["ap", "TDT2"], []
    if not quick and (Path(os.environ["IGGL_DATA"]) / NEWSGROUPS).exists():
        with tempfile.TemporaryDirectory() as folder:
            io.mmwrite(file := f"{folder}/counts.mtx", counts_of("newsgroups"))
            rows.append(command_row("newsgroups", file))
        rows += whole("newsgroups")
    for name in names:
        rows += whole(name) + agreement(name)
    for name in ["ap"] if quick else FILES:
        rows += shuffled(name, 5)
    for name in ["ap"] if quick else ["ap", "kos", "20news_rec"]:
        rows += with_copies(name)
    for name in SIMULATED:
        rows += false_shares(name, 1 if quick else 3)
    return rows + false_shares(BURSTY, 1 if quick else 3, count_noise=1)
