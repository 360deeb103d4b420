"""How many of their 300 edges two random halves of the rec.* newsgroups share. Prints Markdown.

    python -m benchmarks.paper_halves DATA

DATA is as in examples/studies/newsgroups.py. Real text has no known graph, so this checks that
what wins in simulation is at least repeatable.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import io, sparse

import iggl_dask as ig
from benchmarks import paper_peers as peers

N_WORDS, N_EDGES, N_SPLITS = 300, 300, 10


def main(folder: Path) -> None:
    corpus = sparse.csr_array(io.mmread(folder / "counts.mtx.gz"))
    corpus = corpus[corpus.sum(axis=1) > 0]
    vocabulary, stop_words = (
        (folder / name).read_text(encoding="utf-8").splitlines()
        for name in ("vocabulary.txt", "stopwords_smart.txt")
    )
    presence = (corpus > 0).sum(axis=0) * ~np.isin(vocabulary, stop_words)
    counts = corpus[:, np.argsort(-presence, kind="stable")[:N_WORDS]].toarray()
    offset = np.log(corpus.sum(axis=1))

    def fit(values: np.ndarray, loss: ig.losses.Loss, rows: np.ndarray) -> ig.Graph:
        return ig.fit(values[rows], loss, n_edges=N_EDGES, offset=offset[rows])

    methods: dict[str, Callable[[np.ndarray], ig.Graph]] = {
        **{
            f"iGGL, Poisson, anchor {anchor}": partial(
                fit, counts, ig.losses.Poisson(anchor=anchor)
            )
            for anchor in (0.1, 0.3, 1)
        },
        "iGGL, negative binomial": partial(fit, counts, ig.losses.NegativeBinomial()),
        "log(1+y), less a line in log length": partial(fit, np.log1p(counts), ig.losses.Gaussian()),
        "rank-based": lambda rows: peers.rank_based(counts[rows], N_EDGES),
        "graphical lasso": lambda rows: peers.graphical_lasso(counts[rows], N_EDGES),
    }
    orders = (np.random.default_rng(seed).permutation(len(counts)) for seed in range(N_SPLITS))
    splits = [np.array_split(order, 2) for order in orders]
    print(f"| {N_SPLITS} splits | shared edges |\n|---|---|")
    for name, method in methods.items():
        shared = np.mean([ig.metrics.edge_f1(*map(method, halves)) for halves in splits])
        print(f"| {name} | {shared:.1%} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]) / "20news_rec")
