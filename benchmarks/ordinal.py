"""The ordinal loss against the Gaussian, on items that are cut from a known graph.

    python -m benchmarks.ordinal [--seeds 10] [--first-seed 0]

Prints Markdown. An entry is the mean over the seeds.
"""

from functools import partial

import numpy as np
from scipy import stats

import iggl_dask as ig
from benchmarks import seeded

N_ITEMS = 40
# The share of the rows below each cut, and how far the items' difficulties scatter.
SCALES = {
    "5 levels, symmetric": ([0.1, 0.35, 0.65, 0.9], 0.2),
    "7 levels, mostly agreeing": ([0.02, 0.05, 0.1, 0.22, 0.45, 0.75], 0.3),
    "4 levels, mostly 0": ([0.65, 0.86, 0.95], 0.4),
    "5 levels, mostly the ends": ([0.35, 0.45, 0.55, 0.65], 0.3),
    "11 levels, heaped at 0, 5 and 10": (
        [0.25, 0.27, 0.3, 0.34, 0.37, 0.62, 0.66, 0.73, 0.82, 0.85],
        0.2,
    ),
}


def scores(shares: list[float], scatter: float, n: int, seed: int) -> list[float]:
    latent, truth = ig.simulate.gaussian(n, N_ITEMS, seed=seed)
    difficulty = scatter * np.random.default_rng([seed, 1]).normal(size=N_ITEMS)
    items = np.digitize(stats.zscore(latent) - difficulty, stats.norm.ppf(shares))
    return [ig.metrics.edge_f1(ig.fit(items, loss), truth) for loss in ("gaussian", "ordinal")]


TABLES: dict[str, seeded.Table] = {
    "items": (
        ["F1 with gaussian", "F1 with ordinal"],
        [
            (f"{title}, {n:,} rows", partial(scores, *scale, n))
            for title, scale in SCALES.items()
            for n in (300, 3000)
        ],
    )
}

if __name__ == "__main__":
    seeded.main(__doc__, TABLES, need_real_data=set())
