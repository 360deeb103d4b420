"""Against what release 7fa8baf gave for counts with two rare columns."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import iggl_dask as ig
from tests.samples import UNCORRECTED

FIXTURE = Path(__file__).parents[1] / "fixtures" / "counts_v1"
DATA, EXPECTED = np.load(FIXTURE / "data.npy"), dict(np.load(FIXTURE / "expected.npz"))


@pytest.mark.parametrize(
    ("name", "target"), [("at_lam", {"lam": 0.03}), ("by_pic", {"select": "pic"})]
)
def test_options_give_the_released_estimator(name, target):
    graph = ig.fit(DATA, **target, **UNCORRECTED)
    np.testing.assert_allclose(graph.precision.toarray(), EXPECTED[name], atol=1e-8)
    assert abs(ig.fit(DATA, **target).precision - graph.precision).max() > 0.01


def test_a_released_checkpoint_resumes_under_its_own_rules(tmp_path):
    """It holds the path of a default study, and one replicate."""
    folder = shutil.copytree(FIXTURE / "checkpoint", tmp_path / "checkpoint")
    for n_replicates in (2, 3):
        study = ig.bootstrap(DATA, n_replicates=n_replicates, checkpoint=folder)
    np.testing.assert_array_equal(study.frequency, EXPECTED["frequency"])
    np.testing.assert_allclose(study.graph.precision.toarray(), EXPECTED["by_pic"], atol=1e-8)
    assert "rules of the earlier release" in " ".join(study.notes)
    with pytest.raises(ig.InputError, match="factors was 0 and is now 1"):
        ig.bootstrap(DATA, factors=1, checkpoint=folder)
