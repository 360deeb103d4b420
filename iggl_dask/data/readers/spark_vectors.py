"""Spark ML's vectors, sparse or dense, in a column of Parquet files."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from iggl_dask.data.arrays import label
from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.data.limits import check_claim
from iggl_dask.data.reading import Reading, Session, choose_key, listed
from iggl_dask.data.registry import seekable
from iggl_dask.data.spill import TripletSorter
from iggl_dask.data.tables.cells import as_floats
from iggl_dask.errors import InputError

_BATCH_ROWS = 4096


def vector_columns(schema: pa.Schema) -> list[str]:
    structs = [each for each in schema if pa.types.is_struct(each.type)]
    return [c.name for c in structs if {f.name for f in c.type} >= {"size", "indices", "values"}]


def read_vectors(files: Sequence[Place], schema: pa.Schema, session: Session) -> Reading:
    from pyarrow import parquet

    key = choose_key(files[0], "column of vectors", vector_columns(schema), session.options.key)
    if others := [name for name in schema.names if name != key]:
        session.note(f"Read the vectors in {key!r}, and not the columns {listed(others)}.")
    sorter, n_rows, width = TripletSorter(session, session.wants_transpose()), 0, None
    for place in files:
        with ExitStack() as resources, failures_of_reading(place):
            file, above = seekable(place, replace(session, resources=resources)), n_rows
            for batch in parquet.ParquetFile(file).iter_batches(_BATCH_ROWS, columns=[key]):
                sizes, rows, columns, values = _entries(batch.column(0))
                width = int(sizes[0]) if width is None else width
                wrong = np.union1d(
                    np.flatnonzero(sizes != width), rows[(columns < 0) | (columns >= width)]
                )
                if len(wrong) or width < 0:
                    row = n_rows - above + 1 + int(wrong[0] if width >= 0 else 0)
                    raise InputError(
                        f"{place}, row {row}: the vector is missing, or does not have the size of "
                        "the first. Filter out such rows."
                    )
                sorter.add(rows + n_rows, columns, values)
                n_rows += len(batch)
        session.report_parsed(place, place.size())
    check_claim(str(files[0]), (n_rows, width or 0), n_rows)
    reading = sorter.reading((n_rows, width or 0), "Spark vectors")
    return label(reading, lambda: None, lambda: _names(schema, key, width or 0), files[0])


def _entries(vectors: pa.StructArray) -> tuple[np.ndarray, ...]:
    """Each row's size, which is −1 if it is null; and each entry's row, column and value."""
    parts = dict(zip((each.name for each in vectors.type), vectors.flatten(), strict=True))
    lengths = parts["values"].value_lengths().fill_null(0).to_numpy()
    sizes = as_floats(parts["size"])
    is_dense = np.isnan(sizes) | (as_floats(parts["type"]) == 1 if "type" in parts else False)
    rows = np.repeat(np.arange(len(vectors)), lengths)
    columns = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    columns[~is_dense[rows]] = parts["indices"].filter(pa.array(~is_dense)).flatten().to_numpy()
    sizes = np.where(as_floats(vectors.is_null()), -1, np.where(is_dense, lengths, sizes))
    return sizes, rows, columns, as_floats(parts["values"].flatten())


def _names(schema: pa.Schema, key: str, width: int) -> list[str] | None:
    """VectorAssembler records its inputs' names in the metadata."""
    text = (schema.metadata or {}).get(b"org.apache.spark.sql.parquet.row.metadata", b"{}")
    column: Any = next((f for f in json.loads(text).get("fields", ()) if f["name"] == key), {})
    groups = column.get("metadata", {}).get("ml_attr", {}).get("attrs", {}).values()
    names = {each["idx"]: each["name"] for group in groups for each in group if "name" in each}
    return [names[j] for j in range(width)] if len(names) == width else None
