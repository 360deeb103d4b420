"""The results as users get them: their numbers, joined to the means to save and to draw them."""

from collections.abc import Callable
from typing import Any, ClassVar

import pandas as pd

from iggl_dask.results import evidence, questions
from iggl_dask.results.base import ResultData
from iggl_dask.results.comparison import ComparisonData
from iggl_dask.results.graph import GraphData
from iggl_dask.results.io import exports, storage
from iggl_dask.results.path import PathData
from iggl_dask.results.stability import StudyData
from iggl_dask.results.views import plots, report, summary


class Result(ResultData):
    """The methods that all results share."""

    save = storage.save
    export = exports.export
    to_networkx = exports.to_networkx
    neighbors = questions.neighbors
    rows_behind = evidence.rows_behind
    annotate = questions.annotate
    summary = summary.summary
    _repr_html_ = report.notebook_html


class Graph(GraphData, Result):
    """A sparse dependency graph, from `fit`.

    Attributes
    ----------
    edges : DataFrame
        `source`, `target` and `partial_correlation` of each edge, strongest first. The default
        graph adds `standard_error` and `p_value`. With categorical variables, `source_level` and
        `target_level` name the level that an edge belongs to. `shared_rows` counts the rows in
        which both ends are present and not zero.
    nodes : DataFrame
        Each variable's community, degree, strength, rows and so on.
    precision : csr_array
        W, in the data's units for Gaussian and robust losses. A constant column is an isolated
        node with a 1 on the diagonal.
    nodewise : csr_array or None
        If the default graph's exact refit was too costly: W as each variable's regression gives it.
        It has the sizes in `edges`, and `precision` is a positive definite matrix near it.
    names, losses : list of str
        The variables, and the name of each one's loss.
    coordinates : list of str
        Labels of the rows of `precision`. They equal `names`, unless a categorical variable takes
        one row for each level but its commonest.
    owners : ndarray
        For each row of `precision`, the position of its variable in `names`.
    lam, phi : float
        The penalty level λ, and the shrinkage φ on standardised columns. The default graph has no
        penalty, and its `lam` is one that gives about as many edges.
    converged : bool
        Whether both the outer loop and the solver met their tolerances.
    history : ndarray
        The objective 2F/n after each pass.
    gap : float
        The duality gap of the last solve. It is NaN if there is a `nodewise`, as are the `scores`.
    n_rows, n_passes : int
        Rows that took part, and passes over them after the survey and the marginal fit.
    scores : dict
        Selection criteria of this graph, by name. Lower is better.
    selection : DataFrame or None
        The `scores` table of the path from which this graph was chosen. For the default graph,
        a row for the pairs that were tried and one for the result.
    loadings : DataFrame or None
        If `factors` was given: each coordinate's correlation with each hidden factor.
    coefficients : DataFrame
        The fitted mean, with a row for the intercept and for each covariate.
    outlier_share : Series
        For each variable, the share of cells that a robust loss down-weighted.
    outliers : DataFrame
        The most extreme of those cells: `row` (from 0), `column` and `value`.
    settings : dict
        The options of the run, as JSON values.
    notes, warnings : list of str
        What was decided on the user's behalf, and what needs a second look.
    """

    retest: ClassVar[Callable[..., pd.DataFrame]]  # it fits, so `api` supplies it
    subgraph = questions.subgraph
    plot = plots.plot_network
    plot_outliers = plots.plot_outliers


class GraphPath(PathData[Graph], Result):
    """A sequence of `Graph` from the largest λ to the smallest, from `fit_path`.

    Attributes
    ----------
    scores : DataFrame
        A row for each graph: `lam`, `n_edges`, `converged`, `pic`, `ebic`, then `cv` or `stars` if
        that was the criterion, and `error` (empty unless the point failed). A score is NaN where
        the point is not eligible.
    select : str
        The criterion, which is also the name of its column in `scores`.
    selected : int or None
        The position of the chosen graph, `best`, or None if no point was eligible.
    settings, notes, warnings
        As on `Graph`.
    """

    plot = plots.plot_path


class Stability(StudyData, Result):
    """Edges across the replicates of a study, from `bootstrap`.

    Attributes
    ----------
    graph : Graph
        The fit on all rows. Signs and intervals refer to its λ.
    resample : {"bootstrap", "subsample", "case_drop"}
    lams : ndarray
        The λs of each replicate.
    pairs : ndarray of shape (n_pairs, 2)
        Positions in `names` (first < second) of every edge in `graph` or in a replicate.
    counts : csr_array of shape (n_lams, n_pairs)
        The number of replicates with each edge.
    estimates : csr_array of shape (n_replicates, n_pairs)
        The partial correlations at `graph.lam`.
    kept, union_sizes : ndarray of shape (n_replicates,)
        The share of rows drawn, and the number of edges found at any λ.
    failures : dict
        The cause of each failed replicate, by its number. These count in no frequency.
    cutoff : float
        The frequency that makes an edge stable.
    recurrence : ndarray of shape (n_pairs,) or None
        In a bootstrap of the default graph, the chance that a new sample of the same size has each
        edge of `graph`; NaN for the other pairs. `stable_edges()` has it as a column.
    settings, notes, warnings
        As on `Graph`.
    """

    graph: Graph
    plot = plots.plot_study


class Comparison(ComparisonData, Result):
    """The graphs of groups of rows, and the edges that differ between them, from `compare`.

    Attributes
    ----------
    edges : DataFrame
        A row for each edge of any group, the most surely changed first: `source`, `target`, a
        `partial_correlation_<group>` for each group, their `difference` with its `standard_error`
        and `p_value`, and the `q_value`, which allows for the many tests. With two groups the
        difference is the second less the first; with more, the largest less the smallest.
    graphs : dict
        Each group's `Graph`, by its label. `groups` lists the labels.
    pooled : Graph
        The graph of all rows, each taken about the mean of its group.
    p_value : float
        The overall test, of no edge differing.
    strengths, strength_p_value : dict and float
        Each group's overall strength, and the test of their being equal. It is the sum of the sizes
        of the pooled graph's edges, where one of the other sign counts against it.
    frequencies : DataFrame
        A row for each `variable`, the most surely changed first: a `frequency_<group>` for each
        group, with `p_value` and `q_value`. A count's frequency is its share of the row totals, and
        any other variable's is its mean.
    not_comparable : list of str
        The variables that vary in too few rows of some group. Their edges are not in `edges`.
    fdr : float
        The false discovery rate of `changed_edges()`.
    settings, notes, warnings
        As on `Graph`.
    """

    pooled: Graph
    graphs: dict[Any, Graph]
    plot = plots.plot_comparison
