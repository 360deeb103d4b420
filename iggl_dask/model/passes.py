"""The tasks that read rows. Each is a pure function of its blocks and its requests."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from iggl_dask.data.layout import Piece, Rows, column_powers
from iggl_dask.data.resampling import Draw
from iggl_dask.engine.scratch import Scratch
from iggl_dask.losses import gradient_step as stepping
from iggl_dask.losses.dense_gram import DensePass
from iggl_dask.losses.rows import Coupling, coupling
from iggl_dask.losses.sparse_gram import SparsePass
from iggl_dask.losses.sums import Cells, Sums, add_optional
from iggl_dask.losses.table import Coordinates
from iggl_dask.model.chain import STARTS, Iterate
from iggl_dask.model.problem import Plan


@dataclass(frozen=True)
class Request:
    """One Gram matrix to compute: under which row weights, and at which W (None: the first)."""

    draw: Draw | None = None
    at: Iterate | None = None
    changes_only: bool = False
    write_to: str | None = None  # the generation that a step of Algorithm 1 makes
    damping: float = 1.0


def row_pass(pieces: Iterable[Piece], plan: Plan, requests: Sequence[Request]) -> list[Sums]:
    """Solve the rows for each request, from one read. First passes share one solve."""
    totals = [Sums.zeros(len(plan.table), plan.n_terms) for _ in requests]
    first = [number for number, request in enumerate(requests) if request.at is None]
    first_totals = [totals[number] for number in first]
    listed = any(requests[number].draw is None for number in first)
    links = {n: link_at(plan, request.at) for n, request in enumerate(requests) if request.at}
    with plan.table.bound() as table:
        thin = SparsePass(table, plan.curves, first_totals) if plan.curves and first else None
        dense = DensePass(table, plan.dtype) if links or not thin else None
        first_link = link_at(plan, None)
        for _, cells, weights in _weighted(pieces, plan, requests, totals):
            first_weights = [weights[number] for number in first]
            if thin:
                thin.add(cells, first_weights, list_outliers=listed)
            if dense is None:
                continue
            if first and not thin:
                dense.add(cells, first_link, first_weights, first_totals, list_outliers=listed)
            for number, link in links.items():
                dense.add(
                    cells,
                    link,
                    [weights[number]],
                    [totals[number]],
                    changes_only=requests[number].changes_only,
                    list_outliers=requests[number].draw is None,
                )
        if thin:
            thin.close()
    return totals


def total_each(parts: Sequence[Sequence[Sums]]) -> list[Sums]:
    return [Sums.total(each) for each in zip(*parts, strict=True)]


def partition_pass(
    pieces: Iterable[Piece], plan: Plan, request: Request, scratch: Scratch
) -> np.ndarray:
    """log Σ exp(θ) and log Σ y down each coordinate, which the reparameterised loss needs."""
    parts = [np.full((2, len(plan.table)), -np.inf)]
    with plan.table.bound() as table, np.errstate(divide="ignore", invalid="ignore"):
        for block, cells, (weights,) in _weighted(pieces, plan, [request], []):
            point = _point(table, cells, block, request, scratch)
            totals = np.nan_to_num(point.y) @ weights
            parts.append(np.array([stepping.log_partitions(point, weights), np.log(abs(totals))]))
    return total_logs(parts)


def total_logs(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.logaddexp.reduce(np.array(parts))


def step_pass(
    pieces: Iterable[Piece],
    plan: Plan,
    request: Request,
    scratch: Scratch,
    partitions: np.ndarray | None = None,
) -> list[Sums]:
    """One step of Algorithm 1, from the request's generation of Ξ to the next."""
    sums, intercepts = Sums.zeros(len(plan.table), plan.n_terms), np.zeros(len(plan.table))
    if partitions is not None:
        intercepts = np.where(plan.profiled, np.maximum(partitions[1] - partitions[0], -700), 0)
    with plan.table.bound() as table, np.errstate(over="ignore", invalid="ignore"):
        for block, cells, (weights,) in _weighted(pieces, plan, [request], [sums]):
            point = _point(table, cells, block, request, scratch)
            shifts = stepping.gradient_step(
                table, plan.table.bounded, point, intercepts, request.damping, weights, sums,
                list_outliers=request.draw is None,
            )  # fmt: skip
            if request.write_to is not None:
                scratch.write(request.write_to, block, shifts)
    return [sums]


def _point(
    table: Coordinates, cells: Cells, block: int, request: Request, scratch: Scratch
) -> stepping.Point:
    at = request.at
    assert at is not None
    shifts = at.generation if at.generation in STARTS else scratch.read(at.generation, block)
    return stepping.point_at(table, cells, shifts, at.precision, at.coefficients, at.phi)


def link_at(plan: Plan, at: Iterate | None) -> Coupling:
    m, tolerance = len(plan.table), plan.tolerance / 10
    if at is None and plan.first_phi is not None:
        at = Iterate.diagonal(np.ones(m), plan.n_terms, plan.first_phi)
    if at is None:
        return coupling(None, np.zeros((plan.n_terms, m)), 0.0, False, tolerance)
    return coupling(at.precision, at.coefficients, at.phi, at.everywhere, tolerance)


def _weighted(
    pieces: Iterable[Piece], plan: Plan, requests: Sequence[Request], totals: Sequence[Sums]
) -> Iterator[tuple[int, Cells, np.ndarray]]:
    """Each block's start, its cells and each request's weights, adding to `Sums.powers`."""
    for piece in pieces:
        rows = plan.layout.rows(piece)
        if not len(rows.positions):
            continue
        units = rows.units if plan.groups is None else np.searchsorted(plan.groups, rows.units)
        weights = np.tile(rows.weights, (len(requests), 1))
        for own, request in zip(weights, requests, strict=True):
            if request.draw is not None:
                own *= request.draw.weights(units, plan.n_units)
        if totals and any(_opens_a_replicate(request) for request in requests):
            powers = column_powers(rows.values, plan.centre, weights)
            for sums, own in zip(totals, powers, strict=True):
                sums.powers = add_optional(sums.powers, own)
        yield piece.start, cells_from(rows), weights


def cells_from(rows: Rows) -> Cells:
    return Cells(rows.values, np.vstack([rows.design, rows.offset]), rows.known, rows.positions)


def _opens_a_replicate(request: Request) -> bool:
    return request.draw is not None and (request.at is None or request.at.generation in STARTS)
