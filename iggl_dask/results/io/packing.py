"""A result as one JSON document and a few flat arrays, and back.

The graphs of a path share the arrays, and what they have in common is kept once.
"""

import dataclasses
import hashlib
import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.results.base import ResultData, plain_value
from iggl_dask.results.comparison import ComparisonData
from iggl_dask.results.graph import GraphData
from iggl_dask.results.path import PathData
from iggl_dask.results.stability import StudyData

_TYPES: dict[str, Any] = {
    "Graph": GraphData,
    "GraphPath": PathData,
    "Stability": StudyData,
    "Comparison": ComparisonData,
}
_CSR_PARTS = ("data", "indices", "indptr")
NUMERIC_KINDS = "biuf"


def pack(result: ResultData) -> dict[str, np.ndarray]:
    """Return flat arrays by name. The one called `document` holds the bytes of the JSON."""
    packer = _Packer()
    root = packer.encode(result, "")
    text = json.dumps({"result": root, "lists": [*packer.lists]}, default=plain_value)
    arrays = {name: np.concatenate(parts) for name, parts in packer.parts.items()}
    return {"document": np.frombuffer(text.encode(), np.uint8), **arrays}


def unpack(arrays: dict[str, np.ndarray], classes: Iterable[type]) -> Any:
    """The result, as whichever of `classes` has the name that was stored."""
    document = json.loads(arrays["document"].tobytes())
    return _Unpacker(arrays, document["lists"], {kind.__name__: kind for kind in classes}).decode(
        document["result"]
    )


class _Packer:
    def __init__(self) -> None:
        self.parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self.lists: dict[tuple[Any, ...], int] = {}
        self._lengths: Counter[str] = Counter()
        self._starts: dict[tuple[str, str, bytes], int] = {}

    def encode(self, value: Any, field: str) -> dict[str, Any]:
        if isinstance(value, ResultData):
            kind = next(name for name, known in _TYPES.items() if isinstance(value, known))
            names = [entry.name for entry in dataclasses.fields(_TYPES[kind])]
            return {"type": kind, "fields": {n: self.encode(getattr(value, n), n) for n in names}}
        if sparse.issparse(value):
            value = value.tocsr()
            parts = {p: self._array(getattr(value, p), f"{field}_{p}") for p in _CSR_PARTS}
            return {"type": "csr", "shape": value.shape, **parts}
        if isinstance(value, np.ndarray):
            return self._array(value, field)
        if isinstance(value, pd.Series):
            index = self._column(value.index, field)
            return {"type": "series", "index": index, "values": self._column(value, field)}
        if isinstance(value, pd.DataFrame):
            return self._frame(value, field)
        if field == "graphs" and isinstance(value, dict):
            return {**self.encode(list(value.values()), field), "labels": list(value)}
        if field == "graphs":
            return {"type": "graphs", "items": [self.encode(graph, "") for graph in value]}
        if isinstance(value, list):
            return self._list(value)
        if isinstance(value, dict):
            # Pairs keep the integer keys that a JSON object would turn into text.
            return {"type": "mapping", "items": list(value.items())}
        return {"type": "value", "value": value}

    def _list(self, values: Any) -> dict[str, Any]:
        return {"type": "list", "position": self.lists.setdefault(tuple(values), len(self.lists))}

    def _array(self, values: np.ndarray, name: str) -> dict[str, Any]:
        flat = values.ravel()
        key = (name, flat.dtype.name, hashlib.sha256(flat.tobytes()).digest())
        if key not in self._starts:
            self._starts[key] = self._lengths[name]
            self._lengths[name] += flat.size
            self.parts[name].append(flat)
        where = {"name": name, "start": self._starts[key], "shape": values.shape}
        return {"type": "array", "dtype": flat.dtype.name, **where}

    def _column(self, column: pd.Series | pd.Index, field: str) -> dict[str, Any]:
        if isinstance(column, pd.RangeIndex) and column.equals(pd.RangeIndex(len(column))):
            return {"type": "range", "length": len(column), "label": column.name}
        values = column.to_numpy()
        if values.dtype.kind in NUMERIC_KINDS:
            return {**self._array(values, field), "label": column.name}
        return {**self._list(values), "label": column.name, "object": column.dtype == object}

    def _frame(self, frame: pd.DataFrame, field: str) -> dict[str, Any]:
        axes = {axis: self._column(getattr(frame, axis), field) for axis in ("index", "columns")}
        values = frame.to_numpy()
        if values.dtype.kind == "f" and frame.dtypes.nunique() == 1:
            return {"type": "matrix", **axes, "values": self._array(values, field)}
        columns = [self._column(column, field) for _, column in frame.items()]
        return {"type": "table", **axes, "values": columns}


@dataclasses.dataclass
class _Unpacker:
    arrays: dict[str, np.ndarray]
    lists: list[list[Any]]
    classes: dict[str, type]

    def decode(self, node: dict[str, Any]) -> Any:
        match node["type"]:
            case "value":
                return node["value"]
            case "mapping":
                return dict(node["items"])
            case "list":
                return list(self.lists[node["position"]])
            case "graphs":
                graphs = [self.decode(item) for item in node["items"]]
                return (
                    dict(zip(node["labels"], graphs, strict=True)) if "labels" in node else graphs
                )
            case "array":
                if np.dtype(node["dtype"]).kind not in NUMERIC_KINDS:
                    raise ValueError(f"{node['name']} is not numeric")
                flat = self.arrays[node["name"]][node["start"] :][: math.prod(node["shape"])]
                return flat.astype(node["dtype"]).reshape(node["shape"])
            case "csr":
                parts = tuple(self.decode(node[part]) for part in _CSR_PARTS)
                matrix = sparse.csr_array(parts, shape=tuple(node["shape"]))
                # SciPy's kernels trust the indices. The check may sort them, hence the copy.
                matrix.copy().check_format()
                return matrix
            case "series":
                return pd.Series(self._column(node["values"]), self._column(node["index"]))
            case "matrix":
                axes = self._column(node["index"]), self._column(node["columns"])
                return pd.DataFrame(self.decode(node["values"]), *axes)
            case "table":
                index = self._column(node["index"])
                columns = [self._column(column).to_series(index) for column in node["values"]]
                frame = pd.DataFrame(dict(enumerate(columns)), index)
                return frame.set_axis(self._column(node["columns"]), axis=1)
        fields = {name: self.decode(item) for name, item in node["fields"].items()}
        return self.classes[node["type"]](**fields)

    def _column(self, node: dict[str, Any]) -> pd.Index:
        if node["type"] == "range":
            return pd.RangeIndex(node["length"], name=node["label"])
        dtype = object if node.get("object") else None
        return pd.Index(self.decode(node), dtype=dtype, name=node["label"])
