"""The user's weights, forced and forbidden edges, as one matrix over the coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.data.columns import Finder
from iggl_dask.errors import InputError
from iggl_dask.options import MethodOptions


def penalty_weights(
    method: MethodOptions, names: Sequence[str], owners: np.ndarray
) -> np.ndarray | None:
    """None stands for all ones. Entries within one categorical variable are not penalised."""
    given = method.penalty_weights, method.forced, method.forbidden
    if all(each is None for each in given) and len(owners) == len(names):
        return None
    m = len(names)
    weights = np.ones((m, m)) if given[0] is None else _checked(given[0], names)
    forced = _pairs(method.forced, names, "forced")
    forbidden = _pairs(method.forbidden, names, "forbidden")
    for first, second in forced & forbidden:
        raise InputError(
            f"The edge {names[first]!r}–{names[second]!r} is both forced and forbidden; drop one."
        )
    for pairs, weight in ((forced, 0.0), (forbidden, np.inf)):
        for first, second in pairs:
            weights[first, second] = weights[second, first] = weight
    if len(owners) > m:
        weights = weights[np.ix_(owners, owners)]
        weights[(owners[:, None] == owners) & ~np.eye(len(owners), dtype=bool)] = 0.0
    return weights


def _checked(given: Any, names: Sequence[str]) -> np.ndarray:
    if isinstance(given, pd.DataFrame):
        labelled = given.rename(index=str, columns=str)
        if set(names) <= set(labelled.index) & set(labelled.columns):
            given = labelled.loc[list(names), list(names)]
    weights = np.array(given.toarray() if sparse.issparse(given) else given, float, order="C")
    if weights.shape != (len(names), len(names)):
        raise InputError(
            f"penalty_weights has shape {weights.shape}, but {len(names)} variables were kept. "
            "Give a square matrix over them, or a DataFrame labelled with their names."
        )
    wrong = ~(weights >= 0) | ~np.isclose(weights, weights.T)
    if wrong.any():
        j, k = np.argwhere(wrong)[0]
        raise InputError(
            f"penalty_weights is {weights[j, k]:g} at ({names[j]!r}, {names[k]!r}) and "
            f"{weights[k, j]:g} opposite. Make it symmetric, with no negative or missing entry."
        )
    weights = (weights + weights.T) / 2
    np.fill_diagonal(weights, np.nan_to_num(weights.diagonal(), posinf=1.0))
    return weights


def _pairs(edges: Any, names: Sequence[str], option: str) -> set[tuple[int, int]]:
    if isinstance(edges, pd.DataFrame):
        edges = edges.iloc[:, :2].to_numpy()
    find, pairs = Finder(names), set()
    for edge in () if edges is None else edges:
        ends = {find(end, option) for end in edge} if np.size(edge) == 2 else set()
        if len(ends) != 2:
            raise InputError(
                f'{option} holds {edge!r}; give pairs of variables, like [("a", "b")].'
            )
        pairs.add((min(ends), max(ends)))
    return pairs
