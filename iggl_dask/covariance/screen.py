"""Which pairs are kept as candidates, as S goes by in strips.

A pair's *score* is √n times its correlation, or its level if that is less. Past the level that no
chance pair reaches, it grows with the correlation alone, as the surcharge on rare pairs has it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from iggl_dask._jit import kernel
from iggl_dask._sizes import Weighed
from iggl_dask.covariance.candidates import Candidates, best_of_each, untied
from iggl_dask.covariance.chance import Chance, level_of_one_in
from iggl_dask.covariance.matrix import Covariance, Dense, Pairs, Whole
from iggl_dask.passes.ranges import Tails

# For each variable: the pairs that chance alone may bring in, and the most that are kept.
_BY_CHANCE = 64
MOST_CANDIDATES = 128
_STEP = 1.02  # levels rise by this factor, so that the last one does not depend on the tiling


class Sifted(NamedTuple):
    """The candidates of a part of S, below the diagonal."""

    rows: np.ndarray
    columns: np.ndarray
    correlations: np.ndarray
    scores: np.ndarray
    level: float  # all pairs past it are here

    @classmethod
    def nothing(cls, level: float) -> "Sifted":
        ends = np.empty(0, np.int32)
        return cls(ends, ends, np.empty(0), np.empty(0, np.float32), level)


class Scorer(NamedTuple):
    """Gives the scores of the pairs among some coordinates."""

    n: float
    chance: Chance | None  # if any pairs are judged
    judged: np.ndarray
    top: float  # the level that no chance pair reaches

    def among(self, members: np.ndarray) -> "Scorer":
        chance = self.chance.among(members) if self.chance else None
        return self._replace(chance=chance, judged=self.judged[members])

    def followed_by(self, other: "Scorer") -> "Scorer":
        chance = self.chance.followed_by(other.chance) if self.chance and other.chance else None
        return self._replace(chance=chance, judged=np.append(self.judged, other.judged))

    def tails(self, level: float, *ranges: np.ndarray) -> Tails:
        """A test that spares scoring most pairs of two ranges of columns."""
        if self.chance is None:
            return Tails.none(*map(len, ranges))
        return self.chance.tails(min(level, self.top), self.judged, *ranges)

    def scores(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        scores = np.abs(values) * math.sqrt(self.n)
        if self.chance is not None:
            top = self.top
            judged = np.flatnonzero(self.judged[rows] & self.judged[columns])
            levels = self.chance.levels(rows[judged], columns[judged], values[judged])
            high = judged[levels > top]
            needed = self.chance.needed(rows[high], columns[high], values[high], top)
            levels[levels > top] = top + scores[high] - needed * math.sqrt(self.n)
            scores[judged] = np.minimum(scores[judged], levels)
        return scores.astype(np.float32)


@dataclass(frozen=True)
class Screen(Weighed):
    n: float
    chance: Chance | None
    judged: np.ndarray  # the tail of a pair counts if both its coordinates are marked here
    is_open: np.ndarray  # other coordinates can have no edge, and get no candidates
    always: sparse.csr_array | None  # pairs that are kept in any case
    most: int  # the level rises until no more pairs than this are left
    level: float  # to start from
    # Each variable keeps so many of its best pairs however far the level rises. So a clique of
    # near-copies can take up the common room, but cannot crowd out the others' edges.
    n_own: int = 0

    @staticmethod
    def usual_level(m: int) -> float:
        return float(-special.ndtri(min(_BY_CHANCE / max(m - 1, 1), 0.5)))

    def least_score(self, found: Sifted) -> float:
        """What a further pair needs to stand a chance, once these have been found."""
        return self.level if self.n_own else found.level

    def scale(self, S: Covariance) -> np.ndarray:
        """What turns S into the correlations that are sifted."""
        return S.variance**-0.5 * self.is_open

    def applied(self, S: Covariance) -> Covariance:
        """A dense S on its candidates. Any other has only those."""
        if not isinstance(S, Dense):
            return S
        near = self.beyond(S.strips(self.scale(S)), self.level)
        return self.candidates(self.sift(near, self.level), S)

    def note_on(self, held: Candidates) -> str:
        note = f"{held.n_pairs:,} pairs were candidates for edges: those past z = {held.level:.2f}"
        if held.level > self.level:
            note += (
                f", or a correlation of {held.level / self.n**0.5:.2g} between common columns. The "
                f"threshold rose from z = {self.level:.2f}, as only {self.most:,} fit"
            )
            if self.n_own:
                note += f". Each variable also kept its own best {self.n_own}"
        return f"{note}."

    def candidates(self, found: Sifted, S: Whole) -> Candidates:
        """From what all the rows of S gave."""
        m = len(S)
        spread = np.sqrt(S.variance)
        values = found.correlations * spread[found.rows] * spread[found.columns]
        lower = sparse.csr_array((values, (found.rows, found.columns)), (m, m))
        if self.always is not None:
            j, k = (sparse.tril(self.always, -1) > (lower != 0)).nonzero()
            if len(j):
                ends = np.append(found.rows, j), np.append(found.columns, k)
                lower = sparse.csr_array((np.append(values, S.read(j, k)), ends), (m, m))
        least_level = found.level
        if self.judged.any():  # a rare pair's penalty is a standard error under its level's
            least_level += min(found.level, 1)
        return Candidates(S.variance, lower, found.level, least_level / math.sqrt(self.n), source=S)

    def beyond(
        self, strips: Iterable[tuple[np.ndarray, np.ndarray]], level: float
    ) -> Iterator[Pairs]:
        """The pairs that could reach a level, in strips of correlations from `Dense.strips`."""
        for rows, block in strips:
            found = _beyond(block.ravel(), level / math.sqrt(self.n))
            yield rows[found // block.shape[1]], found % block.shape[1], block.ravel()[found]

    def sift(self, correlations: Iterable[Pairs], level: float) -> Sifted:
        return self.best_of(((pairs, self.scorer.scores(*pairs)) for pairs in correlations), level)

    def best_of(self, scored: Iterable[tuple[Pairs, np.ndarray]], level: float) -> Sifted:
        """This needs no `chance`."""
        parts = [Sifted.nothing(level)]
        n_fresh = 0
        for (j, k, values), scores in scored:
            kept = np.flatnonzero(scores > level)
            j, k = j[kept], k[kept]
            high, low = np.array([np.maximum(j, k), np.minimum(j, k)], np.int32)
            parts.append(Sifted(high, low, values[kept], scores[kept], level))
            n_fresh += len(kept)
            if n_fresh > self.most / 2 and n_fresh + len(parts[0].rows) > 1.5 * self.most:
                parts = [self.joined(parts)]
                level = self.least_score(parts[0])
                n_fresh = 0
        return self.joined(parts)

    def joined(self, parts: Sequence[Sifted]) -> Sifted:
        """All parts, at the lowest level that leaves few enough pairs."""
        level = max(part.level for part in parts)
        rows = np.concatenate([part.rows for part in parts])
        columns = np.concatenate([part.columns for part in parts])
        correlations = np.concatenate([part.correlations for part in parts])
        scores = np.concatenate([part.scores for part in parts])
        if len(scores) > self.most:
            first_left_out = float(np.partition(scores, -self.most - 1)[-self.most - 1])
            if first_left_out > level:
                level = _STEP ** math.ceil(math.log(first_left_out, _STEP))
        kept = scores > level
        if self.n_own and not kept.all():
            m = len(self.is_open)
            kept |= best_of_each(rows, columns, untied(scores, rows, columns, m), m, self.n_own)
        return Sifted(rows[kept], columns[kept], correlations[kept], scores[kept], level)

    @cached_property
    def scorer(self) -> Scorer:
        n_judged = np.count_nonzero(self.judged)
        if self.chance is None or n_judged < 2:
            return Scorer(self.n, None, self.judged, math.inf)
        return Scorer(self.n, self.chance, self.judged, level_of_one_in(math.comb(n_judged, 2)))


@kernel
def _beyond(values: np.ndarray, limit: float) -> np.ndarray:
    count = 0
    for value in values:
        count += abs(value) > limit
    places, count = np.empty(count + 1, np.intp), 0
    for place in range(len(values)):
        places[count] = place
        count += abs(values[place]) > limit
    return places[:count]
