"""LDA-C and svmlight files: a row a line, as `index:value` pairs after a count or a label."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from iggl_dask.data.files import Place
from iggl_dask.data.limits import MAX_COLUMNS, MAX_ROWS, check_limit
from iggl_dask.data.readers.number_lines import (
    numbered_lines,
    parse_index,
    parse_regular,
    parse_value,
)
from iggl_dask.data.reading import Reading, Session, shortened
from iggl_dask.data.registry import BY_CONTENT, Probe, reads
from iggl_dask.data.spill import TripletSorter
from iggl_dask.data.text import text_pieces
from iggl_dask.data.vocabulary import Vocabulary, vocabulary_by_number
from iggl_dask.errors import InputError

_HEAD = re.compile(rb"([^\s:]+(?:\s+|$))?(qid:\S+\s*)?")
_LABELS = re.compile(rb"[-+0-9.eE,]*")

_PAIR_LINE = re.compile(rb"([-+0-9.eE,]+\s+)?(qid:\S+\s+)?[0-9]+:[^\s:,;]+(\s+[0-9]+:\S|\s*$)")


def _split(place: Place, first_line: int, text: bytes, is_ldac: bool) -> list[tuple[int, bytes]]:
    """Each row's line number and pairs."""
    rows = []
    for number, line in numbered_lines(first_line, text, b"#"):
        found = _HEAD.match(line)
        assert found is not None
        head, pairs = (found[1] or b"").strip(), line[found.end() :]
        if is_ldac and (head.lstrip(b"0") != (b"%d" % pairs.count(b":")).lstrip(b"0") or not head):
            raise InputError(
                f"{place}, line {number}: it announces {shortened(head)} terms but has "
                f"{pairs.count(b':')}. The file is truncated or damaged there; "
                "if the first number is a label, pass --format svmlight."
            )
        if not _LABELS.fullmatch(head):
            raise InputError(f"{place}, line {number}: {shortened(head)} is not a numeric label.")
        rows.append((number, pairs))
    return rows


def _parse(place: Place, rows: list[tuple[int, bytes]]) -> Sequence[np.ndarray]:
    joined = b" ".join(pairs for _, pairs in rows).replace(b"\t", b" ").replace(b" ", b"\n")
    if columns := parse_regular(joined + b"\n", 1, 1, ":"):
        return columns
    indices, values = [], []
    for number, pairs in rows:
        where = f"{place}, line {number}"
        for pair in pairs.split():
            index, _, value = pair.partition(b":")
            if not value:
                raise InputError(
                    f"{where}: {shortened(pair)} is not an index:value pair. "
                    "The file is truncated or damaged there."
                )
            indices.append(parse_index(index, where))
            values.append(parse_value(value, where))
    return np.array(indices, dtype=np.int64), np.array(values, dtype=float)


class TermRange:
    """The term numbers seen so far, which settle where numbering starts and how far it goes."""

    def __init__(self, zero_based: bool | None, vocabulary: Vocabulary | None) -> None:
        self._zero_based, self._vocabulary = zero_based, vocabulary
        self._lowest, self._highest, self._where_highest = MAX_ROWS, -1, ""

    def see(self, number: int, where: str) -> None:
        """Take note of an extreme term number."""
        first = int(self._zero_based is False)
        if not first <= number <= MAX_COLUMNS:
            hint = " If numbering starts at 0, pass --zero-based." if number == 0 else ""
            raise InputError(f"{where}: term {number} is outside {first} to {MAX_COLUMNS:,}.{hint}")
        self._lowest = min(self._lowest, number)
        if number > self._highest:
            self._highest, self._where_highest = number, where

    def settle(self, n_rows: int, session: Session) -> tuple[int, int]:
        """The number of the first term, and how many terms there are."""
        first = int(self._lowest > 0 if self._zero_based is None else not self._zero_based)
        width = max(self._highest + 1 - first, 0)
        if self._zero_based is None:
            other = "; if they start at 0, pass --zero-based" if first else ""
            session.note(f"Term numbers were taken to start at {first}{other}.")
        if self._vocabulary is None:
            return first, width
        n_words, origin = len(self._vocabulary.words), self._vocabulary.origin
        if n_words == n_rows and n_words != width and session.options.transpose is None:
            raise InputError(
                f"{origin} has {n_words:,} names, which is the number of rows, while the terms "
                f"reach {self._highest}. If the rows are the variables, pass --transpose; "
                "if not, pass --no-transpose."
            )
        if width > n_words:
            raise InputError(
                f"{self._where_highest}: term {self._highest} is out of range. {origin} has "
                f"{n_words:,} names, numbered from {first}. Check --vocabulary."
            )
        if self._zero_based is None and first and width < n_words:
            # Both numberings fit, and the wrong one would shift every name by one.
            raise InputError(
                f"The terms run from {self._lowest} to {self._highest}, and {origin} has "
                f"{n_words:,} names, so numbering may start at 0 or at 1. Pass --zero-based "
                "(as scikit-learn writes) or --no-zero-based (as LIBSVM and gensim write)."
            )
        return first, n_words


def read_pairs(places: Sequence[Place], session: Session, is_ldac: bool) -> Reading:
    """Read files as one matrix, whose width is that of the vocabulary or the highest index."""
    zero_based = session.options.zero_based
    if is_ldac and zero_based is None:
        zero_based = True
    terms = TermRange(zero_based, vocabulary_by_number(session))
    sorter = TripletSorter(session, session.wants_transpose())
    n_rows = 0
    for place in places:
        for first_line, text in text_pieces(place, session):
            rows = _split(place, first_line, text, is_ldac)
            indices, values = _parse(place, rows)
            check_limit(str(place), n_rows + len(rows), MAX_ROWS, "rows")
            if len(indices):
                owners = np.repeat(np.arange(len(rows)), [pairs.count(b":") for _, pairs in rows])
                for entry in (indices.argmin(), indices.argmax()):
                    terms.see(int(indices[entry]), f"{place}, line {rows[owners[entry]][0]}")
                sorter.add(owners + n_rows, indices, values)
            n_rows += len(rows)
    if not is_ldac:
        session.note(
            "The labels that begin the svmlight lines are not variables, and are left out."
        )
    first, width = terms.settle(n_rows, session)
    return sorter.reading((n_rows, width), "LDA-C" if is_ldac else "svmlight", first)


def _dialect(probe: Probe) -> str | None:
    """Give "ldac" if lines begin with their count of pairs, "svmlight" if with a label, or None."""
    rows = [row for line in probe.lines if (row := line.partition(b"#")[0].strip())]
    with_pairs = [row for row in rows if len(row.split(None, 1)) > 1 or b":" in row]
    if not (with_pairs and _PAIR_LINE.match(with_pairs[0])):
        return None
    # A few lines that disagree with their count are damage, for the reader to report.
    counted = [row.split(None, 1)[0] == b"%d" % row.count(b":") for row in with_pairs]
    is_named = probe.name.endswith((".svm", ".svmlight", ".libsvm"))
    return "ldac" if 2 * sum(counted) >= len(counted) and not is_named else "svmlight"


reads("ldac", lambda probe: _dialect(probe) == "ldac", BY_CONTENT, shards=True)(
    partial(read_pairs, is_ldac=True)
)
reads("svmlight", lambda probe: _dialect(probe) == "svmlight", BY_CONTENT, shards=True)(
    partial(read_pairs, is_ldac=False)
)
