"""How the default graph's edges were chosen and sized, in words."""

import numpy as np

from iggl_dask.data.reading import listed
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import Problem
from iggl_dask.results.edges import edge_list
from iggl_dask.results.views.summary import counted
from iggl_dask.search.thresholds import fewest_rows

_WIDE = 1.1  # a dispersion that is worth a word
_TRY_FACTORS = ' Hidden common causes can do that; factors="auto" (--factors auto) removes them.'


def notes_of_search(problem: Problem, point: Point, has_factors: bool) -> list[str]:
    assert point.thresholds is not None and point.ridge is not None
    notes = _thresholds(problem, point)
    dispersion = point.thresholds.dispersions.max()
    if dispersion > _WIDE:
        note = (
            f"Standard errors are up to {dispersion:.1f} times those of sampling alone, because "
            "the graph leaves many faint correlations unexplained."
        )
        notes.append(note if has_factors else note + _TRY_FACTORS)
    if n_crowded := point.tallies["crowded"]:
        hubs = counted(int(n_crowded), "hub")
        notes.append(
            f"One regression cannot take all the neighbours of {hubs}. The "
            "fainter edges there were tested at their other end alone, and some may be missing."
        )
    if point.ridge.any():
        ridged = problem.names_of(point.ridge > 0)
        notes.append(
            "Some columns nearly repeat others, or the rows are too few. So that the edges have a "
            f"fit, up to {point.ridge.max():.0%} was added to the variance of {listed(ridged, 5)}."
        )
    if point.nodewise is not None and point.precision is not None:
        lost = 1 - edge_list(point.precision)[2] / edge_list(point.nodewise)[2]
        half, most = np.quantile(np.abs(lost), [0.5, 0.95])
        notes.append(
            "An exact refit would be costly, so sizes come from each variable's regression on its "
            f"neighbours. In `precision`, which is positive definite, half of the edges are within "
            f"{half:.1%} of their size, and 95% within {most:.1%}."
        )
    return notes


def _thresholds(problem: Problem, point: Point) -> list[str]:
    """Those of the families within a band. The others' mostly lie between them."""
    assert point.thresholds is not None
    levels = point.thresholds.levels.diagonal()
    sizes = point.thresholds.sizes.diagonal()
    choice = problem.solve_spec.choice
    bands = np.flatnonzero(np.isfinite(levels))[::-1]
    if not len(bands):
        return []
    opening = f"For fdr {choice.fdr:g} and min_size {choice.min_size:g}, an edge had to reach "
    n_tried = point.tallies["tried"]
    if n_tried >= point.n_edges:  # a later pass only prunes
        opening = f"{n_tried:,} pairs were tried. {opening}"
    phrases = [f"z = {levels[band]:.2f} and a size of {sizes[band]:.3f}" for band in bands]
    if np.isfinite(point.thresholds.levels).sum() == 1:
        return [f"{opening}{phrases[0]}."]
    by_band = []
    for band, phrase in zip(bands, phrases, strict=True):
        rows = f"{fewest_rows(band):,} to {fewest_rows(band + 1) - 1:,} rows"
        if band == len(levels) - 1:
            rows = f"{fewest_rows(band):,} rows or more"
        by_band.append(f"{phrase} between columns in {rows}")
    mixed = "A pair from two of these bands has thresholds of its own."
    return [f"{opening}{'; '.join(by_band)}. {mixed}"]
