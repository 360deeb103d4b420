"""Sparse dependency graphs from large non-Gaussian data, on Dask and Zarr."""

from iggl_dask._version import __version__

__all__ = ["__version__"]
