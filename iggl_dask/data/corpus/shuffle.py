"""Records from each of n tasks go to any of n others, through files in the shared folder.

If every task read from every other, the reads would grow as n². So past a few tasks the records go
in stages: each sorts them more finely by destination, and a task reads only a few slices.
Dask's own shuffle needs a cluster, and must start again when a worker is lost.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from iggl_dask.data.corpus.parts import Folder, Map, Slice

_MOST_SLICES = 16  # that one task reads


class Parcel(NamedTuple):
    """The records for some destinations, in the order of the tasks that they came from."""

    destinations: range
    slices: Sequence[Slice]

    def read(self) -> np.ndarray:
        return np.concatenate([each.read() for each in self.slices])


class Shuffle(NamedTuple):
    folder: Folder
    n_tasks: int
    destination_of: Callable[[np.ndarray], np.ndarray]  # each record's, under `n_tasks`

    @property
    def _n_branches(self) -> int:
        """As few as serve in the fewest stages."""
        n_stages = max(1, math.ceil(math.log(self.n_tasks, _MOST_SLICES) - 1e-9))
        return next(n for n in range(1, _MOST_SLICES + 1) if n**n_stages >= self.n_tasks)

    def sent(self, records: np.ndarray, among: range | None = None) -> list[Parcel]:
        """A task's records, written as one parcel for each branch of their destinations."""
        among = among or range(self.n_tasks)
        n_branches = min(self._n_branches, len(among))
        bounds = [among.start + len(among) * k // n_branches for k in range(n_branches + 1)]
        branches = np.searchsorted(bounds[1:], self.destination_of(records), "right")
        if (np.diff(branches) < 0).any():
            records = records[np.argsort(branches.astype(np.uint8), kind="stable")]
        cuts = np.bincount(branches, minlength=n_branches).cumsum()[:-1]
        slices = self.folder.slices(records, cuts)
        return [
            Parcel(range(*ends), [own]) for ends, own in zip(pairwise(bounds), slices, strict=True)
        ]

    def delivered(self, sent: Sequence[list[Parcel]], run: Map) -> list[Parcel]:
        """From what each task sent, one parcel for each destination."""
        parcels = _joined(sent)
        while any(self._is_on_its_way(each) for each in parcels):
            jobs = [job for parcel in parcels for job in self._in_portions(parcel)]
            parcels = _joined(list(run(partial(_sent_on, self), jobs)))
        return parcels

    def _is_on_its_way(self, parcel: Parcel) -> bool:
        return len(parcel.destinations) > 1 or len(parcel.slices) > _MOST_SLICES

    def _in_portions(self, parcel: Parcel) -> list[Parcel]:
        size = self._n_branches
        starts = range(0, len(parcel.slices), size)
        return [parcel._replace(slices=parcel.slices[start : start + size]) for start in starts]


def _sent_on(shuffle: Shuffle, parcel: Parcel) -> list[Parcel]:
    return shuffle.sent(parcel.read(), parcel.destinations)


def _joined(sent: Sequence[list[Parcel]]) -> list[Parcel]:
    """Those with the same destinations become one. They come in the order of those."""
    slices: dict[range, list[Slice]] = {}
    for parcels in sent:
        for parcel in parcels:
            slices.setdefault(parcel.destinations, []).extend(parcel.slices)
    return [Parcel(*each) for each in slices.items()]
