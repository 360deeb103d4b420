"""S at some listed pairs: what a search has read beyond the candidates."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class PairTable(NamedTuple):
    """It never changes. Reading more pairs gives another table, and `joined` gives both."""

    keys: np.ndarray  # sorted, as `matrix.distinct_pairs` makes them
    values: np.ndarray  # NaN for a pair that was asked for and could not be read

    @classmethod
    def joined(cls, tables: Iterable["PairTable"]) -> "PairTable":
        """All their pairs. One that is listed twice keeps its first value."""
        tables = [NO_PAIRS, *tables]
        keys = np.concatenate([table.keys for table in tables])
        values = np.concatenate([table.values for table in tables])
        order = np.argsort(keys, kind="stable")
        order = order[np.diff(keys[order], prepend=-1) > 0]
        return cls(keys[order], values[order])

    def at(self, keys: np.ndarray) -> np.ndarray:
        """The values of these pairs, with NaN for any that is not listed."""
        if not len(self.keys):
            return np.full(len(keys), np.nan)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.values[places], np.nan)


NO_PAIRS = PairTable(np.empty(0, np.int64), np.empty(0))
