"""The default graph's errors, where rows come in groups.

A first search takes no more than the groups' means into account, and so finds too many edges. A
jackknife measures the errors of those, and later searches use them.
"""

from dataclasses import replace

import numpy as np

from iggl_dask.covariance.chance import Grouped
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.fitting.point import Point
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.patterns import mirrored, pairs_in
from iggl_dask.selection.jackknife import FEWEST_UNITS, Sizes, jackknifed
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.searching import find_edges

_FEW_UNITS = 15
_FELT_GROUP = 1.05  # rows in the average row's group


def allowing_for_groups(run: Run, scan: Scan, first: DefaultFit | None = None) -> Scan:
    """The scan with the errors that `groups` cause, if its graph is to be the default one."""
    problem = scan.problem
    is_due = run.plan.select == "auto" and problem.size.group_size > _FELT_GROUP
    if not is_due or problem.solve_spec.grouped:
        return scan
    n_units = problem.n_units_present or problem.n_units
    if n_units < FEWEST_UNITS:
        return _without_jackknife(scan, f"There are only {n_units} groups")
    if isinstance(run.origin, Scan):
        return _without_jackknife(scan, "The scan has no jackknife")

    ungrouped = run.within("ungrouped")
    point = find_edges(ungrouped, scan, first or DefaultFit("fit")).point
    if point.precision is None or not point.n_edges:
        return scan
    assert point.noise_shares is not None
    support = point.precision != 0
    (sizes,) = jackknifed([Runner(ungrouped, scan)], scan, point, support, point.noise_shares)

    note = f"Errors come from a jackknife that leaves out {n_units:,} groups in turn"
    if sizes.n_batches < n_units:
        note += f", in {sizes.n_batches} batches"
    problem = problem.solving(grouped=_multiples(scan, point, sizes)).noting([f"{note}."])
    if n_units < _FEW_UNITS:
        doubt = (
            f"There are only {n_units} groups, which tell little of how far correlations differ "
            "between groups. So only strong edges can stand out."
        )
        problem = problem.noting(warnings=[doubt])
    return replace(scan, problem=problem)


def _without_jackknife(scan: Scan, cause: str) -> Scan:
    doubt = (
        f"{cause}, so errors cannot allow for correlations that differ by group, and edges may "
        f"be false. That takes the rows, with {FEWEST_UNITS} groups or more."
    )
    return replace(scan, problem=scan.problem.noting(warnings=[doubt]))


def _multiples(scan: Scan, point: Point, sizes: Sizes) -> Grouped:
    chance = scan.problem.solve_spec.chance
    assert chance is not None
    j, k = pairs_in(point.precision)
    ratios = np.linalg.norm(sizes.deviations, axis=0) / np.maximum(sizes.model_errors, 1e-12)
    # A rare pair rests on a few rows, and leaving those out moves it far with no groups at all.
    noise = chance.errors_of_variances()
    ratios /= 1 + 2 * np.maximum(noise[j], noise[k]) * chance.are_rare(j, k)
    listed = mirrored(j, k, np.maximum(ratios, 1.0), len(noise)).sorted_indices()
    n_edges = np.diff(listed.indptr)
    mean_squares = listed.power(2).sum(axis=1) / np.maximum(n_edges, 1)
    of_variables = np.where(n_edges, np.sqrt(mean_squares), np.median(listed.data))
    return Grouped(listed, of_variables, sizes.n_batches - 1)
