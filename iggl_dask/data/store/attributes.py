"""Columns that describe the rows and are no variables: a document's author, or a cell's batch."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numpy as np
import pandas as pd

from iggl_dask.data.files import Place, failures_of_reading, failures_of_writing
from iggl_dask.data.tables.cells import Spelling

FOLDER = "attributes"


@dataclass(frozen=True)
class Attributes:
    """`parts(names)` gives those columns, in runs of rows. Only what is asked for is held."""

    names: Sequence[str]
    parts: Callable[[Sequence[str]], Iterable[pd.DataFrame]]
    label: str | None = None  # the column that names the rows

    def column(self, name: str, missing: tuple[str, ...] = (), as_text: bool = False) -> pd.Series:
        """Cells that were kept as text become numbers if all are, as in a table."""
        cells = self._cells(name)
        if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.CategoricalDtype):
            return cells.astype("category") if as_text else cells
        codes, texts = pd.factorize(cells.map(str, na_action="ignore"))
        spelling = Spelling(missing=missing)
        values: list[Any] = [
            np.nan if spelling.is_missing_number(text) else spelling.number(text) for text in texts
        ]
        if as_text or None in values:
            values = [None if spelling.is_missing_word(text) else text for text in texts]
        return pd.Series([*values, None], name=name).take(codes).reset_index(drop=True)

    def labels(self) -> list[str] | None:
        return None if self.label is None else self._cells(self.label).astype(str).tolist()

    def repeated(self, copies: np.ndarray | None) -> "Attributes":
        def parts(names: Sequence[str]) -> Iterator[pd.DataFrame]:
            start = 0
            for part in self.parts(names):
                own = 1 if copies is None else copies[start : (start := start + len(part))]
                yield part.iloc[np.arange(len(part)).repeat(own)]

        return replace(self, parts=parts)

    def with_column(self, name: str, values: np.ndarray) -> "Attributes":
        def parts(names: Sequence[str]) -> Iterator[pd.DataFrame]:
            start, others = 0, [each for each in names if each != name]
            for part in self.parts(others) if others else [pd.DataFrame(index=range(len(values)))]:
                yield part.assign(**{name: values[start : (start := start + len(part))]})[names]

        return replace(self, names=[*self.names, name], parts=parts)

    def _cells(self, name: str) -> pd.Series:
        runs = [part[name] for part in self.parts([name])]
        return pd.concat(_with_shared_categories(runs), ignore_index=True)


def _with_shared_categories(runs: list[pd.Series]) -> list[pd.Series]:
    """Runs from several stores may each have their own, and pandas would join those as text."""
    kinds = [run.dtype for run in runs if run.notna().any()]
    are_categories = bool(kinds) and all(isinstance(kind, pd.CategoricalDtype) for kind in kinds)
    if not are_categories:
        return runs
    shared = kinds[0]
    if any(kind != shared for kind in kinds):
        levels = dict.fromkeys(level for kind in kinds for level in kind.categories)
        shared = pd.CategoricalDtype(list(levels))
    return [run.astype(shared) for run in runs]


def to_parquet(part: pd.DataFrame) -> bytes:
    """Anything but numbers and categories of text becomes text."""

    def plain(cells: pd.Series) -> pd.Series:
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return cells.cat.rename_categories(str)
        return cells if cells.dtype.kind in "biuf" else cells.astype(object).map(str, "ignore")

    return bytes(
        pd.DataFrame({k: plain(cells) for k, cells in part.items()}).to_parquet(index=False)
    )


def from_parquet(content: bytes, names: Sequence[str]) -> pd.DataFrame:
    from pyarrow import parquet

    return parquet.ParquetFile(io.BytesIO(content)).read(list(names)).to_pandas()[list(names)]


def write_attributes(store: Place, attributes: Attributes) -> dict[str, Any]:
    """Write the parts, and return their entry in the store's metadata."""
    checksums = []
    for number, part in enumerate(attributes.parts(attributes.names)):
        with failures_of_writing(file := store / f"{FOLDER}/{number}.parquet"):
            file.write(content := to_parquet(part))
        checksums.append(int(google_crc32c.value(content)))
    return {"names": list(attributes.names), "label": attributes.label, "checksums": checksums}


def stored_attributes(store: Place, entry: dict[str, Any]) -> Attributes:
    def parts(names: Sequence[str]) -> Iterator[pd.DataFrame]:
        for number, checksum in enumerate(entry["checksums"]):
            with failures_of_reading(file := store / f"{FOLDER}/{number}.parquet"):
                if google_crc32c.value(content := file.read()) != checksum:
                    raise ValueError("its checksum fails")
                part = from_parquet(content, names)
            yield part

    return Attributes(entry["names"], parts, entry["label"])
