"""Split a problem on candidate pairs into blocks, and fit one with the solver that suits it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.glasso.ascent import Ascent, Fit
from iggl_dask.glasso.blocks import connected, restrict
from iggl_dask.glasso.problem import Penalty
from iggl_dask.glasso.reweighting import minimise, only_listed
from iggl_dask.glasso.symmetric import Symmetric
from iggl_dask.glasso.wide.descent import Descent

LARGE = 2000  # variables. Such a component is worth a task, and smaller ones share one block
# The dense solver suits a component of which this share of the pairs is known.
_DENSE_SHARE, _DENSE_FROM = 0.5, 64


class Block(NamedTuple):
    """Some whole components, on the unit-diagonal scale."""

    members: np.ndarray
    correlation: Symmetric
    bound: np.ndarray  # of each of its pairs
    unit: np.ndarray  # the penalty's scale
    start: Symmetric | None
    is_dense: bool


def bounded_pairs(S: Candidates, penalty: Penalty, rough: bool) -> tuple[Symmetric, np.ndarray]:
    """The correlations, and the penalty on each.

    A pair under its penalty is seldom an edge, so a `rough` fit goes without those.
    """
    deviation = np.sqrt(S.variance)
    (rows, columns, values), unit = S.pairs(1 / deviation), penalty.scales(len(S)) / deviation
    bound = penalty.lam * unit[rows] * unit[columns]
    if penalty.weights is not None:
        weights = penalty.weights[rows, columns]
        bound = np.multiply(bound, weights, out=weights, where=weights < np.inf)
    bound[S.marks(penalty.free)], bound[S.marks(penalty.forbidden)] = 0.0, np.inf
    if penalty.surcharge and penalty.lam:
        near = np.flatnonzero(((1 if rough else 2) * np.abs(values) > bound) & (bound > 0))
        bound[near] = penalty.raised(
            bound[near], rows[near], columns[near], values[near], deviation
        )
    correlation = Symmetric(np.ones(len(S)), rows, columns, values)
    if rough:
        kept = np.abs(values) >= bound
        return correlation.only(kept), bound[kept]
    return correlation, bound


def split(
    correlation: Symmetric, bound: np.ndarray, unit: np.ndarray, start: Symmetric | None
) -> Iterator[Block]:
    """The blocks of the variables that have an edge."""
    m, (_, rows, columns, values) = len(unit), correlation
    # The margin keeps a pair apart when its bound is its size, however that was rounded.
    linking = np.flatnonzero((np.abs(values) > bound * (1 + 1e-14)) | (bound == 0))
    labels = connected((rows[linking], columns[linking]), np.arange(m))
    inside = np.flatnonzero(labels[rows] == labels[columns])
    sizes, n_pairs = (
        np.bincount(labels, minlength=m),
        np.bincount(labels[rows[inside]], minlength=m),
    )
    is_dense = (sizes >= _DENSE_FROM) & (n_pairs >= _DENSE_SHARE * sizes * (sizes - 1) / 2)
    labels = np.where(
        sizes[labels] > 1, np.where((is_dense | (sizes >= LARGE))[labels], labels, m), -1
    )
    inside = inside[np.argsort(labels[rows[inside]], kind="stable")]
    owners, order = labels[rows[inside]], np.argsort(labels, kind="stable")
    position, in_order = np.empty(m, np.intp), labels[order]
    for label in np.unique(labels[labels >= 0]).tolist():
        members = order[slice(*np.searchsorted(in_order, [label, label + 1]))]
        own = inside[slice(*np.searchsorted(owners, [label, label + 1]))]
        position[members] = np.arange(len(members))
        ends = position[rows[own]], position[columns[own]]
        yield Block(
            members,
            Symmetric(np.ones(len(members)), *ends, values[own]),
            bound[own],
            unit[members],
            start and restrict(start, members),
            label < m and bool(is_dense[label]),
        )


def fit_block(
    block: Block, kind: str, lam: float, tol: float, max_iter: int, rough: bool
) -> tuple[Ascent | Descent, Fit, float, float]:
    """The solver as it ended, and what `minimise` returns."""
    bounds = only_listed(block.correlation._replace(values=block.bound))
    solvers: list[Ascent | Descent] = [Descent(block.correlation, max_iter, rough)]
    if block.is_dense:
        dense = np.empty((len(block.members),) * 2)
        block.correlation.write_to(dense)
        # It needs a definite start, which zeros in place of the unknown pairs may not be.
        solvers.insert(0, Ascent(dense, max_iter))
    for solver in solvers:
        if block.start is not None:
            solver.start_from(block.start, bounds)
        fit, log_det, penalty = minimise(solver, bounds, kind, lam, block.unit, tol)
        if fit.converged:
            break
    return solver, fit, log_det, penalty
