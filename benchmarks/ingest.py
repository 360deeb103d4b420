"""Ingest shuffled Matrix Market triplets: time and peak memory, beside scipy.io.mmread."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

N_COLUMNS = 50_000
ENTRIES_A_ROW = 100

# Each side runs in a process of its own, with its imports outside the timing.
_MEASURE = """
import json, resource, sys, time
path, store = sys.argv[1:]
{setup}
start = time.perf_counter()
{work}
seconds = time.perf_counter() - start
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(json.dumps(dict(seconds=seconds, peak=peak, **extra)))
"""
_OURS = _MEASURE.format(
    setup="from iggl_dask import ingest",
    work="extra = dict(n_nonzero=ingest(path, store, overwrite=True).n_nonzero)",
)
_PEER = _MEASURE.format(
    setup="from scipy.io import mmread",
    work="triplets = mmread(path); parsing = time.perf_counter() - start\n"
    "extra = dict(n_nonzero=triplets.tocsr().nnz, parsing=parsing)",
)


def _write_triplets(path: Path, n_entries: int) -> None:
    rng, n_rows = np.random.default_rng(0), n_entries // ENTRIES_A_ROW
    with path.open("wb") as file:
        file.write(b"%%MatrixMarket matrix coordinate integer general\n")
        file.write(f"{n_rows} {N_COLUMNS} {n_entries}\n".encode())
        for start in range(0, n_entries, 10**6):
            size = min(10**6, n_entries - start)
            indices = [rng.integers(1, top + 1, size) for top in (n_rows, N_COLUMNS)]
            table = pa.table([*indices, rng.geometric(0.5, size)], names=["i", "j", "count"])
            csv.write_csv(table, file, csv.WriteOptions(include_header=False, delimiter=" "))


def _measure(code: str, path: Path) -> dict:
    command = [sys.executable, "-c", code, str(path), str(path.with_suffix(".zarr"))]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def run(quick: bool = False) -> list[dict]:
    """One row for each size. `ratio` is our time over the peer's."""
    rows = []
    for n_entries in (500_000, 5_000_000) if quick else (5_000_000, 50_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "triplets.mtx"
            _write_triplets(path, n_entries)
            ours, peer = _measure(_OURS, path), _measure(_PEER, path)
        if ours["n_nonzero"] != peer["n_nonzero"]:
            raise AssertionError(f"The readers disagree: {ours} and {peer}")
        millions = n_entries / 1e6
        rows.append(
            {
                "case": f"ingest {millions:g} million shuffled triplets",
                "ours_seconds": ours["seconds"],
                "peer": "scipy.io.mmread, then tocsr, in memory",
                "peer_seconds": peer["seconds"],
                "ratio": ours["seconds"] / peer["seconds"],
                "note": f"ours {millions / ours['seconds']:.1f} million/s, store included, "
                f"peak {ours['peak'] / 1e6:.0f} MB; "
                f"peer {millions / peer['seconds']:.1f} million/s "
                f"(mmread alone {millions / peer['parsing']:.1f}), "
                f"peak {peer['peak'] / 1e6:.0f} MB",
            }
        )
    return rows


if __name__ == "__main__":
    for row in run(quick="--quick" in sys.argv):
        print(row)
