"""Charts measured out in pixels, for the template `chart.html`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iggl_dask.results.views.charts import Chart, round_ticks

_WIDTH = 560  # pixels, as are the next; two charts fit side by side
_PLOT_HEIGHT = 220
_ROW_HEIGHT = 17
_CHARACTER = 6.8  # the mean width of one in the charts' font


@dataclass
class _Axis:
    low: float
    high: float
    start: float
    end: float
    log: bool = False

    def __call__(self, values: Any) -> Any:
        low, high, values = (np.log(v) if self.log else v for v in (self.low, self.high, values))
        return np.round(self.start + (values - low) / (high - low) * (self.end - self.start), 1)

    def ticks(self, whole: bool = False) -> list[tuple[float, str]]:
        values = round_ticks(self.low, self.high, log=self.log, whole=whole)
        return [(self(value), f"{value + 0.0:,.10g}") for value in values]


def _extent(chart: Chart, axis: str) -> tuple[float, float]:
    parts = [np.array([chart.rule[1]] if chart.rule and chart.rule[0] == axis else [])]
    grounded = False
    for marks in chart.marks:
        parts.append(getattr(marks, axis))
        if (marks.kind, axis) in (("intervals", "x"), ("band", "y")):
            parts += [np.asarray(marks.low), np.asarray(marks.high)]
        grounded |= (marks.kind, axis) in (("bars", "x"), ("columns", "y"))
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if axis == "x" and chart.log_x:
        return low / 1.08, high * 1.08
    if grounded:
        return 0, 1.05 * high or 1
    margin = 0.05 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
    return low - margin, high + margin


def measure(chart: Chart) -> dict[str, Any]:
    top = 22
    if chart.rows:
        bottom = top + _ROW_HEIGHT * len(chart.rows)
        y = _Axis(-0.5, len(chart.rows) - 0.5, top, bottom)
        y_ticks = [(y(row), name) for row, name in enumerate(chart.rows)]
    else:
        bottom = top + _PLOT_HEIGHT
        y = _Axis(*_extent(chart, "y"), bottom, top)
        y_ticks = y.ticks(whole=chart.y_label == "edges")
    left = 30 + _CHARACTER * max((len(text) for _, text in y_ticks), default=0)
    right = _WIDTH - 14
    x = _Axis(*_extent(chart, "x"), left, right, chart.log_x)
    layers = []
    for marks in chart.marks:
        spread = y if marks.kind == "band" else x
        columns = [x(marks.x), y(marks.y), marks.x, marks.y]
        columns += [spread(bound) for bound in (marks.low, marks.high) if bound is not None]
        points = np.column_stack(columns)
        layers.append((marks, points[np.isfinite(points).all(axis=1)].tolist()))
    return {
        "chart": chart,
        "width": _WIDTH,
        "box": (left, top, right, bottom),
        "x_ticks": x.ticks(whole=chart.x_label == "row"),
        "y_ticks": y_ticks,
        "layers": layers,
        "rule": chart.rule and (x if chart.rule[0] == "x" else y)(chart.rule[1]),
    }
