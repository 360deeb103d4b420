"""A stability study on a running Dask cluster, written to be stopped and run again.

    python cluster_job.py tcp://scheduler:8786 /shared/counts.mtx.gz /shared/study

The folder must be one that the workers share. Each step is skipped or resumed if an earlier run
got that far. For TLS, set Dask's `distributed.comm.tls` configuration.
"""

import argparse
from pathlib import Path

from distributed import Client

import iggl_dask as ig


def main() -> None:
    parser = argparse.ArgumentParser(description="A resumable stability study.")
    parser.add_argument("scheduler", help="the scheduler's address")
    parser.add_argument("data", help="any input that iggl reads")
    parser.add_argument("folder", type=Path, help="for the store, the checkpoint and the result")
    parser.add_argument("--top", type=int, default=1000, help="columns to keep")
    parser.add_argument("--edges", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=100)
    flags = parser.parse_args()

    flags.folder.mkdir(parents=True, exist_ok=True)
    store = flags.folder / "data.zarr"
    if not store.exists():  # a store appears whole or not at all
        print(ig.ingest(flags.data, store))

    with Client(flags.scheduler) as client:
        study = ig.bootstrap(
            store,
            top=flags.top,
            n_edges=flags.edges,
            n_replicates=flags.replicates,
            client=client,
            solve_on="worker",  # spares a scheduler that runs on a login node
            checkpoint=flags.folder / "checkpoint",
            progress=True,
        )
    study.save(flags.folder / "result", overwrite=True)
    print(study.summary())


if __name__ == "__main__":
    main()
