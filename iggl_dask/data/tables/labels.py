"""Which columns of a table are data, and which only label or describe its rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from iggl_dask.data.reading import Session, listed, shortened
from iggl_dask.data.tables.cells import DATE, Spelling
from iggl_dask.data.tables.exports import export_of
from iggl_dask.errors import InputError

SAMPLE_ROWS = 1000  # enough to tell identifiers from values that repeat
_FEWEST_ROWS = 10  # to tell a run of numbers from chance
_NEAR_AN_END = 100  # of a wide table, only so many columns at each end are judged by their cells
_FEW_DATES = 12  # so few, in the midst of a table, are categories
_WIDEST_OF_TEXT = 12  # columns; in a wider table, text is a remark beside the data
_LETTER, _UNSPACED = re.compile(r"[^\W\d_]"), re.compile("[\u0e00-\u0eff\u3040-\u9fff]")
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__|\.\.\.1")
IDENTIFIER = re.compile(r"(?i:id|subject|participant|.*[_ .]id)|.*[a-z]I[dD]")
_KEY = re.compile(
    r"(?i:#|idx|index|level_0|no\.?|nr\.?|obs|row|rowid|row.?(names?|num|number)|sample|date|case|"
    rf"doc|document)|{IDENTIFIER.pattern}"
)
_COUNTER = re.compile(r"X|(?i:year|day|time|timestamp)")
_OF_VARIABLES = re.compile(
    r"(?i)(gene|ensembl|term|word|otu|asv|taxon|taxa)s?[ _.]?(id|name|symbol)?"
)


class TableColumns(NamedTuple):
    data: list[int]
    label: int | None  # the column that names the rows
    variables_in_rows: bool  # by the table's own account


def _label_kind(name: str | None, cells: list[str], spelling: Spelling) -> str | None:
    """What a column holds if it only labels the rows. `name` is None with no header."""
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
    steps, is_long = np.diff(numbers), len(cells) >= _FEWEST_ROWS
    if is_long and numbers[0] <= 1 and np.all(steps == 1):
        return "row numbers"
    if name and _KEY.fullmatch(name) and len(set(cells)) == len(cells):
        return "identifiers"
    if name and _COUNTER.fullmatch(name) and is_long and np.all(steps > 0):
        return "row numbers or times"
    return None


def _later_label_kind(
    name: str | None, top: Callable[[int], list[str]], is_near_an_end: bool, spelling: Spelling
) -> str | None:
    """The same for a column that follows data. Most are told from their name and first cells."""
    if not (name and any(each.fullmatch(name) for each in (_KEY, _COUNTER, _UNNAMED))):
        first = [spelling.number(cell) for cell in top(3)] if is_near_an_end else []
        if None not in first and first not in ([0, 1, 2], [1, 2, 3]):
            return None
    cells = top(SAMPLE_ROWS)
    if len(cells) < _FEWEST_ROWS:
        return None
    kind = _label_kind(name or None, cells, spelling)
    return None if kind == "dates" and len(set(cells)) <= _FEW_DATES else kind


def is_prose(cells: Sequence[str], fewest_words: int = 6) -> bool:
    """Whether most cells are running text, in a script with or without spaces."""
    tokens = " ".join(cell[:2000] for cell in cells).split()
    n_words = sum(
        1 + len(_UNSPACED.findall(token)) / 2 for token in tokens if _LETTER.search(token)
    )
    is_filled = 2 * sum(map(bool, cells)) > len(cells)
    return is_filled and n_words >= max(fewest_words * len(cells), 0.6 * len(tokens))


def label_among(tops: Mapping[str, list[str]]) -> str | None:
    """The first of these columns that can name the rows, by their first cells."""
    kinds = {name: _label_kind(name, cells, Spelling()) for name, cells in tops.items()}
    return next((name for name in tops if kinds[name] not in (None, "dates")), None)


def _refuse_prose(
    names: Sequence[str], top: Callable[[int, int], list[str]], session: Session
) -> None:
    """Beside a few other columns, text is likely the data itself."""
    options, named = session.options, {*session.needs.named, *session.options.categorical}
    for position, name in enumerate(names if len(names) <= _WIDEST_OF_TEXT else ()):
        cells = top(position, 100) if name not in named and options.index_column is None else []
        if is_prose(cells) and 2 * len(set(cells)) > len(cells):
            raise InputError(
                f"Column {shortened(name)} holds running text. To count its words, name it with "
                "--text (text=). To fit the other columns, name it with --exclude, or pass "
                "--index-column if it comes first."
            )


def _annotations(names: Sequence[str], session: Session) -> tuple[set[str], bool]:
    """The columns that a program adds to its data, and whether it puts variables in rows."""
    export = None if session.options.index_column is False else export_of(names)
    if export is None:
        return set(), False
    if export.variables_in_rows and session.options.transpose is None:
        session.note(
            f"The header is that of {export.program}, so the rows are read as the variables; "
            "if they are not, pass --no-transpose."
        )
    kept = {*session.needs.named, *session.options.categorical} - set(session.needs.excluded)
    found = [name for name in names if re.fullmatch(export.annotations, name) and name not in kept]
    if found:
        session.note(f"These columns of {export.program} are not data: {listed(found)}.")
    return set(found), export.variables_in_rows


def find_columns(
    names: Sequence[str],
    has_header: bool,
    top: Callable[[int, int], list[str]],
    spelling: Spelling,
    session: Session,
) -> TableColumns:
    """Judge the columns. `top(position, count)` gives the first cells of one, as text."""
    needs, asked = session.needs, session.options.index_column
    left_out, in_rows = _annotations(names, session)
    if not left_out:
        _refuse_prose(names, top, session)
    if session.wants_transpose(in_rows):  # once transposed, they could no longer be excluded
        own = set(needs.excluded) & set(names)
        left_out |= {name for name in own - set(top(0, SAMPLE_ROWS)) if not name.isdigit()}
    data, label = list[int](), 0 if asked or in_rows else None
    for position, name in enumerate(names):
        if position == label or name in left_out:
            continue
        kind, title = None, name if has_header else None
        if asked is None and name not in session.options.categorical and name not in needs.named:
            if not data and (name or not position):
                kind = _label_kind(title, top(position, SAMPLE_ROWS), spelling)
            elif not needs.positions:
                is_near = min(position, len(names) - position) <= _NEAR_AN_END
                kind = _later_label_kind(title, lambda n, j=position: top(j, n), is_near, spelling)  # type: ignore[misc]
        if kind is None:
            data.append(position)
            continue
        session.note(
            f"The {'' if data else 'leading '}column {shortened(name or '(unnamed)')} holds "
            f"{kind}, so it is not a variable; to keep it, pass --no-index-column."
            + " To count its words instead, name it with --text."
            * is_prose(top(position, 20))
        )
        label = position if label is None or not (data or in_rows) else label
    session.left_out |= left_out
    heading = "" if label is None or in_rows else names[label]
    if session.options.transpose is None and _OF_VARIABLES.fullmatch(heading):
        session.warn(
            f"The rows are labelled by {shortened(heading)}, and the graph is of the columns. If "
            "the rows are the variables, pass --transpose; if not, --no-transpose."
        )
    return TableColumns(data, label, in_rows)
