"""The factor of a sparse precision matrix, and entries of its inverse."""

from iggl_dask.cholesky.inverse import Inverse
from iggl_dask.cholesky.pattern import Pattern, pattern_of
