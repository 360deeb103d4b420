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
from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.chance import Chance, level_of_one_in
from iggl_dask.covariance.matrix import Covariance, Dense, Pairs, Whole
from iggl_dask.passes.ranges import Tails

# For each variable: the pairs that chance alone may bring in, and the most that are kept.
_BY_CHANCE, MOST_CANDIDATES = 64, 128
_STEP = 1.02  # levels rise by this factor, so that the last one does not depend on the tiling


class Sifted(NamedTuple):
    """The candidates of a part of S, below the diagonal."""

    rows: np.ndarray
    columns: np.ndarray
    correlations: np.ndarray
    scores: np.ndarray
    level: float

    def __sizeof__(self) -> int:
        return 20 * len(self.rows)  # Dask weighs transfers and memory by this

    @classmethod
    def nothing(cls, level: float) -> "Sifted":
        ends = np.empty(0, np.int32)
        return cls(ends, ends, np.empty(0), np.empty(0, np.float32), level)


@dataclass(frozen=True)
class Screen:
    n: float
    chance: Chance | None
    judged: np.ndarray  # the tail of a pair counts if both its coordinates are marked here
    is_open: np.ndarray  # other coordinates can have no edge, and get no candidates
    always: sparse.csr_array | None  # pairs that are kept in any case
    most: int  # the level rises until no more pairs than this are left
    level: float  # to start from

    @staticmethod
    def usual_level(m: int) -> float:
        return float(-special.ndtri(min(_BY_CHANCE / max(m - 1, 1), 0.5)))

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
        return f"{note}."

    def candidates(self, found: Sifted, S: Whole) -> Candidates:
        """From what all the rows of S gave."""
        m, spread = len(S), np.sqrt(S.variance)
        values = found.correlations * spread[found.rows] * spread[found.columns]
        lower = sparse.csr_array((values, (found.rows, found.columns)), (m, m))
        if self.always is not None and (absent := sparse.tril(self.always, -1) > (lower != 0)).nnz:
            ends = np.array(absent.nonzero(), np.int32)
            listed = np.append(values, S.read(*ends)), tuple(np.hstack([found[:2], ends]))
            lower = sparse.csr_array(listed, (m, m))
        # A rare pair's penalty is a standard error under what its level would ask.
        least_lam = (found.level + min(found.level, 1) * bool(self.judged.any())) / math.sqrt(
            self.n
        )
        return Candidates(S.variance, lower, found.level, least_lam, source=S)

    def beyond(
        self, strips: Iterable[tuple[np.ndarray, np.ndarray]], level: float
    ) -> Iterator[Pairs]:
        """The pairs that could reach a level, in strips of correlations from `Dense.strips`."""
        for rows, block in strips:
            found = _beyond(block.ravel(), level / math.sqrt(self.n))
            yield rows[found // block.shape[1]], found % block.shape[1], block.ravel()[found]

    def sift(self, correlations: Iterable[Pairs], level: float) -> Sifted:
        parts, count = [Sifted.nothing(level)], 0
        for j, k, values in correlations:
            scores = self._scores(j, k, values).astype(np.float32)
            kept = np.flatnonzero(scores > level)
            j, k = j[kept], k[kept]
            high, low = np.array([np.maximum(j, k), np.minimum(j, k)], np.int32)
            parts.append(Sifted(high, low, values[kept], scores[kept], level))
            if (count := count + len(j)) > 1.5 * self.most:
                parts = [self.joined(parts)]
                level, count = parts[0].level, len(parts[0].rows)
        return self.joined(parts)

    def joined(self, parts: Sequence[Sifted]) -> Sifted:
        """All parts, at the lowest level that leaves few enough pairs."""
        level = max(part.level for part in parts)
        scores = np.concatenate([part.scores for part in parts])
        if len(scores) > self.most:
            least = float(np.partition(scores, -self.most - 1)[-self.most - 1])
            level = _STEP ** math.ceil(math.log(least, _STEP)) if least > level else level
        kept = np.flatnonzero(scores > level)
        rows, columns, values = (np.concatenate([p[k] for p in parts])[kept] for k in range(3))
        return Sifted(rows, columns, values, scores[kept], level)

    def tails(self, level: float, *ranges: np.ndarray) -> Tails:
        """A test that spares scoring most pairs of two ranges of columns."""
        if self.chance is None or self._top is None:
            return Tails.none(*map(len, ranges))
        return self.chance.tails(min(level, self._top), self.judged, *ranges)

    @cached_property
    def _top(self) -> float | None:
        """The level that no chance pair reaches, if any pairs are judged."""
        n_judged = np.count_nonzero(self.judged)
        return level_of_one_in(math.comb(n_judged, 2)) if n_judged > 1 else None

    def _scores(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        scores, top = np.abs(values) * math.sqrt(self.n), self._top
        if self.chance is None or top is None:
            return scores
        judged = np.flatnonzero(self.judged[rows] & self.judged[columns])
        levels = self.chance.levels(rows[judged], columns[judged], values[judged])
        high = judged[levels > top]
        needed = self.chance.needed(rows[high], columns[high], values[high], top)
        levels[levels > top] = top + scores[high] - needed * math.sqrt(self.n)
        scores[judged] = np.minimum(scores[judged], levels)
        return scores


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
