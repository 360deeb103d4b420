"""Where a table starts among the top rows of a file, and whether its first row is a header."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from iggl_dask.data.limits import MAX_TABLE_COLUMNS, check_limit
from iggl_dask.data.reading import Session, listed, shortened
from iggl_dask.data.tables.cells import Spelling
from iggl_dask.data.tables.exports import n_rows_of_questions
from iggl_dask.errors import InputError

# Columns beyond these add little evidence, and much time.
_JUDGED_COLUMNS = 400
_JUDGED_ROWS = 200  # enough to know a column's kind; each cell is judged in Python
_MAX_TITLE_ROWS = 100  # more than any preamble


@dataclass(frozen=True)
class Row:
    """The trimmed cells of a row that is not blank, and the lines that it spans."""

    first_line: int
    last_line: int
    cells: list[str]

    @property
    def n_filled(self) -> int:
        return len(self.cells) - self.cells.count("")


@dataclass(frozen=True)
class TableLayout:
    """Where the data lie in a file."""

    first_line: int
    # The number of cells in a row, and the positions of those that are not in an empty margin.
    width: int
    kept: range
    names: list[str]
    has_header: bool


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells in the lower half, which titles do not reach."""
    overall, lower = Counter(map(len, rows)), Counter(map(len, rows[len(rows) // 2 :]))
    return max(lower, key=lambda width: (lower[width], overall[width], width))


class _Evidence:
    """What the rows at the top of a table say about its columns."""

    def __init__(self, rows: Sequence[Row], spelling: Spelling) -> None:
        self.spelling = spelling
        lower = [row.cells for row in rows[len(rows) // 2 :]]
        self.width = usual_width([row.cells for row in rows])
        body = [cells for cells in lower if len(cells) == self.width][:_JUDGED_ROWS]
        self.numeric = []
        for column in range(min(self.width, _JUDGED_COLUMNS)):
            present = [cells[column] for cells in body if not self._is_missing(cells[column])]
            if 2 * sum(map(spelling.is_numeric, present)) > len(present):
                self.numeric.append(column)

    def _is_missing(self, cell: str) -> bool:
        return self.spelling.is_missing_number(cell)

    def is_word(self, cell: str) -> bool:
        return not self._is_missing(cell) and not self.spelling.is_numeric(cell)

    def words_over_numbers(self, row: Row) -> int:
        cells = row.cells
        return sum(self.is_word(cells[column]) for column in self.numeric if column < len(cells))

    def is_wordy(self, row: Row) -> bool:
        return 2 * self.words_over_numbers(row) > len(self.numeric)

    def is_title(self, row: Row, below: Row) -> bool:
        """Whether `row` is a line of prose above the table."""
        if not any(map(self.is_word, row.cells[:_JUDGED_COLUMNS])):
            return row.n_filled == 1 and below.n_filled > 1 and self.is_wordy(below)
        if len(row.cells) < self.width - 1 or (row.n_filled == 1 and below.n_filled > 1):
            return True
        if row.cells[0].startswith("# ") and below.cells[0].startswith("#"):
            return True
        if self.is_wordy(below):
            is_odd = len(row.cells) != self.width or row.cells[0].startswith("#")
            # A header may lack one name, but that is its first and not its last.
            return is_odd or row.n_filled < below.n_filled - bool(row.cells[-1])
        # A row with a label and a few numbers is data with missing cells.
        is_numbered = any(map(self.spelling.is_numeric, row.cells[2:_JUDGED_COLUMNS]))
        return (
            row.n_filled <= 2
            and 2 * row.n_filled < self.width
            and not is_numbered
            and (2 * below.n_filled < self.width)
        )


def _n_odd_spellings(top: Row, body: Sequence[Row], evidence: _Evidence) -> int:
    """How many cells, such as na or 007, could be data but are written as no data below are."""

    def style(cell: str) -> str:
        if cell.isalpha() and evidence.spelling.is_missing_number(cell):
            return cell
        return "padded" if re.fullmatch(r"0[0-9]+", cell) else ""

    odd = [kind for j in evidence.numeric if (kind := style(top.cells[j]))]
    if len(odd) < 2:
        return 0
    usual = {style(row.cells[j]) for row in body for j in evidence.numeric}
    return sum(kind not in usual for kind in odd)


def _numbers_are_header(top: Row, body: Sequence[Row], evidence: _Evidence) -> bool | None:
    """Judge a first row that has numbers wherever its columns do. None if it could be either."""
    number = evidence.spelling.number
    columns = [j for j in evidence.numeric if number(top.cells[j]) is not None]
    first = np.array([number(top.cells[j]) for j in columns], dtype=float)
    if len(set(top.cells)) == len(top.cells) and _n_odd_spellings(top, body, evidence) >= 2:
        return True
    if len(set(first.tolist())) < max(len(first), 2) or "" in top.cells[1:-1]:
        return False
    below = np.array([[number(row.cells[j]) for j in columns] for row in body], dtype=float)
    below = np.ma.masked_invalid(below)
    are_whole = bool(np.all(np.isfinite(first) & (first == np.round(first))))
    fractions = np.ma.filled((below != np.round(below)).mean(axis=0), 0.0)
    # The chance that a row like those below is whole throughout.
    whole_by_chance = float(np.prod(1 - fractions * len(body) / (len(body) + 1)))
    if are_whole and whole_by_chance < 1e-3:
        return True
    if are_whole and first[0] in (0, 1) and np.all(np.diff(first) == 1):
        return True if len(first) >= 8 else None
    if len(body) < 5:
        return False
    low, high = below.min(axis=0), below.max(axis=0)
    is_far = (first > 2 * high - low) | (first < 2 * low - high)
    far = float(np.ma.filled(is_far, False).mean())
    if are_whole and far >= 0.8 and len(first) >= 5 and len(body) >= 10:
        return True
    return None if far >= 0.5 or (are_whole and whole_by_chance < 0.05) else False


def _is_header(where: str, rows: Sequence[Row], evidence: _Evidence, session: Session) -> bool:
    top = rows[0]
    body = [row for row in rows[1 : _JUDGED_ROWS + 1] if len(row.cells) == evidence.width]
    if not body or len(top.cells) != evidence.width:
        return any(map(evidence.is_word, top.cells)) or len(top.cells) == evidence.width - 1
    judged = list(enumerate(top.cells[:_JUDGED_COLUMNS]))
    recurs = any(
        evidence.is_word(cell) and any(row.cells[j] == cell for row in body) for j, cell in judged
    )
    verdict: bool | None
    if evidence.is_wordy(top):
        return True
    if not evidence.numeric:
        verdict = not recurs
    elif evidence.words_over_numbers(top):
        # A header of numbers with a word in it, or a row of data with a stray one?
        n_numbers = sum(evidence.spelling.is_numeric(top.cells[j]) for j in evidence.numeric)
        is_measured = any(re.fullmatch(r"[-+]?\d+[.,]\d+", cell) for _, cell in judged)
        if evidence.words_over_numbers(top) >= n_numbers and not is_measured:
            return True
        leaning = _numbers_are_header(top, body, evidence)
        is_likely = leaning or (leaning is None and n_numbers >= 3)
        verdict = True if is_likely and not is_measured else None
    elif all(cell and not evidence.spelling.is_numeric(cell) for _, cell in judged) and len(
        set(top.cells)
    ) == len(top.cells):
        return True
    else:
        verdict = _numbers_are_header(top, body, evidence)
        has_corner = not top.cells[0] and all(row.cells[0] for row in body)
        is_labelled = 0 not in evidence.numeric and evidence.is_word(top.cells[0]) and not recurs
        if not verdict and len(set(top.cells)) == len(top.cells):
            if has_corner and len({row.cells[0] for row in body}) == len(body):
                steps = {evidence.spelling.number(row.cells[0]) for row in body[:2]}
                verdict = True if steps in ({None}, {0, 1}, {1, 2}) else None
            elif is_labelled and _shape(top.cells[0]) not in {_shape(row.cells[0]) for row in body}:
                verdict = None
    if verdict is None:
        raise InputError(
            f"{where}, line {top.first_line}: cannot tell whether {listed(top.cells, 4)} are "
            "column names or data. Pass --header or --no-header."
        )
    if verdict and evidence.numeric:
        session.note(
            "The first row holds numbers unlike those below it, so it was read as column names; "
            "if it is data, pass --no-header."
        )
    elif not verdict:
        session.note(
            "The first row looks like data, so the columns are unnamed; "
            "if it holds their names, pass --header."
        )
    return verdict


def _shape(label: str) -> str:
    """The pattern of a label, by which "id" differs from "s1" but "Ann" does not from "Bob"."""
    return re.sub(r"[0-9]+", "0", re.sub(r"[^\W\d]+", "a", label))


def find_layout(
    where: str, rows: Sequence[Row], spelling: Spelling, session: Session
) -> TableLayout:
    """Judge the top rows of a file, below any lines that the user asked to skip."""
    if not rows:
        raise InputError(f"{where} is empty: it has no rows of data.")
    options = session.options
    if n_extra := n_rows_of_questions([row.cells[0] for row in rows[1:3]], session):
        rows = [
            Row(rows[0].first_line, rows[n_extra].last_line, rows[0].cells),
            *rows[n_extra + 1 :],
        ]
    evidence = _Evidence(rows, spelling)
    width = evidence.width
    check_limit(where, width, MAX_TABLE_COLUMNS, "columns")
    start = 0
    if options.skip_lines is None:
        last = min(len(rows) - 1, _MAX_TITLE_ROWS)
        while start < last and evidence.is_title(rows[start], rows[start + 1]):
            start += 1
    if start:
        session.note(
            f"Skipped the title above line {rows[start].first_line}, starting "
            f"{shortened(next(filter(None, rows[0].cells)))}; to change that, pass --skip-lines."
        )
    rows = rows[start:]
    top = rows[0]
    if top.cells[0] == "#" and len(top.cells) == width + 1:  # As numpy.savetxt writes a header.
        top = Row(top.first_line, top.last_line, top.cells[1:])
        rows = [top, *rows[1:]]
    has_header = options.header
    if has_header is None:
        has_header = _is_header(where, rows, evidence, session)
    if has_header and len(rows) > 2 and len(evidence.numeric) > 1 and evidence.is_wordy(rows[1]):
        raise InputError(
            f"{where}: lines {top.first_line} and {rows[1].first_line} both look like headers. "
            "If the second holds units or descriptions, delete it. If it holds the names, pass "
            f"--skip-lines {rows[1].first_line - 1}."
        )
    body = rows[int(has_header) :]
    names = _header_names(where, top, body, width) if has_header else [""] * width
    width = len(names)
    filled = [
        j for j in range(width) if names[j] or any(row.cells[j : j + 1] > [""] for row in body)
    ]
    # Without a header, an empty column may be a variable that is missing so far.
    kept = range(filled[0], filled[-1] + 1) if filled else range(width)
    if not has_header:
        kept = range(0, max(kept.stop, width - 1))
        names = [str(j) for j in range(width)]
    first_line = top.last_line + 1 if has_header else top.first_line
    return TableLayout(first_line, width, kept, names[kept.start : kept.stop], has_header)


def _header_names(where: str, top: Row, body: Sequence[Row], width: int) -> list[str]:
    names = list(top.cells)
    names[0] = names[0].removeprefix("# ")
    if len(names) == width - 1:
        ends_blank = all(not row.cells[-1] for row in body if len(row.cells) == width)
        # R leaves out the header's cell above its row names.
        labels = [row.cells[0] for row in body]
        if ends_blank:
            return [*names, ""]
        if len(set(labels)) == len(labels) and not any(
            re.fullmatch(r"-?\d*[.,]\d+", x) for x in labels
        ):
            return ["", *names]
    if len(names) < width or any(names[width:]):
        raise InputError(
            f"{where}, line {top.first_line}: the header has {len(names)} names, but the rows "
            f"below have {width} cells. Mend it, or check --delimiter and --skip-lines."
        )
    return names[:width]
