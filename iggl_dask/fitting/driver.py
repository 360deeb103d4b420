"""The client's loop: decide what each sequence needs next, and have the engine compute it."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.corrections import loadings_of, top_factors
from iggl_dask.covariance.moments import (
    Moments,
    corrected,
    moments_of,
    with_noise_settled,
    without_factors,
)
from iggl_dask.design.resampling import Draw
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.scratch import Scratch, open_scratch
from iggl_dask.errors import InputError
from iggl_dask.fitting.algorithm_one import starting_iterate
from iggl_dask.fitting.outer_loop import ALGORITHMS, outer_step, outer_step_on_sums, outer_steps
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.records import from_record, to_record
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.w_step import free_shares
from iggl_dask.fitting.wide.tiles import Tiles
from iggl_dask.glasso.host import Host, hosted_by
from iggl_dask.options import Options
from iggl_dask.passes import tasks as passes
from iggl_dask.passes.sparse_gram import LANES
from iggl_dask.passes.spec import Iterate, Request
from iggl_dask.passes.sums import Sums

_UPDATE_BELOW = 0.1  # share of free cells under which updating S beats rebuilding it
_SOLVING = "Solving, in iterations"
_log = logging.getLogger("iggl_dask")


@dataclass
class Driver:
    """Runs sequences for one call."""

    engine: Engine
    problem: Problem
    options: Options
    settings: dict[str, Any]  # as results show them
    checkpoint: Checkpoint
    cleanup: ExitStack

    def __post_init__(self) -> None:
        self._stores_latents = ALGORITHMS[self.options.method.algorithm].stores_latents
        self._generations = (f"step{number}" for number in itertools.count())
        self._tiles = Tiles(self.engine, self.problem.pass_spec, self.checkpoint)
        self._leading = self.checkpoint.get("factors") or (np.empty(0), np.empty(0))

    @cached_property
    def raw_moments(self) -> Moments:
        """The first pass over all rows. For most losses it is the only one."""
        try:
            return moments_of(
                self.problem.solve_spec, self.first_sums, unformed=self._tiles.covariance
            )
        except FloatingPointError as error:
            raise InputError(
                f"The first pass failed: {error}. Keep the default start, anchor and phi."
            ) from error

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`top_factors` of the first pass, which on the wide route take passes of their own."""
        if count > len(self._leading[0]):
            self._leading = top_factors(self.raw_moments.covariance, count)
            if self.problem.pass_spec.is_wide:
                self.checkpoint.put("factors", self._leading)
        return self._leading[0][:count], self._leading[1][:count]

    @cached_property
    def factor_free(self) -> Moments:
        """The first pass without its factors, whose number must have been settled by now."""
        count, moments = self.problem.solve_spec.n_factors, self.raw_moments
        return without_factors(moments, loadings_of(*self.leading(count))) if count else moments

    @cached_property
    def screened(self) -> Moments:
        """The same, on its candidate pairs if the route is wide."""
        moments, screen = self.factor_free, self.problem.solve_spec.screen
        if screen is None or not self.problem.pass_spec.is_wide:
            return moments
        return replace(moments, covariance=self._tiles.candidates(moments.covariance, screen))

    @cached_property
    def first_moments(self) -> Moments:
        """The same with the counting noise, which must have been settled by now."""
        return with_noise_settled(self.problem.solve_spec, self.screened)

    def fit_one(self, sequence: FitSequence) -> FitSequence:
        """Run one sequence, with its solves where `solve_on` says."""
        sequence, spec = self._resumed(sequence), self.problem.solve_spec
        while sequence.lams:
            if sequence.at is None:
                moments = self.first_moments
                sequence = self._solve(outer_step, sequence, Request(), spec, moments)
            else:
                request = self._request(sequence)
                sums = self._sums(f"Pass {sequence.n_passes + 1}", request)
                first = self.first_sums if request.changes_only else None
                sequence = self._solve(outer_step_on_sums, sequence, request, spec, sums, first)
            self._keep([sequence])
        return sequence

    def fit_many(
        self,
        sequences: Iterable[FitSequence],
        step: str,
        n_points: int,
        review: Callable[[Sequence[FitSequence]], None] | None = None,
    ) -> Iterator[FitSequence]:
        """Run sequences side by side as tasks on the workers, and yield each when it ends.

        With `review`, all sequences run at once; it sees them after each round, and may cut their
        λs short. Otherwise only as many are held as the workers can use.
        """
        waiting, active, n_done = map(self._resumed, sequences), list[FitSequence](), 0
        while True:
            width = None if review else self.engine.slots * self._jobs_per_read
            room = None if width is None else max(width - len(active), 0)
            active += itertools.islice(waiting, room)
            if not active:
                break
            if review:
                review(active)
            n_held = sum(len(sequence.points) for sequence in active)
            self.engine.progress.update(step, n_done + n_held, n_points)
            ended = [sequence for sequence in active if not sequence.lams]
            if ended and (not review or len(ended) == len(active)):
                n_done += sum(len(sequence.points) for sequence in ended)
                active = [sequence for sequence in active if sequence.lams]
                yield from ended
                continue
            active = [*self._round([sequence for sequence in active if sequence.lams]), *ended]
        self.engine.progress.finish(step)

    def moments_at(self, at: Iterate) -> Moments:
        """One more pass over all rows, with the rows solved for `at`."""
        spec, first = self.problem.solve_spec, self.first_moments
        request = self._solving_request(None, at, float(free_shares(spec, first).mean()))
        sums = self._sums("Reading rows", request)
        earlier = self.first_sums if request.changes_only else None
        moments = moments_of(spec, sums, earlier, first.frozen, at.precision)
        return corrected(spec, moments, is_first=False)

    def first_pass(self, draw: Draw | None) -> Any:
        """A lazy list that holds the sums of the first pass under `draw`."""
        return self._passes([self._first_request(draw)])[0][1]

    def _solve(self, function: Callable[..., FitSequence], *arguments: Any) -> FitSequence:
        engine, counter = self.engine, itertools.count()

        def tick() -> None:
            engine.progress.update(_SOLVING, next(counter), None)

        tick()
        leads = self.problem.pass_spec.is_wide
        with hosted_by(Host(tick, partial(engine.map, "glasso") if leads else map)):
            result = engine.solve(function, *arguments, leads=leads)
        engine.progress.finish(_SOLVING)
        return result  # type: ignore[no-any-return]

    def _sums(self, step: str, request: Request) -> Sums:
        ((sums,),) = self.engine.compute(step, [self._passes([request])[0][1]])
        return sums  # type: ignore[no-any-return]

    def _round(self, sequences: Sequence[FitSequence]) -> list[FitSequence]:
        engine, spec = self.engine, self.kept_spec
        reading = [
            sequence
            for sequence in sequences
            if sequence.at is not None or sequence.draw is not None
        ]
        alone = [
            engine.call(
                "glasso",
                outer_step,
                sequence,
                Request(),
                lazy=[spec, self._kept_moments],
                spread=True,
            )
            for sequence in sequences
            if sequence.at is None and sequence.draw is None
        ]
        requests = [self._request(sequence) for sequence in reading]
        first = [self._kept_sums] if any(request.changes_only for request in requests) else []
        groups, together = self._passes(requests), []
        for numbers, totals in groups:
            # Solve where the sums are, unless that would leave workers idle.
            jobs = [(position, reading[n], requests[n]) for position, n in enumerate(numbers)]
            n_tasks = min(len(jobs), math.ceil(engine.slots / len(groups)))
            inputs = [spec, totals, *first]
            together += [
                engine.call(
                    "glasso", outer_steps, jobs[k::n_tasks], lazy=inputs, spread=n_tasks > 1
                )
                for k in range(n_tasks)
            ]
        results = engine.compute("Reading rows", [*alone, *together])
        stepped = [*results[: len(alone)], *itertools.chain(*results[len(alone) :])]
        self._keep(stepped)
        return stepped

    def _request(self, sequence: FitSequence) -> Request:
        if sequence.at is None:
            return self._first_request(sequence.draw)
        if self._stores_latents:
            return Request(
                sequence.draw, sequence.at, False, next(self._generations), sequence.damping
            )
        request = self._solving_request(sequence.draw, sequence.at, sequence.free_share)
        return replace(request, for_em=sequence.prunes)

    def _solving_request(self, draw: Draw | None, at: Iterate, free_share: float) -> Request:
        is_simple = len(self.problem.coordinates) == len(self.problem.names) and not at.everywhere
        return Request(draw, at, is_simple and draw is None and free_share < _UPDATE_BELOW)

    def _first_request(self, draw: Draw | None) -> Request:
        spec, n_terms = self.problem.solve_spec, self.problem.pass_spec.n_terms
        return Request(draw, starting_iterate(spec, n_terms) if spec.steps_first else None)

    def _passes(self, requests: Sequence[Request]) -> list[tuple[list[int], Any]]:
        """Groups of requests, by position, each with the lazy list of its sums.

        Row solves share their reads. A step of Algorithm 1 is a group of its own.
        """
        engine, pass_spec = self.engine, self.problem.pass_spec
        steps = [n for n, request in enumerate(requests) if request.at and request.at.generation]
        solves = [n for n in range(len(requests)) if n not in steps]
        size = min(self._jobs_per_read, math.ceil(len(solves) / engine.slots)) or 1
        groups = [solves[start : start + size] for start in range(0, len(solves), size)]
        n_readers, result = len(groups) + len(steps), []
        for group in groups:
            n_runs = engine.n_runs(len(group) * pass_spec.result_bytes, n_readers)
            some = [requests[number] for number in group]
            totals = engine.reduce(
                "gram", passes.row_pass, passes.total_each, n_runs, pass_spec, some
            )
            result.append((group, totals))
        return result + [([number], self._step(requests[number], n_readers)) for number in steps]

    def _step(self, request: Request, n_readers: int) -> Any:
        engine, pass_spec, logs = self.engine, self.problem.pass_spec, []
        fixed = engine.n_runs(pass_spec.result_bytes, n_readers), pass_spec, request, self._scratch
        if pass_spec.profiled.any():
            logs = [engine.reduce("partition", passes.partition_pass, passes.total_logs, *fixed)]
        return engine.reduce("step", passes.step_pass, passes.total_each, *fixed, lazy=logs)

    def _resumed(self, sequence: FitSequence) -> FitSequence:
        record = self.checkpoint.get(sequence.name)
        if record is None:
            return sequence
        sequence = from_record(FitSequence, record)
        if self._stores_latents:  # its Ξ went with the scratch store, so the present λ starts again
            sequence.at = None
            sequence.forget_progress()
        return sequence

    def _keep(self, sequences: Sequence[FitSequence]) -> None:
        for sequence in sequences:
            if sequence.points and sequence.points[-1].traceback:
                _log.info("%s failed:\n%s", sequence.name, sequence.points[-1].traceback)
            if not self._stores_latents or not sequence.n_passes:
                self.checkpoint.put(sequence.name, to_record(sequence))
        if self._stores_latents:
            iterates = [
                at for sequence in sequences for at in (sequence.at, sequence.accepted) if at
            ]
            self._scratch.keep_only([at.generation for at in iterates])

    @cached_property
    def first_sums(self) -> Sums:
        if record := self.checkpoint.get("first-pass"):
            return from_record(Sums, record)  # type: ignore[no-any-return]
        started = time.monotonic()
        sums = self._sums("Pass 1", self._first_request(None))
        if self.checkpoint.is_worth(sums.__sizeof__(), time.monotonic() - started):
            self.checkpoint.put("first-pass", to_record(sums))
        return sums

    @cached_property
    def _jobs_per_read(self) -> int:
        return self.engine.jobs_per_read(self.problem.pass_spec.result_bytes, LANES)

    @cached_property
    def _scratch(self) -> Scratch:
        return self.cleanup.enter_context(open_scratch(self.options.run.scratch))

    @cached_property
    def kept_spec(self) -> Any:
        return self.engine.keep("settings", self.problem.solve_spec)

    @cached_property
    def _kept_moments(self) -> Any:
        moments = self.first_moments
        if isinstance(moments.covariance, Candidates):  # a task cannot make passes
            moments = replace(moments, covariance=replace(moments.covariance, others=None))
        return self.engine.keep("covariance", moments)

    @cached_property
    def _kept_sums(self) -> Any:
        return self.engine.keep("first_gram", self.first_sums)
