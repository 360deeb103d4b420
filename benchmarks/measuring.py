"""Timers, peers and simulated stores that the cases share."""

import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import iggl_dask as ig
from iggl_dask.planning.plan import plan_of
from iggl_dask.scanning.run import Run, open_run

SCRATCH = Path(__file__).with_name("scratch")
_GRAM_ROWS = 25_000


def row(
    case: str, ours: float, peer: str = "", theirs: float | None = None, note: str = ""
) -> dict:
    """One line of the table. The ratio is our time over the peer's."""
    ratio = None if theirs is None else ours / theirs
    return {
        "case": case,
        "ours_seconds": ours,
        "peer": peer,
        "peer_seconds": theirs,
        "ratio": ratio,
        "note": note,
    }


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*works: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The median time of each, taking turns so that a slow spell of the machine hits all."""
    times = [[seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


def gram_seconds(n: int, m: int) -> float:
    """One dense float64 YᵀY on all threads. A tall Y is timed on 25,000 rows and scaled."""
    data = np.random.default_rng(0).random((min(n, _GRAM_ROWS), m))
    return medians(lambda: data.T @ data, repeats=3 if n > _GRAM_ROWS else 7)[0] * n / len(data)


def stored(name: str, write: Callable[[str], Any]) -> str:
    path = SCRATCH / f"{name}.zarr"
    if not path.exists():
        SCRATCH.mkdir(exist_ok=True)
        write(str(path))
    return str(path)


def corpus(n: int, m: int) -> str:
    """Counts with about 40 non-zeros a row, and Zipf's word frequencies."""
    shared = max(1, n * m // 10**9)  # rows that share a latent draw, to keep simulation short
    return stored(
        f"corpus-{n}-{m}", lambda to: ig.simulate.corpus(n, m, rows_per_latent=shared, store=to)
    )


def contaminated(n: int, m: int) -> str:
    """Gaussian rows with 5% of the cells set to 20."""
    return stored(
        f"contaminated-{n}-{m}", lambda to: ig.simulate.contaminated_gaussian(n, m, 0.05, store=to)
    )


def warm_up(client: Any = None) -> None:
    """Load the compiled kernels, in every worker too."""
    ig.bootstrap(corpus(5000, 300), "poisson", n_edges=50, n_replicates=8, client=client)
    ig.fit_path(contaminated(5000, 1100), "tukey", [0.5, 0.4, 0.3, 0.2], client=client)


def prepared(
    data: Any, loss: str, client: Any = None, lam: float = 0.5, **options: Any
) -> AbstractContextManager[Run]:
    """A fit that has done its survey and marginal fit, so that passes can be timed alone."""
    return open_run(plan_of("fit", loss, options, lam), data, client)


@contextmanager
def peak_memory(every: float = 0.02) -> Iterator[dict[int, int]]:
    """The largest resident size, by process id, of this process and each of its children."""
    done, me = threading.Event(), psutil.Process()
    processes = [me, *me.children(recursive=True)]
    peaks = {process.pid: process.memory_info().rss for process in processes}

    def watch() -> None:
        while not done.wait(every):
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    peaks[process.pid] = max(peaks[process.pid], process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def bytes_sent(client: Any) -> int:
    """By all workers so far, to each other and to the client."""
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())
