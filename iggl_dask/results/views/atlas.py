"""The overview of a graph that is too large for one picture: a disc for each community."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iggl_dask.results.views.layout import pack_discs

_MOST_DISCS, _SMALLEST = 200, 8  # other communities share discs, of about `_SHARED` variables
_SHARED = 300
_GAP = 0.08  # of the typical radius
_TIES_PER_DISC = 2
_STRETCH = 1.5  # labels and screens are wider than they are tall


@dataclass
class Atlas:
    """`disc` is that of each node, or −1 if it has no edge. The first `n_own` are not shared."""

    disc: np.ndarray
    n_own: int
    points: np.ndarray
    radii: np.ndarray
    ties: np.ndarray  # pairs of discs, the strongest of each


def make_atlas(affinity: sparse.csr_array, community: np.ndarray) -> Atlas:
    linked = np.flatnonzero(community >= 0)
    if not len(linked):
        return Atlas(community, 0, np.empty((0, 2)), np.empty(0), np.empty((0, 2), int))
    sizes = np.bincount(community[linked])
    n_own = min(_MOST_DISCS, int(np.sum(sizes >= _SMALLEST)))
    order = np.argsort(-sizes, kind="stable")
    disc_of, rest = np.argsort(order), order[n_own:]
    shared = np.cumsum(sizes[rest]) // max(_SHARED, sizes[rest].sum() // _MOST_DISCS)
    disc_of[rest] = n_own + np.unique(shared, return_inverse=True)[1]
    disc = np.where(community >= 0, disc_of[community], -1)
    belongs = sparse.csr_array(
        (np.ones(len(linked)), (linked, disc[linked])), (len(disc), disc.max() + 1)
    )
    between, radii = sparse.csr_array(belongs.T @ affinity @ belongs), belongs.sum(axis=0) ** 0.5
    radii[n_own:] /= 2  # they hold less to see
    points = pack_discs(radii + _GAP * np.median(radii), between) * [_STRETCH, 1]
    strength = between.toarray() * (1 - np.eye(len(radii)))
    partners = np.argsort(-strength, axis=1, kind="stable")[:, :_TIES_PER_DISC]
    ties = np.column_stack([np.arange(len(radii)).repeat(partners.shape[1]), partners.ravel()])
    ties = np.unique(np.sort(ties[strength[*ties.T] > 0], axis=1), axis=0)
    return Atlas(disc, n_own, points, radii, ties)
