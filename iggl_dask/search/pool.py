"""The pairs among which a replicate chooses: the graph's edges, and their *rivals*.

A replicate has the sampling error twice. Among millions of pairs, very many would then pass by
chance thresholds that were set for it once, and would push true edges out. So a replicate does not
search. It regresses once on the pool, and prunes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.search.correlations import Correlations
from iggl_dask.search.edge_tests import EdgeTests, Tested
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import entries, mirrored, no_pairs, pairs_in
from iggl_dask.search.pruning import AT_LAST, WHILE_GROWING, pruned
from iggl_dask.search.rounds import Question, measured
from iggl_dask.search.slots import Proxies, Slots, blocks_of, proxies_of, unread_pairs
from iggl_dask.search.team import ALONE, Team
from iggl_dask.search.thresholds import Thresholds
from iggl_dask.search.trials import Absent

_RIVALS_EACH = 1  # for each variable
_RIVAL_FROM = 0.7  # of both thresholds
_LARGEST_SIZE = 1 - 1e-6


class Chosen(NamedTuple):
    """A replicate's edges, and the correlations that they were tested on."""

    known: Correlations
    tests: Tested


@dataclass(frozen=True)
class Pool:
    """All that the full data decides for the replicates. They differ only in S at the `pairs`."""

    slots: Slots
    proxies: Proxies
    thresholds: Thresholds
    pairs: sparse.csr_array  # below the diagonal: each that a regression or a proxy uses
    filling: np.ndarray  # at those, and then on the diagonal: what fills in hidden directions
    places: sparse.csr_array  # symmetric; the position in `filling` of each entry
    # On Fisher's scale, by how much each edge's size in the graph exceeds that by regressions.
    shifts: sparse.csr_array
    n_rivals: int
    n_unread: int  # of the `pairs`, which count as 0

    def chosen(self, evidence: Evidence, within: sparse.csr_array | None = None) -> Chosen:
        """From a replicate's evidence. With `within`, an earlier pass's W, only its edges count."""
        known = self._correlations(evidence)
        edge_tests = self._tested(evidence, known, within)
        easing = (*WHILE_GROWING, *AT_LAST)
        tests = pruned(evidence, edge_tests, self.thresholds, None, easing)
        shifts = entries(self.shifts, *pairs_in(tests.edges))
        return Chosen(known, replace(tests, sizes=np.tanh(_fisher(tests.sizes) + shifts)))

    def _correlations(self, evidence: Evidence) -> Correlations:
        j, k = self.pairs.tocoo().coords
        correlations = evidence.observed.read(j, k) / evidence.spread[j] / evidence.spread[k]
        values = np.append(correlations, 1 - evidence.noise_shares) + self.filling
        parts = values[self.places.data], self.places.indices, self.places.indptr
        return Correlations(sparse.csr_array(parts, self.places.shape))

    def _tested(
        self, evidence: Evidence, known: Correlations, within: sparse.csr_array | None
    ) -> EdgeTests:
        blocks = blocks_of(evidence, known, self.slots, self.proxies, ALONE)
        tests = EdgeTests(evidence, self.slots, blocks, self.thresholds.dispersions, ALONE)
        if within is not None:
            j, k = self.slots.ends
            tests.drop(np.flatnonzero(entries(within, j, k) == 0))
        return tests


def pool_of(question: Question, sized: sparse.csr_array, team: Team) -> Pool:
    """`question` has the graph's thresholds, and its W as `within`. `sized` has its edges' sizes.

    The pool follows from those and S alone, and so is the same whatever the search had read.
    """
    evidence, thresholds = question.evidence, question.rule
    assert isinstance(thresholds, Thresholds)
    graph = measured(question, team)
    lower = replace(
        thresholds, levels=_RIVAL_FROM * thresholds.levels, sizes=_RIVAL_FROM * thresholds.sizes
    )
    absent = Absent(evidence, graph.known, graph.tests, lower, no_pairs(len(evidence)))
    rivals = absent.likeliest(_RIVALS_EACH, 1.0, team)

    slots = Slots.of(evidence, graph.known, graph.tests.edges + rivals)
    needed = unread_pairs(graph.known, slots.marks > graph.tests.marks, slots.marks, team)
    known = graph.known.with_table(evidence, evidence.observed.read_table(needed))
    proxies = proxies_of(evidence, slots, graph.tests.slopes)
    pairs = _pairs_used(slots, proxies, known)

    m = len(evidence)
    j, k = pairs.tocoo().coords
    j, k = np.append(j, np.arange(m)), np.append(k, np.arange(m))
    half = sparse.csr_array((np.arange(1, len(j) + 1), (j, k)), (m, m))
    places = sparse.csr_array(half + sparse.tril(half, -1).T).sorted_indices()
    places.data -= 1  # a zero would have been dropped
    filling = known.at(j, k) - entries(known.as_read, j, k)
    pool = Pool(
        slots,
        proxies,
        thresholds,
        pairs,
        filling,
        places,
        no_pairs(m),
        rivals.nnz // 2,
        known.n_unread,
    )

    # A replicate cannot afford the graph's exact refit. To first order, that moves it as much.
    blocks = blocks_of(evidence, known, slots, proxies, team)
    by_regressions = EdgeTests(evidence, slots, blocks, thresholds.dispersions, team)
    by_regressions.drop(np.flatnonzero(entries(rivals, *slots.ends)))
    j, k = slots.ends[:, by_regressions.is_kept]
    root = np.sqrt(sized.diagonal())
    in_graph = -entries(sized, j, k) / root[j] / root[k]
    shifts = _fisher(in_graph) - _fisher(by_regressions.sizes[by_regressions.is_kept])
    return replace(pool, shifts=mirrored(j, k, shifts, m).sorted_indices())


def _pairs_used(slots: Slots, proxies: Proxies, known: Correlations) -> sparse.csr_array:
    """Those within each regression; and those of its members with its proxies' terms, if known."""
    slot, term = np.nonzero(proxies.weights)
    places = slots.owners[slot], proxies.terms[slot, term]
    terms = sparse.csr_array((np.ones(len(slot), bool), places), slots.marks.shape)
    members = sparse.csr_array(slots.marks.T)
    with_terms = members @ terms
    used = members @ slots.marks + (with_terms + with_terms.T).multiply(known.matrix != 0)
    return sparse.tril(used, -1, format="csr").sorted_indices()


def _fisher(sizes: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(sizes, -_LARGEST_SIZE, _LARGEST_SIZE))
