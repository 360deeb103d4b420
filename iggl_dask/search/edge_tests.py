"""A set of edges under test: each one's level and size, and which weak ones to drop together."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iggl_dask.search import regressions
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import mirrored, pairs_in, pattern
from iggl_dask.search.regressions import Blocks, Ends, Needs, Totals
from iggl_dask.search.slots import Slots
from iggl_dask.search.team import Team
from iggl_dask.search.thresholds import Thresholds

_STALE = 1.5  # see `regressions.drop_weakest`
_TINY = 1e-300


@dataclass(frozen=True)
class Tested:
    """The edges that passed the `thresholds`, in the order of `pairs_in`, and their regressions."""

    edges: sparse.csr_array
    sizes: np.ndarray  # partial correlations
    standard_errors: np.ndarray
    levels: np.ndarray
    thresholds: Thresholds
    slopes: sparse.csr_array
    conditional: np.ndarray  # each variable's residual variance
    n_crowded: int  # the variables that have more edges than their regressions hold
    marks: sparse.csr_array  # of the `Slots`, within whose rows all pairs have been read

    def precision(self) -> sparse.csr_array:
        """W with these `sizes`, on the scale of `Correlations`. It need not be definite."""
        m = len(self.conditional)
        sizes = mirrored(*pairs_in(self.edges), self.sizes, m)
        scale = sparse.diags_array(self.conditional**-0.5)
        return sparse.csr_array(scale @ (sparse.eye_array(m) - sizes) @ scale)


class EdgeTests:
    """The tests of one round, kept up to date as edges are dropped.

    Its public arrays have an entry for each edge of the `slots`, and methods take their numbers.
    """

    def __init__(
        self, evidence: Evidence, slots: Slots, blocks: Blocks, dispersions: np.ndarray, team: Team
    ) -> None:
        self._evidence = evidence
        self._slots = slots
        self._blocks = blocks
        self._team = team
        j, k = slots.ends
        self.bands = evidence.bands[slots.ends]
        self.is_kept = np.ones(len(j), bool)
        self.sizes = np.empty(len(j))
        self.levels = np.empty(len(j))
        self._dispersions = dispersions[evidence.bands[j], evidence.bands[k]]
        # The test is that of a lone pair with this correlation, before the ridge shrank it.
        self._swell = np.sqrt((1 + evidence.ridge[j]) * (1 + evidence.ridge[k]))
        self._totals = Totals(*np.empty((len(Totals._fields), len(j))))
        self._ends = Ends(*np.zeros((len(Ends._fields), len(slots.members) + 1)))
        self._conditional = np.empty(len(evidence))
        self._measure(np.arange(len(evidence)), np.arange(len(j)))

    def on_trial(self) -> np.ndarray:
        return np.flatnonzero(self.is_kept & ~self._slots.is_free)

    def failing(self, thresholds: Thresholds) -> np.ndarray:
        edges = self.on_trial()
        family = tuple(self.bands[:, edges])
        is_clear = self.levels[edges] >= thresholds.levels[family]
        is_small = np.abs(self.sizes[edges]) < thresholds.sizes[family]
        return edges[~is_clear | is_small]

    def voted_out(self, thresholds: Thresholds, failing: np.ndarray) -> np.ndarray:
        """The edges that both their ends would drop, around the `failing` ones.

        Edges to like variables mask each other, and could all fall at once. So each variable drops
        its weakest edge, lets the others take up its part, and repeats.
        """
        variables, edges = self._around(failing)
        edges = edges[~self._slots.is_free[edges]]
        places = self._slots.places[:, edges]
        n_places = len(self._ends.slope)
        # A forced edge keeps needs of zero, and so is never dropped.
        needs = Needs(*np.zeros((len(Needs._fields), n_places)))
        totals = Totals(*np.ones((len(Totals._fields), n_places)))

        def spread_to_slots(some: slice) -> None:
            own = edges[some]
            for by_slot, by_edge in zip(needs, self._needs(own, thresholds), strict=True):
                by_slot[places[:, some]] = by_edge
            for by_slot, by_edge in zip(totals, self._totals, strict=True):
                by_slot[places[:, some]] = by_edge[own]

        self._team.over_count(spread_to_slots, len(edges))
        dropped = np.zeros(n_places, bool)

        def vote(some: slice) -> None:
            regressions.drop_weakest(self._blocks, variables[some], totals, needs, _STALE, dropped)

        self._team.over(vote, self._n_kept_slots()[variables] ** 3)
        # An end with no slot goes by the test as it stands.
        is_failing = np.zeros(len(self.is_kept), bool)
        is_failing[failing] = True
        votes = np.where(places < 0, is_failing[edges], dropped[places])
        return edges[votes.all(axis=0)]

    def drop(self, edges: np.ndarray) -> None:
        places = self._slots.places[:, edges]
        self.is_kept[edges] = False
        self._blocks.is_kept[places[places >= 0]] = False
        self._measure(*self._around(edges))

    def result(self, thresholds: Thresholds) -> Tested:
        slots = self._slots
        m = len(self._evidence)
        edges = np.flatnonzero(self.is_kept)
        j, k = slots.ends[:, edges]
        regressors = np.flatnonzero(self._blocks.is_kept & (slots.members != slots.owners))
        places = slots.owners[regressors], slots.members[regressors]
        crowded = slots.ends[(slots.places < 0) & self.is_kept]
        return Tested(
            edges=pattern(j, k, m),
            sizes=self.sizes[edges],
            standard_errors=self._standard_errors(edges),
            levels=self.levels[edges],
            thresholds=thresholds,
            slopes=sparse.csr_array((self._ends.slope[regressors], places), (m, m)),
            conditional=self._conditional,
            n_crowded=len(np.unique(crowded)),
            marks=slots.marks,
        )

    def _around(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of some edges, and all the kept edges of those."""
        j, k = self._slots.ends
        is_end = np.zeros(len(self._evidence), bool)
        is_end[j[edges]] = True
        is_end[k[edges]] = True
        return np.flatnonzero(is_end), np.flatnonzero((is_end[j] | is_end[k]) & self.is_kept)

    def _n_kept_slots(self) -> np.ndarray:
        return np.add.reduceat(self._blocks.is_kept, self._slots.starts[:-1], dtype=int)

    def _measure(self, variables: np.ndarray, edges: np.ndarray) -> None:
        """Regress these variables again, and then test these edges."""
        n_slots = self._n_kept_slots()

        def regress(some: slice) -> None:
            regressions.measure(self._blocks, variables[some], self._ends, self._conditional)

        self._team.over(regress, n_slots[variables] ** 3)
        self._team.over_count(lambda some: self._test(edges[some], n_slots), len(edges))

    def _test(self, edges: np.ndarray, n_slots: np.ndarray) -> None:
        """An edge is tested by the sum of its two ends."""
        chance = self._evidence.chance
        variables = self._slots.ends[:, edges]
        places = self._slots.places[:, edges]
        ends = Ends(*(by_slot[places] for by_slot in self._ends))
        # Each other neighbour uses up a degree of freedom.
        n_others = n_slots[variables] - 2
        variances = ends.variance / (1 - np.clip(n_others / chance.n, 0, 0.5))
        between = np.minimum(ends.residual.prod(axis=0), np.sqrt(variances.prod(axis=0)))
        covariance = ends.covariance.sum(axis=0)
        variance = np.maximum(variances.sum(axis=0) + 2 * between, _TINY)
        gain = np.maximum(ends.gain.sum(axis=0), _TINY)
        self._totals.covariance[edges] = covariance
        self._totals.variance[edges] = variance
        self._totals.gain[edges] = gain

        sizes = covariance / gain * self._to_size(edges)
        sizes = np.copysign(np.clip(np.abs(sizes), 1e-12, 1), sizes)  # W has no zero at an edge
        correlations = np.clip(covariance / np.sqrt(variance) * self._swell[edges], -1, 1)
        j, k = variables
        levels = chance.levels(j, k, correlations, self._dispersions[edges])
        has_its_sign = self._slots.signs[edges] * sizes >= 0
        self.sizes[edges] = sizes
        self.levels[edges] = levels * has_its_sign

    def _to_size(self, edges: np.ndarray) -> np.ndarray:
        """What turns an entry of W into a partial correlation."""
        return np.sqrt(self._conditional[self._slots.ends[:, edges]].prod(axis=0))

    def _needs(self, edges: np.ndarray, thresholds: Thresholds) -> Needs:
        j, k = self._slots.ends[:, edges]
        family = tuple(self.bands[:, edges])
        sizes = self.sizes[edges]
        levels = thresholds.levels[family]
        # No correlation would do with the wrong sign, or with an end that a replicate lacks.
        is_hopeless = (self._slots.signs[edges] * sizes < 0) | np.isinf(levels)
        levels[is_hopeless] = 0.0
        correlations = self._evidence.chance.needed(j, k, sizes, levels, self._dispersions[edges])
        correlations[is_hopeless] = np.inf
        return Needs(
            against_chance=correlations / self._swell[edges],
            for_size=thresholds.sizes[family] / self._to_size(edges),
        )

    def _standard_errors(self, edges: np.ndarray) -> np.ndarray:
        chance = self._evidence.chance
        j, k = self._slots.ends[:, edges]
        covariance, variance, gain = (by_edge[edges] for by_edge in self._totals)
        r = np.minimum(np.abs(covariance) / np.sqrt(variance), 1)
        deviation, skewness = chance.null(j, k, covariance, self._dispersions[edges])
        # An edge between rare columns rests on the few rows that they share. The last term is
        # what that adds to the variance of two 0/1 columns' correlation.
        spread = np.sqrt((1 - r**2) ** 2 + skewness / deviation * r * (1 - r) * (1 - r / 2))
        if chance.grouped:  # so that ±1.96 errors is Student's interval
            spread *= chance.grouped.as_student(1.96) / 1.96
        return deviation * spread * np.sqrt(variance) / gain * self._to_size(edges)
