"""`recurrence` is adjusted by what recurs between two halves of the study's own rows."""

import re

import numpy as np
import pytest
from scipy import special

import iggl_dask as ig
from benchmarks.default_graph_data import bursty_tree
from iggl_dask.design.resampling import Half
from iggl_dask.selection import halves
from tests.samples import edge_set

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
WORDS = bursty_tree(1, 2000, 400).data
OPTIONS = {"route": "wide", "count_noise": 0, "n_replicates": 4}


def log_odds_in(study):
    return special.logit(study.stable_edges(1e-9)["recurrence"].dropna())


def test_the_halves_are_fitted_as_if_they_were_given_alone(monkeypatch, tmp_path):
    plain = ig.bootstrap(WORDS, **OPTIONS)
    monkeypatch.setattr(halves, "FEWEST_EDGES", 1)
    monkeypatch.setattr(halves, "shift_from", lambda *_: 0.5)
    study = ig.bootstrap(WORDS, checkpoint=tmp_path, **OPTIONS)
    n_tried, percent = re.search(r"the (\d+) edges that half.* (\d+)%", study.notes[-1]).groups()
    other, own = (
        edge_set(ig.fit(WORDS[Half(0, number).has(np.arange(2000))], route="wide", count_noise=0))
        for number in (0, 1)
    )
    assert int(n_tried) == pytest.approx(len(own), rel=0.1)
    assert int(percent) / 100 == pytest.approx(len(own & other) / len(own), abs=0.05)
    shifts = (log_odds_in(study) - log_odds_in(plain))[log_odds_in(plain) < 10]
    np.testing.assert_allclose(shifts, 0.5, atol=1e-6)

    monkeypatch.setattr(halves, "run_of_half", None)  # a checkpoint has the shift
    resumed = ig.bootstrap(WORDS, checkpoint=tmp_path, **OPTIONS)
    np.testing.assert_array_equal(resumed.recurrence, study.recurrence)


def test_a_study_that_cannot_be_halved_says_so(monkeypatch):
    monkeypatch.setattr(halves, "FEWEST_EDGES", 1)
    scan = ig.scan(WORDS, route="wide", count_noise=0)
    assert "rougher" in ig.bootstrap(scan, n_replicates=2).notes[-1]
    assert "rougher" in ig.bootstrap(WORDS, groups=np.arange(2000) // 400, **OPTIONS).notes[-1]


@pytest.mark.parametrize("true_shift", [-0.7, 0.0, 1.0])
def test_the_shift_is_found(true_shift):
    rng = np.random.default_rng(0)
    log_odds = np.append(rng.normal(-0.5, 1.5, 50_000), np.inf)  # the last is a forced edge
    has_recurred = rng.random(len(log_odds)) < special.expit(log_odds + true_shift)
    assert halves.shift_from(log_odds, has_recurred) == pytest.approx(true_shift, abs=0.04)
