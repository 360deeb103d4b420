"""The rows of one problem, and every pass that the client can ask for."""

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from iggl_dask.covariance.batches import Batches, factor_directions
from iggl_dask.covariance.moments import Moments, corrected, moments_of
from iggl_dask.design.marginals import MarginalSpec
from iggl_dask.design.resampling import Draw
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.scratch import Scratch
from iggl_dask.engine.tasks import Lazy
from iggl_dask.fitting.algorithm_one import starting_iterate
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.problem import Problem
from iggl_dask.fitting.records import remembered
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.fitting.w_step import free_shares
from iggl_dask.passes import tasks as passes
from iggl_dask.passes.batches import BatchSpec, batch_sums
from iggl_dask.passes.frequencies import Kinds, shared_rows
from iggl_dask.passes.sparse_gram import LANES
from iggl_dask.passes.spec import Iterate, PassSpec, Request
from iggl_dask.passes.sums import Sums, added
from iggl_dask.results.support import Support
from iggl_dask.scanning.meetings import pairs_of
from iggl_dask.scanning.pairs import Pairs
from iggl_dask.scanning.scan import Scan

_UPDATE_BELOW = 0.1  # share of free cells under which updating S beats rebuilding it


@dataclass(frozen=True)
class Rows:
    engine: Engine
    checkpoint: Checkpoint
    problem: Problem  # before any correction
    pass_spec: PassSpec
    wanted: MarginalSpec  # of the marginal pass
    kinds: Kinds
    levels: Mapping[str, Sequence[str]]  # of the stored columns that hold text
    facts: tuple[list[int], str]  # the input's shape and digest
    scratch: Scratch | None  # for the Ξ of Algorithm 1

    @cached_property
    def pairs(self) -> Pairs:
        return pairs_of(self.engine, self.pass_spec, self.checkpoint)

    @property
    def jobs_per_read(self) -> int:
        return self.engine.jobs_per_read(self.pass_spec.result_bytes, LANES)

    def read_first_pass(self) -> Sums:
        if self.pass_spec.is_wide:  # its sums would not serve the other route
            self.checkpoint.put("route", "wide")
        request = self.first_request(None)
        return remembered(self.checkpoint, "first-pass", lambda: self.read("Pass 1", request), Sums)

    def read(self, step: str, request: Request) -> Sums:
        ((sums,),) = self.engine.compute(step, [self.sums_of([request], n_readers=1)])
        return sums  # type: ignore[no-any-return]

    def read_moments(self, scan: Scan, at: Iterate) -> Moments:
        """One more pass over all rows, with the rows solved for `at`."""
        spec = scan.problem.solve_spec
        request = self._solving_request(None, at, float(free_shares(spec, scan.moments).mean()))
        sums = self.read("Reading rows", request)
        earlier = scan.sums if request.changes_only else None
        moments = moments_of(spec, sums, earlier, scan.moments.frozen, at.precision)
        return corrected(spec, moments, is_first=False)

    def read_batches(
        self, moments: Moments, at: Iterate | None, pairs: sparse.csr_array, n_batches: int
    ) -> Batches:
        """The batch sums that go with the `moments` of a pass made at `at`."""
        read = partial(self._read_batches, moments, at, pairs, n_batches)
        return remembered(self.checkpoint, "batches", read, Batches)

    def _read_batches(
        self, moments: Moments, at: Iterate | None, pairs: sparse.csr_array, n_batches: int
    ) -> Batches:
        engine = self.engine
        seed = self.problem.solve_spec.method.seed
        scorer, removed = factor_directions(moments)
        ends = np.array(pairs.tocoo().coords, np.intp)
        sums = []
        for part in np.array_split(ends, engine.n_reads(8 * n_batches * pairs.nnz), axis=1):
            wanted = BatchSpec(seed, n_batches, part, moments.coefficients, scorer, removed, at)
            inputs = [engine.keep("losses", self.pass_spec), engine.keep("pairs", wanted)]
            n_runs = engine.n_runs(8 * n_batches * part.shape[1])
            total = engine.reduce("batches", batch_sums, added, n_runs, lazy=inputs)
            sums += engine.compute("Summing batches", [total])
        return Batches.of(pairs, moments.covariance.read(*ends), sums)

    def read_support(self, keys: np.ndarray) -> Support:
        """For these pairs of variables, as `Support.keys_of` gives them."""
        engine = self.engine
        problem = self.problem
        keys = np.unique(keys)
        m = len(problem.names)
        (n_stored_rows, _), _ = self.facts
        if (self.pass_spec.n_cells == n_stored_rows).all():  # no cell is zero or missing
            return Support(np.full(m, problem.n_rows), keys, np.full(len(keys), problem.n_rows))
        categorical = [name for name, levels in self.levels.items() if len(levels) > 2]
        has_levels = np.isin(problem.names, categorical)
        ends = np.array(np.divmod(keys, m), np.intp)
        inputs = [engine.keep("pairs", each) for each in (self.pass_spec.layout, has_levels, ends)]
        n_runs = engine.n_runs(8 * (m + len(keys)))
        total = engine.reduce("shared_rows", shared_rows, added, n_runs, lazy=inputs)
        counts = engine.compute("Counting the rows behind the edges", [total])[0].astype(np.int64)
        return Support(counts[:m], keys, counts[m:])

    def request_of(self, fit: Fit) -> Request:
        """The pass that a fit needs next."""
        if fit.at is None:
            return self.first_request(fit.draw)
        if self.scratch:
            assert isinstance(fit, FitSequence)
            return Request(fit.draw, fit.at, write_to=uuid.uuid4().hex, damping=fit.damping)
        request = self._solving_request(fit.draw, fit.at, fit.free_share)
        return replace(request, for_em=isinstance(fit, DefaultFit))

    def first_request(self, draw: Draw | None) -> Request:
        spec = self.problem.solve_spec
        if not spec.steps_first:
            return Request(draw)
        return Request(draw, starting_iterate(spec, self.pass_spec.n_terms))

    def passes(self, requests: Sequence[Request]) -> list[tuple[list[int], Lazy]]:
        """Groups of requests, by position, each with the lazy list of its sums.

        Row solves share their reads. A step of Algorithm 1 is a group of its own.
        """
        steps = [n for n, request in enumerate(requests) if request.is_a_step]
        solves = [n for n in range(len(requests)) if n not in steps]
        size = self.group_size(len(solves))
        groups = [solves[start : start + size] for start in range(0, len(solves), size)]
        groups += [[number] for number in steps]
        return [
            (group, self.sums_of([requests[n] for n in group], len(groups))) for group in groups
        ]

    def group_size(self, n_requests: int) -> int:
        """How many of so many requests should share a read, if no worker is to idle."""
        return max(1, min(self.jobs_per_read, math.ceil(n_requests / self.engine.slots)))

    def sums_of(self, group: Sequence[Request], n_readers: int) -> Lazy:
        """The list of a group's sums, from one of `n_readers` reads that run side by side."""
        if group[0].is_a_step:
            (request,) = group
            return self._step(request, n_readers)
        size = len(group) * self.pass_spec.result_bytes
        n_runs = self.engine.n_runs(size, n_readers)
        fixed = self.pass_spec, list(group)
        return self.engine.reduce(
            "gram", passes.row_pass, passes.total_each, n_runs, *fixed, result_bytes=size
        )

    def _solving_request(self, draw: Draw | None, at: Iterate, free_share: float) -> Request:
        is_simple = len(self.problem.coordinates) == len(self.problem.names) and not at.everywhere
        is_simple &= self.pass_spec.absorbed is None
        return Request(draw, at, is_simple and draw is None and free_share < _UPDATE_BELOW)

    def _step(self, request: Request, n_readers: int) -> Lazy:
        engine = self.engine
        n_runs = engine.n_runs(self.pass_spec.result_bytes, n_readers)
        fixed = self.pass_spec, request, self.scratch
        logs = []
        if self.pass_spec.profiled.any():
            logs.append(
                engine.reduce("partition", passes.partition_pass, passes.total_logs, n_runs, *fixed)
            )
        return engine.reduce("step", passes.step_pass, passes.total_each, n_runs, *fixed, lazy=logs)
