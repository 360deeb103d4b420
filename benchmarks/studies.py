"""How right batch sums and comparisons are.

    IGGL_DATA=DATA python -m benchmarks.studies [--table NAME] [--seeds 10] [--first-seed 0]

Prints Markdown. An entry is the mean over the seeds.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import iggl_dask as ig
from benchmarks import seeded
from benchmarks.default_graph import real_counts

N_VARIABLES = 60  # with 90 edges
N_REMOVED = 10


def agreement(name: str, seed: int, **options: Any) -> list[float]:
    """The mean difference in frequency, over the edges that any of three studies saw."""
    first, second, batches = (
        ig.bootstrap(real_counts(name), seed=3 * seed + k, resample_by=way, **options).frequency
        for k, way in enumerate(["rows", "rows", "batches"])
    )
    seen = first + second + batches > 0
    between_rows = np.abs(first - second)[seen].mean()
    from_batches = np.abs(batches - np.array([first, second]))[:, seen].mean()
    return [between_rows, from_batches, from_batches / between_rows]


def two_groups(
    seed: int, sizes: tuple[int, int], level: float = 1.0, longer: float = 1.0, n_removed: int = 0
) -> tuple[np.ndarray, np.ndarray, set[tuple[int, int]]]:
    """The model of `simulate.counts`. The second group has `longer` rows, and lacks some edges."""
    rng = np.random.default_rng([seed, 1])
    whole = ig.simulate.gaussian(2, N_VARIABLES, seed=seed).precision.toarray()
    j, k = rng.permutation(np.transpose(sparse.triu(whole, 1).nonzero()))[:n_removed].T
    changed, words, rows = whole.copy(), level + 0.5 * rng.normal(size=N_VARIABLES), []
    changed[j, k] = changed[k, j] = 0
    for precision, n, length in zip((whole, changed), sizes, (1, longer), strict=True):
        latent = rng.multivariate_normal(words, np.linalg.inv(precision), n, check_valid="raise")
        rows.append(rng.poisson(length * np.exp(latent + 0.8 * rng.normal(size=(n, 1)))))
    return np.vstack(rows), np.repeat([0, 1], sizes), set(zip(j, k, strict=True))


def changes(seed: int, **design: Any) -> tuple[ig.Comparison, set, set]:
    counts, group, removed = two_groups(seed, **design)
    result = ig.compare(counts, by=group)
    found = result.changed_edges()[["source", "target"]].astype(int)
    return result, set(map(tuple, found.to_numpy())), removed


def false_alarms(seed: int, **design: Any) -> list[float]:
    result, found, _ = changes(seed, **design)
    return [bool(found), result.p_value < 0.05]


def power(seed: int, **design: Any) -> list[float]:
    _, found, removed = changes(seed, n_removed=N_REMOVED, **design)
    n_right = len(found & removed)
    return [n_right, n_right >= N_REMOVED - 1, len(found - removed)]


DESIGNS: dict[str, dict[str, Any]] = {
    "6,000 dense rows each": {"sizes": (6000, 6000)},
    "6,000 and 600 rows": {"sizes": (6000, 600)},
    "row lengths of 1:3": {"sizes": (6000, 6000), "longer": 3},
    "sparse, 6,000 and 600 rows, lengths of 1:3": {"sizes": (6000, 600), "level": -2, "longer": 3},
}
TABLES: dict[str, seeded.Table] = {
    "batches": (
        ["rows against rows", "batches against rows", "ratio"],
        [
            (f"{name}, {title}", partial(agreement, name, **options))
            for name in ("TDT2", "20news_rec")
            for title, options in {
                "1,000 words, 2,000 edges": {"top": 1000, "n_edges": 2000},
                "300 words, the default graph": {"top": 300},
            }.items()
        ],
    ),
    "default": (
        ["rows against rows", "batches against rows", "ratio"],
        [
            (f"{name}, {top:,} words", partial(agreement, name, top=top, n_replicates=30))
            for name, top in (("TDT2", 1000), ("20news_rec", 800))
        ],
    ),
    "alike": (
        ["any changed edge", "overall p under 0.05"],
        [(title, partial(false_alarms, **design)) for title, design in DESIGNS.items()],
    ),
    "removed": (
        [f"found of {N_REMOVED}", f"at least {N_REMOVED - 1} found", "others"],
        [(title, partial(power, **design)) for title, design in DESIGNS.items()],
    ),
}

if __name__ == "__main__":
    seeded.main(__doc__, TABLES, need_real_data={"batches", "default"})
