"""The pairs of sparse columns, from a copy of D that the workers hold. Columns go by frequency.

Sifting all pairs needs their whole sums, so D is first held in ranges of columns, and a task takes
two. Listed pairs are asked for many times. For those D is held in runs of rows, which stay where
they are: the list travels to each, and their sums are added.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._sizes import bytes_in
from iggl_dask.covariance.screen import Scorer, Screen, Sifted
from iggl_dask.covariance.unformed import Unformed
from iggl_dask.data.source import Piece
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.tasks import Lazy, tree
from iggl_dask.passes.products import parts_of
from iggl_dask.passes.ranges import Range, Terms, add_sums, pairs_beyond, split
from iggl_dask.passes.spec import PassSpec
from iggl_dask.passes.sums import added
from iggl_dask.scanning.pairs import Pairs, Step, Tiles

_LISTED_PER_COLUMN = 32  # pairs, in a usual search


class _Columns(NamedTuple):
    """Which columns of S a range holds, and all else that their pairs need."""

    numbers: np.ndarray
    terms: Terms
    scorer: Scorer


def pairs_of(engine: Engine, spec: PassSpec, checkpoint: Checkpoint) -> Pairs:
    if spec.curves and engine.can_hold(_bytes_of(spec).sum(), instead_of=4 * len(spec.table) ** 2):
        return Meetings(engine, spec, checkpoint)
    return Tiles(engine, spec, checkpoint)


def _bytes_of(spec: PassSpec) -> np.ndarray:
    """Of each column's cells, listed both ways."""
    return 2 * (4 + np.dtype(spec.dtype).itemsize) * spec.n_cells


class Meetings(Pairs):
    _is_by_frequency = True

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(-self._spec.n_cells, kind="stable")

    def _steps(self, S: Unformed, screen: Screen, done: int) -> Iterator[Step]:
        engine = self._engine
        terms = S.scaled_terms(screen.scale(S))
        cuts = self._cuts(screen.is_open, bytes_in([terms, screen.scorer]) / len(S))
        ranges = self._ranges(cuts)
        kept_screen = engine.keep("screen", replace(screen, chance=None))
        kept_columns: list[Lazy] = []
        # A worker then meets each range with its own, so a range travels to it only once.
        stay_at_home = len(ranges) >= 2 * engine.slots

        def sifting(p: int, first: int, level: float) -> list[Lazy]:
            """Range p meets each earlier range, and itself."""
            tasks = []
            for q in range(p + 1):
                inputs = [kept_screen, ranges[p], kept_columns[p], ranges[q], kept_columns[q]]
                turn = q if stay_at_home else None
                tasks.append(
                    engine.call(
                        "meetings", _sift, level, first, lazy=inputs, spread=True, turn=turn
                    )
                )
            return tasks

        for p, (start, stop) in enumerate(pairwise(cuts.tolist())):
            numbers = self._order[start:stop]
            own_terms = Terms(terms.weight[numbers], terms.left[numbers], terms.right[numbers])
            columns = _Columns(numbers, own_terms, screen.scorer.among(numbers))
            kept_columns.append(engine.keep("terms", columns))
            n_done = stop if stop < cuts[-1] else len(S)
            if n_done > done:
                yield Step(n_done, partial(sifting, p, max(done - start, 0)))

    def _cuts(self, is_open: np.ndarray, bytes_per_column: float) -> np.ndarray:
        """Of ranges that weigh the same. The rarest columns can have no edge, and are in none."""
        n_columns = 1 + np.flatnonzero(is_open[self._order]).max(initial=0)
        total = np.cumsum(_bytes_of(self._spec)[self._order[:n_columns]] + bytes_per_column)
        shares = np.linspace(0, total[-1], self._engine.n_ranges(total[-1]) + 1)
        return np.unique([0, *np.searchsorted(total, shares[1:-1]), n_columns])

    def _ranges(self, cuts: np.ndarray) -> list[Lazy]:
        engine = self._engine
        n_ranges = len(cuts) - 1
        inputs = [self._kept, engine.keep("order", self._order)]
        runs = engine.on_runs("transpose", _split, 2 * n_ranges, cuts, lazy=inputs)
        ranges = []
        for number in range(n_ranges):
            parts = [engine.call("part", _item, number, lazy=[run]) for run in runs]
            ranges.append(engine.call("range", Range.of, lazy=parts, spread=True, turn=number))
        return engine.hold(ranges, "Sorting the cells by column")

    @cached_property
    def _runs(self) -> list[Lazy]:
        engine = self._engine
        result_bytes = 16 * _LISTED_PER_COLUMN * len(self._order)  # with the list itself
        n_runs = engine.n_held_runs(_bytes_of(self._spec).sum(), result_bytes)
        inputs = [self._kept, engine.keep("order", self._order)]
        runs = engine.on_runs("cells", _listed_both_ways, n_runs, lazy=inputs)
        return engine.hold(runs, "Listing the cells by column")

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each pair is summed from its commoner column, so that it costs only the rarer's cells."""
        engine = self._engine
        m = len(self._order)
        places = np.empty(m, np.int32)
        places[self._order] = np.arange(m)
        commoner = np.minimum(places[rows], places[columns])
        rarer = np.maximum(places[rows], places[columns])
        listed = sparse.csr_array((np.arange(len(rows)), (commoner, rarer)), (m, m))

        runs = self._runs
        pairs = engine.keep("listed", (listed.indptr, listed.indices))
        parts = [engine.call("pairs", _sums, lazy=[pairs, run]) for run in runs]
        out = np.empty(len(rows))
        out[listed.data] = engine.compute("Reading pairs", [tree("sum_pairs", added, parts)])[0]
        return out


def _cells_in(pieces: Iterable[Piece], spec: PassSpec) -> list[sparse.csr_array]:
    return [part.D.astype(spec.dtype) for part in parts_of(pieces, spec)]


def _split(
    pieces: Iterable[Piece], cuts: np.ndarray, spec: PassSpec, order: np.ndarray
) -> list[sparse.csr_array]:
    return split(_cells_in(pieces, spec), order, cuts)


def _listed_both_ways(pieces: Iterable[Piece], spec: PassSpec, order: np.ndarray) -> Range:
    by_column = sparse.vstack(_cells_in(pieces, spec), "csr").tocsc()[:, order]
    return Range(by_column.tocsr(), by_column)


def _item(number: int, parts: list[sparse.csr_array]) -> sparse.csr_array:
    return parts[number]


def _sums(pairs: tuple[np.ndarray, np.ndarray], run: Range) -> np.ndarray:
    starts, partners = pairs
    sums = np.zeros(len(partners))
    add_sums(sums, run, starts, partners)
    return sums


def _sift(
    level: float,
    first: int,
    screen: Screen,
    my_cells: Range,
    mine: _Columns,
    their_cells: Range,
    theirs: _Columns,
) -> Sifted:
    if mine.numbers[0] == theirs.numbers[0]:
        their_cells = my_cells  # `pairs_beyond` knows a range that meets itself by identity
    scorer = mine.scorer.followed_by(theirs.scorer)
    n_mine = len(mine.numbers)
    tails = scorer.tails(level, np.arange(n_mine), n_mine + np.arange(len(theirs.numbers)))
    limit = level / screen.n**0.5
    found = pairs_beyond(limit, tails, my_cells, their_cells, mine.terms, theirs.terms, first)
    scored = (
        ((mine.numbers[j], theirs.numbers[k], values), scorer.scores(j, n_mine + k, values))
        for j, k, values in found
    )
    return screen.best_of(scored, level)
