"""Lines of numbers, parsed by Arrow where they are regular and one by one where they are not."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import csv

from iggl_dask.data.reading import shortened
from iggl_dask.errors import InputError

_INDEX = re.compile(rb"[+-]?[0-9]{1,18}")
_FORTRAN_EXPONENT = re.compile(rb"(?<=[0-9.])[dD](?=[+-]?[0-9])")


def parse_regular(
    text: bytes, n_indices: int, n_values: int, delimiter: str = " "
) -> list[np.ndarray] | None:
    """The columns of `text`, or None unless each line has just these fields and delimiters."""
    types = [pa.int64()] * n_indices + [pa.float64()] * n_values
    names = [str(position) for position in range(len(types))]
    if b"x" in text or b"X" in text:  # Arrow would take hexadecimal indices.
        return None
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=delimiter, quote_char=False),
            csv.ConvertOptions(column_types=dict(zip(names, types, strict=True)), null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    return [np.concatenate([_view(part) for part in column.chunks]) for column in table.columns]


def _view(array: pa.Array) -> np.ndarray:
    # `to_numpy` would import pandas, which takes longer than most files take to read.
    dtype = np.dtype(np.int64 if array.type == pa.int64() else np.float64)
    if not len(array):
        return np.zeros(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def numbered_lines(first_line: int, text: bytes, comment: bytes) -> Iterator[tuple[int, bytes]]:
    """The lines that hold something, without their comments."""
    for number, line in enumerate(text.split(b"\n"), first_line):
        if content := line.partition(comment)[0].strip():
            yield number, content


def parse_index(token: bytes, where: str) -> int:
    """A whole number."""
    if not _INDEX.fullmatch(token):
        raise InputError(f"{where}: {shortened(token)} is not a whole number. Mend the line.")
    return int(token)


def parse_value(token: bytes, where: str) -> float:
    """A real number. R writes a missing one as NA."""
    try:
        if b"_" not in token:
            return np.nan if token == b"NA" else float(_FORTRAN_EXPONENT.sub(b"e", token))
    except ValueError:
        pass
    raise InputError(f"{where}: {shortened(token)} is not a number. Mend the line.")
