"""A scan's problem and moments, from nothing but a covariance or correlation matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from iggl_dask.covariance.chance import Chance, SampleSize
from iggl_dask.covariance.moments import Moments, moments_of
from iggl_dask.design.alignment import in_order
from iggl_dask.errors import InputError
from iggl_dask.fitting.problem import MeanModel, Problem, SolveSpec, asked_by
from iggl_dask.options import Options, check_whole
from iggl_dask.passes.sums import Sums

_ROUNDING = 0.011  # of a correlation that was printed with two digits
_NOTE = "The scan is of a given matrix, so its tests take the rows to be independent and normal."


def published(matrix: Any, n_rows: int, names: Sequence[str] | None) -> tuple[Problem, Moments]:
    check_whole("n_rows", n_rows, 3)
    S, labels = _square(matrix, names)
    m = len(S)
    spread = np.sqrt(S.diagonal())
    correlation = _symmetric(S / spread / spread[:, None], labels)
    least = np.linalg.eigvalsh(correlation)[0]
    warnings = []
    if least < -1e-8:
        warnings.append(
            f"The matrix is not positive semi-definite: its least eigenvalue is {least:.2g}, on "
            "the scale of a correlation. Rounding or pairwise deletion can do that, and then dense "
            "graphs cannot be trusted. Check it for a mistyped entry."
        )
    owners = np.arange(m)
    none = np.zeros(m, bool)
    zeros = np.zeros(m)
    normal_cumulants = np.tile([[1.0], [0.0], [0.0]], (m, 1, 1))
    spec = SolveSpec(
        **asked_by(Options.from_keywords({}), labels, owners),
        constant=none,
        rejects=none,
        guarded=none,
        missing_share=zeros,
        total_direction=zeros,
        owners=owners,
        min_curvature=np.ones(m),
        variance=np.ones(m),
        data_scale=spread,
        rows_per_weight=1.0,
        n_nonzero=np.full(m, float(n_rows)),
        chance=Chance(n_rows - 1.0, normal_cumulants, zeros, np.ones(m)),
    )
    sums = Sums(half=correlation * n_rows / 2, down_weighted=zeros, weight=float(n_rows))
    problem = Problem(
        solve_spec=spec,
        names=labels,
        coordinates=labels,
        loss_names=["gaussian"] * m,
        mean=MeanModel([], np.empty((0, m)), np.empty((0, 0))),
        n_rows=int(n_rows),
        n_units=int(n_rows),
        size=SampleSize(n=float(n_rows), lumpiness=(1.0, 1.0), group_size=0.0),
        is_wide=False,
        digest=0,
        notes=[_NOTE],
        warnings=warnings,
    )
    return problem, moments_of(spec, sums)


def _square(matrix: Any, names: Sequence[str] | None) -> tuple[np.ndarray, list[str]]:
    if names is None and isinstance(matrix, pd.DataFrame):
        names = list(matrix.columns)
    try:
        S = np.array(in_order(matrix), float)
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
    is_wrong = ~(S.diagonal() > 0) | np.isinf(S.diagonal())
    if is_wrong.any():
        k = np.flatnonzero(is_wrong)[0]
        raise InputError(
            f"The variance of {labels[k]!r} is {S[k, k]:g}. It must be above 0, and in a "
            "correlation matrix it is 1."
        )
    return S, labels


def _symmetric(correlation: np.ndarray, names: list[str]) -> np.ndarray:
    """Tables are often printed with one triangle blank."""
    correlation = np.where(np.isnan(correlation), correlation.T, correlation)
    is_symmetric = np.abs(correlation - correlation.T) <= _ROUNDING
    is_wrong = ~is_symmetric | (np.abs(correlation) > 1 + 1e-9)
    if is_wrong.any():
        j, k = np.argwhere(is_wrong)[0]
        raise InputError(
            f"The correlation of {names[j]!r} and {names[k]!r} is {correlation[j, k]:.3g}, and "
            f"{correlation[k, j]:.3g} opposite. Give one value from −1 to 1, or NaN for a blank."
        )
    return (correlation + correlation.T) / 2
