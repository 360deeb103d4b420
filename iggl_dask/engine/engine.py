"""Runs passes over the rows, and solves. It knows nothing of what they compute."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any

import numpy as np
from dask.delayed import Delayed

from iggl_dask.data.source import Block, Source
from iggl_dask.engine import memory
from iggl_dask.engine.backends import Cluster, Threads
from iggl_dask.engine.homes import Home, home_at
from iggl_dask.engine.progress import Progress
from iggl_dask.engine.races import Race, race_on
from iggl_dask.engine.stages import NO_STAGES, Stages
from iggl_dask.engine.tasks import Lazy, Unread, gathered, over_blocks, task, tree
from iggl_dask.options import RunOptions

_BLOCK_BYTES = 32 * 2**20  # its work then outweighs a task's overhead
_BLOCKS_IN_MEMORY = 16  # a block is widened to float64, and copied a few times
_WIDENING = 8  # at most, from a stored cell to a double
_FEWEST_BLOCKS, _FEWEST_ROWS = 8, 1200  # to share out; and for an efficient product
# Bytes that a task should read for each byte that it returns. Large results also take memory
# while they wait in the tree, so there should be fewer; but a lost task should not cost too much.
_DATA_PER_RESULT, _DATA_PER_LARGE_RESULT, _LARGE_RESULT, _MOST_DATA = 8, 48, 2**22, 2**32
# A byte of data takes so much longer to work on than a byte of a result takes to make and send.
_RESULTS_PER_DATA = 8
_ALWAYS_USEFUL = 2  # tasks of a pass, however large their results
_RESULTS_IN_MEMORY = 8  # they wait in the tree, and are copied as they travel
_RESULTS_IN_A_SUM = 3.5  # two parts, their sum, and what arrives meanwhile
_BLOCK_AT_WORK, _COPIES_OF_A_BLOCK = 150e6, 10  # bytes, while a block's cells are solved
_FITS_ANY_WORKER = 100e6  # bytes; the allowance for a worker at rest is generous by about so much
_SMALLEST_TILE, _TILES_IN_MEMORY = 2**28, 3
_RANGES_IN_MEMORY, _TASKS_PER_SLOT, _SMALLEST_RANGE = 10, 3, 2**20
# Tasks grow as the square of the ranges, so past a few each range must be worth more.
_FEW_RANGES, _RANGE_AMONG_MANY = 4, 2**24
_HELD_SHARE = 1 / 3  # of all memory; what is held is there twice while it is being made
_NO_CHECK_BELOW = 2**25  # bytes; the check itself takes a third of a second to import


class Engine:
    """One source, or none, on one backend."""

    def __init__(
        self,
        backend: Threads,
        progress: Progress,
        source: Source | None,
        beside: Any,
        run: RunOptions,
        stages: Stages = NO_STAGES,
    ) -> None:
        self.stages = stages
        self.backend, self.progress, self.solve_on = backend, progress, run.solve_on
        self.keep = backend.keep
        places = source.places if source else []
        if not places:
            backend.check_workers(None)
        for place in places:
            backend.check_workers(place)
        self._memory, self.slots = backend.memory_per_slot(), backend.slots()
        self._room = backend.room_per_slot() if isinstance(backend, Cluster) else None
        self._watched: list[Lazy] = []
        self._n_entered = 0
        if source is None:
            return
        blocks = source.blocks(run.block_bytes) if run.block_bytes else self._split(source)
        self._most_bytes = _WIDENING * len(blocks) * (run.block_bytes or _BLOCK_BYTES)
        self._is_streamed = not any(isinstance(block.read, Delayed) for block in blocks)
        self._is_streamed &= all(isinstance(array, np.ndarray) for array in beside.values())
        carries_data = source.place is None or bool(beside)
        self._blocks = [self._place(block, beside, carries_data) for block in blocks]
        # Until a survey says better, assume that the blocks are dense.
        self.data_bytes = 8.0 * source.n_rows * len(source.names)

    def lack_of_room(self, m: int) -> str:
        """Why m×m matrices cannot fit here or on a worker, with the remedy; or nothing."""
        if memory.solve_bytes(m) < _NO_CHECK_BELOW:
            return ""
        here = memory.memory_here()
        if self._room is not None:
            task, room = memory.SQUARES_IN_A_TASK, self._room
            lack = memory.lack_of_room(m, "this machine", here, memory.SQUARES_WITH_A_CLUSTER)
            return lack or memory.lack_of_room(m, "each worker thread", room, task)
        return memory.lack_of_room(m, "this machine", here, memory.SQUARES_IN_A_SOLVE)

    def check_room_for_a_pass(self, result_bytes: float, other_bytes: float) -> None:
        """Before workers die in turn. `other_bytes` is the most that any later task needs."""
        for_a_block = min(_BLOCK_AT_WORK, _COPIES_OF_A_BLOCK * self.data_bytes)
        needed = max(_RESULTS_IN_A_SUM * result_bytes, for_a_block + other_bytes)
        if needed >= _FITS_ANY_WORKER:
            self.backend.check_room(needed)

    def n_held_here(self, wanted: int, size: int) -> int:
        """How many of the `wanted` things of this size fit in this process."""
        is_small = wanted * size < _NO_CHECK_BELOW
        return wanted if is_small else min(wanted, memory.memory_here() // size)

    def _room_in_a_task(self, n_bytes: float) -> float:
        """For a result of this size. A container may have less than its machine."""
        if self._room is not None:
            return self._room
        if _RESULTS_IN_MEMORY * n_bytes < _NO_CHECK_BELOW:
            return self._memory
        return min(self._memory, memory.memory_here() / self.slots)

    def can_hold(self, n_bytes: float, instead_of: float) -> bool:
        """Whether to keep a value where tasks run. Workers can put it on their disks, which pays
        if it is smaller than what would be made instead."""
        fits = n_bytes < _HELD_SHARE * self.slots * self._room_in_a_task(n_bytes)
        return fits or (isinstance(self.backend, Cluster) and n_bytes < instead_of)

    def n_ranges(self, n_bytes: float) -> int:
        """Into how many parts to cut a value of which each task takes two."""
        useful = max(min(n_bytes / _SMALLEST_RANGE, _FEW_RANGES), n_bytes / _RANGE_AMONG_MANY)
        to_share = min(math.sqrt(2 * _TASKS_PER_SLOT * self.slots), useful)
        return math.ceil(max(to_share, _RANGES_IN_MEMORY * n_bytes / self._room_in_a_task(n_bytes)))

    def n_held_runs(self, n_bytes: float, result_bytes: float) -> int:
        """Into how many runs of rows to cut a value, of which each task takes one."""
        to_fit = math.ceil(_RANGES_IN_MEMORY * n_bytes / self._room_in_a_task(n_bytes))
        n_runs = self.n_runs(result_bytes)
        return n_runs * math.ceil(to_fit / n_runs)

    def tiling(self, total_bytes: float) -> tuple[float, int]:
        """The doubles in a tile of a result of this size, and the tasks that share its rows.

        Each tile reads all the rows, so tiles are larger for more data, as far as memory allows.
        """
        room = self._room_in_a_task(total_bytes) / _TILES_IN_MEMORY
        size = min(max(_SMALLEST_TILE, 2 * self.data_bytes), room)
        n_runs = min(max(1, int(self.slots * size / total_bytes)), len(self._blocks))
        if self._is_streamed and (n_runs == 1 or self.data_bytes < total_bytes):
            return min(size, total_bytes / self.slots) / 8, 1
        # Parts of one tile now wait for each other.
        return size / 8 / _TILES_IN_MEMORY, n_runs if self._is_streamed else len(self._blocks)

    def map(self, name: str, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`function` of each item, as tasks if there are several."""
        if len(items) < 2:
            return list(map(function, items))
        tasks = [self.call(name, function, item, lazy=[], spread=True) for item in items]
        return self.backend.compute(tasks, [], lambda: None)

    def jobs_per_read(self, result_bytes: float, most: int) -> int:
        """How many results of this size one task can build at once."""
        room = self._room_in_a_task(result_bytes) / _RESULTS_IN_MEMORY
        return int(np.clip(room // result_bytes, 1, most))

    def n_reads(self, result_bytes: float) -> int:
        """Into how many parts a result must be split, for a task to have room for one."""
        return math.ceil(result_bytes / (self._room_in_a_task(result_bytes) / _RESULTS_IN_MEMORY))

    def n_runs(self, result_bytes: float, n_readers: int = 1) -> int:
        """How many tasks should share the rows, when `n_readers` passes run side by side.

        A task is one block. Where its result would outweigh the block, it is a run of blocks,
        whose sums are merged in place before they travel. Past a few tasks, more would cost more
        in results than they save in work, however many workers there are.
        """
        if not self._is_streamed:
            return len(self._blocks)
        data_bytes = min(self.data_bytes, self._most_bytes)
        useful = max(_ALWAYS_USEFUL, int(_RESULTS_PER_DATA * data_bytes / result_bytes))
        share = min(math.ceil(self.slots / n_readers), useful)
        ratio = _DATA_PER_RESULT if result_bytes < _LARGE_RESULT else _DATA_PER_LARGE_RESULT
        wanted = data_bytes / min(ratio * result_bytes, _MOST_DATA)
        return min(len(self._blocks), share * max(1, int(wanted // share)))

    def reduce(
        self,
        name: str,
        function: Callable[..., Any],
        combine: Callable[[Sequence[Any]], Any],
        n_runs: int,
        *fixed: Any,
        lazy: Sequence[Lazy] = (),
        result_bytes: float = 1,
    ) -> Lazy:
        """`function(pieces, *fixed, *lazy)` on each run of blocks, combined in a tree."""
        parts = self.on_runs(name, function, n_runs, *fixed, lazy=lazy)
        if self.n_reads(result_bytes) > 1:  # memory is short
            return tree(f"sum_{name}", combine, parts, fan_in=2)
        return tree(f"sum_{name}", combine, parts)

    def on_runs(
        self, name: str, function: Callable[..., Any], n_runs: int, *fixed: Any,
        lazy: Sequence[Lazy] = (),
    ) -> list[Lazy]:  # fmt: skip
        """The same, uncombined. There are no more runs than blocks."""
        count, n_runs, leaves = len(self._blocks), min(n_runs, len(self._blocks)), []
        for run in range(n_runs):
            blocks = self._blocks[run * count // n_runs : (run + 1) * count // n_runs]
            here = [block for block in blocks if isinstance(block, Unread)]
            inputs = [*lazy, *(block for block in blocks if not isinstance(block, Unread))]
            # Tasks would all go to where a shared input lies, as would several readers of a block.
            shared = bool(inputs) and (len(here) == len(blocks) or n_runs < self.slots)
            arguments = function, fixed, here, len(lazy)
            leaves.append(self.call(name, over_blocks, *arguments, lazy=inputs, spread=shared))
        self._watched += leaves
        return leaves

    def call(
        self,
        name: str,
        function: Callable[..., Any],
        *fixed: Any,
        lazy: Sequence[Lazy],
        spread: bool = False,
        turn: int | None = None,
    ) -> Lazy:
        """`function(*fixed, *lazy)` as a task. `spread` is for tasks that share their inputs, and
        those of one `turn` then go to one worker."""
        with self.backend.next_place(turn) if spread else nullcontext():
            return task(name, function, *fixed, lazy=lazy)

    def compute(self, step: str, outputs: Sequence[Lazy]) -> list[Any]:
        """Run the tasks built so far, showing the reads among them as `step`."""
        return self._run(self.backend.compute, step, outputs)

    def hold(self, outputs: Sequence[Lazy], step: str = "") -> list[Lazy]:
        """The same, but the results stay where tasks run, for as long as these handles live."""
        return self._run(self.backend.hold, step, outputs)

    @contextmanager
    def race(self) -> Iterator[Race]:
        """For graphs that should not wait for each other. Their reads show no progress."""
        race = race_on(self.backend)
        try:
            yield race
        finally:
            race.close()

    def enter(self, race: Race, output: Lazy, spread: bool) -> None:
        race.enter(output, spread)
        self._watched = []
        self._n_entered += 1
        if self._n_entered % self.slots == 0:
            self.slots = self.backend.slots()  # workers come and go

    def _run(self, run: Callable[..., list[Any]], step: str, outputs: Sequence[Lazy]) -> list[Any]:
        watched, self._watched, done = self._watched if self.progress.is_shown else [], [], 0

        def tick() -> None:
            nonlocal done
            done += 1
            self.progress.update(step, done, len(watched))

        if watched:
            self.progress.update(step, 0, len(watched))
        results = run(outputs, watched, tick)
        self.progress.finish(step)
        self.slots = self.backend.slots()  # workers come and go
        return results

    def solve(
        self, function: Callable[..., Any], *arguments: Any, usual_place: str = "scheduler"
    ) -> Any:
        """Run a single fit's m×m step where `solve_on` says, or for "auto" in the usual place."""
        place = self._place_of_solves(usual_place)
        if place == "worker":
            return self.backend.compute([task("glasso", function, *arguments)], [], lambda: None)[0]
        call = functools.partial(function, *arguments)
        return call() if place == "client" else self.backend.on_scheduler(call)

    def home(self, name: str, usual_place: str) -> AbstractContextManager[Home]:
        """The same place, for work that keeps its state there over many steps."""
        return closing(home_at(self._place_of_solves(usual_place), self.backend, name))

    def _place_of_solves(self, usual_place: str) -> str:
        return usual_place if self.solve_on == "auto" else self.solve_on

    def _split(self, source: Source) -> list[Block]:
        """Blocks that fit a worker's memory, and for small data enough of them to share out.

        The number of workers plays no part, so it cannot change how sums are rounded.
        """
        size = int(min(_BLOCK_BYTES, self._memory / _BLOCKS_IN_MEMORY))
        blocks = source.blocks(size)
        while len(blocks) < _FEWEST_BLOCKS and size > 2**20:
            size //= 2
            finer = source.blocks(size)
            if source.n_rows / len(finer) < _FEWEST_ROWS:
                break
            blocks = finer
        return blocks

    def _place(self, block: Block, beside: Mapping[str, Any], carries_data: bool) -> Any:
        rows = slice(block.start, block.stop)
        if not self._is_streamed:
            parts = [block.read, *(_rows_of(array, rows) for array in beside.values())]
            lazy = [p if isinstance(p, Delayed) else self.keep("rows", p) for p in parts]
            return task("rows", gathered, block.start, list(beside), lazy=lazy)
        unread = Unread(block.start, block.read, {k: array[rows] for k, array in beside.items()})
        travels = carries_data and isinstance(self.backend, Cluster)
        return self.keep("rows", unread) if travels else unread


def _rows_of(array: Any, rows: slice) -> Any:
    if isinstance(array, np.ndarray):
        return array[rows]
    import dask.array as da

    return da.asarray(array)[rows].rechunk(-1).to_delayed().item()
