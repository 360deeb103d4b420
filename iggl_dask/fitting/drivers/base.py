"""The client's loop: decide what each sequence needs next, and have the engine compute it."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.chance import Chance
from iggl_dask.covariance.corrections import loadings_of, top_factors
from iggl_dask.covariance.moments import Moments, with_noise_settled, without_factors
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.fitting.outer_loop import outer_step, outer_step_on_batches
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.records import from_record, is_of_an_earlier_search, to_record
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.glasso.host import Host, hosted_by
from iggl_dask.options import Options
from iggl_dask.passes.spec import Request

_SOLVING, _SEARCHING = "Solving, in iterations", "Searching for edges, in steps"
_SEARCHED_AGAIN = (
    "The checkpoint is from an earlier release, which chose edges by other rules. Its passes were "
    "reused, and the default graph and any replicates of it were computed again."
)
_JOBS_PER_SLOT = 16  # in a round that reads nothing; workers idle only at its end
_log = logging.getLogger("iggl_dask")


@dataclass
class Driver(ABC):
    """Runs sequences for one call. A subclass says where S comes from."""

    engine: Engine
    problem: Problem
    options: Options
    settings: dict[str, Any]  # as results show them
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        self.is_settled = False  # whether `selection/corrections.py` has done its work
        method = self.options.method
        self.corrections = {"factors": method.factors, "count_noise": method.count_noise}
        self._leading = self.checkpoint.get("factors") or (np.empty(0), np.empty(0))

    @property
    @abstractmethod
    def raw_moments(self) -> Moments:
        """The first pass over all rows. For most losses it is the only one."""

    @abstractmethod
    def column_facts(self) -> tuple[Chance | None, np.ndarray | None]:
        """From the first pass, where it kept them: what chance can do, and `Profile.noise`."""

    @abstractmethod
    def batches(self, pairs: sparse.csr_array, n_batches: int) -> Batches:
        """Batch sums that go with `first_moments`, on these pairs as far as they can be had."""

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`top_factors` of the first pass, which on the wide route take passes of their own."""
        if count > len(self._leading[0]):
            self._leading = top_factors(self.raw_moments.covariance, count)
            if self.problem.is_wide:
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
        return self.factor_free

    @cached_property
    def first_moments(self) -> Moments:
        """The same with the counting noise, which must have been settled by now."""
        return with_noise_settled(self.problem.solve_spec, self.screened, self.factor_free)

    def fit_one(self, sequence: FitSequence) -> FitSequence:
        """Run one sequence, with its solves where `solve_on` says."""
        sequence = self._resumed(sequence)
        while sequence.lams:
            sequence = self._step_one(sequence)
            self._keep([sequence])
        return sequence

    def fit_many(
        self,
        sequences: Iterable[FitSequence],
        step: str,
        n_points: int,
        review: Callable[[Sequence[FitSequence]], None] | None = None,
        batches: Batches | None = None,
    ) -> Iterator[FitSequence]:
        """Run sequences side by side as tasks on the workers, and yield each when it ends.

        With `review`, all sequences run at once; it sees them after each round, and may cut their
        λs short. Otherwise only as many are held as the workers can use. With `batches`, their
        draws weigh those, and no row is read.
        """
        waiting, active, n_done = map(self._resumed, sequences), list[FitSequence](), 0
        kept = batches and self.engine.keep("batches", batches)
        per_slot = _JOBS_PER_SLOT if batches else self._jobs_per_read
        while True:
            room = None if review else max(self.engine.slots * per_slot - len(active), 0)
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
            active = [*self._round([each for each in active if each.lams], kept), *ended]
        self.engine.progress.finish(step)

    def _step_one(self, sequence: FitSequence) -> FitSequence:
        spec, moments = self.problem.solve_spec, self.first_moments
        return self._solve(outer_step, sequence, Request(), spec, moments)

    def _solve(
        self, function: Callable[..., FitSequence], sequence: FitSequence, *arguments: Any
    ) -> FitSequence:
        engine, counter = self.engine, itertools.count()
        step = _SEARCHING if sequence.prunes else _SOLVING

        def tick(work: float) -> None:
            engine.progress.update(step, next(counter), None)

        tick(0)
        leads = self.problem.is_wide
        with hosted_by(Host(tick, partial(engine.map, "glasso") if leads else map)):
            result = engine.solve(function, sequence, *arguments, leads=leads)
        engine.progress.finish(step)
        return result  # type: ignore[no-any-return]

    def _round(self, sequences: Sequence[FitSequence], batches: Any) -> list[FitSequence]:
        alone, reading = [], []
        call = partial(self.engine.call, "glasso", spread=True)
        for each in sequences:
            if each.at is not None or (each.draw is not None and batches is None):
                reading.append(each)
            elif each.draw is None:
                inputs = [self.kept_spec, self._kept_moments]
                alone.append(call(outer_step, each, Request(), lazy=inputs))
            else:
                inputs = [self.kept_spec, self._kept_moments, batches]
                alone.append(call(outer_step_on_batches, each, lazy=inputs))
        results = self.engine.compute("Reading rows", [*alone, *self._reading_steps(reading)])
        stepped = [*results[: len(alone)], *itertools.chain(*results[len(alone) :])]
        self._keep(stepped)
        return stepped

    def _reading_steps(self, sequences: Sequence[FitSequence]) -> list[Any]:
        """Lazy lists of these sequences, each after a pass and the step that follows it."""
        assert not sequences
        return []

    def _resumed(self, sequence: FitSequence) -> FitSequence:
        record = self.checkpoint.get(sequence.name)
        if record and is_of_an_earlier_search(record):
            self.problem.notes.extend({_SEARCHED_AGAIN} - set(self.problem.notes))
            return sequence
        return from_record(FitSequence, record) or sequence

    def _keep(self, sequences: Sequence[FitSequence]) -> None:
        for sequence in sequences:
            if sequence.points and sequence.points[-1].traceback:
                _log.info("%s failed:\n%s", sequence.name, sequence.points[-1].traceback)
            self.checkpoint.put(sequence.name, to_record(sequence))

    @property
    def _jobs_per_read(self) -> int:
        return 1

    @cached_property
    def kept_spec(self) -> Any:
        return self.engine.keep("settings", self.problem.solve_spec)

    @cached_property
    def _kept_moments(self) -> Any:
        moments = self.first_moments
        return self.engine.keep(
            "covariance", replace(moments, covariance=moments.covariance.detached())
        )
