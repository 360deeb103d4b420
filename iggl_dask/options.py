"""The keywords shared by `fit`, `fit_path` and `bootstrap`, and by their commands.

Only the standard library is imported here, so that `iggl --help` starts quickly.
"""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from iggl_dask.data.options import ReadOptions
from iggl_dask.errors import InputError

CRITERIA = ("pic", "ebic", "cv", "stars")
RESAMPLINGS = ("bootstrap", "subsample", "case_drop")


def _option(default: Any, text: str, flag: Any = None) -> Any:
    """`flag` is what the command line takes: a type, a tuple of choices, or None for no flag."""
    return field(default=default, metadata={"help": text, "flag": flag})


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}.")


def check_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more.")


def check_number(name: str, value: Any, *, zero: bool = False, most: float = math.inf) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (number >= 0 if zero else number > 0) and number <= most):
        limits = ("0 or more" if zero else "above 0") + (f", up to {most:g}" * (most < math.inf))
        raise InputError(f"{name} is {value!r}; give a number {limits}.")


class _Group:
    def __post_init__(self) -> None:
        for option in fields(self):  # type: ignore[arg-type]
            value, kind = getattr(self, option.name), option.metadata["flag"]
            if value is None and option.default is None:
                continue
            if isinstance(kind, tuple):
                check_choice(option.name, value, kind)
            elif kind is int:
                check_whole(option.name, value, {"seed": 0, "n_folds": 2}.get(option.name, 1))
            elif kind is float:
                check_number(option.name, value, zero=option.name in ("anchor", "ebic_gamma"))


@dataclass(frozen=True)
class ColumnOptions(_Group):
    """Choosing columns"""

    columns: Any = _option(None, "Keep only these columns.", "names")
    exclude: Any = _option(None, "Drop these columns, also from the row totals.", "names")
    stop_words: Any = _option(None, "A file of words to leave out, one a line.", str)
    min_df: float | None = _option(
        None, "Keep columns present in at least this many rows (5) or this share (0.01).", "amount"
    )
    max_df: float | None = _option(
        None, "Keep columns present in at most this many rows or this share.", "amount"
    )
    top: int | None = _option(None, "Keep the K columns present in most rows.", int)
    view: str | None = _option(None, "See counts as 0/1 or as TF-IDF.", ("presence", "tfidf"))


@dataclass(frozen=True)
class RowOptions(_Group):
    """The mean and the rows"""

    covariates: Any = _option(None, "Columns to regress out of every variable.", "names")
    offset: Any = _option(
        "auto",
        "A column with each row's log exposure, total (the log row total), none, or auto "
        "(total if every column is a count).",
        str,
    )
    weights: Any = _option(None, "A column of row weights.", str)
    groups: Any = _option(None, "A column that marks rows to be resampled together.", str)
    mean: Any = _option(None, "A known mean M: a number, one for each column, or a matrix.")


@dataclass(frozen=True)
class MethodOptions(_Group):
    """The method"""

    penalty: str = _option("l1", "The penalty's shape.", ("l1", "adaptive", "mcp", "scad"))
    penalty_weights: Any = _option(None, "A symmetric matrix that multiplies the penalty.")
    forced: Any = _option(None, "An edge that is not penalised.", "pairs")
    forbidden: Any = _option(None, "An edge that may not appear.", "pairs")
    standardize: bool = _option(True, "Penalise on the correlation scale.", bool)
    penalize_diagonal: bool = _option(False, "Penalise the diagonal too.", bool)
    algorithm: str = _option(
        "newton", "Solve rows exactly, or run the paper's Algorithm 1.", ("newton", "mm")
    )
    anchor: float | None = _option(None, "The anchor of every loss that has one.", float)
    phi: Any = _option(None, "The shrinkage: a number, or varying. Default: negligible.", "phi")
    start: str = _option("mean", "Where Algorithm 1 starts.", ("mean", "data"))
    tol: float = _option(1e-4, "The error allowed in an entry of the standardised W.", float)
    max_iter: int | None = _option(None, "Passes allowed for each lambda.", int)
    seed: int = _option(0, "Seeds all resampling.", int)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.phi is not None and self.phi != "varying":
            check_number("phi", self.phi, most=0.999)
        if self.start == "data" and self.algorithm != "mm":
            raise InputError('start="data" belongs to Algorithm 1; add algorithm="mm".')


@dataclass(frozen=True)
class PathOptions(_Group):
    """Paths and selection"""

    n_lams: int = _option(50, "Points in the automatic grid.", int)
    max_edges: int | None = _option(
        None, "End the path past this many edges. Default: 10 a variable, on automatic grids.", int
    )
    ebic_gamma: float = _option(0.5, "EBIC's gamma.", float)
    n_folds: int = _option(5, "Folds for cross-validation.", int)
    n_subsamples: int = _option(20, "Subsamples for StARS.", int)
    stars_threshold: float = _option(0.05, "The instability that StARS allows.", float)


@dataclass(frozen=True)
class RunOptions(_Group):
    """Running"""

    solve_on: str = _option(
        "scheduler", "Where a single fit's solve runs.", ("scheduler", "client", "worker")
    )
    checkpoint: Any = _option(
        None,
        "A folder that keeps finished work. Commands use OUT.checkpoint; none turns it off.",
        str,
    )
    scratch: Any = _option(None, "A folder for temporary stores, which workers can see.", str)
    block_bytes: int | None = _option(
        None, "Bytes of data read at a time. Default: from the workers' memory.", int
    )
    progress: bool | None = _option(
        None, "Show progress: bars in a terminal or notebook, lines in a log.", bool
    )


@dataclass(frozen=True)
class Options:
    """All the groups of one call."""

    read: ReadOptions
    columns: ColumnOptions
    rows: RowOptions
    method: MethodOptions
    path: PathOptions
    run: RunOptions

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """Sort keywords into their groups. A mistyped one is an error."""
        groups: dict[str, Any] = {group.name: group.type for group in fields(cls)}
        owner = {option.name: name for name, group in groups.items() for option in fields(group)}
        for keyword in keywords:
            if keyword not in owner:
                near = difflib.get_close_matches(keyword, [*owner, "lam", "loss", "n_edges"], 1)
                hint = f"; did you mean {near[0]!r}?" if near else "."
                raise TypeError(f"There is no option {keyword!r}{hint}")
        return cls(
            **{
                name: group(**{key: value for key, value in keywords.items() if owner[key] == name})
                for name, group in groups.items()
            }
        )
