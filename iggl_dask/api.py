"""The public functions that learn graphs, and `load`."""

from collections.abc import Iterable
from typing import Any, Unpack

from iggl_dask.data.files import reaching
from iggl_dask.errors import InputError
from iggl_dask.keywords import FitKeywords, ScanKeywords, StudyKeywords, shows_options
from iggl_dask.planning.plan import plan_of
from iggl_dask.results.base import Location
from iggl_dask.results.io import storage
from iggl_dask.results.public import Comparison, Graph, GraphPath, Stability
from iggl_dask.scanning.corrections import scan_of
from iggl_dask.scanning.files import is_scan
from iggl_dask.scanning.run import open_run
from iggl_dask.scanning.scan import Scan, read_scan
from iggl_dask.selection.comparison.edges import run_comparison
from iggl_dask.selection.graphs import warned
from iggl_dask.selection.grouped import allowing_for_groups
from iggl_dask.selection.paths import run_path
from iggl_dask.selection.retesting import retest
from iggl_dask.selection.runner import Runner
from iggl_dask.selection.scanning import without_rows
from iggl_dask.selection.studies import run_study
from iggl_dask.selection.target import graph_of

Graph.retest = retest


@shows_options
def fit(
    data: Any,
    loss: Any = "auto",
    lam: float | None = None,
    n_edges: int | None = None,
    select: str = "auto",
    client: Any = None,
    **options: Unpack[FitKeywords],
) -> Graph:
    """Learn one graph.

    With no other argument it chooses a loss for each column, and keeps the edges that pass a test.
    With `lam`, `n_edges` or a criterion in `select`, it minimises the paper's penalised objective.

    Parameters
    ----------
    data : path, URL, array, sparse matrix, DataFrame or AnnData of shape (n_rows, n_columns)
        Rows are observations, and NaN is a missing cell. Arrays may be NumPy, Dask or Zarr.
        A list of paths is read as shards. A `Scan`, or the folder of one, can stand for the rows.
    loss : str, Loss or mapping
        A name, an object from `iggl_dask.losses`, or a mapping from columns (names or positions;
        `...` for the rest) to these. "auto" picks one for each column.
    lam : float, optional
        The penalty level λ, on the scale of a correlation.
    n_edges : int, optional
        Find the λ that gives nearest this many edges.
    select : {"auto", "pic", "ebic", "cv", "stars"}
        With neither, "auto" keeps the edges that stand clear of chance, at the false discovery
        rate `fdr`, and fits them without a penalty. The others choose λ along a path.
    client : distributed.Client, optional
        Default: the existing one, or else threads.

    Returns
    -------
    Graph
        Its `edges` are a DataFrame, and `summary()` says what was done.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import iggl_dask as ig
    >>> counts, truth = ig.simulate.counts(2000, 20)
    >>> ig.fit(counts, n_edges=30).n_edges
    30
    """
    plan = plan_of("fit", loss, options, lam, n_edges, select)  # what is asked
    with open_run(plan, data, client) as run:  # the survey and the marginal fit
        scanned = scan_of(run)  # the sums of the first pass, and from them S with its errors
        scanned = allowing_for_groups(run, scanned)  # larger errors, if rows belong together
        graph, _ = graph_of(run, scanned)  # the search or the solves, with any further passes
    return warned(graph)


@shows_options
def fit_path(
    data: Any,
    loss: Any = "auto",
    lams: Iterable[float] | None = None,
    select: str = "pic",
    client: Any = None,
    **options: Unpack[FitKeywords],
) -> GraphPath:
    """Learn a graph at each λ, from the largest to the smallest, and score them.

    Parameters
    ----------
    data, loss, client
        As in `fit`.
    lams : iterable of float, optional
        Without them, `n_lams` values run down from the empty graph, and the path ends early past
        `max_edges`.
    select : {"pic", "ebic", "cv", "stars"}
        The criterion that chooses `best`.

    Returns
    -------
    GraphPath
        A sequence of graphs, with their `scores`.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import iggl_dask as ig
    >>> path = ig.fit_path(ig.simulate.gaussian(500, 10).data, lams=[0.9, 0.3, 0.1])
    >>> len(path), path[0].n_edges
    (3, 0)
    """
    with open_run(plan_of("path", loss, options, select=select, lams=lams), data, client) as run:
        return warned(run_path(Runner(run, scan_of(run)))[0])


@shows_options
def bootstrap(
    data: Any,
    loss: Any = "auto",
    lam: float | None = None,
    n_replicates: int = 100,
    seed: int = 0,
    client: Any = None,
    *,
    n_edges: int | None = None,
    select: str = "auto",
    lams: Iterable[float] | None = None,
    resample: str = "bootstrap",
    fraction: float = 0.5,
    cutoff: float = 0.8,
    **options: Unpack[StudyKeywords],
) -> Stability:
    """Refit on resampled rows, and report how stable each edge is.

    Parameters
    ----------
    data, loss, lam, n_edges, select, client
        As in `fit`. They settle the fit on all rows, whose λ or thresholds every replicate uses.
    n_replicates : int
        With a checkpoint, a larger number extends a finished study.
    seed : int
        With the replicate and the row or batch, it fixes each weight on any cluster.
    lams : iterable of float, optional
        Also fit each replicate at these λs. An edge's frequency is then its largest.
    resample : {"bootstrap", "subsample", "case_drop"}
        A subsample keeps `fraction` of the rows and bounds the false edges. Case dropping gives
        the correlation stability coefficient. `groups` resamples dependent rows together.
    fraction, cutoff : float
        The share of rows in a subsample, and the frequency that makes an edge stable.

    Returns
    -------
    Stability
        Every edge seen, with its frequency and interval.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import iggl_dask as ig
    >>> study = ig.bootstrap(ig.simulate.gaussian(5000, 10).data, lam=0.1, n_replicates=10)
    >>> float(study.edges["frequency"].max())
    1.0
    """
    study = {
        "n_replicates": n_replicates,
        "resample": resample,
        "fraction": fraction,
        "cutoff": cutoff,
    }
    plan = plan_of(
        "bootstrap", loss, {**options, "seed": seed}, lam, n_edges, select, lams, **study
    )
    with open_run(plan, data, client) as run:
        scanned = allowing_for_groups(run, scan_of(run))
        graph, point = graph_of(run, scanned)
        return warned(run_study(Runner(run, scanned), graph, point))


@shows_options
def scan(
    data: Any,
    loss: Any = "auto",
    lam: float | None = None,
    n_edges: int | None = None,
    client: Any = None,
    **options: Unpack[ScanKeywords],
) -> Scan:
    """Read the rows, and keep the sums that answer later questions without them.

    Parameters
    ----------
    data, loss, client
        As in `fit`. The losses must need only one pass, and no cell may be missing.
    lam, n_edges : optional
        The densest graph that will be resampled, or on the wide route fitted. Without them the
        scan serves the default graph, and about three edges a variable; or one, if it is wide.

    Returns
    -------
    Scan
        `fit`, `fit_path` and `bootstrap` take it, or the folder that its `save` wrote.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import iggl_dask as ig
    >>> sums = ig.scan(ig.simulate.counts(2000, 20).data)
    >>> ig.fit(sums, n_edges=30).n_edges
    30
    """
    with open_run(plan_of("scan", loss, options, lam, n_edges), data, client) as run:
        return warned(without_rows(run, allowing_for_groups(run, scan_of(run))))


@shows_options
def compare(
    data: Any,
    by: Any,
    loss: Any = "auto",
    lam: float | None = None,
    n_edges: int | None = None,
    select: str = "auto",
    client: Any = None,
    *,
    paired: Any = None,
    **options: Unpack[FitKeywords],
) -> Comparison:
    """Learn a graph for each group of rows, and test which edges differ between them.

    Parameters
    ----------
    by : str, int or array of shape (n_rows,)
        A column, or a label for each row, with two levels or more.
    data, loss, lam, n_edges, select, client
        As in `fit`. They settle each group's graph.
    paired : str, int or array of shape (n_rows,), optional
        Marks the same person in several groups. It takes the place of `groups`.

    Returns
    -------
    Comparison
        `changed_edges()` lists those that differ, at the false discovery rate `fdr`.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import iggl_dask as ig
    >>> rows = ig.simulate.gaussian(4000, 10).data
    >>> period = ["early"] * 2000 + ["late"] * 2000
    >>> ig.compare(rows, by=period).groups
    ['early', 'late']
    """
    if paired is not None:
        if options.get("groups") is not None:
            raise InputError("Give only the coarser of paired and groups; it serves as both.")
        options["groups"] = paired
    plan = plan_of(
        "compare", loss, options, lam, n_edges, select, by=by, is_paired=paired is not None
    )
    with open_run(plan, data, client) as run:
        return warned(run_comparison(run, allowing_for_groups(run, scan_of(run))))


def load(
    out: Location, *, storage_options: Any = None
) -> Graph | GraphPath | Stability | Comparison | Scan:
    """Read a saved result or scan.

    Parameters
    ----------
    out : path or URL
        The folder that `save` or a command wrote, or the `result.zarr` in it.
    storage_options : mapping, optional
        As in `fit`.

    Returns
    -------
    Graph, GraphPath, Stability, Comparison or Scan
        What was saved, by this release or any earlier one.

    Examples
    --------
    >>> import iggl_dask as ig
    >>> ig.fit(ig.simulate.gaussian(500, 10).data, n_edges=15).save("out")
    >>> ig.load("out").n_edges
    15
    """
    with reaching(storage_options):
        if is_scan(out) and not storage.is_result(out):
            return read_scan(out)
        return storage.read(out, (Graph, GraphPath, Stability, Comparison))  # type: ignore[no-any-return]
