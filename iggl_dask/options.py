"""The keywords shared by `fit`, `fit_path` and `bootstrap`, and by their commands.

Only the standard library is imported here, so that `iggl --help` starts quickly.
"""

import codecs
import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from iggl_dask.errors import InputError

CRITERIA = ("pic", "ebic", "cv", "stars")
SELECTIONS = (*CRITERIA, "auto")
RESAMPLINGS = ("bootstrap", "subsample", "case_drop")
# Options that a scan leaves to each question.
OF_A_QUESTION = (
    *("penalty", "penalty_weights", "forced", "forbidden", "standardize", "penalize_diagonal"),
    *("resample_by", "n_lams", "max_edges", "ebic_gamma", "n_folds", "n_subsamples"),
    "stars_threshold",
)
FORMATS = (
    *("csv", "xlsx", "parquet", "arrow", "jsonl", "text", "stata", "spss", "mtx", "uci", "ldac"),
    *("svmlight", "npy", "npz", "mat", "hdf5", "biom"),
)
OF_COUNTING = "clean", "passages", "split", "ngrams", "tokenizer"  # which a store records
AS_FIRST_COUNTED: dict[str, Any] = {"clean": False, "passages": "all"}  # text, by earlier releases
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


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
                zero = option.name in ("anchor", "ebic_gamma", "min_size")
                most = 1 if option.name in ("fdr", "min_size") else math.inf
                check_number(option.name, value, zero=zero, most=most)


@dataclass(frozen=True)
class ReadOptions:
    """Reading"""

    vocabulary: str | Sequence[str] | None = _option(
        None,
        "File of column names, one a line, or the column of var that holds them. Default: a "
        "vocabulary beside the input.",
        str,
    )
    feature_types: Any = _option(
        None,
        "The type of each column, such as gene or antibody, for a row total of each type: a column "
        "of var, a file with one on each line, or none. Default: as the input gives them.",
        str,
    )
    transpose: bool | None = _option(
        None, "The input's rows are the variables. Default: only in formats that say so.", bool
    )
    format: str | None = _option(
        None, f"One of {', '.join(FORMATS)}. Default: told from the content.", str
    )
    key: str | None = _option(None, "The sheet, variable, array or AnnData layer to read.", str)
    encoding: str | None = _option(None, "Encoding of text files, such as cp1252.", str)
    delimiter: str | None = _option(None, "Character between cells, or 'tab' or 'space'.", str)
    decimal: str | None = _option(None, "Decimal mark, '.' or ','.", str)
    header: bool | None = _option(None, "The table's first row holds the column names.", bool)
    skip_lines: int | None = _option(None, "Number of lines above the table and its header.", int)
    index_column: bool | None = _option(
        None, "The table's first column labels the rows and is not a variable.", bool
    )
    missing: tuple[str, ...] = _option(
        (), "Spellings of a missing cell, such as -999, in place of the usual ones.", "names"
    )
    categorical: tuple[str, ...] = _option(
        (), "Columns to read as categories, although they hold numbers.", "names"
    )
    triplets: tuple[str, ...] = _option(
        (), "The document, term and count columns of a table in long form.", "names"
    )
    wide: bool = _option(
        False, "The table has a column for each variable, whatever their names.", bool
    )
    zero_based: bool | None = _option(
        None, "Term numbers start at 0, in svmlight files and long tables.", bool
    )

    text: str | bool | None = _option(
        None,
        "Count the words of this column. For plain text, files or lines: what a document is.",
        "text",
    )
    ngrams: Any = _option(None, "Also count runs of up to this many words.", int)
    tokenizer: Any = _option(
        None, "A regular expression for a token. In Python, also a function to a list of them.", str
    )
    drop_duplicates: bool = _option(False, "Keep one copy of each document.", bool)
    clean: bool | None = _option(
        None, "Take HTML, and web and mail addresses, out of text. Default: yes.", bool
    )
    passages: str | None = _option(
        None,
        "Count a passage that an earlier row has once, or all its copies. Default: once for text, "
        "all for counts.",
        ("once", "all"),
    )
    split: str | int | None = _option(
        None, "Make a row of each piece: sentences, paragraphs, or a number of words.", "split"
    )

    def _settle_text(self) -> None:
        if self.text is False:
            object.__setattr__(self, "text", None)
        if not isinstance(self.text, str | bool | None):
            raise InputError(f"text is {self.text!r}; give a column's name, or True.")
        if self.passages is not None:
            check_choice("passages", self.passages, ("once", "all"))
        if self.clean not in (None, True, False):
            raise InputError(f"clean is {self.clean!r}; give True or False.")
        object.__setattr__(self, "clean", None if self.clean is None else bool(self.clean))
        if isinstance(self.split, str):
            check_choice("split", self.split, ("sentences", "paragraphs"))
        elif self.split is not None:
            check_whole("split", self.split, 2)
            object.__setattr__(self, "split", int(self.split))
        if self.ngrams is not None:
            pair = tuple(self.ngrams) if isinstance(self.ngrams, list | tuple) else (1, self.ngrams)
            check_whole("The least of ngrams", pair[0] if len(pair) == 2 else self.ngrams, 1)
            check_whole("ngrams", pair[1], pair[0])
            object.__setattr__(self, "ngrams", pair)
        try:
            if not (
                self.tokenizer is None
                or callable(self.tokenizer)
                or re.compile(self.tokenizer).groups < 2
            ):
                raise TypeError("it has several groups")
        except (re.error, TypeError) as error:
            raise InputError(
                f"--tokenizer is {self.tokenizer!r}: {error}. Give a pattern such as '[a-z]+'."
            ) from None

    def __post_init__(self) -> None:
        self._settle_text()
        for name in ("missing", "categorical", "triplets"):
            given = getattr(self, name)
            given = (
                () if given is None else [given] if isinstance(given, str | float | int) else given
            )
            object.__setattr__(self, name, tuple(str(item) for item in given))
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(f"--delimiter takes one ASCII character, not {delimiter!r}.")
            object.__setattr__(self, "delimiter", delimiter)
        if self.format == "tsv":
            object.__setattr__(self, "format", "csv")
        if self.format not in (None, *FORMATS):
            raise InputError(f"--format takes one of {', '.join(FORMATS)}, not {self.format!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise InputError(f"--skip-lines cannot be negative, as {self.skip_lines} is.")
        if len(set(self.triplets)) not in (0, 3) or len(self.triplets) > 3:
            raise InputError("--triplets takes three columns: the document, term and count.")
        if self.triplets and self.wide:
            raise InputError("A table is either long (--triplets) or --wide. Give only one.")
        if self.encoding is not None:
            try:
                codecs.getincrementaldecoder(self.encoding)
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown. Try utf-8, utf-16 or cp1252."
                ) from None


@dataclass(frozen=True)
class ColumnOptions(_Group):
    """Choosing columns"""

    columns: Any = _option(None, "Keep only these columns.", "names")
    exclude: Any = _option(None, "Drop these columns, also from the row totals.", "names")
    stop_words: Any = _option(
        None,
        "Words to leave out: a language, such as english or de, or a file with one a line.",
        str,
    )
    min_df: float | None = _option(
        None, "Keep columns present in at least this many rows (5) or this share (0.01).", "amount"
    )
    max_df: float | None = _option(
        None, "Keep columns present in at most this many rows or this share.", "amount"
    )
    top: int | None = _option(None, "Keep the K columns that rank highest by top_by.", int)
    top_by: str = _option(
        "rows",
        "The rows that have a column, or its variance beyond counting noise.",
        ("rows", "variance"),
    )
    view: str | None = _option(None, "See counts as 0/1 or as TF-IDF.", ("presence", "tfidf"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.top is None and self.top_by != "rows":
            raise InputError(
                "top_by ranks the columns for top. Say how many to keep: top= (--top)."
            )


@dataclass(frozen=True)
class RowOptions(_Group):
    """The mean and the rows"""

    covariates: Any = _option(None, "Columns to regress out of every variable.", "names")
    offset: Any = _option(
        "auto",
        "A column with each row's log exposure, total (the log row total), none, or auto "
        "(total if most columns are counts).",
        str,
    )
    offset_degree: int = _option(3, "The degree of the curve in the offset that is removed.", int)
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
    guard_rare: bool = _option(
        True, "Raise the penalty between rare count or binary columns.", bool
    )
    count_noise: Any = _option(
        "auto",
        "The share of Poisson counting noise to take out of S, from 0 to 1, or auto.",
        "auto",
    )
    factors: Any = _option(0, "Remove this many hidden common causes, or auto.", "auto")
    algorithm: str = _option(
        "newton", "Solve rows exactly, or run the paper's Algorithm 1.", ("newton", "mm")
    )
    route: str = _option(
        "auto", "Form S whole, or keep it on candidate pairs.", ("auto", "dense", "wide")
    )
    resample_by: str = _option(
        "auto",
        "Resample by weighing each row, or from the sums of random batches of rows.",
        ("auto", "rows", "batches"),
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
        if self.count_noise != "auto":
            check_number("count_noise", self.count_noise, zero=True, most=1)
        if self.factors != "auto":
            check_whole("factors", self.factors, 0)


@dataclass(frozen=True)
class PathOptions(_Group):
    """Paths and selection"""

    fdr: float = _option(0.1, "The share of false edges to accept in the default graph.", float)
    min_size: float = _option(
        0.25, "Its edges must reach this share of the typical edge's size.", float
    )
    n_lams: int = _option(50, "Points in the automatic grid.", int)
    max_edges: int | None = _option(
        None,
        "End the path past this many edges. Default, on automatic grids: 10 a variable, or 2 on "
        "the wide route.",
        int,
    )
    ebic_gamma: float = _option(0.5, "EBIC's gamma.", float)
    n_folds: int = _option(5, "Folds for cross-validation.", int)
    n_subsamples: int = _option(20, "Subsamples for StARS.", int)
    stars_threshold: float = _option(0.05, "The instability that StARS allows.", float)


@dataclass(frozen=True)
class RunOptions(_Group):
    """Running"""

    solve_on: str = _option(
        "auto",
        "Where a single fit's solve or search runs. auto: the scheduler, or on the wide route the "
        "client.",
        ("auto", "scheduler", "client", "worker"),
    )
    checkpoint: Any = _option(
        None,
        "A folder that keeps finished work. Commands use OUT.checkpoint; none turns it off.",
        str,
    )
    scratch: Any = _option(
        None, "A folder or URL for temporary stores, which workers can see.", str
    )
    storage_options: Any = _option(
        None, "fsspec's options for every URL, such as an endpoint and credentials.", "json"
    )
    block_bytes: int | None = _option(
        None, "Bytes of data read at a time. Default: from the workers' memory.", int
    )
    progress: bool | None = _option(
        None, "Show progress: bars in a terminal or notebook, lines in a log.", bool
    )


@dataclass(frozen=True)
class Options:
    """All the groups of one call."""

    columns: ColumnOptions
    rows: RowOptions
    read: ReadOptions
    method: MethodOptions
    path: PathOptions
    run: RunOptions

    @property
    def flat(self) -> dict[str, Any]:
        return {name: value for group in vars(self).values() for name, value in vars(group).items()}

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """Sort keywords into their groups. A mistyped one is an error."""
        for keyword in sorted(keywords.keys() - OPTIONS.keys()):
            hint = offer(keyword, [*OPTIONS, "lam", "loss", "n_edges"], "; did") or "."
            raise TypeError(f"There is no option {keyword!r}{hint}")
        return cls(
            *(
                group(**{f.name: keywords[f.name] for f in fields(group) if f.name in keywords})
                for group in GROUPS
            )
        )


GROUPS: list[Any] = [group.type for group in fields(Options)]
OPTIONS = {option.name: option for group in GROUPS for option in fields(group)}


def offer(word: str, known: Iterable[str], opening: str = " Did") -> str:
    """A question that offers the known word nearest to a mistyped one, if any is near."""
    near = difflib.get_close_matches(word, list(known), 1)
    return f"{opening} you mean {near[0]!r}?" if near else ""
