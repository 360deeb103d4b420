"""The client's loop: decide what each fit needs next, and have the engine compute it."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.moments import Moments
from iggl_dask.engine.tasks import Lazy
from iggl_dask.fitting.outer_loop import (
    outer_step,
    outer_step_on_batches,
    outer_step_on_sums,
    outer_steps,
)
from iggl_dask.fitting.records import keep_fit, resumed_fit
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.glasso.host import Host, hosted_by
from iggl_dask.passes.spec import Request
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.scan import Scan

F = TypeVar("F", bound=Fit)
_SOLVING = "Solving, in iterations"
_JOBS_PER_SLOT = 16  # in a round that reads nothing; workers idle only at its end


@dataclass(frozen=True)
class Runner:
    """Takes fits of a scan to their points, with any further passes that they need."""

    run: Run
    scan: Scan

    def fit_one(self, sequence: FitSequence) -> FitSequence:
        """Run one sequence, with its solves where `solve_on` says."""
        spec = self.scan.problem.solve_spec
        sequence = self._resumed(sequence)
        while not sequence.is_finished:
            if sequence.at is None:
                sequence = self._solve(outer_step, sequence, Request(), spec, self._moments)
            else:
                request = self.run.rows.request_of(sequence)
                sums = self.run.rows.read(f"Pass {sequence.n_passes + 1}", request)
                first = self.scan.sums if request.changes_only else None
                sequence = self._solve(outer_step_on_sums, sequence, request, spec, sums, first)
            self._keep([sequence])
        return sequence

    def fit_many(
        self,
        fits: Iterable[F],
        step: str,
        n_points: int,
        review: Callable[[Sequence[F]], None] | None = None,
        batches: Batches | None = None,
    ) -> Iterator[F]:
        """Run fits side by side as tasks on the workers, and yield each when it ends.

        With `review`, all fits run at once; it sees them after each round, and may cut their λs
        short. Otherwise only as many are held as the workers can use. With `batches`, their draws
        weigh those, and no row is read.
        """
        engine = self.run.engine
        kept_batches = engine.keep("batches", batches) if batches else None
        reads_rows = not batches and not isinstance(self.run.origin, Scan)
        per_slot = self.run.rows.jobs_per_read if reads_rows else _JOBS_PER_SLOT
        waiting = map(self._resumed, fits)
        active: list[F] = []
        n_done = 0
        while True:
            room = None if review else max(engine.slots * per_slot - len(active), 0)
            active += itertools.islice(waiting, room)
            if not active:
                break
            if review:
                review(active)
            engine.progress.update(step, n_done + sum(len(fit.points) for fit in active), n_points)
            ended = [fit for fit in active if fit.is_finished]
            going = [fit for fit in active if not fit.is_finished]
            if ended and not (review and going):
                n_done += sum(len(fit.points) for fit in ended)
                active = going
                yield from ended
            else:
                active = [*self._round(going, kept_batches), *ended]
        engine.progress.finish(step)

    def _solve(
        self, function: Callable[..., Fit], sequence: FitSequence, *arguments: Any
    ) -> FitSequence:
        engine = self.run.engine
        counter = itertools.count()

        def tick(work: float) -> None:
            engine.progress.update(_SOLVING, next(counter), None)

        tick(0)
        host = Host(tick)
        usual_place = self.scan.problem.route.usual_place
        if engine.solve_on == "auto" and usual_place == "client":
            host = Host(tick, partial(engine.map, "glasso"))  # workers take the large components
        with hosted_by(host):
            result = engine.solve(function, sequence, *arguments, usual_place=usual_place)
        engine.progress.finish(_SOLVING)
        return result  # type: ignore[no-any-return]

    def _round(self, fits: Sequence[F], batches: Lazy | None) -> list[F]:
        alone, reading = [], []
        call = partial(self.run.engine.call, "glasso", spread=True)
        for fit in fits:
            if fit.at is not None or (fit.draw is not None and batches is None):
                reading.append(fit)
            elif fit.draw is None:
                inputs = [self.kept_spec, self._kept_moments]
                alone.append(call(outer_step, fit, Request(), lazy=inputs))
            else:
                inputs = [self.kept_spec, self._kept_moments, batches]
                alone.append(call(outer_step_on_batches, fit, lazy=inputs))
        together = self._reading_steps(reading) if reading else []
        results = self.run.engine.compute("Reading rows", [*alone, *together])
        stepped = [*results[: len(alone)], *itertools.chain(*results[len(alone) :])]
        self._keep(stepped)
        return stepped

    def _reading_steps(self, fits: Sequence[Fit]) -> list[Lazy]:
        """Lazy lists of these fits, each after a pass and the step that follows it."""
        engine = self.run.engine
        requests = [self.run.rows.request_of(fit) for fit in fits]
        first = [self._kept_sums] if any(request.changes_only for request in requests) else []
        groups = self.run.rows.passes(requests)
        tasks = []
        for numbers, totals in groups:
            # Solve where the sums are, unless that would leave workers idle.
            jobs = [(position, fits[n], requests[n]) for position, n in enumerate(numbers)]
            n_tasks = min(len(jobs), math.ceil(engine.slots / len(groups)))
            call = partial(engine.call, lazy=[self.kept_spec, totals, *first], spread=n_tasks > 1)
            tasks += [call("glasso", outer_steps, jobs[k::n_tasks]) for k in range(n_tasks)]
        return tasks

    def _resumed(self, fit: F) -> F:
        fit = resumed_fit(self.run.checkpoint, fit)
        if self._is_stepwise:  # its Ξ went with the scratch store, so the present λ starts again
            fit.at = None
            fit.forget_progress()
        return fit

    def _keep(self, fits: Sequence[Fit]) -> None:
        for fit in fits:
            if not (self._is_stepwise and fit.n_passes):
                keep_fit(self.run.checkpoint, fit)
        if self._is_stepwise and self.run.rows.scratch:
            sequences = [fit for fit in fits if isinstance(fit, FitSequence)]
            iterates = [at for each in sequences for at in (each.at, each.accepted) if at]
            self.run.rows.scratch.keep_only([at.generation for at in iterates])

    @property
    def _is_stepwise(self) -> bool:
        return self.run.plan.options.method.algorithm == "mm"

    @cached_property
    def kept_spec(self) -> Lazy:
        return self.run.engine.keep("settings", self.scan.problem.solve_spec)

    @cached_property
    def _moments(self) -> Moments:
        """For another process. A penalised solve needs no pair beyond the candidates."""
        return replace(self.scan.moments, covariance=self.scan.moments.covariance.detached())

    @cached_property
    def _kept_moments(self) -> Lazy:
        return self.run.engine.keep("covariance", self._moments)

    @cached_property
    def _kept_sums(self) -> Lazy:
        return self.run.engine.keep("first_gram", self.scan.sums)
