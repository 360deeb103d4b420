"""What a reader is given, and what it hands back."""

import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any, overload

import numpy as np

from iggl_dask.data.changes import Watch
from iggl_dask.data.files import Place, failures_of_writing
from iggl_dask.data.source import Source
from iggl_dask.errors import InputError
from iggl_dask.options import ReadOptions

WHERE = "The data"  # in messages, for an input with no path
# The name of a column that says whom a row is from.
SUBJECT = re.compile(
    r"(?i)(donor|subject|subj|patient|participant|person|individual|respondent|animal|mouse|sample|"
    r"user|author|speaker|household|family|orig\.ident)([_ .]?(id|no|nr|name|code))?|p?id"
)
_MOST_ROWS_UNASKED = 10**7  # of such a column, to fetch only for a warning
Progress = Callable[[int, int | None], None]
# The share of the progress bar that parsing takes; writing the store takes the rest.
_PARSING_SHARE = 0.75


class Numbered(Sequence[str]):
    """The names "0", "1", ... of unnamed columns, without holding them."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, position: int) -> str: ...
    @overload
    def __getitem__(self, position: slice) -> list[str]: ...
    def __getitem__(self, position: int | slice) -> str | list[str]:
        if isinstance(position, slice):
            return [str(number) for number in self._numbers[position]]
        return str(self._numbers[position])


@dataclass(kw_only=True)
class Reading:
    """A matrix in the orientation that was cheapest to read."""

    source: Source
    format: str
    is_sparse: bool = False
    # Whether blocks can be sent to workers. If not, they are copied into a store.
    is_portable: bool = False
    # Whether `source` is the transpose of the matrix that the input describes.
    is_flipped: bool = False
    variables_in_rows: bool = False
    # Labels of the source's rows, fetched only if they are needed.
    row_names: Callable[[], Sequence[str] | None] = lambda: None
    # What the input says of each variable, as AnnData's `var` does; likewise fetched late.
    var: Mapping[str, Callable[[], Sequence[str]]] = field(default_factory=dict)
    n_nonzero: int | None = None
    documents: Callable[[], Iterable[Any]] | None = None  # the text that was counted
    # If workers can read them: the data, indices and row lengths of successive sparse rows.
    arrays: Sequence[Sequence[Any]] | None = None

    def attached(self, session: "Session") -> Source:
        """The source, with the labels and attributes that the fit needs."""
        source, needs, options = self.source, session.needs, session.options
        if needs.row_labels and len(labels := self.row_names() or ()) == source.n_rows:
            source.row_labels = labels
        attributes, wanted = source.attributes, {*needs.named, source.counting.get("units")}
        if attributes and needs.subjects and source.n_rows <= _MOST_ROWS_UNASKED:
            wanted |= set(filter(SUBJECT.fullmatch, attributes.names)) - {attributes.label}
        source.named_attributes = {
            name: attributes.column(name, options.missing, name in options.categorical)
            for name in (attributes.names if attributes else ())
            if name in wanted
        }
        return source


class Workers:
    """Where a reader's tasks run. Unless an engine brings its own, that is on the spot."""

    def slots(self) -> int:
        """How many tasks can run at once."""
        return 1

    def sees(self, place: Place) -> bool:
        return True

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`function` of each item in order. An iterator's items may be large, so few are taken
        ahead. Those of a list must be small, as must their results."""
        return map(function, items)


@dataclass(frozen=True)
class Needs:
    """What a fit's other options need of the reader."""

    named: Collection[str] = ()  # columns to keep even if they look like row labels
    excluded: Collection[str] = ()
    only_named: bool = False  # whether the variables are all among them
    positions: bool = False  # whether columns are given by position, and so must not shift
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of a fit, for new rows
    row_labels: bool = False
    subjects: bool = False  # whether to fetch the attributes that may name them
    stop_words: Collection[str] = ()  # which n-grams leave out
    workers: Callable[[], Workers] = Workers
    # For passages: a code for each row's group of a comparison, and a mask of the columns of data.
    groups: Callable[[Source], np.ndarray] = lambda source: np.zeros(source.n_rows, np.int8)
    is_data: Callable[[Source], np.ndarray] = lambda source: np.ones(len(source.names), bool)

    def ignores(self, name: str) -> bool:
        return name in self.excluded or (self.only_named and name not in self.named)


@dataclass
class Session:
    """The options, notes, progress and temporary files of one opening of an input."""

    options: ReadOptions
    resources: ExitStack
    scratch: str | None = None
    progress: Progress | None = None
    needs: Needs = field(default_factory=Needs)
    beside: Place | None = None  # the folder of a store that is being ingested
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: set[str] = field(default_factory=set)  # see `Source`
    files: list[Place] = field(default_factory=list)
    watch: Watch = field(default_factory=Watch)
    stored_bytes: int | None = None
    code_pages: dict[str, str] = field(default_factory=dict)  # that were guessed
    _parsed: dict[str, int] = field(default_factory=dict)
    _parsed_bytes: int = 0

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def wants_transpose(self, by_default: bool = False) -> bool:
        return by_default if self.options.transpose is None else self.options.transpose

    @property
    def local_scratch(self) -> str:
        """Sorting needs a disk, so a scratch URL is only for the finished store."""
        place = Place.of(self.scratch or tempfile.gettempdir())
        return place.path if place.is_local else tempfile.gettempdir()

    @property
    def scratch_name(self) -> str:
        return f"temporary files in {self.local_scratch}"

    def temporary_file(self) -> IO[bytes]:
        with failures_of_writing(self.scratch_name):
            # Unbuffered, so that a full disk shows at the write and not at closing.
            return self.resources.enter_context(
                tempfile.TemporaryFile(dir=self.local_scratch, buffering=0)
            )

    @cached_property
    def inputs(self) -> set[str]:
        return {file.path for file in self.files}

    def report_parsed(self, place: Place, position: int) -> None:
        before = self._parsed.get(place.path, 0)
        if self.progress and position > before and place.path in self.inputs:
            self._parsed[place.path] = position
            self.report_more(position - before)

    def report_more(self, n_bytes: int) -> None:
        if self.progress and self.stored_bytes:
            self._parsed_bytes = min(self._parsed_bytes + n_bytes, self.stored_bytes)
            self.progress(int(_PARSING_SHARE * self._parsed_bytes), self.stored_bytes)

    def report_written(self, rows: int, n_rows: int) -> None:
        if self.progress:
            total, done = self.stored_bytes or n_rows, int(_PARSING_SHARE * self._parsed_bytes)
            self.progress(done + (total - done) * rows // n_rows, total)


def listed(items: Sequence[Any], most: int = 6) -> str:
    """A few items for a message."""
    shown = ", ".join(shortened(str(item)) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def shortened(text: str | bytes) -> str:
    """A user's text for a message: quoted, escaped and short."""
    if isinstance(text, bytes):
        text = text[:200].decode(errors="replace")
    return repr(text if len(text) <= 60 else text[:57] + "...")


def choose_key(where: object, kind: str, candidates: Sequence[str], key: str | None) -> str:
    """The one sheet, variable or array to read: the one asked for, or the only one."""
    if key is None and len(candidates) == 1:
        return candidates[0]
    if key is not None and key in candidates:
        return key
    if not candidates:
        raise InputError(f"{where} holds no {kind} with a matrix of data.")
    problem = f"has no {kind} {key!r} with a matrix" if key else f"holds more than one {kind}"
    raise InputError(f"{where} {problem}. Choose with --key among {listed(candidates, 20)}.")
