"""What differs between groups in each variable alone, and must not show as a changed edge."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from iggl_dask.covariance.thresholded import at_other_thresholds, hermite_coefficients
from iggl_dask.design.layout import RowLayout
from iggl_dask.design.parting import evened
from iggl_dask.passes.frequencies import Frequencies, FrequencySpec, frequencies_of
from iggl_dask.scanning.run import Run
from iggl_dask.selection.comparison.differences import cochran, q_values, variances_of
from iggl_dask.selection.jackknife import Adjust

_MOST_SUMS = 2**22
_FEWEST_BATCHES = 16
_MOST_BATCHES = 128
_FEWEST_ROWS = 10  # that say anything of a variable, in a group
_UNEVEN = 0.01  # the q-value from which frequencies are evened out


@dataclass(frozen=True)
class GroupMargins:
    table: pd.DataFrame  # `Comparison.frequencies`
    is_comparable: np.ndarray  # for each variable
    evened: RowLayout | None  # with the counts thinned to even frequencies, if those differ
    adjustments: list[Adjust | None]  # for each group, which even out the items' thresholds


def read_margins(run: Run, are_paired: bool) -> GroupMargins:
    problem = run.rows.problem
    owners = problem.solve_spec.owners
    is_count = run.rows.kinds.is_count
    layout = run.rows.pass_spec.layout
    assert layout.parts is not None
    labels = layout.parts.labels
    wanted = _wanted(run)
    found = _read_frequencies(run, wanted)

    rates, p_values = _tested(found, wanted, are_paired)
    is_number = np.bincount(owners) == 1
    p_values[~is_number] = 1.0
    rates[:, ~is_number] = np.nan
    q = q_values(p_values, np.ones(len(p_values), bool), n_shared=len(p_values), m=0)
    by_group = {f"frequency_{label}": rate for label, rate in zip(labels, rates, strict=True)}
    table = pd.DataFrame({"variable": problem.names, **by_group, "p_value": p_values, "q_value": q})
    table = table.sort_values(["q_value", "p_value"], kind="stable", ignore_index=True)
    is_comparable = _are_comparable(found, wanted, is_count)

    is_uneven = q < _UNEVEN
    evened_layout = None
    if (is_uneven & is_count).any():
        kept = _kept(found, rates, is_count, layout)
        evened_layout = evened(run.engine, layout, kept, wanted.seed)
    adjustments: list[Adjust | None] = [None] * len(rates)
    if is_uneven[wanted.items].any():
        items = np.searchsorted(owners, wanted.items)
        *of_groups, pooled = hermite_coefficients(found.levels, items, len(owners))
        adjustments = [partial(at_other_thresholds, own=group, other=pooled) for group in of_groups]
    return GroupMargins(table, is_comparable, evened_layout, adjustments)


def _wanted(run: Run) -> FrequencySpec:
    kinds = run.rows.kinds
    layout = run.rows.pass_spec.layout
    assert layout.parts is not None
    room = _MOST_SUMS // (len(layout.parts.labels) * len(kinds.is_count))
    n_batches = int(np.clip(room, _FEWEST_BATCHES, _MOST_BATCHES))
    return FrequencySpec(
        seed=run.plan.options.method.seed,
        n_batches=min(n_batches, run.rows.problem.n_units),
        is_rate=kinds.is_count & layout.has_offset,
        items=kinds.items,
        lows=kinds.lows,
    )


def _read_frequencies(run: Run, wanted: FrequencySpec) -> Frequencies:
    engine = run.engine
    spec = run.rows.pass_spec
    parts = spec.layout.parts
    assert parts is not None
    unthinned = replace(spec, layout=replace(spec.layout, parts=replace(parts, thinning=None)))
    n_runs = engine.n_runs(16 * len(parts.labels) * wanted.n_batches * len(run.rows.problem.names))
    total = engine.reduce(
        "frequencies", frequencies_of, Frequencies.total, n_runs, unthinned, wanted
    )
    return engine.compute("Comparing frequencies", [total])[0]  # type: ignore[no-any-return]


def _tested(
    found: Frequencies, wanted: FrequencySpec, are_paired: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean or rate, and the p-value of their being equal."""
    totals = found.totals.sum(axis=1)
    exposures = found.exposures.sum(axis=1)
    is_seen = exposures > 1e-9 * exposures.max(axis=0)
    exposures = np.where(is_seen, exposures, np.inf)
    rates = totals / exposures
    in_other_batches = np.maximum(exposures[:, None] - found.exposures, 1e-300)
    residuals = found.totals - rates[:, None] * found.exposures
    deviations = residuals / np.sqrt(in_other_batches * exposures[:, None])
    sizes = found.group_sizes
    variances = variances_of(deviations, sizes / sizes.sum(), are_paired)
    n_batches = np.count_nonzero(found.exposures.max(axis=2), axis=1).min()
    p_values = np.where(is_seen.all(axis=0), cochran(rates, variances, max(n_batches, 2)), 1.0)
    return np.where(is_seen, rates, np.nan), p_values


def _kept(
    found: Frequencies, rates: np.ndarray, is_count: np.ndarray, layout: RowLayout
) -> np.ndarray:
    """`Parts.kept`, by which every group gets each column's lowest frequency."""
    totals = found.totals.sum(axis=1)
    amounts = np.ones((len(rates), len(layout.in_total)))
    if layout.offset_is_total:  # by the row, as evening out the lengths first would waste counts
        whole = found.exposures.sum(axis=1).max(axis=1)
        rest = np.maximum(whole - totals @ layout.in_total[layout.variables], 0) / found.group_sizes
        amounts[:, layout.in_total > 0] = rest[:, None] + 1e-9
        rates = totals / np.maximum(found.n_present, 1e-300)
    amounts[:, layout.variables] = np.where(is_count & ~np.isnan(rates).any(axis=0), rates, 1.0)
    kept = np.maximum(amounts.min(axis=0) / np.maximum(amounts, 1e-300), 1e-12)
    return kept * (kept < 1)  # type: ignore[no-any-return]


def _are_comparable(found: Frequencies, wanted: FrequencySpec, is_count: np.ndarray) -> np.ndarray:
    """Not if a group has no row that tells of the variable, or few where others have many."""
    telling = np.where(is_count, found.n_nonzero, found.n_present)
    telling[:, wanted.items] = found.levels.sum(axis=2) - found.levels.max(axis=2, initial=0)
    sizes = found.group_sizes[:, None]
    expected = sizes * (telling / sizes).max(axis=0)
    is_lacking = (telling < _FEWEST_ROWS) & (expected > 3 * telling + _FEWEST_ROWS)
    return ~(is_lacking | (telling < 1e-9)).any(axis=0)  # type: ignore[no-any-return]
