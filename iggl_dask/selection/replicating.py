"""Many fits with draws, as tasks that do not wait for each other. Each is saved as it ends."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from iggl_dask.covariance.batches import Batches
from iggl_dask.engine.races import Race
from iggl_dask.fitting.outer_loop import outer_steps, outer_steps_on_batches
from iggl_dask.fitting.state import Fit
from iggl_dask.passes.spec import Request
from iggl_dask.selection.runner import Runner, generations_of

F = TypeVar("F", bound=Fit)
_SOLVES_AT_HAND = 2  # for each thread; a solve is so brief that the next should already be there


class Job(NamedTuple):
    """How it shows in the progress."""

    title: str
    n_fits: int
    points_each: int


def fit_many(runner: Runner, fits: Iterable[F], job: Job, batches: Batches | None) -> Iterator[F]:
    """Yield each fit as it ends. With `batches`, their draws weigh those, and no row is read."""
    engine = runner.run.engine
    n_points = 0
    with engine.race() as race:
        field = _Field[F](runner, race, batches, n_left=job.n_fits)
        waiting = map(runner.resumed, fits)
        while field.n_left:
            engine.progress.update(job.title, n_points, job.n_fits * job.points_each)
            fit = next(waiting, None) if field.has_room else None
            if fit is not None:
                n_points += len(fit.points)
                arrived = [fit]
            elif field.can_start:
                field.start_a_group()
                continue
            else:
                arrived, n_new_points = field.next_stepped()
                n_points += n_new_points
            yield from field.sort_out(arrived)
    engine.progress.finish(job.title)


class _Field(Generic[F]):
    """The fits that are under way. They are only as many as the workers can use."""

    def __init__(self, runner: Runner, race: Race, batches: Batches | None, n_left: int) -> None:
        self.n_left = n_left  # that have not ended, also those still to come
        self._runner = runner
        self._engine = runner.run.engine
        self._race = race
        self._batches = self._engine.keep("batches", batches) if batches else None
        self._ready = deque[F]()
        self._running: dict[str, tuple[F, Request]] = {}

    @property
    def has_room(self) -> bool:
        return len(self._ready) < self._group_size

    @property
    def can_start(self) -> bool:
        per_slot = 1 if self._batches is None else _SOLVES_AT_HAND
        return bool(self._ready) and len(self._race) < per_slot * self._engine.slots

    @property
    def _group_size(self) -> int:
        """The fits that share a read."""
        if self._batches is not None or self._runner.is_stepwise:
            return 1
        return self._runner.run.rows.group_size(self.n_left)

    def start_a_group(self) -> None:
        runner = self._runner
        size = self._group_size
        group = [self._ready.popleft() for _ in range(min(size, len(self._ready)))]
        if self._batches is not None:
            requests = [Request()] * len(group)
            inputs = [*runner.first_pass, self._batches]
            step = self._engine.call("glasso", outer_steps_on_batches, group, lazy=inputs)
        else:
            requests = [runner.run.rows.request_of(fit) for fit in group]
            n_readers = min(self._engine.slots, math.ceil(self.n_left / size))
            inputs = [runner.kept_spec, runner.run.rows.sums_of(requests, n_readers)]
            jobs = list(zip(range(len(group)), group, requests, strict=True))
            step = self._engine.call("glasso", outer_steps, jobs, lazy=inputs)
        self._engine.enter(self._race, step, spread=self._batches is not None)
        for fit, request in zip(group, requests, strict=True):
            self._running[fit.name] = fit, request

    def next_stepped(self) -> tuple[list[F], int]:
        """The first group to come back, saved; and the number of points that it has gained."""
        stepped: list[F] = self._race.next_result()
        n_new_points = 0
        for fit in stepped:
            before, _ = self._running.pop(fit.name)
            n_new_points += len(fit.points) - len(before.points)
        self._runner.keep(stepped, self._generations_in_use())
        return stepped, n_new_points

    def sort_out(self, fits: Sequence[F]) -> list[F]:
        """Give those that have ended, and let the others wait for their next step."""
        for fit in fits:
            if not fit.is_finished and fit.n_passes:
                self._ready.appendleft(fit)  # what has been begun ends first
            elif not fit.is_finished:
                self._ready.append(fit)
        ended = [fit for fit in fits if fit.is_finished]
        self.n_left -= len(ended)
        return ended

    def _generations_in_use(self) -> list[str]:
        running = self._running.values()
        being_written = [request.write_to for _, request in running if request.write_to]
        return being_written + generations_of([*self._ready, *(fit for fit, _ in running)])
