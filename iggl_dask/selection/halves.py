"""How far `recurrence` errs on these rows: one half gets a small study, and the other a fit."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from iggl_dask.design.resampling import Draw
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.records import remembered
from iggl_dask.scanning.corrections import scan_of
from iggl_dask.scanning.groups import run_of_half
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.edge_counts import EdgeCounts
from iggl_dask.selection.grouped import allowing_for_groups
from iggl_dask.selection.recurrence import log_odds_of
from iggl_dask.selection.replicating import Job, fit_many
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.searching import find_edges
from iggl_dask.selection.study_design import AS_VARIED_AS_A_BOOTSTRAP, design_of_default_graph

FEWEST_EDGES = 1000  # of the graph; the halves of a smaller one tell too little
_EDGES_FOR_HALF_TRUST = 500  # of a half's graph
_FEWEST_UNITS = 40  # rows or groups; a half of fewer may be too small to fit
_N_REPLICATES = 20
_LARGEST_SHIFT = 3.0


class Shift(NamedTuple):
    size: float  # of the log odds
    notes: list[str]


def shift_of(runner: Runner, n_edges: int) -> Shift:
    run = runner.run
    if n_edges < FEWEST_EDGES:
        return Shift(0.0, [])
    if isinstance(run.origin, Scan):
        note = "A scan has no rows by whose halves to adjust `recurrence`, so it is rougher."
        return Shift(0.0, [note])
    size, n_tried, n_recurred = remembered(run.checkpoint, "halves", partial(_measured, runner))
    if not n_tried:
        note = "Half of the rows gave no graph by which to adjust `recurrence`, so it is rougher."
        return Shift(0.0, [note])
    note = (
        f"Of the {n_tried:,} edges that half of the rows gave, the other half gave "
        f"{n_recurred / n_tried:.0%} too. `recurrence` was adjusted by that."
    )
    return Shift(size, [note])


def shift_from(log_odds: np.ndarray, has_recurred: np.ndarray) -> float:
    """What makes the chances add up to the number that recurred; less of it for few edges."""

    def miss(shift: float) -> float:
        return float(abs(special.expit(log_odds + shift).sum() - has_recurred.sum()))

    best = optimize.minimize_scalar(miss, bounds=(-_LARGEST_SHIFT, _LARGEST_SHIFT)).x
    return float(best * len(log_odds) / (len(log_odds) + _EDGES_FOR_HALF_TRUST))


def _measured(runner: Runner) -> tuple[float, int, int]:
    """The shift, the number of one half's edges, and of those that the other has too."""
    if runner.scan.problem.n_units < _FEWEST_UNITS:
        return 0.0, 0, 0
    seen = EdgeCounts(runner.scan.problem.solve_spec.owners, 1)
    judge = _fitted_half(runner, 0)[1]  # its scan is let go before the other is made
    half, point = _fitted_half(runner, 1)
    if not (point.converged and judge.converged and point.n_edges):
        return 0.0, 0, 0

    design = design_of_default_graph(half, point, AS_VARIED_AS_A_BOOTSTRAP)
    seed = runner.run.plan.options.method.seed
    fits = (
        design.replicate(f"replicate-{number}", Draw("bootstrap", seed, number))
        for number in range(_N_REPLICATES)
    )
    job = Job("Fitting replicates of a half", _N_REPLICATES, 1)
    keys = seen.listed(point).keys
    counts = np.zeros(len(keys))
    n_converged = 0
    for fit in fit_many(design.runner, fits, job, design.batches):
        if fit.points[0].converged:
            counts += np.isin(keys, seen.listed(fit.points[0]).keys)
            n_converged += 1

    has_recurred = np.isin(keys, seen.listed(judge).keys)
    log_odds = log_odds_of(half.scan, point, counts, n_converged)
    return shift_from(log_odds, has_recurred), len(keys), int(has_recurred.sum())


def _fitted_half(whole: Runner, number: int) -> tuple[Runner, Point]:
    whole.run.engine.progress.say(f"Fitting half {number + 1} of the rows, to see what recurs.")
    run = run_of_half(whole.run, number)
    scan = allowing_for_groups(run, scan_of(run, like=whole.scan))
    return Runner(run, scan), find_edges(run, scan, DefaultFit("fit")).point
