"""Which neighbours each variable is regressed on, and the squares of S that this takes."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.search import regressions
from iggl_dask.search.correlations import Correlations, distinct
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import entries, order_of, pairs_in, parts_of
from iggl_dask.search.regressions import Blocks
from iggl_dask.search.team import Team

# More or fainter slopes in a proxy add work, and hardly any power.
_PROXY_TERMS = 3
_FAINTEST_TERM = 0.12
# The neighbours in one regression: never more than the most, and beyond the fewest, never more than
# a share of the rows.
_MOST_NEIGHBOURS = 256
_FEWEST_NEIGHBOURS = 8
_NEIGHBOURS_PER_ROW = 1 / 3
# The entries of all the squares together.
_ROOM = 2**23
_ROOM_PER_VARIABLE = 200


class Proxies(NamedTuple):
    """For each slot: the variables that predict its member, and their weights."""

    terms: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Slots:
    """A variable *owns* a slot for each neighbour, the slot's *member*, and a last one for itself.

    A hub's regression takes only its closest neighbours. Its other edges have −1 for a slot, and
    are tested at their other end alone.
    """

    # For each edge, in the order of `pairs_in`. The first two have a row for each of its ends.
    ends: np.ndarray
    places: np.ndarray  # its slots
    is_free: np.ndarray
    signs: np.ndarray  # that it must keep, or 0
    # For each slot.
    owners: np.ndarray
    members: np.ndarray
    # For each variable.
    starts: np.ndarray  # of its slots
    marks: sparse.csr_array  # of its members

    @classmethod
    def of(cls, evidence: Evidence, known: Correlations, edges: sparse.csr_array) -> "Slots":
        m = len(evidence)
        j, k = pairs_in(edges)
        is_free = entries(evidence.settled, j, k)
        correlations = known.at(j, k)
        signs = np.sign(correlations) * (keeps_its_sign(evidence, j, k) & ~is_free)

        # Each edge wants a slot at both ends, and each variable one for itself.
        everyone = np.arange(m, dtype=np.int32)
        owners = np.concatenate([j, k, everyone])
        members = np.concatenate([k, j, everyone])
        strongest_first = np.argsort(-(np.abs(correlations) + is_free), kind="stable")
        both_ends = np.column_stack([strongest_first, strongest_first + len(j)])
        wishes = np.append(both_ends, 2 * len(j) + everyone)
        wishes = wishes[order_of(owners[wishes])]

        n_wishes = np.bincount(owners)
        rank = np.arange(len(wishes)) - (np.cumsum(n_wishes) - n_wishes).repeat(n_wishes)
        is_own = wishes >= 2 * len(j)
        granted = wishes[is_own | (rank < _most_neighbours(evidence, n_wishes))]
        places = np.full(len(owners), -1)
        places[granted] = np.arange(len(granted))

        starts = np.append(0, np.cumsum(np.bincount(owners[granted])))
        marks = sparse.csr_array((np.ones(len(granted), bool), members[granted], starts), (m, m))
        return cls(
            ends=np.array([j, k]),
            places=places[: 2 * len(j)].reshape(2, -1),
            is_free=is_free,
            signs=signs,
            owners=owners[granted],
            members=members[granted],
            starts=starts,
            marks=marks.sorted_indices(),
        )


def keeps_its_sign(evidence: Evidence, j: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The linear model cannot follow a rare pair that its neighbours would turn round."""
    return evidence.chance.are_rare(j, k)


def _goes_without_proxy(evidence: Evidence, j: np.ndarray, k: np.ndarray) -> np.ndarray:
    """A proxy would lend a rare pair the rows that another has by chance."""
    return evidence.chance.are_rare(j, k)


def _most_neighbours(evidence: Evidence, n_wishes: np.ndarray) -> int:
    most = min(_MOST_NEIGHBOURS, int(_NEIGHBOURS_PER_ROW * evidence.chance.n))
    room = max(_ROOM, _ROOM_PER_VARIABLE * len(evidence.varying))
    while np.square(np.minimum(n_wishes[evidence.varying], most + 1)).sum() > room:
        most = int(0.9 * most)
    return max(most, _FEWEST_NEIGHBOURS)


def unread_pairs(
    known: Correlations, new_members: sparse.csr_array, partners: sparse.csr_array, team: Team
) -> np.ndarray:
    """The keys of the unread pairs between each variable's `new_members` and its `partners`."""
    owners_of = sparse.csr_array(new_members.T)

    def unread_of(members: slice) -> np.ndarray:
        rows, columns = (owners_of[members] @ partners).tocoo().coords
        return known.lacking(rows + members.start, columns)

    n_pairs = owners_of @ np.diff(partners.indptr)
    return distinct(np.concatenate(team.over(unread_of, n_pairs)))


def proxies_of(evidence: Evidence, slots: Slots, slopes: sparse.csr_array) -> Proxies:
    """From each member's largest `slopes`, but for those on variables in the same regression."""
    listed = slopes.tocoo()
    chosen = np.flatnonzero(np.abs(listed.data) > _FAINTEST_TERM)
    chosen = chosen[np.lexsort((-np.abs(listed.data[chosen]), listed.row[chosen]))]
    variables = listed.row[chosen]
    rank = np.arange(len(chosen)) - np.searchsorted(variables, variables)
    is_term = rank < _PROXY_TERMS
    terms = np.zeros((len(evidence), _PROXY_TERMS), np.int32)
    weights = np.zeros((len(evidence), _PROXY_TERMS))
    terms[variables[is_term], rank[is_term]] = listed.col[chosen[is_term]]
    weights[variables[is_term], rank[is_term]] = listed.data[chosen[is_term]]

    terms, weights = terms[slots.members], weights[slots.members]
    is_plain = _goes_without_proxy(evidence, slots.owners, slots.members)
    weights[is_plain | (slots.members == slots.owners)] = 0.0
    slot, term = np.nonzero(weights)
    is_regressor = entries(slots.marks, slots.owners[slot], terms[slot, term])
    weights[slot[is_regressor], term[is_regressor]] = 0.0
    return Proxies(terms, weights)


def blocks_of(
    evidence: Evidence, known: Correlations, slots: Slots, proxies: Proxies, team: Team
) -> Blocks:
    """Each variable's square of correlations, with all its slots kept."""
    widths = np.diff(slots.starts)
    offsets = np.append(0, np.cumsum(widths**2))
    noise = evidence.noise_shares
    proxy_variances = team.over_count(
        lambda some: _variances_of(proxies.terms[some], proxies.weights[some], known, noise),
        len(slots.members),
    )
    blocks = Blocks(
        starts=slots.starts,
        offsets=offsets,
        correlations=np.empty(offsets[-1]),
        with_proxies=np.empty(offsets[-1]),
        ridge=evidence.ridge[slots.members],
        noise=noise[slots.members],
        proxy_variance=np.concatenate(proxy_variances),
        is_kept=np.ones(len(slots.members), bool),
    )
    S = parts_of(known.matrix)
    by_member = order_of(slots.members)

    def gather(some: slice) -> None:
        regressions.gather(*S, blocks, slots.owners, slots.members, by_member[some], *proxies)

    team.over(gather, widths[slots.owners[by_member]])
    return blocks


def _variances_of(
    terms: np.ndarray, weights: np.ndarray, known: Correlations, noise: np.ndarray
) -> np.ndarray:
    """Of some slots' proxies."""
    variances = np.zeros(len(terms))
    for first, second in combinations_with_replacement(range(_PROXY_TERMS), 2):
        product = weights[:, first] * weights[:, second]
        used = np.flatnonzero(product)
        covariances = known.at(terms[used, first], terms[used, second])
        if first == second:
            variances[used] += product[used] * (covariances + noise[terms[used, first]])
        else:
            variances[used] += 2 * product[used] * covariances
    return variances
