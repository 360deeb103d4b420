import runpy
import sys
from pathlib import Path

import iggl_dask as ig
from tests.cluster.harness import replicates_in
from tests.cluster.samples import assert_same_study

_SCRIPT = str(Path(__file__).parents[2] / "examples" / "cluster_job.py")


def test_the_example_job_runs_and_extends_its_study(cluster, csv, data, tmp_path, monkeypatch):
    def run(n_replicates):
        flags = "--edges=20", f"--replicates={n_replicates}"
        monkeypatch.setattr(sys, "argv", ["", cluster.address, str(csv), str(tmp_path), *flags])
        runpy.run_path(_SCRIPT, run_name="__main__")
        return replicates_in(tmp_path / "checkpoint").items()

    assert run(3) < run(6)
    expected = ig.bootstrap(data, n_edges=20, n_replicates=6)
    assert_same_study(ig.load(tmp_path / "result"), expected)
