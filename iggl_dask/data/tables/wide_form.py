"""Tables of typed or text columns become matrices, whatever file or frame they came from."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pyarrow as pa

from iggl_dask.data.limits import MAX_COLUMNS, MAX_TABLE_COLUMNS, check_limit
from iggl_dask.data.reading import Reading, Session, listed, shortened
from iggl_dask.data.spill import DenseSpill
from iggl_dask.data.tables.cells import (
    DATE,
    ColumnCoder,
    Spelling,
    as_floats,
    is_number_type,
    lookalikes,
)
from iggl_dask.errors import InputError

SAMPLE_ROWS = 1000  # enough to tell identifiers from values that repeat
_SAMPLE_CELLS = 2**22  # the sample is held in memory
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__|\.\.\.1")
_IDENTIFIER = re.compile(
    r"(?i:#|id|idx|index|level_0|no\.?|nr\.?|obs|row|rowid|row.?(names?|num|number)|sample|subject|"
    r"participant|date|case|doc|document|.*[_ .]id)|.*[a-z]I[dD]"
)
_COUNTER = re.compile(r"X|(?i:year|day|time|timestamp)")
_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class Batch:
    """Some rows, as Arrow columns. `locate` names the place of one of them."""

    columns: Sequence[pa.Array]
    locate: Callable[[int], str]
    spelling: Spelling

    def __len__(self) -> int:
        return len(self.columns[0])


@dataclass(kw_only=True)
class Table:
    """Named columns whose rows can be read more than once."""

    where: str
    format: str
    names: list[str]
    batches: Callable[[], Iterator[Batch]]
    has_header: bool = True
    # Whether the input keeps its row labels apart, as a frame's index, and how to get them.
    row_names: Callable[[], Sequence[str] | None] = field(default=lambda: None)


def _texts(column: pa.Array) -> list[str]:
    try:
        return [(cell or "").strip() for cell in column.cast(pa.large_string()).to_pylist()]
    except pa.ArrowException:
        return [""] * len(column)


def _label_kind(name: str | None, cells: list[str], spelling: Spelling) -> str | None:
    """What a leading column holds if it only labels the rows. `name` is None with no header."""
    if name is not None and _UNNAMED.fullmatch(name):
        return "labels"
    present = [cell for cell in cells if cell]
    if len(present) < 2 or 2 * len(present) < len(cells):
        return None
    if all(map(DATE.fullmatch, present)):
        return "dates"
    if not all(re.fullmatch(r"[0-9]{1,18}([.,]0)?", cell) for cell in cells):
        words = [cell for cell in present if not spelling.is_numeric(cell)]
        words = [word for word in words if not spelling.is_missing_number(word)]
        is_mostly_text = 2 * len(words) > len(present)
        return (
            "names" if is_mostly_text and len(set(present)) > max(2, 0.9 * len(present)) else None
        )
    numbers = [int(re.split("[.,]", cell)[0]) for cell in cells]
    steps = np.diff(numbers)
    if len(cells) >= 10 and numbers[0] <= 1 and np.all(steps == 1):
        return "row numbers"
    if name and _IDENTIFIER.fullmatch(name) and len(set(cells)) == len(cells):
        return "identifiers"
    if name and _COUNTER.fullmatch(name) and len(cells) >= 10 and np.all(steps > 0):
        return "row numbers or times"
    return None


def count_label_columns(table: Table, sample: Sequence[Batch], session: Session) -> int:
    """How many leading columns label the rows, judged from the first rows."""
    asked = session.options.index_column
    if asked is not None:
        return int(asked)
    for position, name in enumerate(table.names):
        parts = [batch.columns[position][:SAMPLE_ROWS] for batch in sample]
        cells = list(chain.from_iterable(map(_texts, parts)))[:SAMPLE_ROWS]
        kind = _label_kind(name if table.has_header else None, cells, sample[0].spelling)
        is_wanted = name in session.options.categorical or name in session.wanted
        if is_wanted or (position and not name and kind == "labels"):
            kind = None
        if kind is None:
            return position
        session.note(
            f"The leading column {shortened(name or '(unnamed)')} holds {kind}, so it is not a "
            "variable; to keep it, pass --no-index-column."
        )
    return len(table.names)


def take_sample(batches: Iterator[Batch]) -> list[Batch]:
    """The first batches: enough rows to judge the columns by."""
    sample, n_rows = [], 0
    for batch in batches:
        sample.append(batch)
        n_rows += len(batch)
        if n_rows >= SAMPLE_ROWS or n_rows * len(batch.columns) >= _SAMPLE_CELLS:
            break
    return sample


class TableCoder:
    """Turns the variables of a table into numbers, batch by batch."""

    def __init__(self, table: Table, first: int, session: Session) -> None:
        self._session, self._first, self._where = session, first, table.where
        self.names = table.names[first:]
        wanted = session.options.categorical
        if unknown := [name for name in wanted if name not in self.names]:
            raise InputError(
                f"--categorical names {listed(unknown)}, which {table.where} does not have. "
                f"Its columns are {listed(self.names)}."
            )
        self.coders = [ColumnCoder(name, name in wanted) for name in self.names]
        self._spelling = Spelling()
        self._recodings: dict[int, np.ndarray] = {}

    def encode_column(self, position: int, column: pa.Array, batch: Batch) -> np.ndarray:
        coder = self.coders[position]
        self._spelling = batch.spelling
        values = None
        if not coder.is_text and column.type in (pa.string(), pa.large_string()):
            values = batch.spelling.plain_numbers(column)
        if values is None:
            values = coder.encode(column, batch.spelling, batch.locate)
        return self._settled(coder, values)

    def _settled(self, coder: ColumnCoder, values: np.ndarray) -> np.ndarray:
        if coder.is_text is None and not np.isnan(values).all():
            coder.is_text = False
        if not coder.is_text and self._spelling.missing_values:
            return np.where(np.isin(values, self._spelling.missing_values), np.nan, values)
        return values

    def encode(self, batch: Batch) -> np.ndarray:
        self._spelling = batch.spelling
        columns = batch.columns[self._first :]
        block = np.empty((len(columns), len(batch)))
        # One call for all the numbers of a text file: wide tables have few rows in a batch.
        text = pa.string()
        together = [
            j for j, x in enumerate(columns) if not self.coders[j].is_text and x.type == text
        ]
        cells = pa.chunked_array([columns[j] for j in together], text).combine_chunks()
        numbers = batch.spelling.plain_numbers(cells) if together else None
        done = set()
        if numbers is not None:
            done = set(together)
            for position, values in zip(together, numbers.reshape(len(together), -1), strict=True):
                block[position] = self._settled(self.coders[position], values)
        for position, column in enumerate(columns):
            if position not in done:
                block[position] = self.encode_column(position, column, batch)
        return block.T

    def finish(self) -> dict[int, list[str]]:
        """The levels of the text columns. From now on `recode` gives their final codes."""
        levels, blanks = {}, set()
        for position, coder in enumerate(self.coders):
            blanks |= coder.missing_words
            if coder.is_text:
                self._recodings[position], words = coder.finish(self._spelling)
                if words:
                    levels[position] = words
                if alike := lookalikes(words or ()):
                    self._session.note(
                        f"Column {shortened(coder.name)} has the separate levels {listed(alike)}. "
                        "If they are one, spell them alike."
                    )
        if self._recodings and self._session.wants_transpose():
            raise InputError(
                f"{self._where} has text in the columns "
                f"{listed([self.names[position] for position in self._recodings])}, so it cannot "
                "be transposed. Remove them; if the first names the rows, pass --index-column."
            )
        if levels:
            self._session.note(f"Read as categories: {listed([self.names[j] for j in levels])}.")
        if (blanks := blanks - {""}) and not self._spelling.missing:
            self._session.note(
                f"Read as missing cells: {listed(sorted(blanks))}. "
                "To choose the spellings yourself, pass --missing."
            )
        return levels

    def recode_column(self, position: int, codes: np.ndarray) -> np.ndarray:
        if position not in self._recodings:
            return codes
        values = np.append(self._recodings[position], np.nan)
        return values[np.nan_to_num(codes, nan=-1).astype(np.intp)]

    def recode(self, block: np.ndarray) -> np.ndarray:
        if self._recodings:
            block = block.astype(np.float64)
            for position in self._recodings:
                block[:, position] = self.recode_column(position, block[:, position])
        return block


def _check_last_row(batch: Batch, session: Session) -> None:
    if session.options.index_column is None and not is_number_type(batch.columns[0].type):
        last = _texts(batch.columns[0][-1:])[0]
        if last.lower() in _TOTALS:
            raise InputError(
                f"{batch.locate(len(batch) - 1)}: the last row is labelled {last!r}, so it may not "
                "be an observation. Delete it, or pass --index-column to keep it."
            )


def read_wide(table: Table, session: Session) -> Reading:
    """Read a table with a column for each variable."""
    check_limit(table.where, len(table.names), MAX_TABLE_COLUMNS, "columns")
    batches = filter(len, table.batches()) if table.names else iter(())
    sample = take_sample(batches)
    if not sample:
        raise InputError(f"{table.where} is empty: it has no rows of data.")
    first = count_label_columns(table, sample, session)
    if first == len(table.names):
        raise InputError(
            f"{table.where} has only labels, and no column of data. "
            "Check the file, --delimiter and --format."
        )
    flip = session.wants_transpose()
    coder, spill = TableCoder(table, first, session), DenseSpill(session, flip)
    labels: list[str] = []
    n_rows = 0
    for batch in chain(sample, batches):
        spill.add_block(coder.encode(batch), n_rows)
        n_rows += len(batch)
        if flip and first:
            labels += _texts(batch.columns[first - 1])
            check_limit(table.where, n_rows, MAX_COLUMNS, "variables")
    if first and not flip:
        _check_last_row(batch, session)
    levels = coder.finish()
    reading = spill.reading((n_rows, len(coder.names)), table.format, coder.recode)
    reading.source.levels, reading.is_table = levels, True
    names = (labels or table.row_names()) if flip else coder.names if table.has_header else None
    if names:
        reading.source.names = names
    return reading


def column_numbers(column: pa.Array, name: str, batch: Batch) -> np.ndarray:
    """A column that must hold numbers."""
    values = as_floats(column) if is_number_type(column.type) else None
    if values is None and column.type in (pa.string(), pa.large_string()):
        values = batch.spelling.plain_numbers(column)
    if values is None:
        coder = ColumnCoder(name, is_categorical=False)
        coder.is_text = False
        values = coder.encode(column, batch.spelling, batch.locate)
    return np.where(np.isin(values, batch.spelling.missing_values), np.nan, values)
