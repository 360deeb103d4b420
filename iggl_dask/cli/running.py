"""What the fitting commands share: the cluster, the checkpoint, the output and the summary."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import click

from iggl_dask.errors import IgglWarning, InputError, without_secrets


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def run(function: str, data: Any, storage_options: Any, **flags: Any) -> None:
    """Call a function of `api`, save its result and print its summary."""
    from iggl_dask.data.files import reaching

    with reaching(storage_options):
        _run(function, data, **flags)


def _run(
    function: str,
    data: Any,
    *,
    out: str,
    overwrite: bool,
    restart: bool,
    loss: Sequence[str],
    labels: str | None = None,
    **flags: Any,
) -> None:
    from iggl_dask import api
    from iggl_dask.cli.labels import read_labels
    from iggl_dask.engine.checkpoint import remove_checkpoint
    from iggl_dask.engine.lease import BusyError
    from iggl_dask.results.io import storage
    from iggl_dask.scanning import files

    (files if function == "scan" else storage).check_destination(out, overwrite)
    colours = None if labels is None else read_labels(labels)
    is_remote = flags["scheduler"] or flags["scheduler_file"]
    cluster = cluster_from(flags)
    own_checkpoint = f"{out.rstrip('/') if '://' in out else Path(out).absolute()}.checkpoint"
    keywords: dict[str, Any] = {"progress": True, "checkpoint": own_checkpoint} | given(flags)
    if keywords["checkpoint"] == "none":
        keywords["checkpoint"] = None
    # Remote workers are likelier to see the output's place than this machine's /tmp.
    if is_remote and "://" in out:
        keywords.setdefault("scratch", f"{out.rstrip('/')}.scratch")
    elif is_remote:
        keywords.setdefault("scratch", next(p for p in Path(out).absolute().parents if p.exists()))
    if restart and keywords["checkpoint"]:
        remove_checkpoint(keywords["checkpoint"])
    with cluster as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", IgglWarning)  # the summary shows them
        result = getattr(api, function)(data, loss=_losses(loss), client=client, **keywords)
    try:
        result.save(out, overwrite=overwrite, **given({"labels": colours}))
    except InputError as error:
        if colours is None:
            raise
        result.save(out, overwrite=overwrite)
        click.echo(f"Warning: the report is not coloured by {labels}: {error}", err=True)
    click.echo(result.summary())
    written = (
        "the scan" if function == "scan" else "edges.csv, nodes.csv, report.html and result.zarr"
    )
    click.echo(without_secrets(f"\nWrote {written} to {out}"))
    if function == "bootstrap" and keywords["checkpoint"]:
        kept = without_secrets(keywords["checkpoint"])
        click.echo(f"{kept} lets more --replicates and --overwrite extend it.")
    elif keywords["checkpoint"] == own_checkpoint:
        with suppress(BusyError):  # a run that has begun since will remove it
            remove_checkpoint(own_checkpoint)


def cluster_from(flags: dict[str, Any]) -> AbstractContextManager[Any]:
    """Take the cluster's flags out of `flags`."""
    from iggl_dask.engine.clusters import joined_cluster, local_cluster

    workers, memory_limit = flags.pop("workers"), flags.pop("memory_limit")
    scheduler, scheduler_file = flags.pop("scheduler"), flags.pop("scheduler_file")
    tls = flags.pop("tls_ca_file"), flags.pop("tls_cert"), flags.pop("tls_key")
    if sum(flag is not None for flag in (workers, scheduler, scheduler_file)) > 1:
        raise click.UsageError("Give only one of --workers, --scheduler and --scheduler-file.")
    if memory_limit is not None and workers is None:
        raise click.UsageError("--memory-limit caps the workers that --workers starts; add it.")
    if scheduler or scheduler_file:
        return joined_cluster(scheduler, scheduler_file, tls)
    if any(tls):
        raise click.UsageError("The TLS flags need --scheduler or --scheduler-file.")
    return nullcontext() if workers is None else local_cluster(workers, memory_limit)


def _losses(flags: Sequence[str]) -> Any:
    """Each flag is LOSS, or COLUMN=LOSS."""
    parts = [flag.rpartition("=") for flag in flags]
    losses = {column if equals else ...: name for column, equals, name in parts}
    if len(losses) < len(flags):
        raise click.UsageError("--loss sets a loss twice. Use COLUMN=LOSS for single columns.")
    return losses.get(..., "auto") if set(losses) <= {...} else losses
