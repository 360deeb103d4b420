"""How many hidden factors and how much counting noise to remove, judged by the default graph.

Each candidate gets its pruned graph. The best has the lowest PIC as a model of the observed S.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from iggl_dask.covariance.candidates import closest
from iggl_dask.covariance.chance import level_of_one_in
from iggl_dask.covariance.corrections import loadings_of, room_for_noise
from iggl_dask.glasso import ROUGH_TOL, inverse_of
from iggl_dask.search.evidence import MOST_NOISE_SHARE, Evidence
from iggl_dask.search.precision import OnEdges
from iggl_dask.search.rounds import Question, search
from iggl_dask.search.scores import pic
from iggl_dask.search.thresholds import Goal

# The default graph's usual settings, so that these choices do not move with the user's.
_GOAL = Goal(fdr=0.1, min_size=0.25)
# A count is no linear function of its latent value, which acts as a little more noise.
_MOST_NOISE = 1.2
_NOISE_STEPS = (0.0, 0.25, 0.5, 0.75, 0.875, 1.0)  # of the most that there is room for
_NEGLIGIBLE_SHARE = 0.1  # of a variance; so little noise changes no graph
_TRIAL_SIZE = 150  # variables; each trial then takes a few hundredths of a second
_REAL = 3.0  # about the level that makes an edge
# More factors would take the graph's own structure.
_MOST_FACTORS = 30
_VARIABLES_PER_FACTOR = 8
_JUDGED = 500  # variables
_COUNTS_TRIED = 3  # at the widest gaps between eigenvalues


def noise_multiple(evidence: Evidence) -> float:
    """The multiple of the Poisson noise, `evidence.noise_shares`, that explains S best.

    It is judged among the most strongly linked variables, since only they can show it.
    """
    members = _most_linked(evidence)
    if not len(members):
        return 0.0
    trial = evidence.read_among(members)
    shares = trial.noise_shares
    most = min(_MOST_NOISE, room_for_noise(trial.observed, shares, trial.chance.n, trial.varying))
    multiples = [most * step for step in _NOISE_STEPS]
    if most * shares.max() < _NEGLIGIBLE_SHARE:
        return 0.0
    # All are tried, because the score can have a second, false minimum near the top.
    return min(
        multiples, key=lambda multiple: _score(replace(trial, noise_shares=multiple * shares))
    )


def most_factors(evidence: Evidence) -> int:
    return min(_MOST_FACTORS, int(np.count_nonzero(evidence.bands)) // _VARIABLES_PER_FACTOR)


def are_common_causes(evidence: Evidence, vectors: np.ndarray) -> np.ndarray:
    """Whether most pairs of each eigenvector's leading variables correlate beyond chance.

    A pair of near-copies, or the rare words of one row, can make a large eigenvalue too.
    """
    leading = _leaders(vectors, min(_VARIABLES_PER_FACTOR, len(evidence.varying)))
    j, k = (leading[:, ends].ravel() for ends in np.triu_indices(leading.shape[1], 1))
    correlations = evidence.observed.read(j, k) / evidence.spread[j] / evidence.spread[k]
    levels = evidence.chance.levels(j, k, correlations)
    medians = np.median(levels.reshape(len(vectors), -1), axis=1)
    return medians > level_of_one_in(max(math.comb(np.count_nonzero(evidence.bands), 2), 20))


def factor_trials(
    evidence: Evidence, values: np.ndarray, vectors: np.ndarray
) -> tuple[Evidence, list[np.ndarray]]:
    """The evidence on which to judge the factors, and the loadings of each count that is tried.

    Many variables are judged by the leading ones of the vectors that stand out.
    """
    m = np.count_nonzero(evidence.bands)
    members = evidence.varying
    stands_out = are_common_causes(evidence, vectors)[:-1]
    # Up to this, an eigenvalue is the sampling noise of independent columns.
    stands_out &= values[:-1] > (1 + math.sqrt(m / evidence.chance.n)) ** 2
    gaps = np.argsort(values[1:] / values[:-1], kind="stable")
    counts = [0, *(1 + gaps[stands_out[gaps]][:_COUNTS_TRIED]).tolist()]
    if len(members) > _JUDGED:
        standing_out = vectors[:-1][stands_out] if stands_out.any() else vectors[-1:]
        members = np.unique(_leaders(standing_out, _JUDGED // len(standing_out)))
    n_varying = len(evidence.varying)
    trials = [loadings_of(values[:n], vectors[:n], n_varying)[:, members] for n in counts]
    return evidence.read_among(members), trials


def factor_count(evidence: Evidence, trials: list[np.ndarray]) -> int:
    """The number of hidden factors that explains S best, which may be none."""
    return len(min(trials, key=partial(_score, evidence))) if len(trials) > 1 else 0


def _leaders(vectors: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-np.abs(vectors), axis=1, kind="stable")[:, :count]


def _score(evidence: Evidence, loadings: np.ndarray | None = None) -> float:
    """PIC of the correlations from `Evidence.read_among`, under W⁻¹ + diag(noise) + LᵀL."""
    m = len(evidence)
    hidden = evidence.hidden
    if loadings is None:
        loadings = np.empty((0, m))
    S = evidence.observed.whole.read_among()
    observed = S.plus_outer(loadings, -1.0)
    rest = replace(evidence, observed=observed, hidden=np.vstack([hidden, loadings]))
    ended = search(Question(rest, _GOAL))
    precision = OnEdges(rest, ended.known, ended.tests).refitted(ROUGH_TOL).solution.precision
    model = inverse_of(precision, np.ones(m)) + loadings.T @ loadings
    model += np.diag(evidence.noise_shares)
    correlation = S.entries
    inverse = np.linalg.inv(model)
    fit = np.linalg.slogdet(model)[1] + np.vdot(inverse, correlation)
    # Nothing was observed along the hidden directions, so the likelihood leaves them out.
    along = np.linalg.qr(hidden.T).Q
    weights = inverse @ along
    information = along.T @ weights
    fit += np.linalg.slogdet(information)[1]
    fit -= np.trace(np.linalg.solve(information, weights.T @ correlation @ weights))
    # A loading costs what an edge does, or an observed hub would be taken for a hidden factor.
    return pic(evidence.chance.n * fit, (precision.nnz - m) // 2 + loadings.size, m)


def _most_linked(evidence: Evidence) -> np.ndarray:
    """Some variables with their two closest ones; none if noise would make under one false edge.

    Through a variable with a share s of noise, two neighbours correlate by r₁·r₂·s/(1 − s) more
    than a graph on the observed S expects.
    """
    m = len(evidence)
    everyone = np.arange(m)
    if len(evidence.varying) < 3:
        return everyone[:0]
    nearest, sizes = closest(evidence.observed, 2)
    # What chance could give does not count, or rare columns would lead.
    needed = evidence.chance.needed(everyone.repeat(2), nearest.ravel(), np.ones(2 * m), _REAL)
    product = np.where(sizes > needed.reshape(m, 2), sizes, 0.0).prod(axis=1)
    shares = np.minimum(evidence.noise_shares, MOST_NOISE_SHARE)
    excess = product * shares / (1 - shares) * math.sqrt(evidence.chance.n)
    if np.sum(special.ndtr(excess - _REAL) - special.ndtr(-_REAL)) < 1:
        return everyone[:0]
    order = np.argsort(-excess, kind="stable")
    order = order[evidence.noise_shares[order] > 0]
    trios = np.column_stack([order, nearest[order]])
    is_real = np.column_stack([np.ones(len(order), bool), sizes[order] > 0])
    listed = trios[is_real]
    _, first_places = np.unique(listed, return_index=True)
    return np.sort(listed[np.sort(first_places)][:_TRIAL_SIZE])
