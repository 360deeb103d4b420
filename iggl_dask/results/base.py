"""What the files and the pictures of any result are made from."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Location: TypeAlias = str | os.PathLike[str]
Labels: TypeAlias = Mapping[Any, Any] | pd.Series | Sequence[Any] | None


@dataclass(kw_only=True, eq=False, repr=False)
class ResultData:
    """What every result holds."""

    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def _fit(self) -> Any:
        """The `GraphData` that gives the names, the losses and the size of the data."""
        raise NotImplementedError

    def _table(self) -> pd.DataFrame:
        """The rows of `edges.csv`."""
        raise NotImplementedError

    def _network(self) -> pd.DataFrame:
        """The edges to draw, with their signed `weight`."""
        table = self._table()
        return table.assign(weight=table["partial_correlation"])


def plain_value(value: Any) -> Any:
    """The JSON form of a NumPy value or a path."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value)
