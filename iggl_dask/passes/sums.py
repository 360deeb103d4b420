"""What a pass returns: sums over rows, which add up across blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iggl_dask._jit import lean_kernel, read_only
from iggl_dask._sizes import Weighed
from iggl_dask.losses.table import Coordinates
from iggl_dask.passes.profile import Profile

MAX_OUTLIERS = 2_000  # more than anyone reads, and small beside a Gram matrix
OUTLIER = np.dtype([("row", "i8"), ("column", "i8"), ("value", "f8"), ("size", "f8")])


class Cells(NamedTuple):
    """Some rows, as the kernels take them."""

    values: np.ndarray | sparse.csr_array  # rows × columns
    terms: np.ndarray  # the design and then the offset, terms × rows
    known: np.ndarray  # a known mean like `values`, or an array with no rows
    positions: np.ndarray  # each row's position in the whole data
    classes: np.ndarray  # of `ProfileSpec.classes`; it has no rows if there is no profile
    levels: np.ndarray  # of an absorbed covariate

    def take(self, rows: np.ndarray | slice) -> "Cells":
        known = self.known[rows] if len(self.known) else self.known
        terms = np.ascontiguousarray(self.terms[:, rows])
        classes = np.ascontiguousarray(self.classes[:, rows])
        return Cells(
            self.values[rows], terms, known, self.positions[rows], classes, self.levels[rows]
        )

    def panels(self, max_rows: int) -> Iterator[tuple[slice, "Cells"]]:
        """Even runs of at most `max_rows` rows, made dense."""
        n = len(self.positions)
        n_panels = -(-n // max_rows)
        for number in range(n_panels):
            rows = slice(number * n // n_panels, (number + 1) * n // n_panels)
            yield rows, self.take(rows).dense()

    def dense(self) -> "Cells":
        """The same rows, as the dense kernels take them."""
        values = self.values.toarray() if isinstance(self.values, sparse.csr_array) else self.values
        return self._replace(values=read_only(values), known=read_only(self.known))


class Flagged(NamedTuple):
    """Cells that a robust loss may have down-weighted."""

    coordinate: np.ndarray
    row: np.ndarray
    size: np.ndarray  # |y − M⁰| in scales if it did, and otherwise 0


@dataclass
class Margins:
    """The Gram matrix of [Ξ − M⁰, X], but for the pairs of `products.py`'s DᵀD."""

    half: np.ndarray  # one column: half the diagonal of DᵀD
    design: np.ndarray  # Xᵀ[Z, X]
    along_curves: np.ndarray  # the L for which ZᵀZ = DᵀD + L·Cᵀ + C·Lᵀ; empty if D is Z

    def __add__(self, other: "Margins") -> "Margins":
        along = add_optional(self.along_curves, other.along_curves)
        return Margins(self.half + other.half, self.design + other.design, along)


@dataclass
class Sums(Weighed):
    """Weighted sums over rows."""

    # The Gram matrix of [Ξ − M⁰, X] is half + halfᵀ, so a product need not be mirrored.
    half: np.ndarray
    down_weighted: np.ndarray  # for each coordinate
    weight: float = 0.0
    loss: float = 0.0  # φ times the part of F that the Gram matrix does not give
    unsettled: int = 0
    outliers: np.ndarray = field(default_factory=lambda: np.empty(0, OUTLIER))
    # Only where they are needed: Σ step² of each coordinate in Algorithm 1, and for resampled rows
    # the weight, Σy and Σy² of each column, which show one that has turned constant.
    steps: np.ndarray = field(default_factory=lambda: np.zeros(0))
    powers: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # In a pass for EM: for each entry of W, the weight of the rows in which both its cells are
    # filled; and last, the part of that which `filled_cells.py` had to leave out.
    together: np.ndarray = field(default_factory=lambda: np.zeros(0))
    profile: Profile | None = None  # only in the first pass over all rows
    margins: Margins | None = None  # on the wide route, where `half` is empty

    @classmethod
    def zeros(cls, n_coordinates: int, n_terms: int, is_wide: bool = False) -> "Sums":
        size = n_coordinates + n_terms
        if is_wide:
            margins = Margins(np.zeros((n_coordinates, 1)), np.zeros((n_terms, size)), np.zeros(0))
            return cls(np.zeros((0, 0)), np.zeros(n_coordinates), margins=margins)
        return cls(np.zeros((size, size)), np.zeros(n_coordinates))

    @classmethod
    def total(cls, parts: Sequence["Sums"]) -> "Sums":
        """Add in the given order, leaving the parts as they are: a retried task needs them."""
        if len(parts) == 1:
            return parts[0]
        result = cls(added([p.half for p in parts]), added([p.down_weighted for p in parts]))
        for part in parts:
            result.weight += part.weight
            result.loss += part.loss
            result.unsettled += part.unsettled
            result.steps = add_optional(result.steps, part.steps)
            result.powers = add_optional(result.powers, part.powers)
            result.together = add_optional(result.together, part.together)
            result.add_outliers(part.outliers)
            if part.profile:
                result.profile = part.profile + result.profile if result.profile else part.profile
            if part.margins:
                result.margins = part.margins + result.margins if result.margins else part.margins
        return result

    def add_panel(self, panel: np.ndarray, weights: np.ndarray) -> None:
        """Add the Gram matrix of a panel whose columns are rows of the data."""
        if (weights != 1).any():
            drawn = np.flatnonzero(weights)
            panel = panel.take(drawn, axis=1)
            panel *= np.sqrt(weights[drawn]).astype(panel.dtype)
        if self.margins is None:
            _add_halved(self.half, panel @ panel.T)
            return
        latent, design = np.split(panel, [len(self.down_weighted)])
        self.margins.half[:, 0] += np.einsum("ki,ki->k", latent, latent, dtype=float) / 2
        self.margins.design += design @ panel.T

    def add_down_weighted(
        self, table: Coordinates, cells: Cells, weights: np.ndarray, flagged: Flagged, listed: bool
    ) -> None:
        """Count the flagged cells, and if `listed` keep the most extreme."""
        # Rows arrive in order, so one that only ties with the least extreme cell loses to it.
        least = _least_kept(self.outliers["size"])
        _count_flagged(*flagged, weights, self.down_weighted)
        if listed and len(kept := np.flatnonzero(flagged.size > least)):
            kept = kept[flagged.size[kept] >= _least_kept(flagged.size[kept])]
            found, row = np.empty(len(kept), OUTLIER), flagged.row[kept]
            found["row"], found["size"] = cells.positions[row], flagged.size[kept]
            found["column"] = table.column[flagged.coordinate[kept]]
            found["value"] = cells.values[row, found["column"]]
            self.add_outliers(found)

    def add_outliers(self, more: np.ndarray) -> None:
        """Keep the most extreme cells, whatever the order in which they arrive."""
        if len(more):
            self.outliers = np.concatenate([self.outliers, more])
        if len(self.outliers) > 4 * MAX_OUTLIERS:
            self.outliers = most_extreme(self.outliers)


def added(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Two arrays or more, with no copy but the result."""
    result = parts[0] + parts[1]
    for part in parts[2:]:
        result += part
    return result


def most_extreme(cells: np.ndarray) -> np.ndarray:
    """Up to `MAX_OUTLIERS` cells, the most extreme first."""
    cells = cells[cells["size"] >= _least_kept(cells["size"])]
    return cells[np.lexsort((cells["column"], cells["row"], -cells["size"]))[:MAX_OUTLIERS]]


def _least_kept(sizes: np.ndarray) -> float:
    is_full = len(sizes) >= MAX_OUTLIERS
    return float(np.partition(sizes, -MAX_OUTLIERS)[-MAX_OUTLIERS]) if is_full else 0.0


def add_optional(total: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Add two arrays, of which an empty one stands for zeros."""
    return total + more if total.size and more.size else more if more.size else total


@lean_kernel
def _count_flagged(
    coordinate: np.ndarray, row: np.ndarray, size: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(size)):
        out[coordinate[cell]] += weights[row[cell]] * (size[cell] > 0.0)


@lean_kernel
def _add_halved(half: np.ndarray, gram: np.ndarray) -> None:
    for j in range(len(gram)):
        for k in range(len(gram)):
            half[j, k] += 0.5 * gram[j, k]
