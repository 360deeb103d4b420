"""A positive definite W on the edges that the search found, for a bounded amount of work."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.cholesky import pattern_of
from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.matrix import Covariance
from iggl_dask.glasso import Solution, refit
from iggl_dask.glasso.blocks import connected, from_csr
from iggl_dask.glasso.host import OutOfWorkError, limited_to
from iggl_dask.search.correlations import Correlations
from iggl_dask.search.edge_tests import Tested
from iggl_dask.search.evidence import Evidence

_SMALL = 200  # variables; smaller components are refitted together
# A cheap factor has no larger core than this, and no more fill for each entry of W.
_LARGEST_CORE = 1200
_MOST_FILL = 20
# For one refit, as `Host.tick` counts it.
_WORK = 4e9
_WORK_PER_ENTRY = 3e4
_COPY = 3  # ridges; a variable with no more variance left than this is a function of its neighbours
_PINNED = 0.2  # and with this much it may be one of those neighbours
_LEAST_RIDGE = 0.01  # of a variance, for such variables
_MARGIN = 0.02  # the least eigenvalue of a repaired W, on the scale of a partial correlation
_RANK = 6
_MIXING_STEPS = 200


class Fitted(NamedTuple):
    """W on the edges, in the units of S. Its `gap` is NaN unless all of it is the exact refit."""

    solution: Solution
    nodewise: sparse.csr_array | None  # in that case, the matrix that has the edges' sizes
    ridge: np.ndarray  # the share that was added to each variance so that a refit exists


@dataclass(frozen=True)
class OnEdges:
    """The two ways to a W on the edges of a search."""

    evidence: Evidence
    known: Correlations
    tests: Tested

    @cached_property
    def nodewise(self) -> sparse.csr_array:
        """With the regressions' sizes, on the scale of `known`."""
        return self.tests.precision()

    @cached_property
    def definite(self) -> sparse.csr_array:
        return made_definite(self.nodewise)

    @cached_property
    def rough(self) -> Solution:
        """By the regressions. It costs next to nothing, and is near enough to fill in cells by."""
        latent = _on_edges(self.known, self.tests)
        log_det = _rough_log_det(self.definite)
        return _solution(self.evidence, latent, self.definite, math.nan, log_det)

    def refitted(self, tol: float) -> Fitted:
        """Each component's maximum-likelihood fit where that is cheap, or else its regressions'."""
        evidence, tests = self.evidence, self.tests
        latent = _on_edges(self.known, tests)
        components = connected(tests.edges.nonzero(), np.arange(len(evidence)))
        ridge = _ridge_for_copies(evidence, tests, components)

        groups = np.where(np.bincount(components)[components] > _SMALL, components, -1)
        order = np.argsort(groups, kind="stable")
        definite_blocks, sized_blocks = [], []
        gap = log_det = 0.0
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            S = latent[members][:, members] + sparse.diags_array(ridge[members])
            warm = self.definite[members][:, members]
            exact = cheap_refit(Candidates.of(S), warm, tol)
            if exact:
                definite_blocks.append(exact.precision)
                sized_blocks.append(exact.precision)
                gap += exact.gap
                log_det += exact.log_det
            else:
                definite_blocks.append(warm)
                sized_blocks.append(self.nodewise[members][:, members])
                gap = math.nan
                log_det += _rough_log_det(warm)
                ridge[members] = 0.0

        back = np.argsort(order)
        definite = sparse.block_diag(definite_blocks, "csr")[back][:, back]
        solution = _solution(evidence, latent + sparse.diags_array(ridge), definite, gap, log_det)
        if not math.isnan(gap):
            return Fitted(solution, None, ridge)
        sized = sparse.block_diag(sized_blocks, "csr")[back][:, back]
        return Fitted(solution, in_units(evidence, sized), ridge)


def in_units(evidence: Evidence, precision: sparse.csr_array) -> sparse.csr_array:
    """From the scale of `Correlations` to that of S, and exactly symmetric."""
    scale = sparse.diags_array(1 / evidence.spread)
    half = sparse.triu(scale @ precision @ scale, format="csr")
    return sparse.csr_array(half + sparse.triu(half, 1).T).sorted_indices()


def _on_edges(known: Correlations, tests: Tested) -> sparse.csr_array:
    diagonal = sparse.eye_array(len(tests.conditional), dtype=bool)
    return sparse.csr_array(known.matrix.multiply(tests.edges + diagonal))


def _ridge_for_copies(evidence: Evidence, tests: Tested, components: np.ndarray) -> np.ndarray:
    """A refit would take long to find that copies leave it no solution."""
    is_copy = tests.conditional < _COPY * evidence.ridge
    is_beside_a_copy = np.isin(components, components[is_copy])
    is_pinned = is_beside_a_copy & (tests.conditional < _PINNED)
    return np.where(is_pinned, np.maximum(evidence.ridge, _LEAST_RIDGE), 0.0)


def _solution(
    evidence: Evidence,
    correlations: sparse.csr_array,
    precision: sparse.csr_array,
    gap: float,
    log_det: float,
) -> Solution:
    """From a W and its log determinant on the scale of the `correlations`."""
    return Solution(
        precision=in_units(evidence, precision),
        gap=gap,
        linear=correlations.multiply(precision).sum(),
        log_det_parts=[log_det, -2 * np.log(evidence.spread).sum()],
        n_iter=0,
        converged=True,
    )


def made_definite(precision: sparse.csr_array) -> sparse.csr_array:
    """The matrix with about the least added to its diagonal that leaves it clearly definite.

    With P for the partial correlations, the dual of that problem maximises Σ P_jk·x_j·x_k − Σ|x_j|²
    over vectors x_j no longer than 1. Each step moves them towards P·x, as Wang, Chang and Kolter's
    mixing method does, and a diagonal entry must grow by as much as its vector would.
    """
    m = precision.shape[0]
    diagonal = precision.diagonal()
    scale = sparse.diags_array(diagonal**-0.5)
    partials = sparse.csr_array(sparse.eye_array(m) - scale @ precision @ scale) / (1 - _MARGIN)
    if _largest_eigenvalue(partials) <= 1:
        return precision
    linked = np.flatnonzero(np.diff(precision.indptr) > 1)
    partials = partials[linked][:, linked]
    rough = partials.astype(np.float32)  # twice as fast, and the last eigenvalue is exact
    vectors = np.random.default_rng(0).standard_normal((len(linked), _RANK)).astype(np.float32)
    for _ in range(_MIXING_STEPS):
        pulled = rough @ vectors
        growth = np.maximum(np.sqrt(np.einsum("jk,jk->j", pulled, pulled)), 1)
        pulled *= (0.75 / growth)[:, None]
        vectors *= 0.25
        vectors += pulled
    growth = growth.astype(float)
    scale = sparse.diags_array(growth**-0.5)
    added = np.zeros(m)
    added[linked] = growth * max(_largest_eigenvalue(scale @ partials @ scale), 1) - 1
    return sparse.csr_array(precision + sparse.diags_array(diagonal * added))


def _largest_eigenvalue(matrix: sparse.csr_array) -> float:
    """To within a tenth of the margin."""
    m = matrix.shape[0]
    bound = abs(matrix).sum(axis=1).max()
    if bound <= 1:
        return float(bound)
    if m <= _SMALL:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    from scipy.sparse.linalg import eigsh

    start = np.random.default_rng(0).standard_normal(m)
    return float(eigsh(matrix, 1, which="LA", v0=start, tol=_MARGIN / 10)[0][0])


def cheap_refit(S: Covariance, warm: sparse.csr_array, tol: float) -> Solution | None:
    """The maximum-likelihood fit on the edges of `warm`; None if there is none, or it is costly."""
    if not pattern_of(*from_csr(warm), 0.0, _MOST_FILL * warm.nnz + 1e6, _LARGEST_CORE):
        return None
    places = warm.tocoo().coords
    on_edges = Candidates.of(sparse.coo_array((S.read(*places), places), warm.shape))
    with suppress(OutOfWorkError), limited_to(_WORK + _WORK_PER_ENTRY * warm.nnz):
        for start in (warm, None):  # a nearly singular start can be worse than none
            solution = refit(on_edges, warm, warm=start, tol=tol)
            if solution and solution.converged and solution.precision.nnz == warm.nnz:
                return solution
    return None


def _rough_log_det(precision: sparse.csr_array) -> float:
    """To second order in the edges. Only the history of the objective shows it."""
    diagonal, j, k, values = from_csr(precision)
    return float(np.log(diagonal).sum() + np.log1p(-(values**2) / diagonal[j] / diagonal[k]).sum())
