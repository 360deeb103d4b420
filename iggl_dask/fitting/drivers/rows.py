"""A driver that reads the rows."""

import itertools
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from iggl_dask.covariance.batches import Batches, factor_directions
from iggl_dask.covariance.chance import Chance, chance_from
from iggl_dask.covariance.moments import Moments, corrected, moments_of
from iggl_dask.design.resampling import Draw
from iggl_dask.engine.scratch import Scratch, open_scratch
from iggl_dask.errors import InputError
from iggl_dask.fitting.algorithm_one import starting_iterate
from iggl_dask.fitting.drivers.base import Driver
from iggl_dask.fitting.outer_loop import ALGORITHMS, outer_step_on_sums, outer_steps
from iggl_dask.fitting.records import from_record, to_record
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.w_step import free_shares
from iggl_dask.fitting.wide.tiles import Tiles
from iggl_dask.passes import products
from iggl_dask.passes import tasks as passes
from iggl_dask.passes.batches import BatchSpec, batch_sums
from iggl_dask.passes.sparse_gram import LANES
from iggl_dask.passes.spec import Iterate, PassSpec, Request
from iggl_dask.passes.sums import Sums

_UPDATE_BELOW = 0.1  # share of free cells under which updating S beats rebuilding it


@dataclass
class RowDriver(Driver):
    pass_spec: PassSpec
    cleanup: ExitStack

    def __post_init__(self) -> None:
        super().__post_init__()
        self._stores_latents = ALGORITHMS[self.options.method.algorithm].stores_latents
        self._generations = (f"step{number}" for number in itertools.count())
        self._tiles = Tiles(self.engine, self.pass_spec, self.checkpoint)

    @cached_property
    def raw_moments(self) -> Moments:
        try:
            return moments_of(
                self.problem.solve_spec, self.first_sums, unformed=self._tiles.covariance
            )
        except FloatingPointError as error:
            raise InputError(
                f"The first pass failed: {error}. Keep the default start, anchor and phi."
            ) from error

    def column_facts(self) -> tuple[Chance | None, np.ndarray | None]:
        if (wanted := self.pass_spec.profile) is None:
            return None, None
        raw, profile = self.raw_moments, self.first_sums.profile
        assert profile is not None
        fitted = raw.coefficients, raw.covariance.variance
        chance = chance_from(profile, wanted.n_strata, *fitted, self.problem.units)
        return chance, profile.noise if wanted.is_noisy.any() else None

    @cached_property
    def screened(self) -> Moments:
        moments, screen = self.factor_free, self.problem.solve_spec.screen
        if screen is None or not self.problem.is_wide:
            return moments
        return replace(moments, covariance=self._tiles.candidates(moments.covariance, screen))

    def batches(self, pairs: sparse.csr_array, n_batches: int) -> Batches:
        return self.batches_about(self.first_moments, None, pairs, n_batches)

    def batches_about(
        self, moments: Moments, at: Iterate | None, pairs: sparse.csr_array, n_batches: int
    ) -> Batches:
        """The batch sums that go with the `moments` of a pass made at `at`."""
        if record := self.checkpoint.get("batches"):
            return from_record(Batches, record)  # type: ignore[no-any-return]
        engine, started, sums = self.engine, time.monotonic(), []
        fixed = moments.coefficients, *factor_directions(moments), at
        seed, n_bytes = self.options.method.seed, 8 * n_batches * pairs.nnz
        for ends in np.array_split(np.array(pairs.tocoo().coords), engine.n_reads(n_bytes), axis=1):
            wanted = BatchSpec(seed, n_batches, ends.astype(np.intp), *fixed)
            inputs = [engine.keep("losses", self.pass_spec), engine.keep("pairs", wanted)]
            n_runs = engine.n_runs(8 * n_batches * ends.shape[1])
            total = engine.reduce("batches", batch_sums, products.total, n_runs, lazy=inputs)
            sums += engine.compute("Summing batches", [total])
        batches = Batches.of(pairs, moments.covariance.at(*pairs.tocoo().coords), sums)
        if self.checkpoint.is_worth(batches.__sizeof__(), time.monotonic() - started):
            self.checkpoint.put("batches", to_record(batches))
        return batches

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

    def _step_one(self, sequence: FitSequence) -> FitSequence:
        if sequence.at is None:
            return super()._step_one(sequence)
        request, spec = self._request(sequence), self.problem.solve_spec
        sums = self._sums(f"Pass {sequence.n_passes + 1}", request)
        first = self.first_sums if request.changes_only else None
        return self._solve(outer_step_on_sums, sequence, request, spec, sums, first)

    def _sums(self, step: str, request: Request) -> Sums:
        ((sums,),) = self.engine.compute(step, [self._passes([request])[0][1]])
        return sums  # type: ignore[no-any-return]

    def _reading_steps(self, sequences: Sequence[FitSequence]) -> list[Any]:
        engine, spec = self.engine, self.kept_spec
        requests = [self._request(sequence) for sequence in sequences]
        first = [self._kept_sums] if any(request.changes_only for request in requests) else []
        groups, together = self._passes(requests), []
        for numbers, totals in groups:
            # Solve where the sums are, unless that would leave workers idle.
            jobs = [(position, sequences[n], requests[n]) for position, n in enumerate(numbers)]
            n_tasks = min(len(jobs), math.ceil(engine.slots / len(groups)))
            inputs = [spec, totals, *first]
            together += [
                engine.call(
                    "glasso", outer_steps, jobs[k::n_tasks], lazy=inputs, spread=n_tasks > 1
                )
                for k in range(n_tasks)
            ]
        return together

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
        spec, n_terms = self.problem.solve_spec, self.pass_spec.n_terms
        return Request(draw, starting_iterate(spec, n_terms) if spec.steps_first else None)

    def _passes(self, requests: Sequence[Request]) -> list[tuple[list[int], Any]]:
        """Groups of requests, by position, each with the lazy list of its sums.

        Row solves share their reads. A step of Algorithm 1 is a group of its own.
        """
        engine, pass_spec = self.engine, self.pass_spec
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
        engine, pass_spec, logs = self.engine, self.pass_spec, []
        fixed = engine.n_runs(pass_spec.result_bytes, n_readers), pass_spec, request, self._scratch
        if pass_spec.profiled.any():
            logs = [engine.reduce("partition", passes.partition_pass, passes.total_logs, *fixed)]
        return engine.reduce("step", passes.step_pass, passes.total_each, *fixed, lazy=logs)

    def _resumed(self, sequence: FitSequence) -> FitSequence:
        sequence = super()._resumed(sequence)
        if self._stores_latents:  # its Ξ went with the scratch store, so the present λ starts again
            sequence.at = None
            sequence.forget_progress()
        return sequence

    def _keep(self, sequences: Sequence[FitSequence]) -> None:
        if not self._stores_latents:
            return super()._keep(sequences)
        super()._keep([sequence for sequence in sequences if not sequence.n_passes])
        iterates = [at for sequence in sequences for at in (sequence.at, sequence.accepted) if at]
        return self._scratch.keep_only([at.generation for at in iterates])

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
        return self.engine.jobs_per_read(self.pass_spec.result_bytes, LANES)

    @cached_property
    def _scratch(self) -> Scratch:
        return self.cleanup.enter_context(open_scratch(self.options.run.scratch))

    @cached_property
    def _kept_sums(self) -> Any:
        return self.engine.keep("first_gram", self.first_sums)
