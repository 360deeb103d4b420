"""Filling in S along the hidden directions: the row total's, and any factor's.

Taking those out also takes the graph's own variance in their directions, which leaves a small false
link between every pair. So they are treated as missing data, with a step of EM in each round.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.covariance.corrections import noisy_inverse
from iggl_dask.glasso import ROUGH_TOL
from iggl_dask.search.correlations import Correlations
from iggl_dask.search.edge_tests import Tested
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.precision import OnEdges

UNFILLED_FROM = 500  # variables; the false link is about 1/m
_UNFELT = 0.05  # standard errors, in a variance
_STEPS_WITHOUT_EDGES = 30  # ample unless there are only two or three columns


def has_filling(evidence: Evidence) -> bool:
    return len(evidence.hidden) > 0 and len(evidence.varying) < UNFILLED_FROM


def filled_without_edges(evidence: Evidence, known: Correlations) -> Correlations:
    """As if the variables were independent."""
    for _ in range(_STEPS_WITHOUT_EDGES):
        independent = sparse.diags_array(1 / known.matrix.diagonal(), format="csr")
        known = _filled(evidence, known, independent)
    return known


def filled_by_regressions(evidence: Evidence, known: Correlations, tests: Tested) -> Correlations:
    on_edges = OnEdges(evidence, known, tests)
    if on_edges.definite is on_edges.nodewise:
        return _filled(evidence, known, on_edges.nodewise)
    # A W that is not clearly definite would magnify the regressions' errors.
    return filled_by(evidence, known, on_edges.refitted(ROUGH_TOL).solution.precision)


def filled_by(evidence: Evidence, known: Correlations, precision: sparse.csr_array) -> Correlations:
    """From a definite W in the units of S."""
    standardised = precision * evidence.spread * evidence.spread[:, None]
    return _filled(evidence, known, sparse.csr_array(standardised))


def has_moved(before: Correlations, after: Correlations, n: float) -> bool:
    """Whether by enough to be felt among so many rows."""
    largest_move = np.abs(before.matrix.diagonal() - after.matrix.diagonal()).max()
    return bool(largest_move * math.sqrt(n) > _UNFELT)


def _filled(evidence: Evidence, known: Correlations, precision: sparse.csr_array) -> Correlations:
    """One step of EM, from a definite W on the scale of `known`."""
    varying = evidence.varying
    latent = known.as_read[varying][:, varying].toarray()
    precision = precision[varying][:, varying]
    noise = evidence.noise_shares[varying]
    along = np.linalg.qr((evidence.hidden / evidence.spread).T[varying]).Q
    if noise.any():
        times_inverse, _ = noisy_inverse(precision, noise)
        weights = times_inverse(along)
    else:
        weights = precision @ along
    # What the rest of a row says of its position along the directions, and how surely.
    uncertainty = np.linalg.inv(along.T @ weights)
    estimator = weights @ uncertainty
    shared = (latent + np.diag(noise)) @ estimator
    half = (along @ (estimator.T @ shared + uncertainty) / 2 - shared) @ along.T
    change = half + half.T
    places = varying.repeat(len(varying)), np.tile(varying, len(varying))
    matrix = known.as_read + sparse.csr_array((change.ravel(), places), known.matrix.shape)
    return replace(known, matrix=matrix, unfilled=known.as_read)
