"""The one jackknife: edges' sizes with each batch of whole groups left out in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._sizes import Weighed
from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.moments import Moments
from iggl_dask.fitting.point import Point
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.edge_tests import Tested
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.rounds import Question, measured
from iggl_dask.search.thresholds import Thresholds
from iggl_dask.selection.batching import n_batches_for
from iggl_dask.selection.runner import Runner, filling_of

FEWEST_UNITS = 5
_MOST_BATCHES = 128  # each costs a regression of every variable, and they give an error to 6%
Adjust = Callable[[Candidates], Candidates]


class Sizes(NamedTuple):
    """Partial correlations, in the order of the edges' first ends and then their second."""

    estimates: np.ndarray
    deviations: np.ndarray  # batches × edges; their squares add up to the variances
    model_errors: np.ndarray  # the standard errors that the search would give them
    weight: float
    n_batches: int  # that have rows


@dataclass(frozen=True)
class _Sample(Weighed):
    """One runner's rows, as a task needs them."""

    moments: Moments
    batches: Batches
    evidence: Evidence
    support: sparse.csr_array
    adjust: Adjust | None

    def tested(self, weights: np.ndarray) -> Tested:
        S = self.batches.reweighted(self.moments, weights).covariance
        assert isinstance(S, Candidates)
        evidence = replace(self.evidence, observed=self.adjust(S) if self.adjust else S)
        thresholds = Thresholds.lowest(evidence.bands, 0.0)
        return measured(Question(evidence, thresholds, within=self.support)).tests


def jackknifed(
    runners: Sequence[Runner],
    pooled: Scan,
    point: Point,
    support: sparse.csr_array,
    noise_shares: np.ndarray,
    adjustments: Sequence[Adjust | None] | None = None,
) -> list[Sizes]:
    """Each runner's rows are measured alike: with one support, and one filling of cells."""
    engine = runners[0].run.engine
    chance = pooled.problem.solve_spec.chance
    assert chance is not None
    at = filling_of(pooled, point)
    pairs = sparse.tril(support @ support, format="csr").sorted_indices()
    n_batches = n_batches_for(pairs, min(pooled.problem.n_units, _MOST_BATCHES))
    shares = np.array_split(np.arange(n_batches), min(engine.slots, n_batches))
    one_band = np.ones(len(noise_shares), int)
    no_directions = np.empty((0, len(noise_shares)))

    tasks = []
    for runner, adjust in zip(runners, adjustments or [None] * len(runners), strict=True):
        moments = runner.moments_at(at)
        batches = runner.run.rows.read_batches(moments, at, pairs, n_batches)
        S = batches.listed(np.ones(n_batches))
        evidence = Evidence(S, noise_shares, chance, one_band, no_directions)
        sample = _Sample(replace(moments, covariance=S), batches, evidence, support, adjust)
        kept = engine.keep("batches", sample)
        for numbers in shares:
            tasks.append(engine.call("jackknife", _left_out, numbers, lazy=[kept], spread=True))

    results = engine.compute("Testing the edges", tasks)
    found = []
    for start in range(0, len(results), len(shares)):
        parts = results[start : start + len(shares)]
        found.append(parts[0]._replace(deviations=np.vstack([part.deviations for part in parts])))
    return found


def _left_out(numbers: np.ndarray, sample: _Sample) -> Sizes:
    """With the deviations of these batches alone."""
    batches = sample.batches
    whole = sample.tested(np.ones(len(batches)))
    deviations = np.zeros((len(numbers), len(whole.sizes)), np.float32)
    for row, number in enumerate(numbers):
        share = batches.weights[number] / batches.weights.sum()
        if 0 < share < 1:
            without = sample.tested(1.0 * (np.arange(len(batches)) != number))
            deviations[row] = np.sqrt(1 - share) * (without.sizes - whole.sizes)
    n_batches = int(np.count_nonzero(batches.weights))
    return Sizes(whole.sizes, deviations, whole.standard_errors, sample.moments.weight, n_batches)
