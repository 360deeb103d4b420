"""The pairs of sparse columns, from one copy of D that the workers hold in ranges of columns.

Columns go by falling frequency, and ranges have equal numbers of cells. A task takes two ranges.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask.covariance.screen import Screen, Sifted
from iggl_dask.covariance.unformed import Unformed
from iggl_dask.data.matrices import narrowed
from iggl_dask.data.source import Piece
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.tasks import Lazy
from iggl_dask.passes.products import parts_of
from iggl_dask.passes.ranges import Range, Terms, add_sums, pairs_beyond, split
from iggl_dask.passes.spec import PassSpec
from iggl_dask.scanning.pairs import Pairs, Step, Tiles


class _RangeTerms(NamedTuple):
    """Which columns of S a range holds, and their terms."""

    columns: np.ndarray
    terms: Terms


def pairs_of(engine: Engine, spec: PassSpec, checkpoint: Checkpoint) -> Pairs:
    if spec.curves and engine.can_hold(_bytes_of(spec), instead_of=4 * len(spec.table) ** 2):
        return Meetings(engine, spec, checkpoint)
    return Tiles(engine, spec, checkpoint)


def _bytes_of(spec: PassSpec) -> int:
    return 2 * (4 + np.dtype(spec.dtype).itemsize) * int(spec.n_cells.sum())


class Meetings(Pairs):
    _is_by_frequency = True

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(-self._spec.n_cells, kind="stable")

    @cached_property
    def _cuts(self) -> np.ndarray:
        total = np.cumsum(self._spec.n_cells[self._order])
        shares = np.linspace(0, total[-1], self._engine.n_ranges(_bytes_of(self._spec)) + 1)
        return np.unique([0, *np.searchsorted(total, shares[1:-1]), len(total)])

    @cached_property
    def _ranges(self) -> list[Lazy]:
        engine = self._engine
        n_ranges = len(self._cuts) - 1
        inputs = [self._kept, engine.keep("order", self._order)]
        runs = engine.on_runs("transpose", _split, 2 * n_ranges, self._cuts, lazy=inputs)
        ranges = []
        for number in range(n_ranges):
            parts = [engine.call("part", _item, number, lazy=[run]) for run in runs]
            ranges.append(engine.call("range", Range.of, lazy=parts, spread=True))
        return engine.hold(ranges, "Sorting the cells by column")

    def _steps(self, S: Unformed, screen: Screen, done: int) -> Iterator[Step]:
        engine = self._engine
        terms = S.scaled_terms(screen.scale(S))
        ranges = self._ranges
        kept_screen = engine.keep("screen", screen)
        kept_terms: list[Lazy] = []

        def sifting(p: int, first: int, level: float) -> list[Lazy]:
            """Range p meets each earlier range, and itself."""
            tasks = []
            for q in range(p + 1):
                inputs = [kept_screen, ranges[p], kept_terms[p], ranges[q], kept_terms[q]]
                tasks.append(engine.call("meetings", _sift, level, first, lazy=inputs, spread=True))
            return tasks

        for p, (start, stop) in enumerate(pairwise(self._cuts.tolist())):
            columns = self._order[start:stop]
            in_range = Terms(terms.weight[columns], terms.left[columns], terms.right[columns])
            kept_terms.append(engine.keep("terms", _RangeTerms(columns, in_range)))
            if stop > done:
                first = max(done - start, 0)
                yield Step(stop, partial(sifting, p, first))

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each pair is summed from its commoner column, so that it costs only the rarer's cells."""
        engine = self._engine
        cuts = self._cuts
        m = len(self._order)
        places = np.empty(m, np.int32)
        places[self._order] = np.arange(m)
        commoner = np.minimum(places[rows], places[columns])
        rarer = np.maximum(places[rows], places[columns])

        # A block holds the pairs between two ranges, and is one task.
        range_at = np.arange(len(cuts) - 1).repeat(np.diff(cuts))
        blocks = range_at[commoner] * len(cuts) + range_at[rarer]
        order = np.argsort(narrowed(blocks), kind="stable")
        block_starts = np.flatnonzero(np.diff(blocks[order])) + 1
        tasks = []
        for in_block in np.split(order, block_starts):
            p, q = divmod(blocks[in_block[0]], len(cuts))
            j = (commoner[in_block] - cuts[p]).astype(np.int32)
            k = (rarer[in_block] - cuts[q]).astype(np.int32)
            inputs = [self._ranges[p], self._ranges[q]]
            tasks.append(engine.call("pairs", _sums, j, k, lazy=inputs, spread=True))
        out = np.empty(len(rows))
        out[order] = np.concatenate(engine.compute("Reading pairs", tasks))
        return out


def _split(
    pieces: Iterable[Piece], cuts: np.ndarray, spec: PassSpec, order: np.ndarray
) -> list[sparse.csr_array]:
    return split([part.D.astype(spec.dtype) for part in parts_of(pieces, spec)], order, cuts)


def _item(number: int, parts: list[sparse.csr_array]) -> sparse.csr_array:
    return parts[number]


def _sums(j: np.ndarray, k: np.ndarray, range_j: Range, range_k: Range) -> np.ndarray:
    order = np.argsort(j.astype(np.int64) << 32 | k)  # by j, and then by k
    sums = np.zeros(len(order))
    add_sums(sums, range_j, range_k, j[order], k[order])
    out = np.empty(len(order))
    out[order] = sums
    return out


def _sift(
    level: float,
    first: int,
    screen: Screen,
    my_cells: Range,
    mine: _RangeTerms,
    their_cells: Range,
    theirs: _RangeTerms,
) -> Sifted:
    if mine.columns[0] == theirs.columns[0]:
        their_cells = my_cells  # `pairs_beyond` knows a range that meets itself by identity
    tails = screen.tails(level, mine.columns, theirs.columns)
    limit = level / screen.n**0.5
    found = pairs_beyond(limit, tails, my_cells, their_cells, mine.terms, theirs.terms, first)
    pairs = ((mine.columns[j], theirs.columns[k], values) for j, k, values in found)
    return screen.sift(pairs, level)
