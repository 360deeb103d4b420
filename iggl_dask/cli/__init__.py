"""The `iggl` command."""

from iggl_dask.cli.commands import main
