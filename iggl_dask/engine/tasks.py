"""Building task graphs, with names that read well on the dashboard."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import dask

from iggl_dask._process import tuned_for_tasks
from iggl_dask._sizes import bytes_in
from iggl_dask._version import __version__
from iggl_dask.data.source import Piece
from iggl_dask.engine.preflight import check_this_worker

Lazy = Any  # a Delayed, or a Future from `keep`
_FAN_IN = 4  # m×m parts that one task holds at once
# Stored cells in a piece, unless that leaves too few rows for an efficient product.
_PIECE_CELLS, _PIECE_ROWS, _MOST_PIECE_CELLS = 2**20, 2000, 2**24


class _CheckedCall:
    """A function with fixed arguments, which Dask neither searches nor hashes.

    A worker of another version refuses it; one of the first release cannot even load it.
    """

    def __init__(self, function: Callable[..., Any], fixed: tuple[Any, ...]) -> None:
        self._function, self._fixed, self._version = function, fixed, __version__

    def __call__(self, *computed: Any) -> Any:
        check_this_worker(self._version)
        with tuned_for_tasks():
            return self._function(*self._fixed, *computed)


def task(name: str, function: Callable[..., Any], *fixed: Any, lazy: Sequence[Lazy] = ()) -> Lazy:
    """`function(*fixed, *lazy)`, later. The dashboard groups its bars by `name`."""
    key = f"{name}-{uuid.uuid4().hex}"
    call = dask.delayed(_CheckedCall(function, fixed), name=f"call-{key}", traverse=False)
    return call(*lazy, dask_key_name=key)


def called_as_a_task(function: Callable[..., Any], *arguments: Any) -> Any:
    return _CheckedCall(function, arguments)()


def tree(
    name: str, combine: Callable[[Sequence[Any]], Any], parts: Sequence[Lazy], fan_in: int = _FAN_IN
) -> Lazy:
    """Combine neighbours, level by level, so that the order of the sum is fixed."""
    while len(parts) > 1:
        groups = [parts[start : start + fan_in] for start in range(0, len(parts), fan_in)]
        parts = [task(name, _together, combine, lazy=g) if len(g) > 1 else g[0] for g in groups]
    return parts[0]


def _together(combine: Callable[[Sequence[Any]], Any], *parts: Any) -> Any:
    return combine(parts)


class Unread:
    """A block, and its share of the arrays beside the data."""

    def __init__(self, start: int, matrix: Any, beside: Mapping[str, Any]) -> None:
        self._start, self._matrix, self._beside = start, matrix, beside

    def __sizeof__(self) -> int:
        # Dask weighs transfers and memory by this.
        return bytes_in([self._matrix, *getattr(self._matrix, "args", ()), self._beside])

    def read(self) -> Iterator[Piece]:
        """The rows, in pieces that stay small when a narrow stored type is widened."""
        matrix = self._matrix() if callable(self._matrix) else self._matrix
        n_rows = matrix.shape[0]
        wanted = min(math.ceil(matrix.size / _PIECE_CELLS), n_rows // _PIECE_ROWS)
        n_pieces = min(n_rows, max(1, wanted, math.ceil(matrix.size / _MOST_PIECE_CELLS)))
        for number in range(n_pieces):
            rows = slice(number * n_rows // n_pieces, (number + 1) * n_rows // n_pieces)
            beside = {name: array[rows] for name, array in self._beside.items()}
            yield Piece(self._start + rows.start, matrix[rows] if n_pieces > 1 else matrix, beside)


def gathered(start: int, names: Sequence[str], matrix: Any, *beside: Any) -> Unread:
    return Unread(start, matrix, dict(zip(names, beside, strict=True)))


def over_blocks(
    function: Callable[..., Any],
    fixed: Sequence[Any],
    blocks: Sequence[Unread],
    n_lazy: int,
    *lazy: Any,
) -> Any:
    """Call `function` on blocks that are read one at a time: those given, or else the lazy ones."""

    def pieces() -> Iterator[Piece]:
        for block in (*blocks, *lazy[n_lazy:]):
            yield from block.read()

    return function(pieces(), *fixed, *lazy[:n_lazy])
