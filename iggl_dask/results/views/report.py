"""The report, one HTML file that works offline, and the notebook's display."""

import base64
import hashlib
import json
from functools import cache
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from iggl_dask._version import __version__
from iggl_dask.results.base import Labels, ResultData, plain_value
from iggl_dask.results.comparison import ComparisonData
from iggl_dask.results.edges import edge_ends
from iggl_dask.results.stability import StudyData
from iggl_dask.results.views import charts, summary
from iggl_dask.results.views.highlights import by_support, rows_under
from iggl_dask.results.views.layers import Layer, layers_of
from iggl_dask.results.views.scene import (
    GREY,
    INK,
    MOST_EDGES,
    NEGATIVE,
    POSITIVE,
    Scene,
    make_scene,
)
from iggl_dask.results.views.still import make_still
from iggl_dask.results.views.svg import measure

_MOST_TABLE_ROWS = 50_000  # keeps the page to a few MB
_LEAST_FREQUENCY = 0.2  # on the slider; rarer edges are many, and chance
_MOST_NOTEBOOK_MARKS = 5000  # each is an SVG element, saved with the notebook
_NOTEBOOK_PAGE = (900, 600)
_SCRIPTS = ("vendor/force-graph.min.js", "network.js", "atlas.js", "table.js", "report.js")
_HEADINGS = {
    "n_edges": "edges",
    "lam": "λ",
    "lower": "2.5%",
    "upper": "97.5%",
    "standard_error": "std. error",
    "p_value": "p",
    "q_value": "q",
    "sign_agreement": "same sign",
    "strength_lower": "strength 2.5%",
    "strength_upper": "strength 97.5%",
}


@cache
def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def report_bytes(result: ResultData, labels: Labels = None) -> bytes:
    fit, edges, doubtful, layers = result._fit(), result._table(), None, []
    if isinstance(result, StudyData):
        frequent = result._network(min(result.cutoff, _LEAST_FREQUENCY))
        doubtful = frequent[frequent["frequency"] < result.cutoff].head(MOST_EDGES)
    scene = make_scene(result, labels, may_split=True, extra=doubtful)
    listed = by_support(result, edges).head(_MOST_TABLE_ROWS)
    tables = {"edges": _edge_table(fit.names, listed), "nodes": _node_table(result.nodes, scene)}
    scores = getattr(result, "scores", None)
    scores = scores if isinstance(scores, pd.DataFrame) else fit.selection
    if scores is not None and fit.edge_tests is None and not isinstance(result, ComparisonData):
        tables["scores"] = _columns(scores)
    if len(fit.outliers):
        tables["outliers"] = _columns(fit.outliers)
    study: list[charts.Chart | None] = []
    if isinstance(result, StudyData) and len(edges):
        makers = charts.case_dropping_chart, charts.frequency_chart, charts.interval_chart
        study = [make(result) for make in makers]
    outliers = [charts.outlier_share_chart(fit)]
    outliers += [charts.outlier_chart(fit)] if len(fit.outliers) else []
    groups: dict[str, Any] = {"path": charts.path_charts(result), "study": study}
    groups |= {"outliers": outliers, "changes": []}
    data: dict[str, Any] = {"network": _network_data(scene, fit.losses), "tables": tables}
    if isinstance(result, ComparisonData):
        layers, groups["path"] = layers_of(result, scene), []
        if len(edges):
            groups["changes"] = [charts.change_chart(result), charts.agreement_chart(result)]
    data["layers"] = [_layer_data(layer) for layer in layers]
    if isinstance(result, StudyData):
        data["frequency"] = edges["frequency"].head(len(scene.ends)).tolist()
    data["table_rows"] = rows_under(result, listed).astype(int).tolist()
    data["top_edges"] = edge_ends(fit.names, summary.top_edges(result)).tolist()
    script = "\n".join(map(_asset, _SCRIPTS))
    page = _templates().get_template("report.html")
    return page.render(
        **_words(result),
        version=__version__,
        subject=summary.subject_of(result),
        n_rows=fit.n_rows,
        has_support=fit.node_rows is not None
        and 2 * scene.rows.min(initial=np.inf) < fit.n_rows / 5,
        is_shrunk=fit.edge_tests is None,
        cutoff=result.cutoff if isinstance(result, StudyData) else None,
        least_frequency=min(data.get("frequency") or [1.0]),
        layers=layers,
        scene=scene,
        tables=tables,
        unlisted_edges=max(0, len(edges) - _MOST_TABLE_ROWS),
        charts={name: [_figure(c) for c in group if c] for name, group in groups.items()},
        settings={name: _setting(value) for name, value in _applied(result).items()},
        # With no "<" in it, the data cannot close its element or open another.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        licences=_asset("vendor/LICENSES.txt"),
    ).encode(errors="backslashreplace")


def notebook_html(result: ResultData) -> str:
    """Static HTML, because notebooks drop the scripts of outputs that they do not trust."""
    marks = len(result._network())
    scene, still, key = None, None, []
    if marks and marks + len(result._fit().names) <= _MOST_NOTEBOOK_MARKS:
        scene = make_scene(result)
        if isinstance(result, ComparisonData):
            changes = layers_of(result, scene)[0]
            scene, key = changes.over(scene), changes.key
        still = make_still(scene, *_NOTEBOOK_PAGE, font=11, measure=_rough_width)
    page = _templates().get_template("notebook.html")
    edges = (
        summary.top_edges(result)
        .filter(regex="^(source|target|partial_correlation|frequency|shared|recurrence)")
        .dropna(axis=1)
    )
    return page.render(
        **_words(result),
        headings=[(name, _heading(name)) for name in edges],
        edges=edges.to_dict("records"),
        themes=summary.top_themes(result),
        scene=scene,
        still=still,
        key=key,
        page=_NOTEBOOK_PAGE,
    )


def _figure(chart: charts.Chart) -> str:
    return _templates().get_template("chart.html").render(measure(chart))


def _rough_width(text: str) -> float:
    return sum(0.62 if char.islower() else 0.74 if char.isascii() else 1 for char in text)


def _words(result: ResultData) -> dict[str, Any]:
    return summary.account_of(result)._asdict()


def _applied(result: ResultData) -> dict[str, Any]:
    """Without the arguments that were not given."""
    settings = result._fit().settings | result.settings
    if isinstance(result, StudyData):
        settings.setdefault("seed", 0)
    if settings.get("resample") != "subsample":
        settings.pop("fraction", None)
    return {name: value for name, value in settings.items() if value is not None}


def _layer_data(layer: Layer) -> dict[str, Any]:
    inks, ink = np.unique(layer.colours, return_inverse=True)
    looks = {
        name: np.round(getattr(layer, name), 3).tolist()
        for name in ("weight", "emphasis", "opacity")
    }
    return {**looks, "inks": inks.tolist(), "ink": ink.tolist(), "key": layer.key}


def _heading(name: str) -> str:
    group = name.removeprefix("partial_correlation_")
    return _HEADINGS.get(name, name.replace("_", " ")) if group == name else f"in {group}"


def _setting(value: Any) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, default=plain_value, ensure_ascii=False)


def _network_data(scene: Scene, losses: list[str]) -> dict[str, Any]:
    rounded = ("points", "size", "emphasis", "opacity")
    return {
        "prominence": _numbers(scene.prominence.round(6)),
        **{name: np.round(getattr(scene, name), 3).tolist() for name in rounded},
        "atlas": scene.atlas and {k: np.round(v, 2).tolist() for k, v in vars(scene.atlas).items()},
        "names": scene.names,
        "losses": losses,
        "ends": scene.ends.tolist(),
        "weight": _numbers(scene.weight),
        "rows": scene.rows.astype(int).tolist(),
        "colourings": [vars(each) | {"group": each.group.tolist()} for each in scene.colourings],
        "inks": {"positive": POSITIVE, "negative": NEGATIVE, "text": INK, "grey": GREY},
    }


def _numbers(values: Any) -> list[float | None]:
    """With nine digits. Whole numbers, such as the many zeros, are written without a point."""
    values = np.asarray(values, float)
    numbers, is_finite = np.full(len(values), None), np.isfinite(values)
    is_whole = is_finite & (np.abs(values) < 1e9) & (values == np.round(values))
    numbers[is_whole] = values[is_whole].astype(int)
    distinct, places = np.unique(values[is_finite & ~is_whole], return_inverse=True)
    rounded = np.array([float(f"{value:.9g}") for value in distinct.tolist()])
    numbers[is_finite & ~is_whole] = rounded[places]
    return numbers.tolist()  # type: ignore[no-any-return]


def _columns(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            "key": name,
            "title": _heading(name),
            "values": _numbers(column)
            if column.dtype.kind in "iuf"
            else column.fillna("").astype(str).tolist(),
        }
        for name, column in table.items()
    ]


def _edge_table(names: list[str], edges: pd.DataFrame) -> list[dict[str, Any]]:
    ends = zip(("source", "target"), edge_ends(names, edges).T, strict=True)
    nodes = [{"key": end, "title": end, "nodes": column.tolist()} for end, column in ends]
    figures = edges.drop(columns=["source", "target"])
    if "recurrence" in figures:  # beside the frequency, with which it is easily confused
        place = list(figures).index("frequency") + 1
        figures.insert(place, "recurrence", figures.pop("recurrence").round(3))
    return nodes + _columns(figures)


def _node_table(nodes: pd.DataFrame, scene: Scene) -> list[dict[str, Any]]:
    order = np.argsort(-scene.prominence, kind="stable")
    shown = nodes.assign(community=nodes["community"].where(nodes["community"] >= 0)).round(3)
    return [
        {"key": "variable", "title": "variable", "nodes": order.tolist()},
        *_columns(shown.iloc[order]),
    ]
