"""Studies from batch sums, and questions to a scan."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import iggl_dask as ig
from benchmarks.measuring import corpus, medians, row, seconds, warm_up


def replicates(quick: bool) -> list[dict]:
    n, m, counts = (10_000, 200, (10, 20)) if quick else (1_000_000, 2000, (100, 1000))
    store = corpus(n, m)
    warm_up()
    study = partial(ig.bootstrap, store, n_edges=2 * m)
    single, few = medians(
        partial(ig.fit, store, n_edges=2 * m), partial(study, n_replicates=counts[0])
    )
    many = seconds(partial(study, n_replicates=counts[1]))
    return [
        row(f"{count:,} replicates, {n:,} × {m:,}, {2 * m:,} edges", ours, "one fit", single)
        for count, ours in zip(counts, (few, many), strict=True)
    ]


def scan(quick: bool) -> list[dict]:
    """The scan is told no edge count. Each fit opens it from disk."""
    n, m = (10_000, 200) if quick else (1_000_000, 2000)
    store = corpus(n, m)
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        scanning = seconds(lambda: ig.scan(store).save(folder))
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
        rows = [row(f"Scan of {n:,} × {m:,} counts", scanning, note=f"{size / 1e6:.0f} MB")]
        for n_edges in (m // 2, 3 * m // 2, 5 * m // 2):
            fits = [partial(ig.fit, data, n_edges=n_edges) for data in (folder, store)]
            ours, theirs = medians(*fits)
            first, second = (fit().precision for fit in fits)
            note = f"the largest difference in W is {np.abs(first - second).max():.1g}"
            rows.append(row(f"Fit to {n_edges:,} edges from it", ours, "rows", theirs, note))
    return rows
