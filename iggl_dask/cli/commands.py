"""The commands and their flags. Nothing heavy is imported until one runs."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import click

from iggl_dask import options
from iggl_dask._version import __version__
from iggl_dask.cli.flags import INPUT, Flag, SectionedCommand, flags_of, numbers
from iggl_dask.cli.questions import COMMANDS, STORAGE
from iggl_dask.cli.running import cluster_from, given, run
from iggl_dask.errors import IgglError
from iggl_dask.keywords import FitKeywords, ScanKeywords
from iggl_dask.options import ReadOptions


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a batch system sends before it pre-empts a job."""


class _Commands(click.Group):
    command_class = SectionedCommand

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (IgglError, MemoryError) as error:
            hint = "Out of memory. Keep fewer columns with --top, or lower --block-bytes."
            raise click.ClickException(
                str(error) if isinstance(error, IgglError) else hint
            ) from error
        except KeyboardInterrupt as interrupt:
            click.echo("\nStopped. Finished work is kept; the same command resumes it.", err=True)
            # A thread inside a compiled kernel cannot be interrupted, so do not wait for it.
            os._exit(
                128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)
            )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="iggl-dask")
def iggl() -> None:
    """Learn which variables depend on which, as a sparse graph.

    \b
    iggl fit posts/ -o out
    iggl neighbors out WORD
    """


def main() -> None:
    def terminate(*_: Any) -> None:
        # A batch system may signal us twice, and the second must not cut the clean-up short.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise _Terminated

    signal.signal(signal.SIGTERM, terminate)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Importing NumPy, pandas, Dask and Numba makes a million objects, none of them garbage.
    gc.set_threshold(100_000)
    try:
        iggl(prog_name="iggl")
    finally:
        gc.freeze()  # nor need they be collected on the way out


def _main_flag(*declarations: str, **settings: Any) -> Flag:
    return Flag(*declarations, section="Options", **settings)


def _cluster_flag(name: str, metavar: str, text: str, kind: Any = str) -> Flag:
    return Flag(name, section="Cluster", metavar=metavar, help=text, type=kind)


_OVERWRITE = _main_flag("--overwrite", is_flag=True, help="Replace an earlier output.")
_LAM = _main_flag("--lam", type=float, help="The penalty level, from 0 to 1.")
_EDGES = _main_flag("--edges", "n_edges", type=int, help="Find the lambda with this many edges.")
_LAMS = _main_flag("--lams", metavar="X,Y,...", callback=numbers, help="A grid of lambdas.")
_SELECT = _main_flag(
    "--select",
    type=click.Choice(options.SELECTIONS),
    help="auto keeps the edges that pass a test; the others choose lambda.  [default: auto]",
)
_CRITERION = _main_flag(
    "--select", type=click.Choice(options.CRITERIA), help="What chooses lambda.  [default: pic]"
)
_FILE = click.Path(exists=True, dir_okay=False)


_CLUSTER = [
    _cluster_flag("--workers", "N", "Start N local workers and a dashboard.", click.IntRange(1)),
    _cluster_flag("--memory-limit", "SIZE", "Memory for each of them, such as 4GB."),
    _cluster_flag("--scheduler", "ADDRESS", "Join a running scheduler."),
    _cluster_flag("--scheduler-file", "FILE", "Join the scheduler that wrote this file."),
    _cluster_flag("--tls-ca-file", "FILE", "The certificate authority.", _FILE),
    _cluster_flag("--tls-cert", "FILE", "This client's certificate.", _FILE),
    _cluster_flag("--tls-key", "FILE", "This client's private key.", _FILE),
]
_LABELS = _main_flag("--labels", metavar="FILE", help="Lines of name,label that colour the report.")


def _fitting(
    *own: click.Parameter, keywords: type = FitKeywords
) -> Callable[[Callable[..., None]], click.Command]:
    shared = [flag for group in options.GROUPS for flag in flags_of(group)]
    parameters = [
        INPUT,
        _main_flag("-o", "--out", required=True, metavar="OUT", help="Folder or URL to write."),
        _main_flag(
            "--loss",
            multiple=True,
            metavar="[COLUMN=]LOSS",
            help="auto (the default), gaussian, tukey, hampel, huber, poisson, negative_binomial, "
            "bernoulli, binomial, ordinal, multinomial, hinge, savage or lorenz. May be "
            "repeated.",
        ),
        *own,
        _OVERWRITE,
        _main_flag("--restart", is_flag=True, help="Discard the checkpoint, OUT.checkpoint."),
        *(flag for flag in shared if flag.name in keywords.__annotations__),
        *_CLUSTER,
    ]
    return iggl.command(params=parameters)


@_fitting(_LAM, _EDGES, _SELECT, _LABELS)
def fit(**flags: Any) -> None:
    """Learn one graph. INPUT is a file, folder, pattern, store, scan or URL, or several shards."""
    run("fit", **flags)


@_fitting(_LAMS, _CRITERION, _LABELS)
def path(**flags: Any) -> None:
    """Learn and score a graph at each lambda of a grid."""
    run("fit_path", **flags)


@_fitting(
    _LAM,
    _EDGES,
    _LAMS,
    _SELECT,
    _main_flag("--replicates", "n_replicates", type=int, help="How many.  [default: 100]"),
    _main_flag("--resample", type=click.Choice(options.RESAMPLINGS), help="[default: bootstrap]"),
    _main_flag("--fraction", type=float, help="Share of rows in a subsample.  [default: 0.5]"),
    _main_flag("--cutoff", type=float, help="Frequency of a stable edge.  [default: 0.8]"),
    _LABELS,
)
def bootstrap(**flags: Any) -> None:
    """Refit on resampled rows, and report how stable each edge is."""
    run("bootstrap", **flags)


@_fitting(
    _main_flag("--lam", type=float, help="The smallest lambda that will be asked about."),
    _main_flag("--edges", "n_edges", type=int, help="Or the most edges."),
    keywords=ScanKeywords,
)
def scan(**flags: Any) -> None:
    """Read the rows, and write the sums that fit, path and bootstrap can use instead."""
    run("scan", **flags)


@_fitting(
    _main_flag(
        "--by",
        required=True,
        metavar="COLUMN|@FILE",
        help="The column that holds each row's group, or a file with a group on each line.",
    ),
    _main_flag("--paired", metavar="COLUMN", help="Marks the same person in several groups."),
    _LAM,
    _EDGES,
    _SELECT,
    _LABELS,
)
def compare(by: str, **flags: Any) -> None:
    """Learn a graph for each group of rows, and test which edges differ."""
    from iggl_dask.cli.labels import read_groups

    run("compare", by=read_groups(by[1:]) if by.startswith("@") else by, **flags)


@iggl.command(
    params=[
        INPUT,
        _main_flag("-o", "--out", metavar="STORE", help="After one INPUT, the -o may be left out."),
        _OVERWRITE,
        *flags_of(ReadOptions),
        *STORAGE,
        *_CLUSTER,
    ]
)
def ingest(data: Any, out: str | None, overwrite: bool, **reading: Any) -> None:
    """Stream INPUT into a checksummed Zarr store, which later runs read in place."""
    from iggl_dask.engine.progress import open_progress
    from iggl_dask.ingestion import ingest as stream

    if out is None:
        if isinstance(data, str) or len(data) != 2:
            raise click.UsageError("Name the store: iggl ingest INPUT... -o counts.zarr")
        data, out = map(os.fspath, data)
    with cluster_from(reading) as client, open_progress(True) as progress:
        report = partial(progress.update, "Reading the input")
        written = stream(
            data, out, overwrite=overwrite, progress=report, client=client, **given(reading)
        )
    click.echo(written)


@iggl.command(params=[INPUT, *flags_of(ReadOptions), *STORAGE])
def info(data: Any, storage_options: Any, **reading: Any) -> None:
    """Describe a file, store, scan or result, and what a fit would need."""
    from iggl_dask.cli.info import information
    from iggl_dask.data.files import reaching

    with reaching(storage_options):
        click.echo(information(data, given(reading)))


@iggl.command("compile")
def compile_ahead() -> None:
    """Compile the kernels now, so that no later run or worker on this machine has to."""
    from iggl_dask.compiling import compile_kernels
    from iggl_dask.engine.progress import open_progress

    with open_progress(True) as progress:
        compile_kernels(partial(progress.update, "Compiling"))


for _command in COMMANDS:
    iggl.add_command(_command)
