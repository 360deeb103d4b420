"""S as a scan keeps it. docs/scan-format.md lists the keys."""

from typing import Any

import numpy as np

from iggl_dask.covariance.candidates import Candidates
from iggl_dask.covariance.matrix import Covariance, Dense
from iggl_dask.covariance.pair_table import PairTable


def to_record(S: Covariance) -> dict[str, Any]:
    if isinstance(S, Candidates):
        listed = {"lower": S.lower, "level": S.level, "least_lam": S.least_lam}
        return {"variance": S.variance, **listed, "keys": S.others.keys, "values": S.others.values}
    triangle, whole = np.tri(len(S), dtype=bool), S.whole.read_among()
    terms = {"left": whole.left, "right": whole.right}
    return {"variance": S.variance, "triangle": whole.entries[triangle], **terms}


def from_record(kept: dict[str, Any]) -> Covariance:
    if "lower" in kept:
        others = PairTable(kept["keys"], kept["values"])
        return Candidates(kept["variance"], kept["lower"], kept["level"], kept["least_lam"], others)
    m = len(kept["variance"])
    entries, is_lower = np.empty((m, m)), np.tri(m, dtype=bool)
    entries[is_lower] = entries.T[is_lower] = kept["triangle"]
    return Dense(kept["variance"], kept["left"], kept["right"], entries)
