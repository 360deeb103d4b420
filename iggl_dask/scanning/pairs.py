"""The wide route's passes, after the first: products with S, its candidates, and other pairs."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from iggl_dask._sizes import bytes_in
from iggl_dask.covariance.matrix import stacked
from iggl_dask.covariance.screen import Screen, Sifted
from iggl_dask.covariance.unformed import Unformed, strips_of
from iggl_dask.data.source import Piece
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.tasks import Lazy
from iggl_dask.passes import products
from iggl_dask.passes.ranges import Terms
from iggl_dask.passes.spec import PassSpec
from iggl_dask.passes.sums import Margins, added

_FINDING = "Finding candidate pairs, in columns"
_TASKS_PER_SLOT = 4  # in a round, after which the level rises and the candidates are saved


class Step(NamedTuple):
    """Some more rows of S to sift."""

    stop: int  # the number of rows that are then done
    tasks_at: Callable[[float], list[Lazy]]  # given the level, the tasks that sift the new ones


@dataclass(frozen=True)
class Pairs(ABC):
    """A way to get at DᵀD."""

    _engine: Engine
    _spec: PassSpec
    _checkpoint: Checkpoint

    _is_by_frequency = False  # the order in which it goes through S

    def covariance(self, margins: Margins, coefficients: np.ndarray, n: float) -> Unformed:
        """S = (DᵀD + L·Cᵀ + C·Lᵀ − (XᵀZ)ᵀB)/n, of which only the first term is unformed."""
        m = len(margins.half)
        curves = self._spec.curves
        design_products = margins.design[:, :m]
        if curves:
            left = stacked(margins.along_curves.T, curves.shifts.T, -design_products)
            right = stacked(curves.shifts.T, margins.along_curves.T, coefficients)
        else:
            left = stacked(-design_products)
            right = stacked(coefficients)
        left /= n
        squares = 2 * margins.half.ravel()  # the diagonal of DᵀD
        variance = squares / n + np.einsum("tk,tk->k", left, right)
        times = partial(self._sum, products.times)
        return Unformed(variance, left, right, np.full(m, n**-0.5), squares, times, self._at)

    def read_candidates(self, S: Unformed, screen: Screen) -> Sifted:
        engine = self._engine
        m = len(S)
        done, found = self._resumed(screen, m)
        tasks: list[Lazy] = []
        saved_at = time.monotonic()
        steps = self._steps(S, screen, done) if done < m else ()
        for step in steps:
            tasks += step.tasks_at(screen.least_score(found))
            if step.stop < m and len(tasks) < _TASKS_PER_SLOT * engine.slots:
                continue
            engine.progress.update(_FINDING, done, m)
            found = screen.joined([found, *engine.compute("Reading pairs", tasks)])
            done = step.stop
            tasks = []
            if self._checkpoint.is_worth(bytes_in(found), time.monotonic() - saved_at):
                self._save(done, found)
                saved_at = time.monotonic()
        engine.progress.finish(_FINDING)
        return found

    def _resumed(self, screen: Screen, m: int) -> tuple[int, Sifted]:
        """The number of S's rows that the checkpoint has done, and their candidates."""
        if record := self._checkpoint.get("candidates"):
            is_finished = record["n_rows"] == m
            has_same_order = record.get("by_frequency", False) == self._is_by_frequency
            if is_finished or has_same_order:
                return record["n_rows"], Sifted(**record["sifted"])
        return 0, Sifted.nothing(screen.level)

    def _save(self, done: int, found: Sifted) -> None:
        record = {"n_rows": done, "sifted": found._asdict(), "by_frequency": self._is_by_frequency}
        self._checkpoint.put("candidates", record)

    @abstractmethod
    def _steps(self, S: Unformed, screen: Screen, done: int) -> Iterator[Step]: ...

    @abstractmethod
    def _at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """As `products.at`."""

    def _sum(self, function: Callable[..., np.ndarray], *arguments: np.ndarray) -> np.ndarray:
        engine = self._engine
        n_runs = engine.n_runs(max(8 * arguments[0].size, self._spec.result_bytes))
        lazy = engine.reduce("product", function, added, n_runs, *arguments, lazy=[self._kept])
        return engine.compute("Reading rows", [lazy])[0]  # type: ignore[no-any-return]

    @cached_property
    def _kept(self) -> Any:
        return self._engine.keep("losses", self._spec)


class Tiles(Pairs):
    """Each tile of S is a pass over the rows. It suits dense rows, and those too many to hold."""

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._sum(products.at, rows, columns)

    def _steps(self, S: Unformed, screen: Screen, done: int) -> Iterator[Step]:
        engine = self._engine
        m = len(S)
        kept_screen = engine.keep("screen", screen)
        kept_terms = engine.keep("terms", S.scaled_terms(screen.scale(S)))
        n_cells, n_runs = engine.tiling(4 * m * m)
        while done < m:
            stop = min(m, max(done + 1, _end_of_tile(done, n_cells)))
            rows = range(done, stop)
            yield Step(stop, partial(self._sifting, rows, n_runs, kept_screen, kept_terms))
            done = stop

    def _sifting(
        self, rows: range, n_runs: int, screen: Lazy, terms: Lazy, level: float
    ) -> list[Lazy]:
        engine = self._engine
        if n_runs == 1:  # the tile then never leaves its task, nor waits in memory for the next
            inputs = [self._kept, screen, terms]
            return [engine.reduce("tile", _read_and_sift, added, 1, rows, level, lazy=inputs)]
        tile = engine.reduce("tile", products.tile, added, n_runs, rows, lazy=[self._kept])
        return [engine.call("sift", _sift, level, lazy=[tile, screen, terms])]


def _end_of_tile(start: int, n_cells: float) -> int:
    """The `stop` for which the rows from `start`, up to column `stop`, have so many cells."""
    return int(start / 2 + math.sqrt(start**2 / 4 + n_cells))


def _sift(level: float, tile: np.ndarray, screen: Screen, terms: Terms) -> Sifted:
    return screen.sift(screen.beyond(strips_of(tile, terms), level), level)


def _read_and_sift(
    pieces: Iterable[Piece], rows: range, level: float, spec: PassSpec, screen: Screen, terms: Terms
) -> Sifted:
    return _sift(level, products.tile(pieces, rows, spec), screen, terms)
