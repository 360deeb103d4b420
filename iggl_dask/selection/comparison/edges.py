"""A graph for each group of rows, and the edges that differ. docs/comparing.md has the method."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.data.reading import listed
from iggl_dask.errors import InputError
from iggl_dask.fitting.default_fit import searched_noise
from iggl_dask.fitting.point import Point
from iggl_dask.results.edges import edge_ends, edge_list, strongest_between
from iggl_dask.results.public import Comparison, Graph
from iggl_dask.scanning.corrections import scan_of
from iggl_dask.scanning.groups import run_of_group
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.patterns import entries, pairs_in
from iggl_dask.selection.comparison.differences import differences, q_values
from iggl_dask.selection.comparison.margins import GroupMargins, read_margins
from iggl_dask.selection.graphs import shared_rows_of
from iggl_dask.selection.grouped import allowing_for_groups
from iggl_dask.selection.jackknife import FEWEST_UNITS, Sizes, jackknifed
from iggl_dask.selection.noise_notes import notes_of_noise
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.target import graph_of

_EVENED = (
    "Frequencies differ between the groups; `frequencies` lists how. So that this does not show as "
    "changed edges, edges were compared with each count thinned at random to its lowest frequency."
)


class _Measured(NamedTuple):
    """Pairs of coordinates, and their sizes in each group."""

    rows: np.ndarray
    columns: np.ndarray
    sizes: list[Sizes]
    n_behind: np.ndarray  # the rows on which each rests
    are_paired: bool


class _GroupFits(NamedTuple):
    graphs: dict[object, Graph]  # by label
    runners: list[Runner]  # of the rows on which edges are compared, which may have been thinned
    support: sparse.csr_array  # the entries of W that any group has


def run_comparison(run: Run, scan: Scan) -> Comparison:
    assert run.rows.pass_spec.layout.parts is not None
    labels = run.rows.pass_spec.layout.parts.labels
    group_runs = [run_of_group(run, number) for number in range(len(labels))]
    n_units_present = sum(group.rows.problem.n_units_present for group in group_runs)
    are_paired = n_units_present > scan.problem.n_units
    if run.plan.is_paired and not are_paired:
        raise InputError(
            "No value of paired has rows in two of the compared groups. Name the column that "
            "marks the same person in each, or give it as groups."
        )
    margins = read_margins(run, are_paired)
    pooled, point = graph_of(run, scan)
    groups = _fit_groups(Runner(run, scan), labels, group_runs, margins)

    is_comparable = margins.is_comparable.copy()
    for group in groups.runners:
        constant = group.scan.problem.solve_spec.constant
        is_comparable[pooled.owners[constant]] = False
    measured = _measured(scan, point, groups, margins, is_comparable, are_paired)
    _check_batches(labels, measured.sizes)
    strengths, strength_p_value = _strengths(measured, point)
    edges = _edge_table(pooled, labels, measured, groups.support, scan.problem.n_varying_names)
    shared_rows = shared_rows_of(run.origin, edge_ends(pooled.names, edges))

    lacking = np.array(pooled.names, object)[~is_comparable].tolist()
    notes = [*scan.notes, *notes_of_noise(scan, point)]
    if margins.evened:
        notes.append(_EVENED)
    if lacking:
        notes.append(
            f"Not comparable, as they vary in too few rows of some group: {listed(lacking)}."
        )
    settings = dict(scan.settings)
    if are_paired:
        settings["paired"] = True
    return Comparison(
        pooled=pooled,
        graphs=groups.graphs,
        edges=edges,
        shared_rows=shared_rows,
        frequencies=margins.table,
        not_comparable=lacking,
        strengths=dict(zip(labels, strengths, strict=True)),
        strength_p_value=strength_p_value,
        fdr=run.plan.options.path.fdr,
        settings=settings,
        notes=notes,
        warnings=[*pooled.warnings, *_group_warnings(groups.graphs, pooled)],
    )


def _fit_groups(
    pooled: Runner, labels: list[object], group_runs: list[Run], margins: GroupMargins
) -> _GroupFits:
    n_coordinates = len(pooled.scan.problem.coordinates)
    support = sparse.csr_array((n_coordinates, n_coordinates), dtype=bool)
    graphs = {}
    runners = []
    for number, label in enumerate(labels):
        pooled.run.engine.progress.say(f"Group {number + 1} of {len(labels)}: {label!r}")
        run = group_runs[number]
        scan = allowing_for_groups(run, scan_of(run, like=pooled.scan))
        graphs[label], point = graph_of(run, scan)
        support += point.precision != 0
        if margins.evened:
            run = run_of_group(pooled.run, number, margins.evened)
            scan = scan_of(run, like=pooled.scan)
        runners.append(Runner(run, scan))
    return _GroupFits(graphs, runners, support)


def _check_batches(labels: list[object], sizes: list[Sizes]) -> None:
    for label, group in zip(labels, sizes, strict=True):
        if group.n_batches < FEWEST_UNITS:
            raise InputError(
                f"{label!r} has rows in under {FEWEST_UNITS} of the sets that `groups` marks, "
                "which gives no standard error. Use finer groups, or more of them."
            )


def _group_warnings(graphs: dict[object, Graph], pooled: Graph) -> list[str]:
    return [
        f"In {label}: {text}"
        for label, graph in graphs.items()
        for text in graph.warnings
        if text not in pooled.warnings
    ]


def _measured(
    scan: Scan,
    pooled: Point,
    groups: _GroupFits,
    margins: GroupMargins,
    is_comparable: np.ndarray,
    are_paired: bool,
) -> _Measured:
    """The edges of any graph, among the comparable variables, with one share of counting noise."""
    spec = scan.problem.solve_spec
    assert spec.chance is not None
    kept = sparse.diags_array(1.0 * is_comparable[spec.owners])
    diagonal = sparse.eye_array(len(spec.owners), dtype=bool)
    in_any_graph = groups.support + (pooled.precision != 0)
    support = sparse.csr_array((kept @ in_any_graph @ kept != 0) + diagonal)

    # Take the least share among the groups that have one. A 1 stands for a group that has none.
    of_groups = []
    for runner in groups.runners:
        frozen = runner.scan.moments.frozen
        own = frozen.noise_shares
        if pooled.thresholds:
            own = searched_noise(runner.scan.problem.solve_spec, frozen)
        of_groups.append(np.where(frozen.isolated, 1, own))
    shares = np.min(of_groups, axis=0)
    noise_shares = shares * (shares < 1)
    sizes = jackknifed(groups.runners, scan, pooled, support, noise_shares, margins.adjustments)

    j, k = pairs_in(support)
    n_behind = spec.chance.errors_of_variances() ** -2
    if margins.evened:  # thinning takes the rows of a rare column, and not a common one's
        n_left = sum(runner.scan.problem.solve_spec.n_nonzero for runner in groups.runners)
        n_behind *= n_left / np.maximum(spec.n_nonzero, 1)
    return _Measured(j, k, sizes, np.minimum(n_behind[j], n_behind[k]), are_paired)


def _strengths(measured: _Measured, pooled: Point) -> tuple[list[float], float]:
    """Sums over the pooled graph's edges, with its signs. Those were chosen without regard to the
    groups, and sums of sizes without signs would be larger in a smaller group."""
    signs = -np.sign(entries(pooled.sized, measured.rows, measured.columns))[:, None]
    totals = [
        group._replace(estimates=group.estimates @ signs, deviations=group.deviations @ signs)
        for group in measured.sizes
    ]
    # A sum rests on so many rows that its p-value needs no floor.
    test = differences(totals, n_behind=np.array([1e100]), are_paired=measured.are_paired)
    return [group.estimates.item() for group in totals], test["p_value"].item()


def _edge_table(
    pooled: Graph,
    labels: list[object],
    measured: _Measured,
    of_groups: sparse.csr_array,
    n_varying: int,
) -> pd.DataFrame:
    owners = pooled.owners
    m = len(pooled.names)
    table = differences(measured.sizes, measured.n_behind, measured.are_paired)
    in_a_group = np.flatnonzero(entries(of_groups, measured.rows, measured.columns))
    table = table.iloc[in_a_group].copy()
    first = owners[measured.rows[in_a_group]]
    second = owners[measured.columns[in_a_group]]

    # An edge of categorical variables is the best of several tries.
    n_tries = np.bincount(owners)
    table["p_value"] = np.minimum(table["p_value"] * n_tries[first] * n_tries[second], 1)
    shown = strongest_between(first, second, 2 - table["p_value"].to_numpy())
    table = table.iloc[shown]
    first = first[shown]
    second = second[shown]

    names = np.array(pooled.names, object)
    leading = {"source": names[first], "target": names[second]}
    for label, group in zip(labels, measured.sizes, strict=True):
        leading[f"partial_correlation_{label}"] = group.estimates[in_a_group[shown]]
    table = pd.DataFrame(leading, table.index).join(table)

    pooled_first, pooled_second, _ = edge_list(pooled.precision, owners)
    is_shared = np.isin(first * m + second, pooled_first * m + pooled_second)
    table["q_value"] = q_values(
        table["p_value"].to_numpy(), is_shared, len(pooled_first), n_varying
    )
    order = np.lexsort((-table["difference"].abs(), table["p_value"], table["q_value"]))
    return table.iloc[order].reset_index(drop=True)
