"""The client's loop: decide what each chain needs next, and have the engine compute it."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from iggl_dask.data.resampling import Draw
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.scratch import Scratch, open_scratch
from iggl_dask.errors import InputError
from iggl_dask.losses.sparse_gram import LANES
from iggl_dask.losses.sums import Sums
from iggl_dask.model import passes
from iggl_dask.model.advance import advance, advance_each, advance_on_sums
from iggl_dask.model.algorithm_one import starting_iterate
from iggl_dask.model.chain import Chain, Iterate
from iggl_dask.model.moments import Moments, moments_of
from iggl_dask.model.passes import Request
from iggl_dask.model.problem import Problem
from iggl_dask.model.solving import free_shares

_MOST_JOBS_PER_READ = LANES
_UPDATE_BELOW = 0.1  # share of free cells under which updating S beats rebuilding it
_SAVED_BYTES_PER_SECOND = 2e8  # a first pass that is quicker to redo than to save is not saved


class Driver:
    """Runs chains for one problem."""

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        checkpoint: Checkpoint,
        scratch_parent: Any,
        cleanup: ExitStack,
    ) -> None:
        self.engine, self.problem, self.checkpoint = engine, problem, checkpoint
        self._scratch_parent, self._cleanup = scratch_parent, cleanup
        self._is_mm = problem.rules.method.algorithm == "mm"
        self._generations = (f"step{number}" for number in itertools.count())

    @cached_property
    def first_moments(self) -> Moments:
        """The first pass over all rows. For most losses it is the only one."""
        try:
            return moments_of(self.problem.rules, self._first_sums)
        except FloatingPointError as error:
            raise InputError(
                f"The first pass failed: {error}. Keep the default start, anchor and phi."
            ) from error

    def fit_one(self, chain: Chain) -> Chain:
        """Run one chain, with its solves where `solve_on` says."""
        chain, rules, engine = self._resumed(chain), self.problem.rules, self.engine
        while chain.lams:
            if chain.at is None:
                moments = self.first_moments
                engine.progress.update("Solving", 0, None)
                chain = engine.solve(advance, chain, rules, moments)
            else:
                request = self._request(chain)
                sums = self._sums(f"Pass {chain.n_passes + 1}", request)
                first = self._first_sums if request.changes_only else None
                chain = engine.solve(advance_on_sums, chain, request, rules, sums, first)
            engine.progress.finish("Solving")
            self._keep([chain])
        return chain

    def fit_many(
        self,
        chains: Iterable[Chain],
        step: str,
        n_points: int,
        review: Callable[[Sequence[Chain]], None] | None = None,
    ) -> Iterator[Chain]:
        """Run chains side by side as tasks on the workers, and yield each when it ends.

        With `review`, all chains run at once; it sees them after each round, and may cut their
        λs short. Otherwise only as many are held as the workers can use.
        """
        waiting, active, n_done = map(self._resumed, chains), list[Chain](), 0
        while True:
            width = None if review else self.engine.slots * self._jobs_per_read
            room = None if width is None else max(width - len(active), 0)
            active += itertools.islice(waiting, room)
            if not active:
                break
            if review:
                review(active)
            n_held = sum(len(chain.points) for chain in active)
            self.engine.progress.update(step, n_done + n_held, n_points)
            ended = [chain for chain in active if not chain.lams]
            if ended and (not review or len(ended) == len(active)):
                n_done += sum(len(chain.points) for chain in ended)
                active = [chain for chain in active if chain.lams]
                yield from ended
                continue
            active = [*self._round([chain for chain in active if chain.lams]), *ended]
        self.engine.progress.finish(step)

    def moments_at(self, at: Iterate) -> Moments:
        """One more pass over all rows, with the rows solved for `at`."""
        rules, first = self.problem.rules, self.first_moments
        request = self._solving_request(None, at, float(free_shares(rules, first).mean()))
        sums = self._sums("Reading rows", request)
        chain = Chain("", [], frozen=first.frozen(), at=at)
        return moments_of(rules, sums, chain, self._first_sums if request.changes_only else None)

    def first_pass(self, draw: Draw | None) -> Any:
        """A lazy list that holds the sums of the first pass under `draw`."""
        return self._passes([self._first_request(draw)])[0][1]

    def _sums(self, step: str, request: Request) -> Sums:
        ((sums,),) = self.engine.compute(step, [self._passes([request])[0][1]])
        return sums  # type: ignore[no-any-return]

    def _round(self, chains: Sequence[Chain]) -> list[Chain]:
        engine, rules = self.engine, self.kept_rules
        reading = [chain for chain in chains if chain.at is not None or chain.draw is not None]
        alone = [
            engine.call("glasso", advance, chain, lazy=[rules, self._kept_moments], spread=True)
            for chain in chains
            if chain.at is None and chain.draw is None
        ]
        requests = [self._request(chain) for chain in reading]
        first = [self._kept_sums] if any(request.changes_only for request in requests) else []
        groups, together = self._passes(requests), []
        for numbers, totals in groups:
            # Solve where the sums are, unless that would leave workers idle.
            jobs = [(position, reading[n], requests[n]) for position, n in enumerate(numbers)]
            n_tasks = min(len(jobs), math.ceil(engine.slots / len(groups)))
            together += [
                engine.call(
                    "glasso",
                    advance_each,
                    jobs[k::n_tasks],
                    lazy=[rules, totals, *first],
                    spread=n_tasks > 1,
                )
                for k in range(n_tasks)
            ]
        results = engine.compute("Reading rows", [*alone, *together])
        advanced = [*results[: len(alone)], *itertools.chain(*results[len(alone) :])]
        self._keep(advanced)
        return advanced

    def _request(self, chain: Chain) -> Request:
        if chain.at is None:
            return self._first_request(chain.draw)
        if self._is_mm:
            return Request(chain.draw, chain.at, False, next(self._generations), chain.damping)
        return self._solving_request(chain.draw, chain.at, chain.free_share)

    def _solving_request(self, draw: Draw | None, at: Iterate, free_share: float) -> Request:
        is_simple = len(self.problem.coordinates) == len(self.problem.names) and not at.everywhere
        return Request(draw, at, is_simple and draw is None and free_share < _UPDATE_BELOW)

    def _first_request(self, draw: Draw | None) -> Request:
        rules, n_terms = self.problem.rules, self.problem.plan.n_terms
        return Request(draw, starting_iterate(rules, n_terms) if rules.steps_first else None)

    def _passes(self, requests: Sequence[Request]) -> list[tuple[list[int], Any]]:
        """Groups of requests, by position, each with the lazy list of its sums.

        Row solves share their reads. A step of "mm" is a group of its own.
        """
        engine, plan = self.engine, self.problem.plan
        steps = [n for n, request in enumerate(requests) if request.at and request.at.generation]
        solves = [n for n in range(len(requests)) if n not in steps]
        size = min(self._jobs_per_read, math.ceil(len(solves) / engine.slots)) or 1
        groups = [solves[start : start + size] for start in range(0, len(solves), size)]
        n_readers, result = len(groups) + len(steps), []
        for group in groups:
            n_runs = engine.n_runs(len(group) * plan.result_bytes, n_readers)
            some = [requests[number] for number in group]
            totals = engine.reduce("gram", passes.row_pass, passes.total_each, n_runs, plan, some)
            result.append((group, totals))
        return result + [([number], self._step(requests[number], n_readers)) for number in steps]

    def _step(self, request: Request, n_readers: int) -> Any:
        engine, plan, logs = self.engine, self.problem.plan, []
        fixed = engine.n_runs(plan.result_bytes, n_readers), plan, request, self._scratch
        if plan.profiled.any():
            logs = [engine.reduce("partition", passes.partition_pass, passes.total_logs, *fixed)]
        return engine.reduce("step", passes.step_pass, passes.total_each, *fixed, lazy=logs)

    def _resumed(self, chain: Chain) -> Chain:
        record = self.checkpoint.get(chain.name)
        if record is None:
            return chain
        chain = Chain.from_record(record)
        if self._is_mm:  # its Ξ went with the scratch store, so the present λ starts again
            chain.at = None
            chain.forget_progress()
        return chain

    def _keep(self, chains: Sequence[Chain]) -> None:
        for chain in chains:
            if not self._is_mm or not chain.n_passes:
                self.checkpoint.put(chain.name, chain.record())
        if self._is_mm:
            iterates = [at for chain in chains for at in (chain.at, chain.accepted) if at]
            self._scratch.keep_only([at.generation for at in iterates])

    @cached_property
    def _first_sums(self) -> Sums:
        if record := self.checkpoint.get("first-pass"):
            return Sums(**record)
        started = time.monotonic()
        sums = self._sums("Pass 1", self._first_request(None))
        if sums.half.nbytes < _SAVED_BYTES_PER_SECOND * (time.monotonic() - started):
            self.checkpoint.put("first-pass", vars(sums))
        return sums

    @cached_property
    def _jobs_per_read(self) -> int:
        return self.engine.jobs_per_read(self.problem.plan.result_bytes, _MOST_JOBS_PER_READ)

    @cached_property
    def _scratch(self) -> Scratch:
        return self._cleanup.enter_context(open_scratch(self._scratch_parent))

    @cached_property
    def kept_rules(self) -> Any:
        return self.engine.keep("settings", self.problem.rules)

    @cached_property
    def _kept_moments(self) -> Any:
        return self.engine.keep("covariance", self.first_moments)

    @cached_property
    def _kept_sums(self) -> Any:
        return self.engine.keep("first_gram", self._first_sums)
