"""Rerun Tables 1 to 3 of the paper, and a table for counts.

    python -m benchmarks.paper [--table 1|2|3|counts] [--seeds 50] [--slow-seeds 10]

Prints Markdown. A table holds the percentage of true edges found at the true number of edges:
its mean over the seeds 0, 1, 2, ... and the standard error.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import iggl_dask as ig
from benchmarks import paper_peers as peers
from iggl_dask import simulate


@dataclass(frozen=True)
class Method:
    """A row of a table. `published` has the paper's figure for each setting, if it gives them."""

    name: str
    fit: Callable[[np.ndarray, int], Any]
    published: tuple[int, ...] = ()
    is_slow: bool = False


@dataclass(frozen=True)
class Table:
    title: str
    settings: Mapping[str, Callable[..., simulate.Simulation]]
    methods: list[Method]


@dataclass
class Entry:
    rates: list[float] = field(default_factory=list)
    n_unconverged: int = 0

    def __str__(self) -> str:
        text = f"{np.mean(self.rates):.1f}"
        if len(self.rates) > 1:
            text += f" ± {np.std(self.rates, ddof=1) / np.sqrt(len(self.rates)):.1f}"
        return text + (f" ({self.n_unconverged} unconverged)" if self.n_unconverged else "")


def iggl(loss: str, **options: Any) -> Callable[[np.ndarray, int], ig.Graph]:
    return lambda data, n_edges: ig.fit(data, loss, n_edges=n_edges, **options)


def nodewise(*published: int) -> Method:
    """The paper's figures are for the joint pseudo-likelihood, a close relative."""
    return Method("node-wise logistic", peers.nodewise_logistic, published, is_slow=True)


TABLES = {
    "1": Table(
        "Table 1: Gaussian data with a share of the cells set to 20, n = 1000",
        {
            f"m={m}, {share:.0%}": partial(simulate.contaminated_gaussian, 1000, m, share)
            for m in (10, 100)
            for share in (0, 0.05, 0.1, 0.2)
        },
        [
            Method("iGGL, Tukey", iggl("tukey"), (88, 80, 76, 73, 65, 64, 64, 60)),
            Method("graphical lasso", peers.graphical_lasso, (88, 18, 16, 16, 65, 15, 15, 15)),
            Method("rank-based", peers.rank_based),
        ],
    ),
    "2": Table(
        "Table 2: Ising data with 50 edges",
        {
            f"n={n}, m={m}": partial(simulate.ising, n, m)
            for n in (100, 200)
            for m in (100, 200, 400)
        },
        [
            Method("iGGL, Bernoulli", iggl("bernoulli"), (87, 83, 72, 99, 98, 98)),
            Method("graphical lasso", peers.graphical_lasso),
            nodewise(87, 82, 74, 99, 98, 98),
        ],
    ),
    "3": Table(
        "Table 3: Ising data with a share of the rows set to all ones, n = 100",
        {
            f"m={m}, {share:.0%}": partial(simulate.ising, 100, m, share)
            for m in (50, 200)
            for share in (0.05, 0.1, 0.2)
        },
        [
            Method("iGGL, Lorenz", iggl("lorenz"), (86, 81, 63, 80, 71, 44)),
            Method("iGGL, Lorenz, adaptive penalty", iggl("lorenz", penalty="adaptive")),
            Method("graphical lasso", peers.graphical_lasso),
            nodewise(83, 75, 49, 77, 67, 35),
        ],
    ),
    "counts": Table(
        "Poisson-lognormal counts with uneven rows, m = 100",
        {
            "very sparse": partial(simulate.counts, 10_000, 100, level=-3.5, spread=1.5),
            "sparse": partial(simulate.counts, 5_000, 100, level=-2, spread=1),
            "dense": partial(simulate.counts, 1_000, 100, level=1, spread=1),
        },
        [
            Method("iGGL, default options", iggl("auto")),
            Method("log(1+y), less a line in log length", peers.log_counts),
            Method("log(1+y), less a parabola in log length", partial(peers.log_counts, degree=2)),
            Method("rank-based", peers.rank_based),
            Method("graphical lasso", peers.graphical_lasso),
        ],
    ),
}


def measure(table: Table, setting: str, seeds: int, slow_seeds: int) -> list[Entry]:
    """One column of a table. All methods see the same data sets."""
    entries = [Entry() for _ in table.methods]
    for seed in range(seeds):
        data, truth = table.settings[setting](seed=seed)
        for method, entry in zip(table.methods, entries, strict=True):
            if method.is_slow and seed >= slow_seeds:
                continue
            with warnings.catch_warnings(action="ignore", category=ig.IgglWarning):
                estimate = method.fit(data, sparse.triu(truth, 1).nnz)
            entry.rates.append(100 * ig.metrics.identification_rate(estimate, truth))
            entry.n_unconverged += isinstance(estimate, ig.Graph) and not estimate.converged
    return entries


def markdown(table: Table, seeds: int, slow_seeds: int) -> Iterator[str]:
    def row(*cells: object) -> str:
        return f"| {' | '.join(map(str, cells))} |"

    columns = [measure(table, setting, seeds, slow_seeds) for setting in table.settings]
    most = max(len(entry.rates) for entry in columns[0])
    yield f"### {table.title}\n"
    yield row(f"{most} seeds", *table.settings)
    yield "|---" * (len(columns) + 1) + "|"
    for method, *entries in zip(table.methods, *columns, strict=True):
        n_run = len(entries[0].rates)
        yield row(method.name + (f" ({n_run} seeds)" if n_run < most else ""), *entries)
        if method.published:
            yield row("*the paper*", *(f"*{figure}*" for figure in method.published))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--table", choices=TABLES, action="append", help="default: all")
    parser.add_argument("--seeds", type=int, default=50, help="data sets for each entry")
    parser.add_argument("--slow-seeds", type=int, default=10, help="for the slow rows")
    given = parser.parse_args(arguments)
    if min(given.seeds, given.slow_seeds) < 1:
        parser.error("--seeds and --slow-seeds must be at least 1")
    for name in given.table or TABLES:
        print(*markdown(TABLES[name], given.seeds, given.slow_seeds), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
