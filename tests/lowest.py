"""Run by `make lowest`: the commands find the true graph, on threads and on workers."""

import subprocess
import sys
from importlib.metadata import version

import pandas as pd
import zarr

import iggl_dask as ig

print({name: version(name) for name in ("numpy", "numba", "distributed", "zarr", "fsspec")})
counts, truth = ig.simulate.counts(3000, 20)
pd.DataFrame(counts).to_csv("counts.csv")
zarr.create_array("counts.zarr", data=counts, overwrite=True)
for arguments in (["counts.csv"], ["counts.csv", "--workers=2"], ["counts.zarr", "--workers=2"]):
    command = [sys.executable, "-m", "iggl_dask", "fit", *arguments, "-o", "graph", "--overwrite"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    score = ig.metrics.edge_f1(ig.load("graph"), truth)
    print(*arguments, f"F1 = {score:.2f}")
    assert score > 0.8
