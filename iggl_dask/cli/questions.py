"""The commands that ask about a saved result."""

from typing import Any

import click

from iggl_dask.cli.flags import INPUT, SectionedCommand, flags_of, name_list
from iggl_dask.cli.running import given
from iggl_dask.errors import InputError
from iggl_dask.options import ReadOptions, RowOptions, RunOptions

STORAGE = [flag for flag in flags_of(RunOptions) if flag.name == "storage_options"]
_RESULT = click.Argument(["result"])
_CSV = click.Option(["--csv"], is_flag=True, help="Print CSV, with every text whole.")
_WIDEST_TEXT, _N_SHOWN = 100, 20


def _loaded(location: str, storage_options: Any) -> Any:
    from iggl_dask.api import load

    if not hasattr(result := load(location, storage_options=storage_options), "neighbors"):
        raise InputError(f"{location} is a scan, which has no graph yet. Give it to `iggl fit`.")
    return result


def _print(table: Any, as_csv: bool) -> None:
    from iggl_dask.results.io.exports import csv_bytes
    from iggl_dask.results.views.summary import printable

    def shown(text: Any) -> str:
        short = printable(" ".join(str(text).split()))
        return short if len(short) <= _WIDEST_TEXT else short[: _WIDEST_TEXT - 1] + "…"

    if as_csv:
        return click.echo(csv_bytes(table), nl=False)
    table = table.rename(columns=printable)
    for name in table.select_dtypes(exclude="number"):
        texts = table[name].map(shown)
        table[name] = texts.str.ljust(max(map(len, [name, *texts])))
    click.echo(
        table.to_string(index=False, float_format="{:.3g}".format) if len(table) else "None."
    )


@click.command(cls=SectionedCommand, params=[_RESULT, _CSV, *STORAGE])
@click.option("--community", type=int, help="List only this community.")
def nodes(result: str, csv: bool, storage_options: Any, community: int | None) -> None:
    """List the variables of a saved RESULT, strongest first."""
    table = _loaded(result, storage_options).nodes.reset_index()
    table = table if community is None else table[table["community"] == community]
    _print(table.sort_values("strength", ascending=False, kind="stable"), csv)


@click.command(cls=SectionedCommand, params=[_RESULT, click.Argument(["name"]), _CSV, *STORAGE])
def neighbors(result: str, name: str, csv: bool, storage_options: Any) -> None:
    """List the edges of one variable of a saved RESULT."""
    _print(_loaded(result, storage_options).neighbors(name), csv)


@click.command(cls=SectionedCommand, params=[_RESULT, _CSV, *STORAGE])
@click.argument("names", nargs=-1, required=True, metavar="A,B|@FILE")
@click.option("-o", "--out", metavar="OUT", help="Save it there, with a report.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
def subgraph(
    result: str, names: Any, out: str | None, overwrite: bool, csv: bool, storage_options: Any
) -> None:
    """List the edges among some variables of a saved RESULT's graph of all rows."""
    part = _loaded(result, storage_options)._fit().subgraph(name_list(names))
    if out:
        part.save(out, overwrite=overwrite, storage_options=storage_options)
    _print(part.edges, csv)


@click.command(
    "rows-behind",
    cls=SectionedCommand,
    params=[
        _RESULT,
        *(click.Argument([name]) for name in ("first", "second")),
        INPUT,
        click.Option(["-n"], type=int, default=10, help="How many rows.  [default: 10]"),
        _CSV,
        *flags_of(ReadOptions),
        *STORAGE,
    ],
)
def rows_behind(result: str, csv: bool, **flags: Any) -> None:
    """List the rows of INPUT that most support an edge of a saved RESULT."""
    _print(_loaded(result, flags["storage_options"]).rows_behind(**given(flags)), csv)


@click.command(
    cls=SectionedCommand,
    params=[
        _RESULT,
        INPUT,
        click.Option(["--csv"], is_flag=True, help="Print every edge, as CSV."),
        *(flag for group in (ReadOptions, RowOptions) for flag in flags_of(group)),
        *STORAGE,
    ],
)
def retest(result: str, csv: bool, **flags: Any) -> None:
    """Measure the edges of a saved RESULT's graph again, on the other rows of INPUT."""
    from iggl_dask.results.views.highlights import by_support

    graph = _loaded(result, flags["storage_options"])._fit()
    edges = graph.retest(**given(flags))
    _print(edges if csv else edges.loc[by_support(graph, graph.edges).index[:_N_SHOWN]], csv)
    if n_untested := edges["p_value"].isna().sum():
        click.echo(f"These rows lack a variable of {n_untested:,} of the edges.", err=csv)
    n_held = int(edges["holds"].sum())
    share = f" ({n_held / len(edges):.0%})" if len(edges) else ""
    click.echo(f"{n_held:,} of the {len(edges):,} edges hold{share}.", err=csv)


COMMANDS = nodes, neighbors, subgraph, rows_behind, retest
