"""How many hidden factors and how much counting noise to remove, judged by the default graph.

Each candidate gets its pruned graph. The best has the lowest PIC as a model of the observed S.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from iggl_dask.covariance.corrections import loadings_of, room_for_noise, top_factors
from iggl_dask.covariance.matrix import Covariance
from iggl_dask.glasso import inverse_of
from iggl_dask.pruning.evidence import Evidence, pattern
from iggl_dask.pruning.proposal import ROUGH_TOL
from iggl_dask.pruning.rounds import prune
from iggl_dask.pruning.scores import pic

# The default graph's usual settings, so that these choices do not move with the user's.
_FDR, _MIN_SIZE = 0.1, 0.25
# A count is no linear function of its latent value, which acts as a little more noise.
_MOST_NOISE = 1.2
_NOISE_STEPS = (0.0, 0.25, 0.5, 0.75, 0.875, 1.0)  # of the most that there is room for
_NEGLIGIBLE_SHARE = 0.1  # of a variance; so little noise changes no graph
_TRIAL_SIZE = 150  # variables; each trial then takes a few hundredths of a second
_REAL = 3.0  # about the level that makes an edge
_MOST_FACTORS, _VARIABLES_PER_FACTOR = 30, 8  # more would take the graph's own structure
_COUNTS_TRIED = 3  # at the widest gaps between eigenvalues


def noise_multiple(evidence: Evidence) -> float:
    """The multiple of the Poisson noise, `evidence.noise`, that explains S best.

    It is judged among the most strongly linked variables, since only they can show it.
    """
    members = _most_linked(evidence)
    if not len(members):
        return 0.0
    correlation = Covariance.of(evidence.observed.block(members, members, 1 / evidence.spread))
    shares = evidence.noise_shares[members]
    most = min(_MOST_NOISE, room_for_noise(correlation, shares))
    free = None if evidence.free is None else evidence.free[members][:, members]
    hidden = None if evidence.hidden is None else (evidence.hidden / evidence.spread)[:, members]
    trial = Evidence(correlation, shares, evidence.chance.among(members), free, hidden=hidden)
    multiples = [most * step for step in _NOISE_STEPS]
    if most * shares.max() < _NEGLIGIBLE_SHARE:
        return 0.0
    # All are tried, because the score can have a second, false minimum near the top.
    return min(multiples, key=lambda multiple: _score(replace(trial, noise=multiple * shares)))


def factor_count(evidence: Evidence) -> int:
    """The number of hidden factors that explains S best, which may be none."""
    m = len(evidence.noise) - evidence.n_isolated
    most = min(_MOST_FACTORS, m // _VARIABLES_PER_FACTOR)
    values, vectors = top_factors(evidence.observed, most + 1)
    stands_out = np.array([is_common_cause(evidence, vector) for vector in vectors[:-1]], bool)
    # Up to this, an eigenvalue is the sampling noise of independent columns.
    stands_out &= values[:-1] > (1 + math.sqrt(m / evidence.chance.n)) ** 2
    gaps = np.argsort(values[1:] / values[:-1], kind="stable")
    counts = [0, *(1 + gaps[stands_out[gaps]][:_COUNTS_TRIED]).tolist()]

    def score(count: int) -> float:
        return _score(evidence, loadings_of(values[:count], vectors[:count]))

    return min(counts, key=score) if len(counts) > 1 else 0


def is_common_cause(evidence: Evidence, vector: np.ndarray) -> bool:
    """Whether most pairs of an eigenvector's leading variables correlate beyond chance.

    A pair of near-copies, or the rare words of one row, can make a large eigenvalue too.
    """
    leading = np.argsort(-np.abs(vector), kind="stable")[:_VARIABLES_PER_FACTOR]
    j, k = np.triu_indices(len(leading), 1)
    pairs = pattern(leading[j], leading[k], len(vector))
    levels = evidence.chance.levels(*evidence.correlations(pairs))
    return bool(np.median(levels) > -special.ndtri(0.5 / max(evidence.n_pairs, 20)))


def _score(evidence: Evidence, loadings: np.ndarray | None = None) -> float:
    """PIC of the observed correlations under W⁻¹ + diag(noise) + LᵀL."""
    m, spread = len(evidence.noise), evidence.spread
    loadings = np.empty((0, m)) if loadings is None else loadings
    hidden = np.empty((0, m)) if evidence.hidden is None else evidence.hidden
    observed = evidence.observed.plus_outer(loadings * spread, -1.0)
    rest = replace(evidence, observed=observed, hidden=np.vstack([hidden, loadings * spread]))
    precision = prune(rest, _FDR, _MIN_SIZE, ROUGH_TOL)[0].precision
    model = inverse_of(precision, spread) + loadings.T @ loadings + np.diag(evidence.noise_shares)
    correlation = evidence.observed.block(np.arange(m), np.arange(m), 1 / spread)
    inverse = np.linalg.inv(model)
    fit = np.linalg.slogdet(model)[1] + np.vdot(inverse, correlation)
    # Nothing was observed along the hidden directions, so the likelihood leaves them out.
    along = np.linalg.qr((hidden / spread).T).Q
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
    m, everyone = len(evidence.noise), np.arange(len(evidence.noise))
    if m < 3:
        return everyone[:0]
    closest, product = np.empty((m, 2), int), np.empty(m)
    for rows in np.array_split(everyone, math.ceil(m / _TRIAL_SIZE)):
        sizes = np.abs(evidence.observed.block(rows, everyone, 1 / evidence.spread))
        own, product[rows] = np.arange(len(rows)), 1.0
        sizes[own, rows] = -1.0
        for rank in range(2):
            closest[rows, rank] = columns = sizes.argmax(axis=1)
            # What chance could give does not count, or rare columns would lead.
            beyond = sizes[own, columns] - evidence.chance.needed(
                rows, columns, np.ones(len(rows)), _REAL
            )
            product[rows] *= np.where(beyond > 0, sizes[own, columns], 0.0)
            sizes[own, columns] = -1.0
    shares = np.minimum(evidence.noise_shares, 0.9)
    excess = product * shares / (1 - shares) * math.sqrt(evidence.chance.n)
    if np.sum(special.ndtr(excess - _REAL) - special.ndtr(-_REAL)) < 1:
        return everyone[:0]
    order = np.argsort(-excess, kind="stable")
    order = order[evidence.noise[order] > 0]
    listed = np.column_stack([order, closest[order]]).ravel()
    return np.sort(listed[np.sort(np.unique(listed, return_index=True)[1])][:_TRIAL_SIZE])
