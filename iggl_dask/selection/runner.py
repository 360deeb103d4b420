"""The client's loop: decide what each fit needs next, and have the engine compute it."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

from iggl_dask.covariance.corrections import with_noise
from iggl_dask.covariance.moments import Moments
from iggl_dask.engine.tasks import Lazy
from iggl_dask.fitting import w_step
from iggl_dask.fitting.outer_loop import (
    outer_step,
    outer_step_on_sums,
    outer_steps,
)
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.records import keep_fit, resumed_fit
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.glasso.host import Host, hosted_by
from iggl_dask.passes.spec import Iterate, Request
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.scan import Scan

F = TypeVar("F", bound=Fit)
_SOLVING = "Solving, in iterations"


@dataclass(frozen=True)
class Runner:
    """Takes fits of a scan to their points, with any further passes that they need."""

    run: Run
    scan: Scan

    def fit_one(self, sequence: FitSequence) -> FitSequence:
        """Run one sequence, with its solves where `solve_on` says."""
        spec = self.scan.problem.solve_spec
        sequence = self.resumed(sequence)
        while not sequence.is_finished:
            if sequence.at is None:
                sequence = self._solve(outer_step, sequence, Request(), spec, self._moments)
            else:
                request = self.run.rows.request_of(sequence)
                sums = self.run.rows.read(f"Pass {sequence.n_passes + 1}", request)
                first = self.scan.sums if request.changes_only else None
                sequence = self._solve(outer_step_on_sums, sequence, request, spec, sums, first)
            self.keep([sequence])
        return sequence

    def fit_together(
        self,
        sequences: Sequence[FitSequence],
        step: str,
        n_points: int,
        review: Callable[[Sequence[FitSequence]], None],
    ) -> list[FitSequence]:
        """Run the shares of a path in rounds. After each, `review` may cut their λs short."""
        progress = self.run.engine.progress
        sequences = [self.resumed(sequence) for sequence in sequences]
        while True:
            review(sequences)
            progress.update(step, sum(len(each.points) for each in sequences), n_points)
            going = [each for each in sequences if not each.is_finished]
            if not going:
                break
            sequences = [*self._round(going), *(each for each in sequences if each.is_finished)]
        progress.finish(step)
        return sequences

    def moments_at(self, at: Iterate | None) -> Moments:
        """Those of all rows, with any free cells filled in for `at`."""
        if at is None:
            return self.scan.moments
        moments = self.run.rows.read_moments(self.scan, at)
        return w_step.completed(self.scan.problem.solve_spec, moments, at)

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

    def _round(self, sequences: Sequence[FitSequence]) -> list[FitSequence]:
        """One step of each. Those that can do with the first pass read nothing."""
        engine = self.run.engine
        solves = [
            engine.call("glasso", outer_step, each, Request(), lazy=self.first_pass, spread=True)
            for each in sequences
            if each.at is None
        ]
        reading = [each for each in sequences if each.at is not None]
        together = self._reading_steps(reading) if reading else []
        results = engine.compute("Reading rows", [*solves, *together])
        stepped = [*results[: len(solves)], *itertools.chain(*results[len(solves) :])]
        self.keep(stepped)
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

    def resumed(self, fit: F) -> F:
        fit = resumed_fit(self.run.checkpoint, fit)
        if self.is_stepwise:  # its Ξ went with the scratch store, so the present λ starts again
            fit.at = None
            fit.forget_progress()
        return fit

    def keep(self, fits: Sequence[Fit], in_use: Collection[str] = ()) -> None:
        """Save these fits. Of Algorithm 1's stored Ξs only theirs stay, and those `in_use`."""
        for fit in fits:
            if not (self.is_stepwise and fit.n_passes):
                keep_fit(self.run.checkpoint, fit)
        if self.is_stepwise and self.run.rows.scratch:
            self.run.rows.scratch.keep_only([*in_use, *generations_of(fits)])

    @property
    def is_stepwise(self) -> bool:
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

    @property
    def first_pass(self) -> list[Lazy]:
        return [self.kept_spec, self._kept_moments]

    @cached_property
    def _kept_sums(self) -> Lazy:
        return self.run.engine.keep("first_gram", self.scan.sums)


def generations_of(fits: Iterable[Fit]) -> list[str]:
    """The stored Ξs that these fits may still read."""
    sequences = [fit for fit in fits if isinstance(fit, FitSequence)]
    return [at.generation for each in sequences for at in (each.at, each.accepted) if at]


def filling_of(scan: Scan, point: Point) -> Iterate | None:
    """Where to make a pass that fills in the free cells by this point, if there are any."""
    if not scan.problem.rereads:
        return None
    assert point.precision is not None and point.coefficients is not None
    assert point.noise_shares is not None
    precision = with_noise(point.precision, point.noise_shares * point.variance)
    return Iterate(precision, point.coefficients, point.phi)
