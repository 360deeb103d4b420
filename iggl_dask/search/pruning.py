"""Dropping the edges that fail the thresholds, a few at a time."""

import itertools
from collections.abc import Sequence

import numpy as np

from iggl_dask.search.edge_tests import EdgeTests, Tested
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.thresholds import SPARED, Goal, Thresholds, thresholds_for

# The share of its level that an edge needs, turn by turn. At first many edges mask each other.
WHILE_GROWING = (0.7, 0.8, SPARED)
AT_LAST = (1.0,)
_VOTING = 16  # turns in which an edge goes only if both its ends drop it


def pruned(
    evidence: Evidence,
    tests: EdgeTests,
    thresholds: Thresholds,
    goal: Goal | None,
    easing: Sequence[float],
) -> Tested:
    """Drop edges until all pass the last of `easing`. With a goal, thresholds follow the edges."""
    shares = list(easing)
    for turn in itertools.count():
        if goal:
            thresholds = _thresholds_of(goal, evidence, tests, thresholds.dispersions)
        # Each turn takes the next share at which some edge fails. The last one stays.
        for share in list(shares):
            eased = thresholds.eased(share)
            failing = tests.failing(eased)
            if len(shares) > 1:
                shares.pop(0)
            if len(failing):
                break
        if not len(failing):
            break
        tests.drop(_chosen(tests, eased, failing, turn))
    return tests.result(thresholds)


def _thresholds_of(
    goal: Goal, evidence: Evidence, tests: EdgeTests, dispersions: np.ndarray
) -> Thresholds:
    edges = tests.on_trial()
    bands = tests.bands[:, edges]
    sizes = np.abs(tests.sizes[edges])
    return thresholds_for(goal, evidence, dispersions, bands, tests.levels[edges], sizes)


def _chosen(tests: EdgeTests, thresholds: Thresholds, failing: np.ndarray, turn: int) -> np.ndarray:
    """The edges to drop in this turn. There is always one, so the turns end."""
    if turn >= _VOTING:
        return failing
    voted_out = tests.voted_out(thresholds, failing)
    return voted_out if len(voted_out) else failing
