"""A graph's edges, measured again on other rows."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from iggl_dask.covariance.matrix import keys_of
from iggl_dask.data.files import reaching
from iggl_dask.data.opening import is_address
from iggl_dask.data.reading import Numbered
from iggl_dask.data.source import Source
from iggl_dask.design.columns import as_list
from iggl_dask.errors import IgglError, IgglWarning, InputError
from iggl_dask.fitting.default_fit import DefaultFit
from iggl_dask.options import RowOptions
from iggl_dask.planning.plan import Plan, plan_of
from iggl_dask.results.edges import edge_list
from iggl_dask.results.evidence import options_of
from iggl_dask.results.graph import GraphData
from iggl_dask.scanning.corrections import scan_of
from iggl_dask.scanning.files import is_scan
from iggl_dask.scanning.run import open_run
from iggl_dask.scanning.scan import Scan
from iggl_dask.search.thresholds import Thresholds
from iggl_dask.selection.grouped import allowing_for_groups
from iggl_dask.selection.searching import find_edges

_OF_THE_MODEL = *vars(RowOptions()), "exclude", "view", "factors", "count_noise", "anchor"
_ONE_SIDED = 0.025
_ALL_BANDS = np.arange(32)


def retest(
    graph: GraphData, data: Any, loss: Any = None, client: Any = None, **options: Any
) -> pd.DataFrame:
    """Measure each edge again on other rows, given its neighbours in this graph.

    Parameters
    ----------
    data : anything that `fit` takes, but a scan
        Columns are matched by name. It is read and modelled with the fit's options, which `options`
        may replace. What was given for each row, such as an array of weights, must be given again.
    loss, client : optional
        As in `fit`. By default each variable has a loss of the name that it had.

    Returns
    -------
    DataFrame
        `edges`, with the `partial_correlation`, `standard_error` and `p_value` of these rows, and
        the graph's own size as `fitted`. An edge `holds` if it has the same sign again, at 2.5% on
        one side. If the data lacks one of its variables, it has NaN and does not hold.
    """
    with reaching(options.get("storage_options")):
        is_a_scan = isinstance(data, Scan) or (is_address(data) and is_scan(data))
    if is_a_scan:
        raise InputError("retest needs the rows, and a scan has none. Give it the data.")
    given = options_of(graph.settings, options, _OF_THE_MODEL)
    plan = replace(plan_of("fit", "auto", given), matched=partial(_matched, graph, loss))
    # The graph's edges are forced, and no other pair can pass these thresholds.
    fit = DefaultFit("retest", given=Thresholds.lowest(_ALL_BANDS, np.inf))
    with open_run(plan, data, client) as run:
        scan = allowing_for_groups(run, scan_of(run), first=fit)
        point = find_edges(run, scan, fit).point
    problem = scan.problem
    if point.tests is None:
        raise IgglError(point.trouble)
    for message in filter(None, [*problem.warnings, point.trouble]):
        warnings.warn(message, IgglWarning, stacklevel=2)

    names = pd.Index(graph.names)
    places = names.get_indexer(problem.names)
    j, k, sizes = edge_list(point.sized, problem.solve_spec.owners)
    errors, p_values = point.tests
    measured = pd.DataFrame(
        {"partial_correlation": sizes, "standard_error": errors, "p_value": p_values},
        index=keys_of(places[j], places[k]),
    )
    edges = graph.edges.rename(columns={"partial_correlation": "fitted"})
    j, k = names.get_indexer(edges["source"]), names.get_indexer(edges["target"])
    again = measured.reindex(keys_of(j, k)).reset_index(drop=True)
    # The sign of a categorical variable's edge is that of one level, which need not be the same.
    has_levels = (np.bincount(graph.owners) > 1)[[j, k]].any(axis=0)
    is_alike = has_levels | (edges["fitted"] * again["partial_correlation"] > 0)
    holds = is_alike & (again["p_value"] < _ONE_SIDED * np.where(has_levels, 1, 2))
    return edges[["source", "target"]].join(again).assign(fitted=edges["fitted"], holds=holds)


def _matched(graph: GraphData, loss: Any, plan: Plan, source: Source) -> Plan:
    """The plan for those of the graph's variables that the source has, with its edges forced."""
    is_unnamed = list(source.names) == Numbered(len(graph.names))[:]
    if is_unnamed and set(graph.names) != set(source.names):
        source.names = list(graph.names)
    known = set(source.names)
    edges = graph.edges[["source", "target"]]
    losses = {
        name: own for name, own in zip(graph.names, graph.losses, strict=True) if name in known
    }
    if len(losses) < 2:
        raise InputError(
            f"The data has under two of the graph's variables, such as {graph.names[0]!r}. Its "
            f"columns begin with {source.names[0]!r}; name them alike, or pass vocabulary=."
        )
    is_lacking = ~edges.isin(known).all(axis=1)
    if is_lacking.mean() > 0.5:
        source.warnings.append(
            f"The data lacks a variable of {is_lacking.sum():,} of the {len(edges):,} edges."
        )
    given = {**plan.given, "columns": list(losses), "forced": edges[~is_lacking]}
    if given.get("exclude") is not None:
        given["exclude"] = [
            e for e in as_list(given["exclude"]) if e in known or isinstance(e, int)
        ]
    if loss is None:
        kinds = set(losses.values())
        loss = kinds.pop() if len(kinds) == 1 else losses
    return replace(plan, given=given, loss=loss)
