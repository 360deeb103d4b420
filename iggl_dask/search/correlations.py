"""The part of S that a search knows: its candidates, and the tables of pairs that it has read."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.covariance.matrix import ends_of, keys_of
from iggl_dask.covariance.pair_table import PairTable
from iggl_dask.search.evidence import Evidence
from iggl_dask.search.patterns import entries, mirrored
from iggl_dask.search.team import Team

_AS_ZERO = 1e-30  # a sparse matrix would drop a zero, and the pair would be asked for again


class OpenPairs(NamedTuple):
    """The pairs that can be put on trial."""

    rows: np.ndarray
    columns: np.ndarray
    levels_alone: np.ndarray  # of a rare pair's own correlation; infinite for any other pair

    @classmethod
    def joined(cls, parts: list["OpenPairs"]) -> "OpenPairs":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


NONE_OPEN = OpenPairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


@dataclass(frozen=True)
class Correlations:
    """`matrix` holds S without its counting noise, scaled to observed variances of 1.

    A regression uses only pairs that it has: `lacking` lists those that must be read first. One
    that then cannot be had is taken as 0, and counted in `n_unread`.
    """

    matrix: sparse.csr_array
    open_pairs: OpenPairs = NONE_OPEN
    n_unread: int = 0
    unfilled: sparse.csr_array | None = None  # the matrix before it was filled in, if it was

    @classmethod
    def of(cls, evidence: Evidence, team: Team) -> "Correlations":
        """With the candidates alone."""
        parts = list(evidence.observed.all_pairs(1 / evidence.spread))
        j, k, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        levels = team.over_count(
            lambda some: _levels_alone(evidence, j[some], k[some], values[some]), len(j)
        )
        latent_variances = sparse.diags_array(1 - evidence.noise_shares, format="csr")
        matrix = mirrored(j, k, values, len(evidence)) + latent_variances
        return cls(
            matrix, OpenPairs(j.astype(np.int32), k.astype(np.int32), np.concatenate(levels))
        )

    @property
    def as_read(self) -> sparse.csr_array:
        return self.matrix if self.unfilled is None else self.unfilled

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return entries(self.matrix, rows, columns)

    def lacking(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The sorted keys of those of these pairs that have not been read."""
        is_new = (self.at(rows, columns) == 0) & (rows != columns)
        return distinct(keys_of(rows[is_new], columns[is_new]))

    def table_at(self, evidence: Evidence, keys: np.ndarray) -> PairTable:
        """Some of its pairs, as they were read."""
        j, k = ends_of(keys)
        values = entries(self.as_read, j, k)
        return PairTable(keys, values * evidence.spread[j] * evidence.spread[k])

    def with_table(self, evidence: Evidence, table: PairTable) -> "Correlations":
        """With these further pairs of S, none of which it had."""
        if not len(table.keys):
            return self
        j, k = (ends.astype(np.int32) for ends in ends_of(table.keys))
        values = table.values / evidence.spread[j] / evidence.spread[k]
        is_usable = np.abs(values) > 0
        added = mirrored(j, k, np.where(is_usable, values, _AS_ZERO), len(evidence))
        opened = np.flatnonzero(is_usable & _opens_once_read(evidence, j, k))
        further = OpenPairs(j[opened], k[opened], np.full(len(opened), np.inf))
        return replace(
            self,
            matrix=self.matrix + added,
            open_pairs=OpenPairs.joined([self.open_pairs, further]),
            n_unread=self.n_unread + int(np.isnan(values).sum()),
        )


def _levels_alone(
    evidence: Evidence, j: np.ndarray, k: np.ndarray, correlations: np.ndarray
) -> np.ndarray:
    levels = np.full(len(j), np.inf)
    rare = np.flatnonzero(evidence.chance.are_rare(j, k))
    levels[rare] = evidence.chance.unfilled().levels(j[rare], k[rare], correlations[rare])
    return levels


def _opens_once_read(evidence: Evidence, j: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Such a pair is no candidate, but two causes of one effect are linked only given it."""
    return ~evidence.chance.are_rare(j, k)


def distinct(keys: np.ndarray) -> np.ndarray:
    """As `np.unique`, whose hashing is slower than a sort."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
