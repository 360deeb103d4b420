"""What the charts show, apart from how they are drawn."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from iggl_dask.results.base import ResultData
from iggl_dask.results.comparison import ComparisonData
from iggl_dask.results.graph import GraphData
from iggl_dask.results.path import PathData
from iggl_dask.results.stability import StudyData
from iggl_dask.results.views.layers import group_colour
from iggl_dask.results.views.scene import GREY, PALETTE
from iggl_dask.results.views.summary import criterion_name, most_down_weighted

BLUE, ORANGE = PALETTE[:2]
_MOST_ROWS = 20  # named rows that stay legible
_MOST_DOTS = 2000
_BINS = 20  # so that the usual cutoffs fall on an edge


@dataclass
class Marks:
    """Points (x, y). An interval runs from `low` to `high` along x; a band does so along y."""

    kind: Literal["line", "dots", "columns", "bars", "intervals", "band"]
    x: np.ndarray
    y: np.ndarray
    colour: str = BLUE
    name: str = ""
    low: np.ndarray | None = None
    high: np.ndarray | None = None


@dataclass
class Chart:
    """With `rows`, y counts named rows from the top. `rule` is a line: (axis, value, text)."""

    title: str
    x_label: str
    y_label: str
    marks: list[Marks]
    log_x: bool = False
    rows: list[str] = field(default_factory=list)
    rule: tuple[str, float, str] | None = None


def path_charts(result: ResultData) -> list[Chart]:
    """The criterion and the edge count against λ, if the result came from a path."""
    fit = result._fit()
    chosen: float | None = fit.lam
    if isinstance(result, PathData):
        scores, select = result.scores, result.select
        chosen = None if result.selected is None else chosen
    elif fit.selection is not None and fit.edge_tests is None:
        scores, select = fit.selection, str(fit.settings.get("select"))
    else:
        return []
    lams = scores["lam"].to_numpy(float)
    rule = None if chosen is None else ("x", chosen, f"chosen: {chosen:.3g}")
    name = criterion_name(select)
    curves = [(select, f"Criterion: {name}", name, BLUE), ("n_edges", "Edges", "edges", ORANGE)]
    charts = []
    for column, title, y_label, colour in curves:
        if column in scores:
            values = scores[column].to_numpy(float)
            marks = [Marks("line", lams, np.where(np.isfinite(values), values, np.nan), colour)]
            charts.append(Chart(title, "λ", y_label, marks, bool(lams.min() > 0), rule=rule))
    return charts


def frequency_chart(study: StudyData) -> Chart:
    # The nudge keeps a frequency that equals the cutoff on its stable side.
    bins = np.minimum(study.edges["frequency"].to_numpy() * _BINS + 1e-9, _BINS - 1).astype(int)
    marks = Marks("columns", (np.arange(_BINS) + 0.5) / _BINS, np.bincount(bins, minlength=_BINS))
    rule = ("x", study.cutoff, f"cutoff: {study.cutoff:g}")
    return Chart(
        "How often replicates have an edge", "share of replicates", "edges", [marks], rule=rule
    )


def interval_chart(study: StudyData) -> Chart:
    """The edges whose frequency is nearest to the cutoff. Those in every replicate come last."""
    frequency = study.edges["frequency"].to_numpy()
    nearest = np.lexsort(
        (-np.arange(len(frequency)), abs(frequency - study.cutoff), frequency == 1)
    )
    edges = study.edges.iloc[np.sort(nearest[:_MOST_ROWS])]
    rows = [f"{_pair(edge)}  {edge.frequency:.0%}" for edge in edges.itertuples()]
    x, low, high = edges[["partial_correlation", "lower", "upper"]].to_numpy(float).T
    marks = Marks("intervals", x, np.arange(len(rows)), low=low, high=high)
    x_label = "partial correlation, with its 95% interval"
    return Chart("The edges most in doubt", x_label, "", [marks], rows=rows, rule=("x", 0, ""))


def change_chart(comparison: ComparisonData) -> Chart:
    """The size in each group of the edges that changed most surely."""
    changed = comparison.changed_edges()
    edges = (changed if len(changed) else comparison.edges).head(_MOST_ROWS)
    marks = [
        Marks("dots", sizes, np.arange(len(edges)), group_colour(k), shortened(str(label)))
        for k, (label, sizes) in enumerate(
            zip(comparison.groups, comparison._sizes(edges).T, strict=True)
        )
    ]
    title = "The surest changes" if len(changed) else "No edge changed; these came nearest"
    rows = [_pair(edge) for edge in edges.itertuples()]
    return Chart(title, "partial correlation", "", marks, rows=rows, rule=("x", 0, ""))


def agreement_chart(comparison: ComparisonData) -> Chart | None:
    """Each edge's size in one of two groups, against that in the other."""
    if len(comparison.groups) != 2:
        return None
    edges = comparison.edges.iloc[:: 1 + len(comparison.edges) // _MOST_DOTS]
    sizes, is_changed = comparison._sizes(edges), (edges["q_value"] <= comparison.fdr).to_numpy()
    kinds = (~is_changed, GREY, "no clear change"), (is_changed, PALETTE[3], "changed")
    marks = [
        Marks("dots", sizes[own, 0], sizes[own, 1], ink, name)
        for own, ink, name in kinds
        if own.any()
    ]
    first, second = (f"in {shortened(str(label))}" for label in comparison.groups)
    sampled = "" if len(edges) == len(comparison.edges) else ", of a sample"
    return Chart(f"Partial correlations{sampled}", first, second, marks, rule=("y", 0, ""))


def _pair(edge: Any) -> str:
    return f"{shortened(edge.source, 14)} – {shortened(edge.target, 14)}"


def case_dropping_chart(study: StudyData) -> Chart | None:
    if study.case_dropping is None:
        return None
    marks = []
    by_share = study.case_dropping.groupby("dropped")
    for column, name, colour in ("edge", "edge weights", BLUE), ("strength", "strength", ORANGE):
        mean = by_share[column].mean()
        x, y = mean.index.to_numpy(), mean.to_numpy()
        low, high = (by_share[column].quantile(level).to_numpy() for level in (0.05, 0.95))
        marks += [Marks("band", x, y, colour, "", low, high), Marks("line", x, y, colour, name)]
    title = "Case dropping: mean and middle 90%"
    y_label = "correlation with the full fit"
    return Chart(title, "share of rows dropped", y_label, marks, rule=("y", 0.7, "0.7"))


def outlier_share_chart(graph: GraphData) -> Chart | None:
    share = most_down_weighted(graph, _MOST_ROWS)
    if share.empty:
        return None
    bars = Marks("bars", 100 * share.to_numpy(), np.arange(len(share)))
    rows = [shortened(name) for name in share.index]
    return Chart("Columns most down-weighted", "% of cells", "", [bars], rows=rows)


def outlier_chart(graph: GraphData) -> Chart | None:
    """Where the extreme cells lie, in the columns that have most of them."""
    columns = list(graph.outliers["column"].value_counts().index[:_MOST_ROWS])
    if not columns:
        return outlier_share_chart(graph)
    shares = graph.outlier_share.to_dict()
    columns.sort(key=lambda name: -shares[name])
    cells = graph.outliers[graph.outliers["column"].isin(columns)]
    y = np.array([columns.index(name) for name in cells["column"]])
    dots = Marks("dots", cells["row"].to_numpy(float), y, ORANGE)
    rows = [f"{shortened(name)}  {shares[name]:.1%}" for name in columns]
    title = "Extreme cells, and the share down-weighted"
    return Chart(title, "row", "", [dots], rows=rows)


def round_ticks(low: float, high: float, *, log: bool = False, whole: bool = False) -> np.ndarray:
    """A handful of round values between `low` and `high`."""
    if log and high > 8 * low:
        decades = np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        values = np.outer(10**decades, [1, 2, 5] if len(decades) < 6 else [1]).ravel()
        return values[(values >= low) & (values <= high)]
    rough = max((high - low) / 6, whole)
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    step = steps[steps >= rough][0]
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)


def shortened(name: str, width: int = 24) -> str:
    name = "".join(char if char.isprintable() else " " for char in name)
    return name if len(name) <= width else name[: width - 1] + "…"
