"""Sparse dependency graphs from large non-Gaussian data, on Dask and Zarr.

Names load at first use, so that importing the package, and `iggl --help`, stay quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from iggl_dask._version import __version__
from iggl_dask.errors import IgglError, IgglWarning, InputError, StorageError

if TYPE_CHECKING:
    from iggl_dask import losses, metrics, simulate
    from iggl_dask.data import ingest
    from iggl_dask.estimator import IGGL as IGGL
    from iggl_dask.glasso import graphical_lasso
    from iggl_dask.losses import CustomLoss
    from iggl_dask.model.api import bootstrap, fit, fit_path
    from iggl_dask.results.graph import Graph
    from iggl_dask.results.path import GraphPath
    from iggl_dask.results.stability import Stability
    from iggl_dask.results.storage import load

_MODULES = ("losses", "metrics", "simulate")
_HOMES = {
    "CustomLoss": "losses",
    "Graph": "results.graph",
    "GraphPath": "results.path",
    "IGGL": "estimator",
    "Stability": "results.stability",
    "bootstrap": "model.api",
    "fit": "model.api",
    "fit_path": "model.api",
    "graphical_lasso": "glasso",
    "ingest": "data",
    "load": "results.storage",
}

# IGGL is left out, so that `import *` works without scikit-learn.
__all__ = [
    "CustomLoss",
    "Graph",
    "GraphPath",
    "IgglError",
    "IgglWarning",
    "InputError",
    "Stability",
    "StorageError",
    "__version__",
    "bootstrap",
    "fit",
    "fit_path",
    "graphical_lasso",
    "ingest",
    "load",
    "losses",
    "metrics",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "IGGL"]
