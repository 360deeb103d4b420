"""Stata's and SPSS's files, whose numbers may carry labels."""

import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from iggl_dask.data.files import Place, failures_of_writing, scratch_folder
from iggl_dask.data.readers.frames import batch_of_frame
from iggl_dask.data.readers.table_files import read_tables
from iggl_dask.data.reading import Session
from iggl_dask.data.registry import Probe, reads, seekable
from iggl_dask.data.tables.scales import NO_ANSWER, place_on_a_scale
from iggl_dask.data.tables.wide_form import Batch, Table
from iggl_dask.errors import import_extra

_BATCH_CELLS = 2**21
Labels = Mapping[str, Mapping[Any, str]]  # by column, and then by value


def _table(
    place: Place,
    format: str,
    frames: Callable[[], Iterator[pd.DataFrame]],
    labels: Labels,
    nominal: set[str],
    session: Session,
) -> Table:
    """A column becomes categories if all its values have labels, and else keeps its numbers."""
    whole, names = {name for name in labels if labels[name]}, list[str]()
    for frame in frames():
        names = list(frame.columns)
        whole = {name for name in whole if frame[name].dropna().isin(list(labels[name])).all()}
        if not whole:
            break
    kinds = {}
    for name in whole:
        levels = list(dict.fromkeys(text for _, text in sorted(labels[name].items())))
        answers = [level for level in levels if not NO_ANSWER.fullmatch(level)]
        is_ordered = name not in nominal or place_on_a_scale(answers) is not None
        kinds[name] = pd.CategoricalDtype(levels, is_ordered)

    def batches() -> Iterator[Batch]:
        start = 1
        for frame in frames():
            for name, kind in kinds.items():
                frame[name] = frame[name].map(labels[name]).astype(kind)
            locate = partial(lambda row, start: f"{place}, row {start + row}", start=start)
            yield batch_of_frame(frame, session, locate)
            start += len(frame)

    return Table(where=str(place), format=format, names=names, batches=batches)


def _stata_table(place: Place, session: Session) -> Table:
    file = seekable(place, session)

    def opened(rows: int) -> Any:
        file.seek(0)
        return pd.read_stata(file, convert_categoricals=False, chunksize=rows)

    with opened(1) as reader:
        names, sets = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        labels = {n: sets.get(own, {}) for n, own in zip(names, reader._lbllist, strict=True)}

    def frames() -> Iterator[pd.DataFrame]:
        with opened(max(1, _BATCH_CELLS // len(names))) as reader:
            yield from (frame for frame in reader)  # only the `with` may close it

    return _table(place, "Stata", frames, labels, set(), session)


def _spss_table(place: Place, session: Session) -> Table:
    pyreadstat = import_extra("pyreadstat", "spss", f"Reading {place.name}")
    folder = session.resources.enter_context(scratch_folder(session.local_scratch))
    path = Path(folder.path, "data.sav")  # it reads only plain local files
    with place.open() as (content, _), failures_of_writing(path), path.open("wb") as copy:
        shutil.copyfileobj(content, copy)
    about = pyreadstat.read_sav(path, metadataonly=True)[1]

    def frames() -> Iterator[pd.DataFrame]:
        step = max(1, _BATCH_CELLS // about.number_columns)
        for frame, _ in pyreadstat.read_file_in_chunks(pyreadstat.read_sav, path, chunksize=step):
            yield frame

    nominal = {name for name, measure in about.variable_measure.items() if measure == "nominal"}
    return _table(place, "SPSS", frames, about.variable_value_labels, nominal, session)


def _is_stata(probe: Probe) -> bool:
    is_old = probe.name.endswith(".dta") and re.match(rb"[\x66-\x73][\x00-\x02]\x01", probe.start)
    return bool(is_old) or probe.start.startswith(b"<stata_dta>")


reads("stata", _is_stata, shards=True)(partial(read_tables, _stata_table))
reads("spss", lambda probe: probe.start[:4] in (b"$FL2", b"$FL3"), shards=True)(
    partial(read_tables, _spss_table)
)
