"""The default graph's edges: propose, refit, prune. docs/method.md explains the method."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.glasso import ROUGH_TOL, Solution, refit
from iggl_dask.pruning.edge_tests import EdgeTests
from iggl_dask.pruning.evidence import Evidence, pattern
from iggl_dask.pruning.growing import grow
from iggl_dask.pruning.proposal import proposal_at, propose
from iggl_dask.pruning.residuals import ResidualsOfFit
from iggl_dask.pruning.thresholds import PINNED, RIDGES, Thresholds, with_bars

_EASING = (0.6, 0.8)  # of the thresholds in the first rounds, while many edges mask each other
_MOST_RETURNS = 6  # rounds in which absent pairs may come back
_FEW = 0.1  # the share of edges whose dropping leaves a fit settled enough to read its residuals
_WORTH_ANOTHER_RETURN = 0.02  # the growth of the graph through the last one
# Among fewer variables, edges can stand in for a wrong filling of the hidden directions. So two
# starts are tried, and the one that ends with fewer edges and smaller residuals wins.
_ONE_START_FROM = 60
_UNFELT = 0.05  # standard errors, in a variance
_MOST_FILLINGS = 50  # a graph that needs more cannot tell the fillings apart, so any will do
_MOST_SWEEPS = 150  # a refit that needs more is too near to having no solution


def prune(
    evidence: Evidence,
    fdr: float,
    min_size: float,
    tol: float,
    given: Thresholds | None = None,
    within: sparse.csr_array | None = None,
) -> tuple[Solution, Thresholds]:
    """The unpenalised fit on the edges that pass. With `within`, an earlier fit, edges only go."""
    wishes = None if given else (fdr, min_size)
    if isinstance(evidence.observed, Candidates):
        support, found, _ = grow(evidence, wishes, given, within)
        start = evidence.no_edges() if within is None else within
        solution, ridge = _refit(evidence, support, start, found.ridge, tol)
        return solution, replace(found, ridge=ridge)
    starts = [evidence if within is None else evidence.given(within)]
    if within is None and evidence.has_hidden and len(evidence.noise) < _ONE_START_FROM:
        starts.append(evidence.given_no_edges())
    ends = [
        _finished(_Pruning(evidence, start, wishes, given, within), tol, within is None)
        for start in starts
    ]
    return min(ends, key=lambda end: end[0].precision.nnz * end[1].background)


def grown_among(evidence: Evidence, given: Thresholds, pairs: sparse.csr_array) -> Solution:
    """A replicate's edges, from these candidates. A refit would cost many times more."""
    precision = grow(evidence, None, given, None, pairs)[2].precision(evidence.spread)
    return Solution(precision, math.nan, math.nan, [math.nan], 0, True)


def _finished(state: "_Pruning", tol: float, may_grow: bool) -> tuple[Solution, Thresholds]:
    if may_grow:
        for ease in _EASING:
            state.round(ROUGH_TOL, ease)
        n_before = 0
        for _ in range(_MOST_RETURNS):
            while state.round(ROUGH_TOL) > _FEW * state.support.nnz:
                pass
            if state.support.nnz < (1 + _WORTH_ANOTHER_RETURN) * n_before:
                break
            n_before = state.support.nnz
            if not state.let_pairs_return():
                break
    for _ in range(_MOST_FILLINGS):
        while state.round(tol):
            pass
        if not state.filling_moved:
            break
    return state.solution, state.found


class _Pruning:
    """A support on its way from the proposal to the result."""

    solution: Solution  # the last refit
    filling_moved: bool  # whether the last step of EM, in `Evidence.given`, was still felt

    def __init__(
        self,
        evidence: Evidence,
        start: Evidence,  # the same, with a first filling of its hidden directions
        wishes: tuple[float, float] | None,  # `fdr` and `min_size`, unless thresholds are given
        given: Thresholds | None,
        within: sparse.csr_array | None,
    ) -> None:
        m = len(evidence.noise)
        self._original, self._wishes = evidence, wishes
        if given is None:
            level, self._warm = propose(start)
            n_proposed = (self._warm.nnz - m) // 2
            self.found = Thresholds(level, n_proposed, np.inf, 1.0, 0.0, 0.0, np.zeros(m))
        else:
            self.found = given
            self._warm = proposal_at(start, given.proposal_level) if within is None else within
        self.support, self._tried = self._warm != 0, sparse.csr_array((m, m), dtype=bool)
        self._evidence = start

    def round(self, tol: float, ease: float = 1.0) -> int:
        """Refit, test and drop. Returns the number of entries that went."""
        evidence, found = self._evidence, self.found
        self.solution, ridge = _refit(evidence, self.support, self._warm, found.ridge, tol)
        self._warm, found = self.solution.precision, replace(found, ridge=ridge)
        if found.dispersion == np.inf:
            found = replace(found, dispersion=ResidualsOfFit(evidence, self._warm).dispersion())
        tests = EdgeTests(evidence.widened(found.dispersion), self._warm, ridge)
        if self._wishes:
            found = with_bars(found, tests, evidence.n_pairs, *self._wishes)
        weak = tests.weak(ease * found.level, ease * found.size)
        self.support = pattern(tests.rows[~weak], tests.columns[~weak], len(ridge))
        self.found, self._evidence = found, self._original.given(self._warm)
        moved = np.abs(self._evidence.observed.variance / evidence.observed.variance - 1).max()
        self.filling_moved = moved * math.sqrt(evidence.chance.n) > _UNFELT
        return int(weak.sum())

    def let_pairs_return(self) -> bool:
        """Give the absent pairs that the last fit explains worst a try. False if there is none."""
        residuals, found = ResidualsOfFit(self._evidence, self._warm), self.found
        if self._wishes:
            # A graph denser than the proposal can explain more than that did.
            background = residuals.dispersion()
            found = replace(
                found, background=background, dispersion=min(found.dispersion, background)
            )
        back = residuals.returning(found.level, found.size, found.background, self._tried)
        self.found, self.support, self._tried = found, self.support + back, self._tried + back
        return back.nnz > 0


def _refit(
    evidence: Evidence,
    support: sparse.csr_array,
    warm: sparse.csr_array,
    ridge: np.ndarray,
    tol: float,
) -> tuple[Solution, np.ndarray]:
    """The fit on `support`, with no more of a ridge than it needs.

    Columns that repeat others have no fit of their own. They get a ridge first, and all the others
    only if that does not help.
    """
    latent, variance = evidence.latent, evidence.observed.variance
    pinned = warm.diagonal() * variance > 1 / PINNED
    *ends, correlations = evidence.correlations(support)
    pinned[np.array(ends)[:, 1 - correlations**2 < PINNED]] = True
    # A failed fit shows more columns that repeat others, so the least ridge is tried twice.
    attempts = [(size, pinned) for size in (0.0, RIDGES[0], *RIDGES[:-1])]
    attempts += [(size, np.ones(len(pinned), bool)) for size in RIDGES]
    for number, (size, among) in enumerate(attempts):
        if number and (ridge >= size * among).all():
            continue
        ridge = np.maximum(ridge, size * among)
        S = latent.with_variance(latent.variance + ridge * variance)
        solution = refit(
            S,
            support,
            warm=warm,
            tol=tol,
            max_iter=_MOST_SWEEPS * (4 if isinstance(S, Candidates) else 1),
        )
        if solution is not None and solution.converged:
            return solution, ridge
        if solution is not None and isinstance(latent, Candidates):
            pinned |= solution.precision.diagonal() * variance > 1 / PINNED
    raise FloatingPointError("the edges have no unpenalised fit, even with a ridge")
