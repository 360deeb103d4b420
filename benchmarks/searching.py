"""What the default graph's search costs where cells must be filled in."""

import os
import time
import warnings
from pathlib import Path

import numpy as np

import iggl_dask as ig
from benchmarks.measuring import row
from benchmarks.wide import needs_real_data


@needs_real_data
def rejected_cells(quick: bool) -> list[dict]:
    path = Path(os.environ["IGGL_DATA"]) / "ecoli" / "expression.csv.gz"
    warnings.simplefilter("ignore", ig.IgglWarning)
    options = {"top": 100} if quick else {}
    clocks = []
    for loss, given in ("auto", {"top": 250}), ("huber", options), ("auto", options):
        start = np.array([time.process_time(), time.perf_counter()])
        graph = ig.fit(path, loss, **given)  # the first only loads the kernels
        clocks.append([time.process_time(), time.perf_counter()] - start)
    _, (huber_cpu, huber_wall), (cpu, wall) = clocks
    note = f"{graph.n_passes} passes; wall time {wall:.1f} s against {huber_wall:.1f} s"
    return [row("CPU of the default graph of ecoli", cpu, "with Huber's loss", huber_cpu, note)]
