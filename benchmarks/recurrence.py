"""Fit the weights of a study's `recurrence`, on data that its benchmark does not use.

    IGGL_DATA=DATA python -m benchmarks.recurrence

Each set is split at random. One half gets a study, and an edge recurs if a fit of the other half
has it too. The first half is then split and tried in the same way. Prints the weights, and each
set's largest error in its halves, with weights from the other data: as they are, and with the
shift that the first half's own halves give.
"""

import json
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

import iggl_dask as ig
from benchmarks import default_graph_data as made
from benchmarks.search import counts_of
from iggl_dask.results.edges import edge_list
from iggl_dask.selection import recurrence
from iggl_dask.selection.halves import shift_from

MOST_WEIGHT = 2000  # edges, for which a set counts at most
FEWEST_IN_A_FIFTH = 200


def column_of(name: str, key: str) -> list[Any]:
    lines = (Path(os.environ["IGGL_DATA"]) / f"{name}.jsonl").read_text().splitlines()
    return [json.loads(line)[key] for line in lines]


def numbers_in(file: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["IGGL_DATA"]) / file).select_dtypes("number")


def paragraphs() -> list[str]:
    return [p for text in column_of("speeches", "body") for p in text.split("\n") if len(p) > 40]


def cells(n: int = 4000, m: int = 6000) -> sparse.csr_array:
    """Counts of twelve kinds of cell, from common to rare, each with genes of its own."""
    rng = np.random.default_rng(0)
    kinds = rng.normal(0, 1, (12, m)) * (rng.random((12, m)) < 0.15) * 1.5
    shares = np.geomspace(1, 0.002, 12)
    own = kinds[rng.choice(12, n, p=shares / shares.sum())]
    rates = np.exp(rng.normal(-4, 1.8, m) + rng.normal(0, 0.4, (n, 1)) + own)
    return sparse.csr_array(rng.poisson(rates))


HUBER = {"loss": "huber"}
SETS: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
    "gcide": (lambda: column_of("gcide", "body")[::3], {}),
    "baskets": (lambda: column_of("baskets", "items")[:80_000], {}),
    "speeches": (paragraphs, {}),
    "ecoli": (lambda: numbers_in("ecoli/expression.csv.gz"), HUBER),
    "ap": (lambda: counts_of("ap"), {}),
    "kos": (lambda: counts_of("kos"), {}),
    "kos, 150 words": (lambda: counts_of("kos"), {"top": 150}),
    "20news_rec": (lambda: counts_of("20news_rec"), {}),
    "20news_rec, 600 words": (lambda: counts_of("20news_rec"), {"top": 600}),
    "sp500": (lambda: np.log(numbers_in("sp500/prices.csv.gz")).diff().iloc[1:], HUBER),
    "amgut": (lambda: numbers_in("amgut/amgut1_counts.csv.gz"), {}),
    "Gaussian": (lambda: ig.simulate.gaussian(500, 600, seed=3).data, {"loss": "gaussian"}),
    "counts": (lambda: ig.simulate.counts(20_000, 300, level=-3.5, spread=1.5, seed=3).data, {}),
    "factors": (lambda: made.counts_with_factors(4000, 400, 3, seed=3).data, {}),
    "bursty words": (lambda: made.bursty_tree(3).data, {}),
    "cells": (cells, {}),
}


def halves(data: Any, seed: int) -> list[Any]:
    n_rows = len(data) if isinstance(data, list) else data.shape[0]
    order = np.random.default_rng(seed).permutation(n_rows)
    parts = [np.sort(rows) for rows in np.array_split(order, 2)]
    if isinstance(data, list):
        return [[data[row] for row in rows] for rows in parts]
    return [data.iloc[rows] if isinstance(data, pd.DataFrame) else data[rows] for rows in parts]


def recurs(sources: Any, targets: Any, other: ig.Graph) -> np.ndarray:
    found = set(map(frozenset, zip(other.edges["source"], other.edges["target"], strict=True)))
    return np.array([frozenset(ends) in found for ends in zip(sources, targets, strict=True)])


def by_fifths(chances: np.ndarray, has_recurred: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"said": chances, "measured": has_recurred * 1.0})
    fifths = table.groupby(np.minimum(chances * 5, 4).astype(int))
    return fifths.mean().assign(n=fifths.size()).query("n >= @FEWEST_IN_A_FIFTH")


Trial = tuple[np.ndarray, np.ndarray]  # each edge's signs, and whether it recurs


def measured(name: str) -> list[Trial]:
    warnings.simplefilter("ignore", ig.IgglWarning)
    make, options = SETS[name]
    first, second = halves(make(), seed=7)
    return [tried(first, second, 40, options), tried(*halves(first, seed=8), 20, options)]


def tried(first: Any, second: Any, n_replicates: int, options: dict[str, Any]) -> Trial:
    seen, original = [], recurrence.signs_of

    def signs_of(*given: Any) -> recurrence.Signs:
        seen.append(original(*given))
        return seen[-1]

    with (
        mock.patch.object(recurrence, "signs_of", signs_of),
        mock.patch("iggl_dask.selection.halves.FEWEST_EDGES", np.inf),
    ):
        graph = ig.bootstrap(first, n_replicates=n_replicates, **options).graph
    j, k, _ = edge_list(graph.precision, graph.owners)
    names = np.array(graph.names, object)
    return np.transpose(seen[0]), recurs(names[j], names[k], ig.fit(second, **options))


def weights_from(sets: list[Trial]) -> np.ndarray:
    signs, outcomes = (np.concatenate(arrays) for arrays in zip(*sets, strict=True))
    shares = np.concatenate([np.full(len(y), min(MOST_WEIGHT / len(y), 1)) for _, y in sets])
    model = LogisticRegression(C=100, fit_intercept=False, solver="newton-cholesky")
    return model.fit(signs, outcomes, sample_weight=shares).coef_[0]


def largest_error(log_odds: np.ndarray, outcomes: np.ndarray) -> str:
    fifths = by_fifths(special.expit(log_odds), outcomes)
    errors = fifths["said"] - fifths["measured"]
    return f"{max(errors, key=abs):+.2f}" if len(errors) else ""


def main() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the sets run side by side
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = dict(zip(SETS, pool.map(measured, SETS), strict=True))
    print(recurrence.Signs(*weights_from(list(chain(*found.values()))).round(2).tolist()))
    print("| Set | Edges | Recur | Largest error in a fifth | Shifted |\n|---|---|---|---|---|")
    for name, ((signs, outcomes), (inner_signs, inner_outcomes)) in found.items():
        data = name.partition(",")[0]
        others = [trials for other, trials in found.items() if not other.startswith(data)]
        weights = weights_from(list(chain(*others)))
        shift = shift_from(inner_signs @ weights, inner_outcomes)
        plain, shifted = (largest_error(signs @ weights + each, outcomes) for each in (0, shift))
        print(f"| {name} | {len(outcomes):,} | {outcomes.mean():.0%} | {plain} | {shifted} |")


if __name__ == "__main__":
    main()
