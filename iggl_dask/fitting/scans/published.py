"""The contents of a scan, from nothing but a covariance or correlation matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from iggl_dask.covariance.chance import Chance, Units
from iggl_dask.covariance.moments import moments_of
from iggl_dask.errors import InputError
from iggl_dask.fitting.problem import MeanModel, Problem, SolveSpec, asked_by
from iggl_dask.fitting.scans.contents import Contents
from iggl_dask.options import Options, check_whole
from iggl_dask.passes.sums import Sums

_ROUNDING = 0.011  # of a correlation that was printed with two digits
_NOTE = "The scan is of a given matrix, so its tests take the rows to be independent and normal."


def published(matrix: Any, n_rows: int, names: Sequence[str] | None) -> Contents:
    check_whole("n_rows", n_rows, 3)
    S, labels = _square(matrix, names)
    m, spread, warnings = len(S), np.sqrt(S.diagonal()), []
    correlation = _symmetric(S / spread / spread[:, None], labels)
    if (least := np.linalg.eigvalsh(correlation)[0]) < -1e-8:
        warnings.append(
            f"The matrix is not positive semi-definite: its least eigenvalue is {least:.2g}, on "
            "the scale of a correlation. Rounding or pairwise deletion can do that, and then dense "
            "graphs cannot be trusted. Check it for a mistyped entry."
        )
    owners, none, zeros = np.arange(m), np.zeros(m, bool), np.zeros(m)
    normal = np.tile([[1.0], [0.0], [0.0]], (m, 1, 1))
    spec = SolveSpec(
        **asked_by(Options.from_keywords({}), labels, owners),
        constant=none,
        rejects=none,
        guarded=none,
        missing_share=zeros,
        total_direction=zeros,
        noise_shares=zeros,
        owners=owners,
        firmness=np.ones(m),
        variance=np.ones(m),
        units=spread,
        rounding=1e-12,
        rows_per_weight=1.0,
        n_nonzero=np.full(m, float(n_rows)),
        n_factors=0,
        steps_first=False,
        chance=Chance(n_rows - 1.0, normal, zeros, np.ones(m)),
    )
    sums = Sums(correlation * n_rows / 2, zeros, float(n_rows))
    problem = Problem(
        solve_spec=spec,
        names=labels,
        coordinates=labels,
        loss_names=["gaussian"] * m,
        mean=MeanModel([], np.empty((0, m)), np.empty((0, 0))),
        levels={},
        n_rows=int(n_rows),
        n_units=int(n_rows),
        units=Units(float(n_rows), (1.0, 1.0), 0.0),
        is_wide=False,
        rereads="",
        digest=0,
        notes=[_NOTE],
        warnings=warnings,
        is_scanned=True,
    )
    return Contents(problem, moments_of(spec, sums), None, None, {"data": "a covariance matrix"})


def _square(matrix: Any, names: Sequence[str] | None) -> tuple[np.ndarray, list[str]]:
    if isinstance(matrix, pd.DataFrame):
        matrix = matrix.rename(index=str, columns=str)
        if matrix.index.is_unique and sorted(matrix.index) == sorted(matrix.columns):
            matrix = matrix.loc[matrix.columns]
        names = list(matrix.columns) if names is None else names
    try:
        S = np.array(matrix, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The matrix must hold only numbers: {error}. Make a column of names the index, and "
            "remove any stars."
        ) from error
    if S.ndim != 2 or S.shape[0] != S.shape[1] or len(S) < 2:
        raise InputError(
            f"The matrix has shape {S.shape}; give a square one of two variables or more. For rows "
            "of data, use scan or fit."
        )
    labels = [str(k) for k in range(len(S))] if names is None else [str(name) for name in names]
    if len(set(labels)) != len(S) or len(labels) != len(S):
        raise InputError(f"The matrix has {len(S)} variables; give so many different names.")
    for k in np.flatnonzero(~(S.diagonal() > 0) | np.isinf(S.diagonal()))[:1]:
        raise InputError(
            f"The variance of {labels[k]!r} is {S[k, k]:g}. It must be above 0, and in a "
            "correlation matrix it is 1."
        )
    return S, labels


def _symmetric(correlation: np.ndarray, names: list[str]) -> np.ndarray:
    """Tables are often printed with one triangle blank."""
    correlation = np.where(np.isnan(correlation), correlation.T, correlation)
    is_wrong = ~(np.abs(correlation - correlation.T) <= _ROUNDING) | (abs(correlation) > 1 + 1e-9)
    for j, k in np.argwhere(is_wrong)[:1]:
        raise InputError(
            f"The correlation of {names[j]!r} and {names[k]!r} is {correlation[j, k]:.3g}, and "
            f"{correlation[k, j]:.3g} opposite. Give one value from −1 to 1, or NaN for a blank."
        )
    return (correlation + correlation.T) / 2
