"""Compile the kernels ahead of time, by fitting small examples of each kind."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from iggl_dask import api, simulate
from iggl_dask._kernel_cache import FAILED_SAVES
from iggl_dask.errors import IgglWarning, StorageError


def compile_kernels(report: Callable[[int, int], None]) -> None:
    """They go to Numba's cache, from which later processes load them."""
    FAILED_SAVES.clear()
    with (
        TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=IgglWarning),
    ):
        for number, example in enumerate(examples := list(_examples(Path(folder)))):
            report(number, len(examples))
            example()
            _check_saved()


def _check_saved() -> None:
    for folder, error in FAILED_SAVES.items():
        raise StorageError(
            f"Cannot save the kernels in {folder}: {error.strerror or error}. Set NUMBA_CACHE_DIR "
            "to a folder that is writable and has room, both now and for later runs."
        ) from error


def _examples(folder: Path) -> Iterator[Callable[[], object]]:
    words, normal = simulate.corpus(4000, 1600, 20).data, simulate.gaussian(400, 12).data
    few = words[:, :80]
    # The first is large enough for single precision, and for the sparse solver's kernels.
    yield lambda: api.fit(words, route="wide", checkpoint=folder / "run").save(folder / "graph")
    yield lambda: api.fit(words, n_edges=300).save(folder / "dense")
    for route in ("dense", "wide"):
        yield partial(api.bootstrap, few, n_replicates=8, route=route, factors=1)
        yield partial(api.fit_path, normal, "huber", n_lams=3, route=route)
    yield partial(api.bootstrap, few, n_edges=20, n_replicates=8, resample_by="batches")
    yield partial(api.compare, few, np.arange(4000) % 2)
    gappy = np.where(np.random.default_rng(0).random(normal.shape) < 0.05, np.nan, normal)
    for losses, data in {
        "gaussian tukey hampel": gappy,
        "negative_binomial binomial multinomial ordinal": np.digitize(normal, [-0.5, 0.5]),
        "bernoulli hinge savage lorenz": normal > 0,
    }.items():
        yield from (partial(api.fit, data, loss) for loss in losses.split())
    yield partial(api.fit, normal, "gaussian", lam=0.2, algorithm="mm")
