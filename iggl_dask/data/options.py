"""The options that settle how an input is read. Imports nothing heavy."""

import codecs
import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from iggl_dask.errors import InputError

FORMATS = ("csv", "xlsx", "parquet", "mtx", "uci", "ldac", "svmlight", "npy", "npz", "mat", "hdf5")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _option(default: Any, help: str) -> Any:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True)
class ReadOptions:
    """How to read an input. None, or an empty tuple, leaves the choice to the reader."""

    vocabulary: str | Sequence[str] | None = _option(
        None, "File of column names, one a line. Default: a vocabulary beside the input."
    )
    transpose: bool | None = _option(
        None, "The input's rows are the variables. Default: only for 10x files."
    )
    format: str | None = _option(
        None, f"One of {', '.join(FORMATS)}. Default: told from the content."
    )
    key: str | None = _option(None, "The sheet, variable, array or AnnData layer to read.")
    encoding: str | None = _option(None, "Encoding of text files, such as cp1252.")
    delimiter: str | None = _option(None, "Character between cells, or 'tab' or 'space'.")
    decimal: str | None = _option(None, "Decimal mark, '.' or ','.")
    header: bool | None = _option(None, "The table's first row holds the column names.")
    skip_lines: int | None = _option(None, "Number of lines above the table and its header.")
    index_column: bool | None = _option(
        None, "The table's first column labels the rows and is not a variable."
    )
    missing: tuple[str, ...] = _option(
        (), "Spellings of a missing cell, such as -999, in place of the usual ones."
    )
    categorical: tuple[str, ...] = _option(
        (), "Columns to read as categories, although they hold numbers."
    )
    triplets: tuple[str, ...] = _option(
        (), "The document, term and count columns of a table in long form."
    )
    wide: bool = _option(False, "The table has a column for each variable, whatever their names.")
    zero_based: bool | None = _option(
        None, "Term numbers start at 0, in svmlight files and long tables."
    )

    def __post_init__(self) -> None:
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


def read_options_from(keywords: dict[str, Any]) -> ReadOptions:
    """Build the options from a caller's keywords, naming any that is unknown."""
    known = [option.name for option in fields(ReadOptions)]
    for name in keywords:
        if name not in known:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"They are {', '.join(known)}."
            raise InputError(f"{name!r} is not a reading option. {hint}")
    return ReadOptions(**keywords)
