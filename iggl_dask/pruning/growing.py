"""The default graph's edges among very many variables, from regressions on their neighbours.

A generous proposal would be mostly chance pairs here, and each refit of it would take minutes. So
the graph grows from nothing, and is refitted only at the end. docs/method.md explains the method.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel
from iggl_dask.covariance.chance import Chance
from iggl_dask.pruning.edge_tests import NodewiseTests
from iggl_dask.pruning.evidence import Evidence, pattern
from iggl_dask.pruning.residuals import Pairs, Residuals, sampled_pairs
from iggl_dask.pruning.thresholds import PINNED, RIDGES, Thresholds, with_bars

_MOST_ROUNDS = 100  # a backstop: the growth falls under the next share long before
_WORTH_ANOTHER = 0.02  # the growth of the graph through the last round
_EASE = 0.85  # of the level, for a pair to be tried; its other neighbours may yet lift it
_RUNNER_UP = 0.5  # of the level and of the size
_RUNNERS_UP_EACH = 8, 4, 2  # for each variable; with fewer, edges seem more stable than they are
_TESTS = 1.5  # what a pair's two tests, which are much alike, count as
_SAMPLED_PAIRS = 30_000
# In standard errors of a variance. Rare columns repeat each other by chance, and this parts them.
_RIDGE = 0.2
_COPY = 2  # ridges; a variable with no more left than this is a function of its neighbours


def nodewise_ridge(chance: Chance) -> np.ndarray:
    # The slope lets their order, and not rounding error, decide between equal columns.
    return _RIDGE * chance.errors_of_variances() * np.linspace(1, 1.001, len(chance.informed))


def grow(
    evidence: Evidence,
    wishes: tuple[float, float] | None,
    given: Thresholds | None,
    within: sparse.csr_array | None,
    among: sparse.csr_array | None = None,
) -> tuple[sparse.csr_array, Thresholds, NodewiseTests]:
    """The edges, thresholds and last tests.

    With `within`, an earlier fit, edges only go. With `among`, only those candidates are tried.
    """
    m, ridge = len(evidence.noise), nodewise_ridge(evidence.chance)
    found = given or Thresholds(evidence.observed.level, 0, 1.0, 1.0, 0.0, 0.0, np.zeros(m))
    nothing = tried = failed = sparse.csr_array((m, m), dtype=bool)
    support, n_before, tried_at = nothing if evidence.free is None else evidence.free, 0, np.inf
    if within is not None:
        support = within != 0
    partners = evidence.observed.partners() if within is None else None
    is_open = True if among is None else evidence.observed.marks(among)
    for number in range(_MOST_ROUNDS + 1):
        while True:
            tests = NodewiseTests(evidence.widened(found.dispersion), support, ridge)
            found = (
                with_bars(found, tests, int(_TESTS * evidence.n_pairs), *wishes)
                if wishes
                else found
            )
            weak = tests.weak(found.level, found.size)
            if not weak.any():
                break
            support = pattern(tests.rows[~weak], tests.columns[~weak], m)
        if (
            within is not None
            or number == _MOST_ROUNDS
            or support.nnz < (1 + _WORTH_ANOTHER) * n_before
        ):
            break
        residuals, n_before = _Unexplained(evidence, tests, partners, is_open), support.nnz
        if wishes:
            dispersion = residuals.dispersion()
            found = replace(found, dispersion=dispersion, background=dispersion)
        # The level falls as the graph grows, and a pair that failed a higher one may pass now.
        if found.level < (1 - _WORTH_ANOTHER) * tried_at:
            failed, tried_at = nothing, found.level
        back = residuals.returning(_EASE * found.level, found.size, found.dispersion, failed)
        if not back.nnz:
            break
        support, tried, failed = support + back, tried + back, failed + back
    # A refit would take long to find that it has no solution.
    if (tests.conditional < _COPY * np.maximum(ridge, RIDGES[0])).any():
        ridge = np.maximum(ridge, RIDGES[0] * (tests.conditional < PINNED))
    else:
        ridge = found.ridge
    found = replace(found, n_proposed=found.n_proposed or tried.nnz // 2, ridge=ridge)
    return support, found, tests


def with_runners_up(
    evidence: Evidence, found: Thresholds, fit: sparse.csr_array, most_pairs: int
) -> sparse.csr_array:
    """A grown graph, and the absent pairs that come nearest to being edges of it.

    They are fewer if over `most_pairs` pairs would have a neighbour in common.
    """
    tests = NodewiseTests(evidence.widened(found.dispersion), fit, nodewise_ridge(evidence.chance))
    residuals, edges = _Unexplained(evidence, tests, evidence.observed.partners()), fit != 0
    bars = _RUNNER_UP * found.level, _RUNNER_UP * found.size
    for count in _RUNNERS_UP_EACH:
        guide = edges + residuals.returning(*bars, found.dispersion, edges, count)
        if (guide @ guide).nnz <= 2 * most_pairs:
            break
    return guide


class _Unexplained(Residuals):
    """A pair's residual is what is left of it by the regression of the less explained variable."""

    def __init__(
        self,
        evidence: Evidence,
        tests: NodewiseTests,
        partners: sparse.csr_array,
        is_open: np.ndarray | bool = True,
    ) -> None:
        super().__init__(evidence, tests.slopes != 0, tests.conditional)
        self._slopes, self._conditional, self._partners = tests.slopes, tests.conditional, partners
        self._is_open = is_open

    def _sample(self) -> Pairs:
        S, spread = self._evidence.observed, self._evidence.spread
        j, k = sampled_pairs(len(spread), _SAMPLED_PAIRS)
        own, other = np.where(self._conditional[j] >= self._conditional[k], [j, k], [k, j])
        terms = sparse.coo_array((sparse.eye_array(len(spread), format="csr") - self._slopes)[own])
        ends = terms.col, other[terms.row]
        correlations = S.at(*ends) / spread[ends[0]] / spread[ends[1]]
        return j, k, np.bincount(terms.row, terms.data * correlations, len(j))

    def _beyond(
        self, excluded: sparse.csr_array, near: sparse.csr_array, size: float, least: float
    ) -> Iterator[Pairs]:
        """A pair that is no candidate counts as 0 here; what returns is tested with its value."""
        S, slopes, both = self._evidence.observed, self._slopes, self._partners
        j, k, correlations = S.pairs(1 / self._evidence.spread)
        regressions = slopes.indptr, slopes.indices, slopes.data, self._conditional
        residuals = _explain(both.indptr, both.indices, both.data, correlations, *regressions)
        is_large = (np.abs(residuals) > size * self._root[j] * self._root[k]) & ~S.marks(excluded)
        linked = np.flatnonzero(S.marks(near))
        residuals[linked] /= self._left[j[linked]] * self._left[k[linked]]
        kept = np.flatnonzero(is_large & self._is_open & (np.abs(residuals) > least))
        yield j[kept], k[kept], residuals[kept]


@kernel
def _explain(
    starts: np.ndarray, partners: np.ndarray, places: np.ndarray, correlations: np.ndarray,
    slope_starts: np.ndarray, neighbours: np.ndarray, slopes: np.ndarray, conditional: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """C_jk − Σ_l β_jl·C_lk for each candidate, of whose variables j is the less explained."""
    residuals, with_k = correlations.copy(), np.zeros(len(conditional))
    for k in range(len(conditional)):
        for entry in range(starts[k], starts[k + 1]):
            with_k[partners[entry]] = correlations[places[entry]]
        for entry in range(starts[k], starts[k + 1]):
            j = partners[entry]
            if conditional[j] > conditional[k] or (conditional[j] == conditional[k] and j > k):
                for term in range(slope_starts[j], slope_starts[j + 1]):
                    residuals[places[entry]] -= slopes[term] * with_k[neighbours[term]]
        for entry in range(starts[k], starts[k + 1]):
            with_k[partners[entry]] = 0.0
    return residuals
