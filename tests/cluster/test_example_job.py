from pathlib import Path

import iggl_dask as ig
from tests.cluster.harness import replicates_in, succeeded
from tests.cluster.samples import assert_same_study

_SCRIPT = Path(__file__).parents[2] / "examples" / "cluster_job.py"


def test_the_example_job_runs_and_extends_its_study(cluster, processes, csv, data, tmp_path):
    job = _SCRIPT, cluster.address, csv, "study", "--edges", 20, "--replicates"
    succeeded(processes.python(*job, 3))
    saved = replicates_in(tmp_path / "study/checkpoint")
    succeeded(processes.python(*job, 6))
    assert saved.items() < replicates_in(tmp_path / "study/checkpoint").items()
    expected = ig.bootstrap(data, n_edges=20, n_replicates=6)
    assert_same_study(ig.load(tmp_path / "study/result"), expected)
