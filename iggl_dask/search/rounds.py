"""The search for the default graph's edges. docs/method.md explains the method.

    search = begin(evidence, rule)
    while not search.is_over:
        table = S at the pairs `search.needed`      the caller reads them, wherever the rows are
        search = next_round(search, table)

A round
    1. regresses each variable on its neighbours and its trials,
    2. sets the thresholds, and drops the edges that fail them,
    3. fills in the hidden directions, and measures the dispersion,
    4. puts each variable's most promising absent pairs on trial, and lists the pairs to read.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from iggl_dask._sizes import Weighed
from iggl_dask.covariance.matrix import ends_of, keys_of
from iggl_dask.covariance.pair_table import NO_PAIRS, PairTable
from iggl_dask.search import filling
from iggl_dask.search.correlations import Correlations
from iggl_dask.search.dispersion import dispersions, probes_of
from iggl_dask.search.edge_tests import EdgeTests, Tested
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import no_pairs, pairs_in
from iggl_dask.search.pruning import AT_LAST, WHILE_GROWING, pruned
from iggl_dask.search.slots import Slots, blocks_of, proxies_of, unread_pairs
from iggl_dask.search.team import ALONE, Team
from iggl_dask.search.thresholds import Goal, Thresholds
from iggl_dask.search.trials import Absent

_TRIED_FROM = 0.84  # of the level; the exact test may yet lift a pair
# For each variable, and in each further round. They are few, as each explains some of the others.
_FIRST_TRIALS = 2
_MORE_TRIALS = 1
_WORTH_ANOTHER = 0.005  # the share of new edges in a round
_MOST_GROWING = 20  # rounds
_MOST_ROUNDS = 60  # a graph that needs more cannot tell the fillings apart, so any will do
# Among fewer variables, edges can stand in for a wrong filling of the hidden directions.
_ONE_START_FROM = 60


@dataclass(frozen=True)
class Question:
    """What is to be searched. It stays the same in all rounds."""

    evidence: Evidence
    rule: Goal | Thresholds  # with a goal, the edges set their own thresholds
    within: sparse.csr_array | None = None  # a W whose edges it starts from; they can only go

    @property
    def goal(self) -> Goal | None:
        return self.rule if isinstance(self.rule, Goal) else None

    def first_pairs(self) -> np.ndarray:
        """The keys of the pairs that `begin` takes from S. It has no use for any others."""
        if filling.has_filling(self.evidence):
            varying = self.evidence.varying
            j, k = np.tril_indices(len(varying), -1)
            return keys_of(varying[j], varying[k])
        if self.within is None:
            return NO_PAIRS.keys
        return np.sort(keys_of(*pairs_in(self.within)))


@dataclass(frozen=True)
class Standing:
    """Where a search stands after a round. With the pairs read, it is all that a resume needs."""

    number: int  # of the coming round. Round 0 only measures the edges that the search starts with
    tests: Tested | None  # of the last round
    thresholds: Thresholds
    tried: sparse.csr_array  # the pairs that have had a trial
    coming: sparse.csr_array | None  # the edges and trials of the coming round, if there is one
    is_growing: bool


@dataclass(frozen=True)
class Search(Weighed):
    """A search between two rounds."""

    question: Question
    standing: Standing
    known: Correlations
    probes: sparse.csr_array  # the pairs that measure the dispersion
    slots: Slots | None = None  # of the coming round
    needed: np.ndarray = field(default_factory=lambda: NO_PAIRS.keys)  # the pairs to read for it

    @property
    def is_over(self) -> bool:
        return self.standing.coming is None

    @property
    def tests(self) -> Tested:
        assert self.standing.tests is not None
        return self.standing.tests


def search(question: Question, team: Team = ALONE) -> Search:
    """A whole search, where S is at hand."""
    return _to_the_end(begin(question, team), team)


def begin(question: Question, team: Team) -> Search:
    """The search before round 0. Among very few variables it is tried twice, and is over."""
    evidence = question.evidence
    known = _first_correlations(question, team)
    edges = no_pairs(len(evidence)) if evidence.free is None else evidence.free
    if question.within is not None:
        edges = question.within != 0
    thresholds = question.rule
    if isinstance(thresholds, Goal):
        thresholds = Thresholds.lowest(evidence.bands, 0.0)
    tried = no_pairs(len(evidence))
    standing = Standing(0, None, thresholds, tried, edges, is_growing=question.within is None)
    start = Search(question, standing, known, _probes_for(question))

    if filling.has_filling(evidence) and question.within is not None:
        start = replace(start, known=filling.filled_by(evidence, known, question.within))
    elif filling.has_filling(evidence) and len(evidence.varying) < _ONE_START_FROM:
        second = replace(start, known=filling.filled_without_edges(evidence, known))
        ends = [_to_the_end(_prepared(each, team), team) for each in (start, second)]
        return min(ends, key=_size_and_misfit)
    return _prepared(start, team)


def resume(question: Question, standing: Standing, table: PairTable, team: Team) -> Search:
    """The search that had read this `table` in its rounds. It must be one without filling."""
    assert not filling.has_filling(question.evidence)
    known = _first_correlations(question, team).with_table(question.evidence, table)
    return _prepared(Search(question, standing, known, _probes_for(question)), team)


def next_round(search: Search, table: PairTable, team: Team) -> Search:
    """`table` holds S at the pairs that the search `needed`. The numbers are the module's steps."""
    question = search.question
    evidence = question.evidence
    before = search.standing
    known = search.known.with_table(evidence, table)

    # 1
    assert search.slots is not None
    edge_tests = _regressed(evidence, known, search.slots, before.tests, before.thresholds, team)
    if before.number == 0:
        standing = replace(before, tests=edge_tests.result(before.thresholds))
        return _with_trials(replace(search, standing=standing, known=known), team)

    # 2
    easing = WHILE_GROWING if before.is_growing else AT_LAST
    tests = pruned(evidence, edge_tests, before.thresholds, question.goal, easing)

    # 3
    has_filling_moved = False
    if filling.has_filling(evidence) and before.number < _MOST_ROUNDS:
        filled = filling.filled_by_regressions(evidence, known, tests)
        has_filling_moved = filling.has_moved(known, filled, evidence.chance.n)
        known = filled
    thresholds = tests.thresholds
    if before.is_growing and question.goal:
        found = dispersions(evidence, known, tests, search.probes, team)
        thresholds = replace(thresholds, dispersions=found)
    standing = replace(before, tests=tests, thresholds=thresholds)
    if not before.is_growing and not has_filling_moved:
        return Search(question, replace(standing, coming=None), known, search.probes)

    # 4
    n_new = (tests.edges > search.tests.edges).nnz
    is_worth_another = n_new > _WORTH_ANOTHER * search.tests.edges.nnz
    if not is_worth_another or before.number >= _MOST_GROWING:
        standing = replace(standing, is_growing=False)
    return _with_trials(replace(search, standing=standing, known=known), team)


def measured(question: Question, team: Team = ALONE, earlier: Tested | None = None) -> Search:
    """The edges that a question is `within`, tested and not pruned, where S is at hand.

    The slopes of `earlier` tests make the proxies.
    """
    evidence = question.evidence
    start = begin(question, team)
    known = start.known.with_table(evidence, evidence.observed.read_table(start.needed))
    thresholds = start.standing.thresholds
    assert start.slots is not None
    tests = _regressed(evidence, known, start.slots, earlier, thresholds, team).result(thresholds)
    return Search(question, replace(start.standing, tests=tests, coming=None), known, start.probes)


def _to_the_end(search: Search, team: Team) -> Search:
    S = search.question.evidence.observed
    while not search.is_over:
        search = next_round(search, S.read_table(search.needed), team)
    return search


def _first_correlations(question: Question, team: Team) -> Correlations:
    evidence = question.evidence
    known = Correlations.of(evidence, team)
    needed = known.lacking(*ends_of(question.first_pairs()))
    return known.with_table(evidence, evidence.observed.read_table(needed))


def _probes_for(question: Question) -> sparse.csr_array:
    return probes_of(question.evidence) if question.goal else no_pairs(len(question.evidence))


def _regressed(
    evidence: Evidence,
    known: Correlations,
    slots: Slots,
    earlier: Tested | None,
    thresholds: Thresholds,
    team: Team,
) -> EdgeTests:
    """The slopes of the `earlier` round make the proxies."""
    slopes = earlier.slopes if earlier else sparse.csr_array((len(evidence), len(evidence)))
    blocks = blocks_of(evidence, known, slots, proxies_of(evidence, slots, slopes), team)
    return EdgeTests(evidence, slots, blocks, thresholds.dispersions, team)


def _with_trials(search: Search, team: Team) -> Search:
    """The search before its next round, which tries absent pairs too if it is still growing."""
    standing = search.standing
    coming = search.tests.edges
    tried = standing.tried
    if standing.is_growing:
        evidence = search.question.evidence
        absent = Absent(evidence, search.known, search.tests, standing.thresholds, tried)
        trials = absent.likeliest(_FIRST_TRIALS + _MORE_TRIALS * standing.number, _TRIED_FROM, team)
        coming = coming + trials
        tried = tried + trials
    standing = replace(standing, number=standing.number + 1, coming=coming, tried=tried)
    return _prepared(replace(search, standing=standing), team)


def _prepared(search: Search, team: Team) -> Search:
    """With the slots of the coming round, and the pairs that it needs.

    Those are the pairs within each regression, and those that explain a probe.
    """
    coming = search.standing.coming
    earlier = search.standing.tests
    if coming is None:
        return search
    slots = Slots.of(search.question.evidence, search.known, coming)
    new_members = slots.marks > earlier.marks if earlier else slots.marks
    needed = unread_pairs(search.known, new_members, slots.marks + search.probes, team)
    return replace(search, slots=slots, needed=needed)


def _size_and_misfit(search: Search) -> float:
    """Of two ends, the one with fewer edges and smaller residuals is the better."""
    n_entries = len(search.question.evidence.varying) + search.tests.edges.nnz
    return float(n_entries * search.standing.thresholds.dispersions.max())
