"""What each tuned constant and special case of the search is worth, by taking it out.

    IGGL_DATA=DATA python -m benchmarks.constants [NAME ...] [--first-seed 100]

Prints Markdown. Every figure is the change from the search as it is, on the same data.
"""

import argparse
import math
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse

import iggl_dask as ig
from benchmarks import default_graph_data as made
from benchmarks.search import counts_of, holding_pairs, phrases
from iggl_dask import simulate
from iggl_dask.fitting.default_fit import DefaultFit, SearchedPass
from iggl_dask.planning.plan import plan_of
from iggl_dask.scanning.corrections import scan_of
from iggl_dask.scanning.run import open_run
from iggl_dask.search.edge_tests import Tested
from iggl_dask.search.patterns import pairs_in
from iggl_dask.search.rounds import search

N_SEEDS = 3
N_COMMON = 1000
REAL = "ap", "kos", "20news_rec", "pbmc", "TDT2", "gcide"


def never(_: Any, j: np.ndarray, *__: Any) -> np.ndarray:
    return np.zeros(len(j), bool)


# What is put in place of each, by its name in `iggl_dask`.
WITHOUT: dict[str, dict[str, Any]] = {
    "bands": {"search.thresholds._COMMON_ROWS": 2, "search.thresholds._LEAST_COMMON_SHARE": 0.0},
    "common rows": {"search.thresholds._LEAST_COMMON_SHARE": 1 / 4},
    "common share": {"search.thresholds._LEAST_COMMON_SHARE": 0.0},
    "aim": {"search.thresholds._AIM": 1.0},
    "shared rate": {"search.thresholds._FEW_EDGES": 1e-3},
    "twin size": {"search.thresholds._TWIN_SIZE": 1.0},
    "background": {"search.thresholds._OVER_BACKGROUND": 0},
    "dispersion": {"search.dispersion._CLIPPED_AT": 0.0},
    "clipping": {"search.dispersion._CLIPPED_AT": math.inf},
    "ridge": {"search.evidence._RIDGE": 0.0},
    "proxies": {"search.slots._FAINTEST_TERM": math.inf},
    "faintest term": {"search.slots._FAINTEST_TERM": 0.0},
    "rare: no proxy": {"search.slots._goes_without_proxy": never},
    "rare: sign": {"search.slots.keeps_its_sign": never},
    "rare: alone": {"search.correlations._levels_alone": lambda _, j, *__: np.full(len(j), np.inf)},
    "opened pairs": {"search.correlations._opens_once_read": never},
    "tried from": {"search.rounds._TRIED_FROM": 1.0},
    "few trials": {"search.rounds._FIRST_TRIALS": 30},
    "more trials": {"search.rounds._MORE_TRIALS": 0},
    "retrials": {"search.trials._RETRIED_FROM": 1e9},
    "worth another": {"search.rounds._WORTH_ANOTHER": 0.0},
    "rarer first": {"search.thresholds.SPARED": 1.0},
    "spared": {"search.thresholds.SPARED": 1.0, "search.rounds.WHILE_GROWING": (0.7, 0.8, 1.0)},
    "easing while growing": {"search.rounds.WHILE_GROWING": (0.88,)},
    "voting": {"search.pruning._VOTING": 0},
    "stale": {"search.edge_tests._STALE": math.inf},
    "filling": {"search.filling.UNFILLED_FROM": 0},
    "two starts": {"search.rounds._ONE_START_FROM": 0},
    "growing passes": {"fitting.default_fit._PASSES_THAT_GROW": 1},
    "noise cap": {"fitting.default_fit.MOST_NOISE_SHARE": 0.999},
}


def colliders(seed: int) -> simulate.Simulation:
    data = np.random.default_rng(seed).normal(size=(2000, 600))
    data[:, 2::3] += data[:, ::3] + data[:, 1::3]
    return simulate.Simulation(data, sparse.block_diag([np.ones((3, 3))] * 200, "csr"))


def with_gaps(seed: int) -> simulate.Simulation:
    data, truth = simulate.gaussian(1500, 40, seed=seed)
    data[np.random.default_rng(seed).random(data.shape) < 0.3] = np.nan
    return simulate.Simulation(data, truth)


def with_twins(seed: int) -> simulate.Simulation:
    """A third of the columns come in pairs of near-copies."""
    data, truth = simulate.gaussian(3000, 60, seed=seed)
    rng = np.random.default_rng(seed)
    twins = rng.normal(size=(3000, 15)).repeat(2, axis=1) + rng.normal(0, 0.1, (3000, 30))
    pairs = [np.ones((2, 2))] * 15
    return simulate.Simulation(np.hstack([data, twins]), sparse.block_diag([truth, *pairs], "csr"))


def low_rank(seed: int) -> simulate.Simulation:
    """Two blocks, in each of which any three columns give all the others."""
    rng = np.random.default_rng(seed)
    blocks = [rng.normal(size=(1000, 3)) @ rng.normal(size=(3, 20)) for _ in range(2)]
    return simulate.Simulation(np.hstack(blocks), sparse.block_diag([np.ones((20, 20))] * 2, "csr"))


def one_column_total(seed: int) -> simulate.Simulation:
    """The row total is nearly the first, and two of the others are linked."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(5000, 1)) * [0, 0.5, 0.5, 0, 0, 0]
    data = rng.poisson(np.exp(shared + 7 * (np.arange(6) == 0) + rng.normal(0, 0.5, (5000, 1))))
    return simulate.Simulation(data, sparse.block_diag([[[1]], np.ones((2, 2)), np.eye(3)], "csr"))


def one_large_count(seed: int) -> simulate.Simulation:
    """The row total is nearly one column."""
    data, truth = simulate.counts(10_000, 12, seed=seed)
    data[:, 0] = np.random.default_rng(seed).poisson(300 * (data[:, 0] + 1))
    return simulate.Simulation(data, truth)


GAUSSIAN = {"loss": "gaussian"}
SIMULATED: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "few rows": (partial(simulate.gaussian, 200, 50), GAUSSIAN),
    "Gaussian": (partial(simulate.gaussian, 300, 200), GAUSSIAN),
    "binary": (partial(simulate.ising, 200, 100), {}),
    "a dense graph": (partial(simulate.contaminated_gaussian, 30_000, 120, 0), GAUSSIAN),
    "colliders": (colliders, GAUSSIAN),
    "twins": (with_twins, GAUSSIAN),
    "low rank": (low_rank, GAUSSIAN),
    "missing cells": (with_gaps, GAUSSIAN),
    "sparse counts": (partial(simulate.counts, 20_000, 100, level=-3.5, spread=1.5), {}),
    "many rows": (partial(simulate.counts, 200_000, 100, level=-2), {}),
    "10 counts": (partial(simulate.counts, 20_000, 10), {}),
    "30 counts": (partial(simulate.counts, 20_000, 30), {}),
    "350 counts": (partial(simulate.counts, 20_000, 350), {}),
    "one large count": (one_large_count, {}),
    "a total of one column": (one_column_total, {}),
    "factors": (partial(made.counts_with_factors, 5000, 100, 3), {"factors": 3}),
    "bursty words": (partial(made.bursty_tree, n=6000, m=1500), {"count_noise": 1}),
}


class Figures(NamedTuple):
    f1: dict[str, float]  # by simulation
    n_in_noise: int  # edges among shuffled words
    n_edges: np.ndarray  # from half of the rows of each real set
    n_holding: np.ndarray
    n_common: np.ndarray  # those that hold between its commonest words
    seconds: float  # of CPU, on those


@cache
def prepared(first_seed: int) -> tuple[ExitStack, dict, list, list]:
    """What no constant of the search has a part in is done once."""
    warnings.simplefilter("ignore", ig.IgglWarning)
    stack = ExitStack()

    def searcher(data: Any, loss: str = "auto", **options: Any) -> Callable[[], Tested]:
        run = stack.enter_context(open_run(plan_of("fit", loss, options), data, None))
        scan = scan_of(run)
        given = DefaultFit(""), scan.problem.solve_spec, scan.moments
        return lambda: search(SearchedPass.of(*given).question).tests

    def pattern_of(data: Any, **options: Any) -> Callable[[], sparse.csr_array]:
        if not sparse.issparse(data) and np.isnan(data).any():  # which takes several passes
            return lambda: ig.fit(data, **options).precision
        find = searcher(data, **options)
        return lambda: find().precision()

    seeds = range(first_seed, first_seed + N_SEEDS)
    simulated: dict[str, list] = {name: [] for name in SIMULATED}
    for name, (make, options) in SIMULATED.items():
        for seed in seeds:
            data, truth = make(seed=seed)
            simulated[name].append((pattern_of(data, **options), truth))
    data, truth = phrases(first_seed)
    simulated["phrases"] = [(pattern_of(data), truth)]
    shuffled = [
        searcher(made.shuffled_among_like_rows(counts_of(name), seed))
        for name in ("ap", "kos")
        for seed in seeds
    ]
    real = []
    for name in REAL:
        counts = counts_of(name)
        order = np.random.default_rng(first_seed).permutation(counts.shape[0])
        first, second = (counts[np.sort(rows)] for rows in np.array_split(order, 2))
        real.append((searcher(first), second))
    return stack, simulated, shuffled, real


def figures_of(first_seed: int, name: str | None) -> Figures:
    _, simulated, shuffled, real = prepared(first_seed)
    with ExitStack() as patches:
        for target, value in WITHOUT.get(name, {}).items():
            patches.enter_context(mock.patch(f"iggl_dask.{target}", value))
        f1 = {
            kind: np.mean([ig.metrics.edge_f1(find(), truth) for find, truth in each])
            for kind, each in simulated.items()
        }
        n_in_noise = sum(len(find().sizes) for find in shuffled)
        start = time.process_time()
        found = [find() for find, _ in real]
        seconds = time.process_time() - start
    tallies = []
    for tests, (_, others) in zip(found, real, strict=True):
        j, k = pairs_in(tests.edges)
        holds = holding_pairs(j, k, tests.sizes, others)
        n_rows = (others > 0).sum(axis=0)
        is_common = n_rows >= np.sort(n_rows)[-N_COMMON]
        tallies.append([len(j), holds.sum(), (holds & is_common[j] & is_common[k]).sum()])
    return Figures(f1, n_in_noise, *np.transpose(tallies), seconds)


def line(name: str, without: Figures, whole: Figures) -> str:
    changes = {kind: without.f1[kind] - whole.f1[kind] for kind in whole.f1}
    worst = min(changes, key=changes.get)
    shares = without.n_holding / without.n_edges - whole.n_holding / whole.n_edges
    cells = [
        name,
        f"{np.mean(list(changes.values())):+.3f}",
        f"{changes[worst]:+.3f}, {worst}" if changes[worst] < -0.0005 else "",
        f"{without.n_in_noise - whole.n_in_noise:+d}",
        f"{np.mean(without.n_holding / whole.n_holding - 1):+.1%}",
        f"{np.mean(without.n_common / whole.n_common - 1):+.1%}",
        f"{shares.mean():+.3f}",
        f"{without.seconds / whole.seconds:.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(WITHOUT))
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    if "IGGL_DATA" not in os.environ:
        parser.error("set IGGL_DATA to the folder of real data")
    names = given.names or list(WITHOUT)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the variants run side by side
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = pool.map(partial(figures_of, given.first_seed), [None, *names])
        whole = next(found)
        f1 = ", ".join(f"{kind} {value:.3f}" for kind, value in whole.f1.items())
        print(f"As it is: F1 {f1}. {whole.n_in_noise} edges in noise.")
        print(f"{whole.n_holding.sum():,} of {whole.n_edges.sum():,} real edges hold.\n")
        print("| Without | Mean F1 | Worst F1 | In noise | Hold | Common | Share | Time |")
        print("|---" * 8 + "|")
        for name, without in zip(names, found, strict=True):
            print(line(name, without, whole), flush=True)


if __name__ == "__main__":
    main()
