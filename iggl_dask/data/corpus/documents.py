"""Where documents come from: files, lines, or a column of a table."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from iggl_dask.data.corpus.counting import Corpus, Shard, count_words, shard_bytes, split_lines
from iggl_dask.data.corpus.encodings import is_utf8
from iggl_dask.data.corpus.parts import Keep
from iggl_dask.data.corpus.remarks import SPLIT
from iggl_dask.data.corpus.tokens import Document
from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.data.reading import Reading, Session, listed, shortened
from iggl_dask.data.tables.cells import Spelling
from iggl_dask.data.tables.labels import SAMPLE_ROWS, is_prose, label_among
from iggl_dask.data.tables.wide_form import Batch, Table, texts_of
from iggl_dask.data.text import text_pieces
from iggl_dask.errors import InputError

Batches = Callable[[Place, Session], Iterator[Batch]]
_PER_FILE = 4096  # bytes' worth, to open it
_TEXT = pa.large_string()
_UNITS = "files", "lines"
_NOT_PLAIN = re.compile(
    r"(?i).*\.(csv|tsv|(nd)?jsonl?|parquet|arrow|feather|xlsx|dta|sav|mtx|svmlight)"
)
_NUMBER = re.compile(r"[-+]?\.?\d|(NA|NaN|nan)$")
_SAMPLED_FILES, _SAMPLED_LINES, _SAMPLED_BYTES = 12, 200, 2**22
_FEWEST_FILES = 20  # so few are shards with a document on each line


def are_documents(files: Sequence[Place], session: Session) -> bool:
    """Whether these are plain text, by the options or by the look of some."""
    options = session.options
    if options.format or not files:
        return options.format == "text"
    sample = files[:: -(-len(files) // _SAMPLED_FILES)]
    if any(_NOT_PLAIN.fullmatch(file.plain_name) for file in sample):
        return False
    is_asked = options.text is True or (options.split and not options.text)
    if options.text in _UNITS or (is_asked and sample[0].plain_name.endswith(".txt")):
        return True
    if _are_pages(sample):  # a lone one may be a download that failed
        return bool(len(files) > 1 or is_asked)
    if isinstance(options.text, str) and _names_a_column(sample[0], options.text):
        return False
    is_open = not options.delimiter and options.header is None
    verdicts = [v for v in map(_holds_prose, sample) if v is not None] if is_open else []
    return bool(verdicts) and sum(verdicts) >= 0.6 * len(verdicts)


def _are_pages(files: Sequence[Place]) -> bool:
    return all(re.search(r"(?i)\.x?html?$", file.plain_name) for file in files)


def _names_a_column(file: Place, name: str) -> bool:
    with suppress(Exception), file.open() as (content, _):  # its reader will say what is wrong
        top = content.readline(_SAMPLED_BYTES).decode("utf-8-sig", "replace")
        return name in (cell.strip('" \r\n') for cell in re.split("[\t,;|]", top))
    return False


def _holds_prose(file: Place) -> bool | None:
    """None if it is empty. A table must never pass, so any sign of one decides."""
    with suppress(Exception), file.open() as (content, _):  # its reader will say what is wrong
        start = content.read(_SAMPLED_BYTES)
        is_wide = start[:2] in (b"\xff\xfe", b"\xfe\xff")
        # In this code page every high byte is a letter, whatever it is in the right one.
        encoding = "utf-16" if is_wide else "utf-8-sig" if is_utf8(start) else "cp1251"
        text = start.decode(encoding, "replace")
        lines = list(filter(str.strip, text.split("\n", _SAMPLED_LINES)[:_SAMPLED_LINES]))
        lines = lines[:-1] if len(start) == _SAMPLED_BYTES and len(lines) > 2 else lines
        if not lines or "\0" in text or re.match(r'\s*(\{\s*"|<[!?h]|%)', text):
            return False if lines else None
        lower = lines[len(lines) // 2 :]  # under any header, which is all words
        cells = re.findall(r"[^\s,;|\"']+", " ".join(line[:2000] for line in lower))
        has_numbers = sum(bool(_NUMBER.match(cell)) for cell in cells) > 0.3 * len(cells)
        is_long = len(" ".join(lines)) > 15 * len(lines)
        return (
            is_long and is_prose([" ".join(lines)], 4) and not (has_numbers or _has_columns(lines))
        )
    return False


def _has_columns(lines: list[str]) -> bool:
    """Whether nearly all lines have as many delimiters, or as many of a few words."""
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    for mark in "\t,;|" if len(lines) > 2 else ():
        ((count, n_lines),) = Counter(line.count(mark) for line in bare).most_common(1)
        is_punctuation = len(lines) < 10 and f"{mark} " in "".join(bare)
        if count and n_lines >= 0.8 * len(lines) and not is_punctuation:
            return True
    widths = {len(line.split()) for line in bare}
    has_few_words = max(widths) < 8 or len(set(" ".join(bare[1:]).split())) < 12
    return len(lines) > 4 and len(widths) == 1 and max(widths) > 1 and has_few_words


def read_documents(files: Sequence[Place], where: Place, session: Session) -> Reading:
    """Each file is a document, or each line."""
    if isinstance(unit := session.options.text, str) and unit not in _UNITS:
        raise InputError(
            f"{where} is plain text, and has no column {unit!r}. Leave out --text, or if this is a "
            "table, pass --format csv."
        )
    if unit not in _UNITS:
        is_few = len(files) < _FEWEST_FILES and session.stored_bytes > 2**12 * len(files)  # type: ignore[operator]
        by_lines = (len(files) == 1 or is_few) and not (session.options.split or _are_pages(files))
        unit, other = _UNITS[::-1] if by_lines else _UNITS
        fix = f"; for the {other}, pass --text {other}" * (len(files) > 1)
        hint = f" For running text such as a book, give {SPLIT}." * by_lines
        session.note(f"Read as text, with the {unit} as documents{fix}.{hint}")
    root = len(where.path) + 1 if all(map(where.contains, files)) else 0
    paths = pd.DataFrame({"file": [file.path[root:] if root else file.name for file in files]})
    if len({file.parent.path for file in files}) > 1:
        paths["folder"] = [file.parent.name for file in files]
    corpus, shards, split = Corpus(where, "text", [], [], list(paths) * (len(files) > 1)), [], []
    if unit == "files":
        size = (session.stored_bytes or 0) / len(files)
        count = max(1, int(shard_bytes(session) / (size + _PER_FILE)))
        for some in (files[start : start + count] for start in range(0, len(files), count)):
            shards.append(Shard(partial(_files, some), some[0], int(size * len(some))))
        corpus = replace(corpus, label="file", frame=paths)
    for k, file in enumerate(files) if unit == "lines" else ():
        read = partial(_lines, paths.iloc[[k]] if corpus.attributes else None)
        shards.append(Shard(partial(read, file), file, file.size()))
        split += split_lines(shards[-1], read, session)
    return count_words(replace(corpus, shards=shards, split=split), session)


def _files(files: Sequence[Place], session: Session, _: Keep) -> Iterator[str]:
    for file in files:
        yield _whole(file, session)
        session.report_parsed(file, file.size() if session.progress else 0)


def _lines(path: pd.DataFrame | None, file: Place, session: Session, keep: Keep) -> Iterator[str]:
    for _, piece in text_pieces(file, session):
        if path is not None:
            keep(path.iloc[np.zeros(piece.count(b"\n"), int)])
        yield from piece.decode().split("\n")[:-1]


def _whole(file: Place, session: Session) -> str:
    if session.options.encoding in (None, "utf-8") and file.name == file.plain_name:
        with failures_of_reading(file), suppress(UnicodeError):
            if "\0" not in (text := file.read().decode("utf-8-sig")):
                return text
    return b"".join(piece for _, piece in text_pieces(file, session)).decode()


def read_text_column(
    table: Table, session: Session, frame: pd.DataFrame | None = None,
    files: Sequence[Place] = (), batches_of: Batches | None = None, has_lines: bool = False,
) -> Reading:  # fmt: skip
    """The other columns become attributes: those of `frame`, or else the cells as text.

    Workers can get the `batches_of` the table's `files`, which are cut up if they have lines.
    """
    first = next(filter(len, table.batches()), None)
    if first is None:
        raise InputError(f"{table.where} is empty: it has no rows of data.")
    tops = dict(zip(table.names, map(_top, first.columns), strict=True))
    position = table.names.index(name := _text_column(tops, table.where, session.options.text))
    others = {other: table.names.index(other) for other in tops if other != name}
    read = partial(
        _cells, name, position, others if frame is None else {},
        batches_of or (lambda *_: table.batches()),
    )  # fmt: skip
    shards = [Shard(partial(read, file), file, file.size()) for file in files]
    split = [each for shard in shards * has_lines for each in split_lines(shard, read, session)]
    if frame is not None:
        frame = frame.iloc[:, list(others.values())].set_axis(list(others), axis=1)
    label, shards = (
        label_among({other: tops[other] for other in others}),
        shards or [Shard(partial(read, None))],
    )
    format = f"text in {table.format}"
    corpus = Corpus(table.where, format, shards, split, list(others), label, frame, table.row_names)
    return count_words(corpus, session)


def _cells(
    name: str, position: int, others: Mapping[str, int], batches_of: Batches, file: Any,
    session: Session, keep: Keep,
) -> Iterator[Document]:  # fmt: skip
    for batch in filter(len, batches_of(file, session)):
        if others:
            keep(pd.DataFrame({other: texts_of(batch.columns[j]) for other, j in others.items()}))
        try:
            kind = pa.large_list(_TEXT) if _has_lists(column := batch.columns[position]) else _TEXT
            column = column.cast(kind)
        except pa.ArrowException as error:
            raise InputError(
                f"{batch.locate(0)}: {shortened(name)} holds {column.type}, not text. Give each "
                "document as one string, or as a list of strings."
            ) from error
        for start in range(0, len(column), SAMPLE_ROWS):
            yield from (each or "" for each in column[start : start + SAMPLE_ROWS].to_pylist())


def _has_lists(column: pa.Array) -> bool:
    """Of tokens, or of their numbers."""
    kind = getattr(column.type, "value_type", None)
    return pa.types.is_nested(column.type) and kind is not None and not pa.types.is_floating(kind)


def _top(column: pa.Array) -> list[str]:
    if not _has_lists(column := column[:SAMPLE_ROWS]):
        return texts_of(column)
    return [" ".join(map(repr, each or ())) for each in column.to_pylist()]


def _text_column(tops: dict[str, list[str]], where: str, asked: str | bool | None) -> str:
    prose = [name for name, cells in tops.items() if is_prose(cells)]
    if asked is True and len(likely := prose or list(tops)) == 1:
        return likely[0]
    if isinstance(asked, str) and asked in tops:
        if any(cells := tops[asked]) and all(Spelling().is_numeric(cell) for cell in cells if cell):
            raise InputError(
                f"--text names {asked!r}, which in {where} holds numbers. Name another."
            )
        return asked
    fault = (
        "needs the name of a column" if asked is True else f"names {asked!r}, which is no column"
    )
    raise InputError(f"--text {fault} of {where}. Choose among {listed(prose or list(tops), 20)}.")
