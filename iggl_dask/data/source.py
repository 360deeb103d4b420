"""The row-block source: what every kind of input becomes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from iggl_dask.data.files import Place

# Rows of all columns, in any real dtype. NaN marks a missing cell. A sparse matrix is
# canonical: sorted indices and no duplicates. Readers never change what they are handed.
Matrix: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True)
class Block:
    """The rows `start` to `stop`, not yet read.

    `read` is a small picklable callable, or a Dask `Delayed` of the matrix itself.
    """

    start: int
    stop: int
    read: Callable[[], Matrix] | Any


class Piece(NamedTuple):
    """A block once read, with its share of the arrays that were given beside the data."""

    start: int
    matrix: Matrix
    beside: Mapping[str, np.ndarray]


class Ordered(list[str]):
    """Levels that run from the lowest to the highest."""


@dataclass(kw_only=True)
class Source(ABC):
    """A matrix with named columns that can be read in blocks of whole rows."""

    n_rows: int
    names: Sequence[str]
    # A text or categorical column holds codes into its levels, keyed here by position.
    levels: Mapping[int, Sequence[str]] = field(default_factory=dict)
    feature_types: Sequence[str] | None = None  # of each column, if there are several
    # What the reader decided on the user's behalf, as sentences for the summary.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: Collection[str] = ()  # columns that the reader dropped, and `exclude` may still name
    row_labels: Sequence[str] | None = None  # only if they were asked for
    is_table: bool = False
    attributes: Any = None  # `Attributes`, which can be read only while the input is open
    named_attributes: Mapping[str, Any] = field(default_factory=dict)  # the Series asked for
    copies: np.ndarray | None = None  # the rows of each document, if any was dropped or split
    counting: dict[str, Any] = field(default_factory=dict)  # how; see docs/store-format.md
    place: Place | None = None  # which workers must see; None if the blocks carry the data
    format: str = ""  # how the input was read

    @property
    def places(self) -> list[Place]:
        """All that it reads in place. `place` is the first."""
        return [self.place] if self.place else []

    @property
    def checksums(self) -> Any:
        """What differs if any value does, and needs no read of them; or None."""
        return None

    def described_as(self, other: "Source") -> Self:
        """Take over all that is known of the same rows elsewhere."""
        for name in {each.name for each in fields(Source)} - {"place"}:
            setattr(self, name, getattr(other, name))
        return self

    @abstractmethod
    def blocks(self, max_bytes: int) -> list[Block]:
        """Cover all rows in order, in blocks of about `max_bytes` or less once read.

        Blocks follow the stored chunks, so that no chunk is decoded twice where avoidable.
        """
