"""Whether a graph of counts is that of the counts themselves or of the rates behind them."""

import numpy as np

from iggl_dask.fitting.point import Point
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.evidence import MOST_NOISE_SHARE

_COUNT_LOSSES = {"poisson", "negative_binomial"}
_TRACE = 0.005  # of a variance; less would be shown as 0%
_NEARLY_ALL = 0.9  # of the noise
# The summary knows these by their opening, and shows them among its first facts.
_OF_COUNTS = (
    "The edges are of the counts as observed. Two variables can then be linked through a third "
    "whose counts are noisy; count_noise=1 (--count-noise 1) asks for the rates behind the counts."
)
_OF_RATES = "The edges are of the rates behind the counts."
_BETWEEN = (
    "The edges are of the counts without {:.0%} of their counting noise, and so part of the way to "
    "those of the rates behind them."
)


def notes_of_noise(scan: Scan, point: Point) -> list[str]:
    poisson, taken = scan.poisson_shares, point.noise_shares
    if taken is None or _COUNT_LOSSES.isdisjoint(scan.problem.loss_names):
        return []
    if poisson is None or taken.max() <= _TRACE:
        return [_OF_COUNTS, *_lowered(scan, point)]
    is_noisy = taken > 0
    parts = taken[is_noisy] / poisson[is_noisy]
    parts[np.isclose(taken[is_noisy], MOST_NOISE_SHARE)] = 1.0  # all that could go
    part = parts.mean()
    amount = (
        f"Counting noise was taken out, on average {taken[is_noisy].mean():.0%} of a count's "
        "variance; count_noise=0 (--count-noise 0) keeps it."
    )
    kind = _OF_RATES if part >= _NEARLY_ALL else _BETWEEN.format(part)
    return [kind, amount, *_lowered(scan, point)]


def _lowered(scan: Scan, point: Point) -> list[str]:
    """Only a penalised solve can lack the room for what was asked."""
    multiple = scan.problem.solve_spec.method.count_noise
    asked = np.sum(scan.problem.solve_spec.noise_shares)
    if point.thresholds or multiple == "auto" or not asked:
        return []
    part = np.sum(point.noise_shares) / asked  # type: ignore[arg-type]
    if part > 1 - 1e-6:
        return []
    return [
        f"count_noise was lowered from {multiple:g} to {multiple * part:.2g}, as a penalised fit "
        "has no more room. The default graph has no such limit."
    ]
