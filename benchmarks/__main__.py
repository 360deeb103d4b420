"""Run the benchmarks: `python -m benchmarks [CASE ...] [--quick]`.

Simulated stores are kept in benchmarks/scratch, about 8 GB in all. Close other programs first.
"""

import argparse
import importlib
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

CASES = {
    "solver": "solver:run",
    "table4": "fits:table_4",
    "sparse": "fits:sparse_fit",
    "default": "fits:default_fit",
    "tukey": "fits:tukey_pass",
    "replicates": "resampling:replicates",
    "scan": "resampling:scan",
    "wide-replicates": "vocabulary_studies:run",
    "startup": "fits:startup",
    "workers": "scale:two_workers",
    "rows": "scale:ten_times_the_rows",
    "large": "scale:largest",
    "vocabularies": "wide:vocabularies",
    "search": "search:run",
    "eight-workers": "cluster_jobs:eight_workers",
    "two-workers": "cluster_jobs:workers_or_threads",
    "headlines": "cluster_jobs:ten_times_the_text",
    "little-memory": "cluster_jobs:little_memory",
    "rejected": "searching:rejected_cells",
    "passages": "passages:run",
    "routes": "wide:routes",
    "optimality": "wide:optimality",
    "corpora": "corpora:raw",
    "shards": "corpora:shards",
    "planted": "corpora:planted",
    "million": "corpora:million",
    "columns": "corpora:ten_times_the_columns",
    "sparse-solver": "wide:sparse_solver",
    "model": "replay:run",
    "ingest": "ingest:run",
    "text": "text:run",
}


def run_case(case: str, quick: bool) -> list[dict[str, Any]]:
    warnings.filterwarnings("ignore", ".* chose the ")
    module, function = CASES[case].split(":")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)(quick)


def figure(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}" if value < 1000 else f"{value:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that all runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    print("| Case | Ours, s | Peer | Peer, s | Ratio | Note |\n|---|---|---|---|---|---|")
    for case in arguments.cases or CASES:
        # A process for each case: a local cluster leaves its thread limits in the environment.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            for row in pool.submit(run_case, case, arguments.quick).result():
                ours, peer, ratio = (
                    figure(row[k]) for k in ("ours_seconds", "peer_seconds", "ratio")
                )
                cells = row["case"], ours, row["peer"], peer, ratio, row["note"]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    # Imported by name, so that a spawned process can find `run_case`.
    importlib.import_module("benchmarks.__main__").main()
